//! The limits that the router is measured against: the same links and working set, with no tables and no checks.

use std::io::{IoSlice, Read, Write};
use std::net::UdpSocket;
use std::os::fd::AsFd;
use std::os::unix::net::UnixListener;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use arrayvec::ArrayVec;
use h2c_core::counters::Cell;
use h2c_core::forward::MAX_BURST;
use h2c_io::clock::now_us;
use h2c_io::face::memif;
use h2c_io::face::memif::Channel;
use h2c_io::face::memif::handshake::{Server, Step};
use h2c_io::face::udp::batch::{Message, ReceiveBatch, SendBatch};
use h2c_mem::region::{Commit, Region};
use h2c_mem::{prefetch, prefetch_bulk};
use h2c_tools::traffic::catalogue::{Catalogue, ChunkId, Head};
use h2c_tools::traffic::consumer::Consumer;
use h2c_tools::traffic::endpoint::Endpoint;
use socket2::Socket;

use super::rig::{OBJECT_CHUNKS, Rig, Side, thread_cpu_ns};
use crate::runtime::plan::pin;

const THREAD_NAME: &str = "h2c-bare";
/// A responder that blocks looks this often at whether it should stop.
const PATIENCE: Option<Duration> = Some(Duration::from_millis(50));

/// Finds an Interest's place in the working set by fixed offsets.
#[derive(Clone, Copy)]
pub struct Indexer {
    /// Where an Interest has its object number. Its chunk number is the eleventh byte from there.
    object_at: usize,
}

impl Indexer {
    pub fn new(catalogue: &Catalogue) -> Self {
        Self { object_at: catalogue.prefix().len() + 6 }
    }

    #[inline(always)]
    pub fn index(self, interest: &[u8]) -> usize {
        let (object, rest) =
            interest[self.object_at..].split_first_chunk().expect("it is from the generator");
        u64::from_be_bytes(*object) as usize * OBJECT_CHUNKS as usize + usize::from(rest[2])
    }
}

/// Every Data of a working set, in order of index. They are all of one length.
pub fn working_set(catalogue: &Catalogue, objects: u64) -> impl Iterator<Item = Vec<u8>> {
    let ids = (0..objects).flat_map(|object| (0..OBJECT_CHUNKS).map(move |chunk| ChunkId { object, chunk }));
    ids.map(|id| catalogue.data(&mut Head::new(), id).concat())
}

/// The working set at equal steps in one array on huge pages.
pub struct Packets {
    bytes: Region,
    len: usize,
    stride: usize,
    indexer: Indexer,
}

impl Packets {
    pub fn new(catalogue: &Catalogue, objects: u64) -> Result<Self> {
        let len = catalogue.data(&mut Head::new(), ChunkId::default()).concat().len();
        let stride = len.next_multiple_of(64);
        let mut bytes = Region::new(objects as usize * OBJECT_CHUNKS as usize * stride, Commit::Now, true)?;
        bytes
            .chunks_exact_mut(stride)
            .zip(working_set(catalogue, objects))
            .for_each(|(place, data)| place[..len].copy_from_slice(&data));
        Ok(Self { bytes, len, stride, indexer: Indexer::new(catalogue) })
    }

    #[inline(always)]
    fn answer(&self, interest: &[u8]) -> &[u8] {
        let answer = &self.bytes[self.indexer.index(interest) * self.stride..][..self.len];
        answer.chunks(64).take(3).for_each(|line| prefetch(line.as_ptr()));
        answer
    }
}

#[derive(Default)]
struct Switches {
    is_on: AtomicBool,
    is_over: AtomicBool,
    busy_us: Cell,
}

/// A thread on the subject's core that works only while it is switched on.
pub struct Bare {
    switches: Arc<Switches>,
    thread: Option<JoinHandle<Result<()>>>,
    blocks: bool,
}

/// A memif listener for a bare thread, and its address.
fn listen(rig: &Rig<'_>) -> Result<(Socket, Endpoint)> {
    let path = rig.new_socket();
    let listener = memif::listen(&path)?;
    listener.listen(2)?;
    listener.set_read_timeout(Some(Duration::from_secs(10)))?;
    Ok((listener, Endpoint::Memif(path)))
}

/// The connection lasts as long as the server.
fn accept(listener: &Socket) -> Result<(Server, Channel)> {
    let mut server = Server::greet(listener.accept()?.0)?;
    server.socket.set_nonblocking(false)?;
    loop {
        match server.step()? {
            Step::Waiting => {}
            Step::Connected(channel) => return Ok((server, channel)),
            Step::Closed => bail!("the generator left"),
        }
    }
}

impl Bare {
    /// `prepare` runs on the thread, and makes a step that tells whether it did any work.
    pub fn spawn<S: FnMut() -> Result<bool>>(
        rig: &Rig<'_>,
        blocks: bool,
        prepare: impl FnOnce() -> Result<S> + Send + 'static,
    ) -> Result<Self> {
        rig.need_two_cores()?;
        let (switches, core) = (Arc::<Switches>::default(), rig.subject_core());
        let ours = switches.clone();
        let thread = std::thread::Builder::new().name(THREAD_NAME.into()).spawn(move || {
            pin(&[core])?;
            let mut step = prepare()?;
            while !switches.is_over.load(Relaxed) {
                let mut us = now_us();
                while switches.is_on.load(Relaxed) {
                    let progressed = step()?;
                    let before = std::mem::replace(&mut us, now_us());
                    switches.busy_us.add(if progressed { us - before } else { 0 });
                }
                std::thread::park();
            }
            Ok(())
        })?;
        Ok(Self { switches: ours, thread: Some(thread), blocks })
    }

    fn switch(&self, on: bool) {
        self.switches.is_on.store(on, Relaxed);
        if let Some(thread) = &self.thread {
            thread.thread().unpark();
        }
    }

    pub fn side(&self, consumer: Consumer) -> Side<'_> {
        let spent_ns = || {
            if self.blocks {
                thread_cpu_ns("self", Some(THREAD_NAME))
            } else {
                self.switches.busy_us.get() * 1000
            }
        };
        Side { switch: Box::new(|on| self.switch(on)), ..Side::new("bare", consumer, Box::new(spent_ns)) }
    }

    pub fn memif_responder(rig: &Rig<'_>, packets: Packets) -> Result<(Self, Endpoint)> {
        let (listener, endpoint) = listen(rig)?;
        let prepare =
            move || accept(&listener).map(|mut link| move || (&link.0, respond(&mut link.1, &packets)).1);
        Ok((Self::spawn(rig, false, prepare)?, endpoint))
    }

    /// Copies each frame from one client's ring straight into the other's.
    pub fn memif_relay(rig: &Rig<'_>) -> Result<(Self, Endpoint)> {
        let (listener, endpoint) = listen(rig)?;
        let pass = |from: &mut Channel, to: &mut Channel| {
            let count = from.receive(MAX_BURST, |frame| {
                if let Some(frame) = frame {
                    let _ = to.relay(frame);
                }
            });
            to.flush();
            count.context("a ring is corrupt")
        };
        let prepare = move || {
            let mut links = [accept(&listener)?, accept(&listener)?];
            Ok(move || {
                let [(_, first), (_, second)] = &mut links;
                Ok(pass(first, second)? + pass(second, first)? > 0)
            })
        };
        Ok((Self::spawn(rig, false, prepare)?, endpoint))
    }

    /// One blocking `read`, and one `writev`.
    pub fn unix_responder(rig: &Rig<'_>, packets: Packets) -> Result<(Self, Endpoint)> {
        let path = rig.new_socket();
        let listener = UnixListener::bind(&path)?;
        let prepare = move || {
            let (mut stream, mut interests, mut held) = (listener.accept()?.0, vec![0; 1 << 14], 0);
            stream.set_read_timeout(PATIENCE)?;
            Ok(move || {
                held += stream.read(&mut interests[held..]).unwrap_or(0);
                let len = 2 + usize::from(interests[1]);
                let whole = interests[..held].chunks_exact(len);
                let mut answers: ArrayVec<_, 512> =
                    whole.map(|interest| IoSlice::new(packets.answer(interest))).collect();
                for answer in &answers {
                    prefetch_rest(answer);
                }
                let mut unsent = &mut answers[..];
                while !unsent.is_empty() {
                    let written = stream.write_vectored(unsent)?;
                    IoSlice::advance_slices(&mut unsent, written);
                }
                interests.copy_within(held - held % len..held, 0);
                held %= len;
                Ok(true)
            })
        };
        Ok((Self::spawn(rig, true, prepare)?, Endpoint::Unix(path)))
    }

    /// One `recvmmsg`, and one `sendmmsg`.
    pub fn udp_responder(rig: &Rig<'_>, packets: Packets) -> Result<(Self, Endpoint)> {
        let socket = UdpSocket::bind("127.0.0.1:0")?;
        socket2::SockRef::from(&socket).set_recv_buffer_size(4 << 20)?;
        socket.set_read_timeout(PATIENCE)?;
        let (endpoint, mut incoming, mut outgoing) =
            (Endpoint::Udp(socket.local_addr()?), ReceiveBatch::new(), SendBatch::new());
        let step = move || {
            let mut answers = ArrayVec::<_, MAX_BURST>::new();
            incoming.receive(socket.as_fd(), MAX_BURST, |peer, interest| {
                answers.push((peer, packets.answer(interest)))
            });
            for (_, answer) in &answers {
                prefetch_rest(answer);
            }
            let messages = answers.iter().map(|(peer, answer)| Message {
                peer,
                segment_bytes: None,
                parts: std::iter::once(*answer),
            });
            Ok(outgoing.send(socket.as_fd(), messages)? > 0)
        };
        Ok((Self::spawn(rig, true, || Ok(step))?, endpoint))
    }
}

impl Drop for Bare {
    fn drop(&mut self) {
        self.switches.is_over.store(true, Relaxed);
        self.switch(false);
        self.thread.take().map(JoinHandle::join);
    }
}

/// All but the three lines that are prefetched as an Interest is read.
#[inline(always)]
fn prefetch_rest(answer: &[u8]) {
    prefetch_bulk(answer.as_ptr().wrapping_add(192), answer.len().saturating_sub(192));
}

#[inline]
fn respond(channel: &mut Channel, packets: &Packets) -> Result<bool> {
    let mut answers = ArrayVec::<&[u8], MAX_BURST>::new();
    let mut interest = [0; 48];
    let received = channel.receive(MAX_BURST, |frame| {
        if let Some(frame) = &frame {
            frame.copy_to(&mut interest);
        }
        answers.push(packets.answer(&interest));
    });
    received.context("the ring is corrupt")?;
    for (at, answer) in answers.iter().enumerate() {
        if let Some(next) = &answers.get(at + 1) {
            prefetch_rest(next);
        }
        // The generator's window is smaller than the ring.
        let _ = channel.send([answer]);
    }
    channel.flush();
    Ok(!answers.is_empty())
}
