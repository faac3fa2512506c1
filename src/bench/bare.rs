//! The limit that the router is measured against: the same link and working set, with no tables and no checks.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::JoinHandle;

use anyhow::{Context, Result, bail};
use arrayvec::ArrayVec;

use crate::counters::Cell;
use crate::face::memif::handshake::{Server, Step};
use crate::face::memif::{self, Channel};
use crate::forward::MAX_BURST;
use crate::mem::prefetch;
use crate::mem::region::{Commit, Region};
use crate::runtime::plan::pin;
use crate::time::now_us;
use crate::traffic::catalogue::{Catalogue, ChunkId, Head};

/// Every Data of the working set, at equal steps in one array on huge pages.
pub struct Packets {
    bytes: Region,
    len: usize,
    stride: usize,
    object_chunks: usize,
    /// Where an Interest has its object number. Its chunk number is the tenth byte after that.
    object_at: usize,
}

impl Packets {
    /// Objects have at most 256 chunks, so that every packet is of one length.
    pub fn new(catalogue: &Catalogue, objects: u64, object_chunks: u32) -> Result<Self> {
        let mut head = Head::new();
        let len = catalogue.data(&mut head, ChunkId::default()).concat().len();
        let (stride, object_chunks) = (len.next_multiple_of(64), object_chunks as usize);
        let mut bytes = Region::new(objects as usize * object_chunks * stride, Commit::Now, true)?;
        for (index, place) in bytes.chunks_exact_mut(stride).enumerate() {
            let id =
                ChunkId { object: (index / object_chunks) as u64, chunk: (index % object_chunks) as u32 };
            place[..len].copy_from_slice(&catalogue.data(&mut head, id).concat());
        }
        Ok(Self { bytes, len, stride, object_chunks, object_at: catalogue.prefix().len() + 6 })
    }

    #[inline(always)]
    fn answer(&self, interest: &[u8]) -> &[u8] {
        let (object, rest) =
            interest[self.object_at..].split_first_chunk().expect("it is from the generator");
        &self.bytes[(u64::from_be_bytes(*object) as usize * self.object_chunks + usize::from(rest[2]))
            * self.stride..][..self.len]
    }
}

#[derive(Default)]
struct Switches {
    is_on: AtomicBool,
    is_over: AtomicBool,
    busy_us: Cell,
}

/// A thread that polls only while it is switched on.
pub struct Bare {
    switches: Arc<Switches>,
    thread: Option<JoinHandle<Result<()>>>,
}

impl Bare {
    /// Listens at `path` for one memif client.
    pub fn memif_responder(path: &Path, core: usize, packets: Packets) -> Result<Self> {
        let listener = memif::listen(path)?;
        listener.listen(1)?;
        listener.set_read_timeout(Some(std::time::Duration::from_secs(10)))?;
        let switches = Arc::<Switches>::default();
        let thread = std::thread::Builder::new().name("h2c-bare".into()).spawn({
            let switches = switches.clone();
            move || {
                pin(&[core])?;
                let mut server = Server::greet(listener.accept()?.0)?;
                server.socket.set_nonblocking(false)?;
                let mut channel = loop {
                    match server.step()? {
                        Step::Waiting => {}
                        Step::Connected(channel) => break channel,
                        Step::Closed => bail!("the generator left"),
                    }
                };
                switches.spin(|| respond(&mut channel, &packets))
            }
        })?;
        Ok(Self { switches, thread: Some(thread) })
    }

    pub fn switch(&self, on: bool) {
        self.switches.is_on.store(on, Relaxed);
        self.thread.iter().for_each(|thread| thread.thread().unpark());
    }

    pub fn busy_us(&self) -> u64 {
        self.switches.busy_us.get()
    }
}

impl Drop for Bare {
    fn drop(&mut self) {
        self.switches.is_over.store(true, Relaxed);
        self.switch(false);
        self.thread.take().map(JoinHandle::join);
    }
}

impl Switches {
    fn spin(&self, mut step: impl FnMut() -> Result<bool>) -> Result<()> {
        while !self.is_over.load(Relaxed) {
            let mut us = now_us();
            while self.is_on.load(Relaxed) {
                let progressed = step()?;
                let before = std::mem::replace(&mut us, now_us());
                self.busy_us.add(if progressed { us - before } else { 0 });
            }
            std::thread::park();
        }
        Ok(())
    }
}

#[inline]
fn respond(channel: &mut Channel, packets: &Packets) -> Result<bool> {
    let mut answers = ArrayVec::<&[u8], MAX_BURST>::new();
    let mut interest = [0; 48];
    let received = channel.receive(MAX_BURST, |frame| {
        frame.iter().for_each(|frame| frame.copy_to(&mut interest));
        let answer = packets.answer(&interest);
        answer.chunks(64).take(3).for_each(|line| prefetch(line.as_ptr()));
        answers.push(answer);
    });
    received.context("the ring is corrupt")?;
    for (at, answer) in answers.iter().enumerate() {
        answers
            .get(at + 1)
            .iter()
            .for_each(|next| next.chunks(64).take(16).for_each(|line| prefetch(line.as_ptr())));
        // The generator's window is smaller than the ring.
        let _ = channel.send([answer]);
    }
    channel.flush();
    Ok(!answers.is_empty())
}
