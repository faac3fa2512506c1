//! Bare responders on sockets, with the offloads that the router has.

use std::io::{IoSlice, Read, Write};
use std::net::{Ipv4Addr, SocketAddr};
use std::ops::Range;
use std::os::fd::AsFd;
use std::time::Duration;

use anyhow::{Context, Result};
use arrayvec::ArrayVec;
use h2c_core::forward::MAX_BURST;
use h2c_io::face::address::Peer;
use h2c_io::face::udp::batch::{BATCH, Message, ReceiveBatch, SEND_FRAMES, SendBatch, run_len};
use h2c_io::face::udp::enlarge_buffers;
use h2c_tools::traffic::catalogue::{Catalogue, ChunkId};
use h2c_tools::traffic::endpoint::Endpoint;
use h2c_wire::lp::Header;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use socket2::{Domain, SockAddr, Socket, Type};

use super::Bare;
use super::answers::{Answers, prefetch_rest};
use crate::bench::rig::Rig;

/// A responder that blocks looks this often at whether it should stop.
const PATIENCE_MS: u8 = 50;
const PATIENCE: Option<Duration> = Some(Duration::from_millis(PATIENCE_MS as u64));

fn on_loopback(kind: Type) -> Result<(Socket, SocketAddr)> {
    let socket = Socket::new(Domain::IPV4, kind, None)?;
    socket.bind(&SocketAddr::from((Ipv4Addr::LOCALHOST, 0)).into())?;
    let address = socket.local_addr()?.as_socket().context("not an IP socket")?;
    Ok((socket, address))
}

/// One `read` and one `writev` for each connection that has Interests. A single one blocks in its `read`.
pub fn stream_responder(
    rig: &Rig<'_>,
    answers: Answers,
    is_tcp: bool,
    faces: usize,
) -> Result<(Bare, Endpoint)> {
    let (listener, endpoint) = if is_tcp {
        on_loopback(Type::STREAM).map(|(socket, address)| (socket, Endpoint::Tcp(address)))?
    } else {
        let (socket, path) = (Socket::new(Domain::UNIX, Type::STREAM, None)?, rig.new_socket());
        socket.bind(&SockAddr::unix(&path)?).map(|()| (socket, Endpoint::Unix(path)))?
    };
    listener.listen(1024)?;
    listener.set_read_timeout(Some(Duration::from_secs(10)))?;
    let prepare = move || {
        let (epoll, mut streams) = (Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?, Vec::new());
        for at in 0..faces {
            let socket = listener.accept()?.0;
            socket.set_read_timeout(PATIENCE)?;
            is_tcp.then(|| socket.set_tcp_nodelay(true)).transpose()?;
            (faces > 1)
                .then(|| epoll.add(&socket, EpollEvent::new(EpollFlags::EPOLLIN, at as u64)))
                .transpose()?;
            streams.push(Stream {
                socket,
                interests: vec![0; MAX_BURST * answers.indexer.interest_bytes],
                held: 0,
            });
        }
        let mut events = [EpollEvent::empty(); 128];
        Ok(move || {
            let count = if faces == 1 { 1 } else { epoll.wait(&mut events, PATIENCE_MS).unwrap_or(0) };
            events[..count].iter().try_for_each(|event| streams[event.data() as usize].respond(&answers))?;
            Ok(true)
        })
    };
    Ok((Bare::spawn(rig, true, prepare)?, endpoint))
}

struct Stream {
    socket: Socket,
    interests: Vec<u8>,
    held: usize,
}

impl Stream {
    fn respond(&mut self, answers: &Answers) -> Result<()> {
        self.held += self.socket.read(&mut self.interests[self.held..]).unwrap_or(0);
        let whole = self.interests[..self.held].chunks_exact(answers.indexer.interest_bytes);
        let left = whole.remainder().len();
        let burst: ArrayVec<_, MAX_BURST> = whole.map(|interest| answers.answer(interest)).collect();
        let mut parts = ArrayVec::<_, { 2 * MAX_BURST }>::new();
        for (echo, answer) in &burst {
            prefetch_rest(answer);
            parts.extend(
                [echo.as_bytes(), answer].into_iter().filter(|part| !part.is_empty()).map(IoSlice::new),
            );
        }
        let mut unsent = &mut parts[..];
        while !unsent.is_empty() {
            let written = self.socket.write_vectored(unsent)?;
            IoSlice::advance_slices(&mut unsent, written);
        }
        self.interests.copy_within(self.held - left..self.held, 0);
        self.held = left;
        Ok(())
    }
}

/// One of the frames of every answer, with where its header takes a sequence number and a PIT token.
struct Template {
    header: Header,
    range: Range<usize>,
    sequence_at: Option<usize>,
    token_at: Option<usize>,
}

fn templates(catalogue: &Catalogue, mtu: usize) -> Result<Vec<Template>> {
    const SEQUENCE: u64 = 0xa1a2_a3a4_a5a6_a700;
    let (fields, len) =
        (catalogue.link_fields(ChunkId { object: 0xb1b2_b3b4, chunk: 0 }), catalogue.data_bytes());
    let frames: Vec<_> = match fields.header(None, len) {
        header if header.len() + len <= mtu => vec![(header, 0..len)],
        _ => fields.fragments(len, mtu, SEQUENCE).context("the MTU is too small")?.collect(),
    };
    let template = |(header, range): (Header, _)| {
        let find = |bytes: &[u8]| header.windows(bytes.len().max(1)).position(|window| window == bytes);
        Template {
            sequence_at: find(&SEQUENCE.to_be_bytes()[..7]),
            token_at: find(fields.token.as_bytes()),
            header,
            range,
        }
    };
    Ok(frames.into_iter().map(template).collect())
}

/// One `recvmmsg` of joined datagrams, and one `sendmmsg` of segmented runs.
pub fn udp_responder(
    rig: &Rig<'_>,
    answers: Answers,
    catalogue: &Catalogue,
    mtu: usize,
) -> Result<(Bare, Endpoint)> {
    let ((socket, address), templates) = (on_loopback(Type::DGRAM)?, templates(catalogue, mtu)?);
    enlarge_buffers(&socket)?;
    socket.set_read_timeout(PATIENCE)?;
    let (mut incoming, mut outgoing, mut sequence) = (ReceiveBatch::joining(&socket), SendBatch::new(), 0u64);
    let step = move || {
        let mut burst = ArrayVec::<_, MAX_BURST>::new();
        incoming.receive(socket.as_fd(), MAX_BURST, |peer, interest| {
            burst.push((peer, answers.answer(interest)))
        });
        let mut frames = ArrayVec::<(&Peer, Header, &[u8]), SEND_FRAMES>::new();
        for (peer, (echo, answer)) in &burst {
            prefetch_rest(answer);
            for Template { header, range, sequence_at, token_at } in &templates {
                if frames.is_full() {
                    send_all(&socket, &mut outgoing, &std::mem::take(&mut frames))?;
                }
                let mut header = header.clone();
                sequence += 1;
                for (at, bytes) in [(sequence_at, &sequence.to_be_bytes()[..]), (token_at, echo.token())] {
                    at.inspect(|&at| header[at..][..8].copy_from_slice(bytes));
                }
                frames.push((peer, header, &answer[range.clone()]));
            }
        }
        send_all(&socket, &mut outgoing, &frames).map(|()| true)
    };
    Ok((Bare::spawn(rig, true, || Ok(step))?, Endpoint::Udp(address)))
}

fn send_all(socket: &Socket, outgoing: &mut SendBatch, mut frames: &[(&Peer, Header, &[u8])]) -> Result<()> {
    while !frames.is_empty() {
        let mut unsent = frames;
        let runs = std::iter::from_fn(|| {
            let len =
                run_len(unsent.iter().map(|(peer, header, payload)| (*peer, header.len() + payload.len())));
            unsent.split_off(..len).filter(|run| !run.is_empty())
        });
        let runs: ArrayVec<_, BATCH> = runs.take(BATCH).collect();
        let messages = runs.iter().map(|run| Message {
            peer: run[0].0,
            segment_bytes: (run.len() > 1).then(|| (run[0].1.len() + run[0].2.len()) as u16),
            parts: run.iter().flat_map(|(_, header, payload)| [&header[..], payload]),
        });
        let sent = outgoing.send(socket.as_fd(), messages)?;
        frames = &frames[runs[..sent].iter().map(|run| run.len()).sum()..];
    }
    Ok(())
}
