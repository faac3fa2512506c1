//! Unix and TCP stream faces.
//!
//! A burst goes out in one `writev`, straight from the cache's buffers. Only what the socket refuses is copied,
//! into the face's own bounded queue.

use std::io::{ErrorKind, IoSlice, Read};
use std::ops::Range;
use std::os::fd::AsFd;

use arrayvec::ArrayVec;
use h2c_core::counters::{Counter, Counters};
use h2c_mem::pool::Buf;
use h2c_wire::lp::Header;
use h2c_wire::{MAX_FRAME_BYTES, ccnx, tlv};
use socket2::Socket;

use super::backlog::{Backlog, Budget};
use super::udp::batch::{unsent_bytes, unsent_tcp_bytes};
use super::{Flow, Frame, Inbox, Link, Wakeup};

const RECEIVE_BYTES: usize = 64 << 10;
const BATCH: usize = 64;
/// What Cefore's applications send as they leave.
const CEFORE_GOODBYE: &[u8] = b"/CLOSE:Face";

pub struct StreamLink {
    socket: Socket,
    received: Box<[u8]>,
    /// The part of `received` that has not been cut into frames.
    unread: Range<usize>,
    batch: Vec<(Header, Buf, Range<usize>)>,
    /// While this holds anything, `batch` is empty.
    backlog: Backlog,
    /// Frames of a batch that neither the socket nor the backlog could take.
    dropped: usize,
    /// The peer has stopped reading for good. What it sent before is still received.
    is_broken: bool,
    is_tcp: bool,
}

impl StreamLink {
    pub fn new(socket: Socket, budget: &Budget) -> std::io::Result<Self> {
        socket.set_nonblocking(true)?;
        let is_tcp = !socket.local_addr()?.is_unix();
        if is_tcp {
            socket.set_tcp_nodelay(true)?;
            socket.set_keepalive(true)?;
        }
        Ok(Self {
            socket,
            received: vec![0; RECEIVE_BYTES].into(),
            unread: 0..0,
            batch: Vec::with_capacity(BATCH),
            backlog: Backlog::new(budget)?,
            dropped: 0,
            is_broken: false,
            is_tcp,
        })
    }

    /// What has arrived and is not yet consumed.
    #[inline(always)]
    pub(super) fn unread(&mut self) -> &mut [u8] {
        &mut self.received[self.unread.clone()]
    }

    #[inline(always)]
    pub(super) fn consume(&mut self, len: usize) {
        self.unread.start += len;
    }

    /// `More` if any bytes came.
    #[inline(always)]
    pub(super) fn read(&mut self, counters: &Counters) -> Flow {
        self.received.copy_within(self.unread.clone(), 0);
        self.unread = 0..self.unread.len();
        match (&self.socket).read(&mut self.received[self.unread.end..]) {
            Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {
                Flow::Done
            }
            Ok(0) | Err(_) => {
                counters.add(Counter::Truncated, (!matches!(&*self.unread(), [] | CEFORE_GOODBYE)).into());
                Flow::Closed
            }
            Ok(len) => {
                self.unread.end += len;
                Flow::More
            }
        }
    }

    /// Sends bytes that are not a packet, after whatever waits.
    pub(super) fn send_bytes(&mut self, parts: &[&[u8]], counters: &Counters) {
        self.flush(counters);
        self.backlog.push(parts);
        self.flush(counters);
    }

    /// The link then reads as closed.
    pub(super) fn shut_down(&self) {
        let _ = self.socket.shutdown(std::net::Shutdown::Both);
    }

    /// `Done` once no whole frame is left.
    fn cut_frames(&mut self, inbox: &mut Inbox<'_>) -> Flow {
        loop {
            let bytes = &self.received[self.unread.clone()];
            let len = match ccnx::is_ccnx(bytes) {
                true => ccnx::stated_len(bytes),
                false => {
                    tlv::header(bytes, 0).map(|(_, len, value_at)| value_at.saturating_add(len as usize))
                }
            };
            let Some(len) = len else { return Flow::Done };
            if len > MAX_FRAME_BYTES || (len < ccnx::FIXED_BYTES && ccnx::is_ccnx(bytes)) {
                // There is no telling where the next packet starts.
                inbox.counters.bump(if len > MAX_FRAME_BYTES {
                    Counter::TooLarge
                } else {
                    Counter::Truncated
                });
                return Flow::Closed;
            }
            let Some(frame) = bytes.get(..len) else { return Flow::Done };
            if inbox.room() == 0 {
                return Flow::More;
            }
            if let Some(buf) = inbox.add(frame.len()) {
                buf.copy_from_slice(frame);
            }
            self.unread.start += frame.len();
        }
    }

    fn write_batch(&mut self) {
        let frames = self.batch.iter().map(|(header, packet, range)| [&header[..], &packet[range.clone()]]);
        let parts = frames.clone().flatten().filter(|part| !part.is_empty());
        let mut written = Self::write(
            &self.socket,
            &parts.map(IoSlice::new).collect::<ArrayVec<_, { 2 * BATCH }>>(),
            &mut self.is_broken,
        );
        for frame in frames {
            // The rest of a frame that was partly written comes first, so it always has room.
            let rest = frame.map(|part| {
                let skipped = written.min(part.len());
                written -= skipped;
                &part[skipped..]
            });
            self.dropped += usize::from(!rest[1].is_empty() && !self.backlog.push(&rest));
        }
        self.batch.clear();
    }

    /// How many bytes the socket took.
    fn write(socket: &Socket, slices: &[IoSlice<'_>], is_broken: &mut bool) -> usize {
        socket.send_vectored_with_flags(slices, libc::MSG_NOSIGNAL).unwrap_or_else(|error| {
            *is_broken = !matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted);
            0
        })
    }
}

impl Link for StreamLink {
    fn wakeup(&self) -> Wakeup<'_> {
        Wakeup::Socket(self.socket.as_fd())
    }

    fn receive(&mut self, inbox: &mut Inbox<'_>) -> Flow {
        let flow = self.cut_frames(inbox);
        if flow != Flow::Done || !inbox.frames.is_empty() {
            return flow;
        }
        match self.read(inbox.counters) {
            Flow::More => self.cut_frames(inbox),
            flow => flow,
        }
    }

    fn send(&mut self, frame: Frame<'_>) -> Result<(), Counter> {
        if self.batch.len() == BATCH {
            self.write_batch();
        }
        if self.is_broken {
            return Err(Counter::FaceGone);
        }
        if !self.backlog.is_empty() {
            return self
                .backlog
                .push(&[frame.header, frame.payload()])
                .then_some(())
                .ok_or(Counter::SendQueueFull);
        }
        self.batch.push((
            frame.header.try_into().expect("it was a `Header`"),
            frame.packet.clone(),
            frame.range,
        ));
        Ok(())
    }

    fn flush(&mut self, counters: &Counters) -> Flow {
        if !self.batch.is_empty() {
            self.write_batch();
        } else if !self.backlog.is_empty() {
            let written =
                Self::write(&self.socket, &[IoSlice::new(self.backlog.bytes())], &mut self.is_broken);
            self.backlog.consume(written);
        }
        counters.add(Counter::SendQueueFull, std::mem::take(&mut self.dropped));
        if self.is_broken {
            self.backlog.clear();
        }
        if self.backlog.is_empty() { Flow::Done } else { Flow::More }
    }

    fn queued_bytes(&self) -> usize {
        self.backlog.bytes().len()
    }

    fn kernel_bytes(&self) -> usize {
        if self.is_tcp { unsent_tcp_bytes(self.socket.as_fd()) } else { unsent_bytes(self.socket.as_fd()) }
    }
}
