//! One memif connection's rings. It receives on all that the client has, and sends on the first.
//!
//! The peer is not trusted. Each descriptor is read once, checked against its region, and only that copy is used.
//! Shared bytes are only ever copied, never borrowed.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::ptr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::fence;

use anyhow::{Context, Result, ensure};
use arrayvec::ArrayVec;
use h2c_mem::{prefetch, prefetch_for_write};

use super::Charge;
use super::region::SharedRegion;
use super::ring::{Descriptor, MASK_INTERRUPTS, NEXT, Ring, RingPlace};

/// Enough for the largest frame in buffers of 128 bytes.
const MAX_CHAIN: usize = 72;
/// How many slots ahead to prefetch.
const AHEAD: u16 = 8;
/// The lines that hold an ordinary Interest, or what a peer reads of a Data to know it.
const FIRST_LINES: [usize; 3] = [0, 64, 128];

/// What signals that frames have arrived, and what we signal.
pub struct Interrupts {
    pub rx: File,
    pub tx: File,
}

/// Spares a link header of ordinary length the cost of a call.
///
/// # Safety
/// `to` has room for `part`, and does not overlap it.
#[inline(always)]
unsafe fn copy_part(part: &[u8], to: *mut u8) {
    let (from, len) = (part.as_ptr(), part.len());
    // SAFETY: every copy lies within the first `len` bytes.
    unsafe {
        match len {
            0 => {}
            8..=24 => {
                for at in [0, (len - 8) / 2, len - 8] {
                    ptr::copy_nonoverlapping(from.add(at), to.add(at), 8);
                }
            }
            _ => ptr::copy_nonoverlapping(from, to, len),
        }
    }
}

/// The start and the length of a buffer that lies within its region.
type Piece = (*const u8, usize);

/// A received frame, still in the peer's reach.
pub struct Incoming<'a> {
    pieces: &'a [Piece],
    len: usize,
}

impl Incoming<'_> {
    #[inline(always)]
    pub fn len(&self) -> usize {
        self.len
    }

    /// Copies as much of the frame as fits.
    #[inline(always)]
    pub fn copy_to(&self, mut out: &mut [u8]) {
        for &(from, len) in self.pieces {
            let (head, rest) = out.split_at_mut(len.min(out.len()));
            // SAFETY: the piece was checked against its region, which stays mapped while `self` is lent out.
            unsafe { ptr::copy_nonoverlapping(from, head.as_mut_ptr(), head.len()) };
            out = rest;
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    Full,
    /// The whole ring could not hold the frame.
    TooLarge,
    BadDescriptor,
}

pub struct Channel {
    rx: Ring,
    /// Each takes its turn as `rx`.
    other_rx: VecDeque<Ring>,
    tx: Ring,
    interrupts: Interrupts,
    /// The first transmit slot that we may not use, as of the last look.
    tx_end: u16,
    tx_published: u16,
    /// The size of the client's buffers, if we are the client.
    client_buffer_bytes: Option<u32>,
    regions: Vec<SharedRegion>,
    last_region: *const u8,
    /// For the regions, so it is dropped after them.
    pub(super) charge: Option<Charge>,
}

// SAFETY: the pointers refer to the regions, which move with the channel.
unsafe impl Send for Channel {}

impl Channel {
    pub fn server(
        regions: Vec<SharedRegion>,
        from_client: Vec<RingPlace>,
        to_client: RingPlace,
        interrupts: Interrupts,
    ) -> Result<Self> {
        let channel = Self::new(regions, from_client, to_client, interrupts, None)?;
        ensure!(
            [&channel.rx, &channel.tx].into_iter().chain(&channel.other_rx).all(Ring::has_cookie),
            "a ring has the wrong cookie"
        );
        Ok(channel)
    }

    /// Lays out both rings, with their buffers from `buffers_at` on in the one region.
    pub fn client(
        region: SharedRegion,
        to_server: RingPlace,
        from_server: RingPlace,
        interrupts: Interrupts,
        buffers_at: u32,
        buffer_bytes: u32,
    ) -> Result<Self> {
        let channel = Self::new(vec![region], vec![from_server], to_server, interrupts, Some(buffer_bytes))?;
        let mut offset = buffers_at;
        for ring in [&channel.tx, &channel.rx] {
            for index in 0..ring.slots() {
                let descriptor =
                    Descriptor { flags: 0, region: 0, length: buffer_bytes, offset, metadata: 0 };
                ring.write(index, descriptor);
                offset = offset.wrapping_add(buffer_bytes);
            }
            ring.set_cookie();
        }
        Ok(channel)
    }

    fn new(
        regions: Vec<SharedRegion>,
        rx: Vec<RingPlace>,
        tx: RingPlace,
        interrupts: Interrupts,
        client_buffer_bytes: Option<u32>,
    ) -> Result<Self> {
        // SAFETY: the channel keeps the regions for as long as the rings.
        let ring = |place| unsafe { Ring::new(place, &regions) };
        let mut other_rx = rx.into_iter().map(ring).collect::<Result<VecDeque<_>>>()?;
        let (rx, tx) = (other_rx.pop_front().context("a ring is missing")?, ring(tx)?);
        let mut channel = Self {
            rx,
            other_rx,
            tx,
            interrupts,
            tx_end: 0,
            tx_published: 0,
            client_buffer_bytes,
            last_region: regions.last().map_or(ptr::null(), |region| region.as_mut_ptr()),
            regions,
            charge: None,
        };
        channel.set_interrupts(false);
        Ok(channel)
    }

    /// A client calls this once it is connected, because DPDK's server zeroes the ring indices as it connects.
    pub fn offer_buffers(&mut self) {
        self.rx.head().store(self.rx.next.wrapping_add(self.rx.slots()), Release);
    }

    /// Signalled when frames arrive while interrupts are on. It is never read, so watch it edge-triggered.
    pub fn interrupt(&self) -> BorrowedFd<'_> {
        self.interrupts.rx.as_fd()
    }

    /// After turning them on, look for frames once more before sleeping.
    pub fn set_interrupts(&mut self, on: bool) {
        for ring in std::iter::once(&self.rx).chain(&self.other_rx) {
            ring.flags().store(if on { 0 } else { MASK_INTERRUPTS }, Relaxed);
        }
        fence(SeqCst);
    }

    /// The start of a buffer, if all `len` bytes of it are in its region.
    #[inline(always)]
    fn buffer(&self, descriptor: &Descriptor, len: u32) -> Option<*mut u8> {
        let region = self.regions.get(usize::from(descriptor.region))?;
        let offset = descriptor.offset as usize;
        (offset + len as usize <= region.len()).then(|| region.as_mut_ptr().wrapping_add(offset))
    }

    /// Passes up to `limit` frames to `each`, with `None` for one whose descriptors are bad, and returns how many.
    /// `None` if the peer has corrupted the ring itself.
    #[inline(always)]
    pub fn receive(&mut self, limit: usize, mut each: impl FnMut(Option<&Incoming<'_>>)) -> Option<usize> {
        let mut count = 0;
        for _ in 0..=self.other_rx.len() {
            count += self.receive_from_one(limit - count, &mut each)?;
            if let Some(next) = self.other_rx.pop_front() {
                self.other_rx.push_back(std::mem::replace(&mut self.rx, next));
            }
            if count == limit {
                break;
            }
        }
        Some(count)
    }

    #[inline(always)]
    fn receive_from_one(
        &mut self,
        limit: usize,
        each: &mut impl FnMut(Option<&Incoming<'_>>),
    ) -> Option<usize> {
        let end =
            if self.client_buffer_bytes.is_some() { self.rx.tail() } else { self.rx.head() }.load(Acquire);
        let waiting = end.wrapping_sub(self.rx.next);
        if waiting == 0 || waiting > self.rx.slots() {
            return (waiting == 0).then_some(0);
        }
        (0..waiting.min(AHEAD)).for_each(|ahead| self.prefetch_received(self.rx.next.wrapping_add(ahead)));
        let mut count = 0;
        while self.rx.next != end && count < limit {
            if end.wrapping_sub(self.rx.next) > AHEAD {
                self.prefetch_received(self.rx.next.wrapping_add(AHEAD));
            }
            match self.take_piece() {
                (Some((start, len)), false) => each(Some(&Incoming { pieces: &[(start, len)], len })),
                first => self.receive_chain(first, end, each),
            }
            count += 1;
        }
        match self.client_buffer_bytes {
            Some(_) => self.offer_buffers(),
            None => self.rx.tail().store(self.rx.next, Release),
        }
        Some(count)
    }

    /// Where a buffer probably is, for a prefetch. Few clients have their buffers in more than the last region.
    #[inline(always)]
    fn address(&self, ring: &Ring, index: u16) -> *const u8 {
        self.last_region.wrapping_add(ring.offset(index) as usize)
    }

    #[inline(always)]
    fn prefetch_received(&self, index: u16) {
        let start = self.address(&self.rx, index);
        prefetch(self.rx.slot(index.wrapping_add(2 * AHEAD)));
        FIRST_LINES.into_iter().for_each(|line| prefetch(start.wrapping_add(line)));
    }

    /// The next buffer, unless its descriptor is bad, and whether its frame goes on.
    #[inline(always)]
    fn take_piece(&mut self) -> (Option<Piece>, bool) {
        let descriptor = self.rx.read(self.rx.next);
        if let Some(bytes) = self.client_buffer_bytes {
            self.rx.set_contents(self.rx.next, 0, bytes);
        }
        self.rx.next = self.rx.next.wrapping_add(1);
        let start = self.buffer(&descriptor, descriptor.length);
        (start.map(|start| (start.cast_const(), descriptor.length as usize)), descriptor.flags & NEXT != 0)
    }

    /// Takes the rest of a frame whose first buffer is bad, or not its last.
    #[inline(never)]
    fn receive_chain(
        &mut self,
        (mut piece, mut continues): (Option<Piece>, bool),
        end: u16,
        each: &mut impl FnMut(Option<&Incoming<'_>>),
    ) {
        let (mut pieces, mut is_sound) = (ArrayVec::<Piece, MAX_CHAIN>::new(), true);
        loop {
            is_sound &= piece.is_some_and(|piece| pieces.try_push(piece).is_ok());
            if !continues || self.rx.next == end {
                break;
            }
            (piece, continues) = self.take_piece();
        }
        let frame = Incoming { pieces: &pieces, len: pieces.iter().map(|piece| piece.1).sum() };
        each((is_sound && !continues).then_some(&frame));
    }

    /// Whether the transmit slot `index` is ours to fill.
    #[inline(always)]
    fn can_fill(&mut self, index: u16) -> bool {
        if index == self.tx_end {
            let end = match self.client_buffer_bytes {
                Some(_) => self.tx.tail().load(Acquire).wrapping_add(self.tx.slots()),
                None => self.tx.head().load(Acquire),
            };
            if end.wrapping_sub(index) <= self.tx.slots() {
                self.tx_end = end;
            }
        }
        index != self.tx_end
    }

    /// Copies one frame into the ring, over as many buffers as it takes. The peer sees it after [`Self::flush`].
    #[inline(always)]
    pub fn send<const N: usize>(&mut self, parts: [&[u8]; N]) -> Result<(), Refusal> {
        let (index, len) = (self.tx.next, parts.iter().map(|part| part.len()).sum::<usize>());
        if !self.can_fill(index) {
            return Err(Refusal::Full);
        }
        // The peer has these lines, from when it read what was in them before.
        if self.tx_end.wrapping_sub(index) > AHEAD {
            let later = self.address(&self.tx, index.wrapping_add(AHEAD / 2));
            prefetch_for_write(self.tx.slot(index.wrapping_add(AHEAD)));
            FIRST_LINES.into_iter().for_each(|line| prefetch_for_write(later.wrapping_add(line)));
        }
        let descriptor = self.tx.read(index);
        if len > self.client_buffer_bytes.unwrap_or(descriptor.length) as usize {
            return self.send_chain(parts);
        }
        let mut buffer = self.buffer(&descriptor, len as u32).ok_or(Refusal::BadDescriptor)?;
        for part in parts {
            // SAFETY: the parts add up to `len` bytes, which are within a region that none of them overlaps.
            unsafe { copy_part(part, buffer) };
            buffer = buffer.wrapping_add(part.len());
        }
        self.tx.set_contents(index, 0, len as u32);
        self.tx.next = index.wrapping_add(1);
        Ok(())
    }

    /// Copies a frame from another channel's ring straight into one buffer of ours, for the bare relay.
    #[inline(always)]
    pub fn relay(&mut self, frame: &Incoming<'_>) -> Result<(), Refusal> {
        let (index, &[(from, len)]) = (self.tx.next, frame.pieces) else {
            return Err(Refusal::TooLarge);
        };
        let descriptor = self.can_fill(index).then(|| self.tx.read(index)).ok_or(Refusal::Full)?;
        let buffer = self
            .buffer(&descriptor, len as u32)
            .filter(|_| len as u32 <= descriptor.length)
            .ok_or(Refusal::TooLarge)?;
        // SAFETY: both ranges were checked against their regions.
        unsafe { ptr::copy(from, buffer, len) };
        self.tx.set_contents(index, 0, len as u32);
        self.tx.next = index.wrapping_add(1);
        Ok(())
    }

    /// For a client: how many buffers the server has filled that have not been received.
    pub fn filled(&self) -> usize {
        self.rx.tail().load(Acquire).wrapping_sub(self.rx.next).into()
    }

    /// For a client, which owns its interrupt: turns interrupts on, and tells whether it may now sleep until one.
    pub fn prepare_to_sleep(&mut self) -> bool {
        let _ = (&self.interrupts.rx).read(&mut [0; 8]);
        self.set_interrupts(true);
        self.rx.tail().load(Acquire) == self.rx.next
    }

    /// Changes no descriptor until it knows that the whole frame fits.
    fn send_chain<const N: usize>(&mut self, mut parts: [&[u8]; N]) -> Result<(), Refusal> {
        let mut buffers = ArrayVec::<(*mut u8, usize), MAX_CHAIN>::new();
        let (mut index, mut left) = (self.tx.next, parts.iter().map(|part| part.len()).sum::<usize>());
        while left > 0 {
            if buffers.is_full() || buffers.len() == usize::from(self.tx.slots()) {
                return Err(Refusal::TooLarge);
            }
            if !self.can_fill(index) {
                return Err(Refusal::Full);
            }
            let descriptor = self.tx.read(index);
            let len = left.min(self.client_buffer_bytes.unwrap_or(descriptor.length) as usize);
            buffers.push((self.buffer(&descriptor, len as u32).ok_or(Refusal::BadDescriptor)?, len));
            (index, left) = (index.wrapping_add(1), left - len);
        }
        for &(buffer, len) in &buffers {
            let mut filled = 0;
            for part in &mut parts {
                let piece;
                (piece, *part) = part.split_at(part.len().min(len - filled));
                // SAFETY: `filled` plus the piece is at most `len`, and that much of the buffer is within a region.
                unsafe { ptr::copy_nonoverlapping(piece.as_ptr(), buffer.add(filled), piece.len()) };
                filled += piece.len();
            }
            let following = self.tx.next.wrapping_add(1);
            self.tx.set_contents(self.tx.next, if following == index { 0 } else { NEXT }, len as u32);
            self.tx.next = following;
        }
        Ok(())
    }

    #[inline]
    pub fn flush(&mut self) {
        if self.tx_published == self.tx.next {
            return;
        }
        self.tx_published = self.tx.next;
        let end = if self.client_buffer_bytes.is_some() { self.tx.head() } else { self.tx.tail() };
        end.store(self.tx.next, Release);
        // Pairs with the fence in `set_interrupts`: either the peer sees the frames, or we see that it sleeps.
        fence(SeqCst);
        if self.tx.flags().load(Relaxed) & MASK_INTERRUPTS == 0 {
            // It can fail only if the counter is full, and then the peer has been signalled enough.
            let _ = (&self.interrupts.tx).write(&1u64.to_ne_bytes());
        }
    }
}
