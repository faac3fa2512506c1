//! One thread's receive and transmit queues on a DPDK device, which carry whole frames and know no protocol.

use std::collections::VecDeque;
use std::mem::MaybeUninit;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use h2c_core::counters::{Counter, Counters};
use h2c_core::forward::MAX_BURST;
use h2c_mem::pool::Buf;
use h2c_mem::time::Time;

use super::lane::{Lane, Sleeper};
use super::mbuf::Mbuf;
use super::{Device, sys};
use crate::clock;
use crate::face::address::Mac;

const SEND_QUEUE_FRAMES: usize = 1024;
/// A device that takes nothing for this long is as good as down.
const STUCK_MS: u64 = 1000;
/// Vector receive paths return nothing when asked for fewer than a few frames, so they are always asked for this.
const RECEIVE_BURST: usize = 32;

pub struct RawQueue {
    pub received: VecDeque<Mbuf>,
    pub(super) unsent: VecDeque<Mbuf>,
    stuck_since: Option<Time>,
    /// Read once for each burst.
    pub(super) now: Option<Time>,
    pub(super) rx: VecDeque<u16>,
    pub(super) tx: u16,
    /// As of the last burst. A reset can change it.
    pub(super) mac: Mac,
    pub(super) sleeper: Sleeper,
    is_registered: bool,
    pub(super) device: Arc<Device>,
}

impl RawQueue {
    /// The most frames that a poll for one burst leaves in `received`.
    pub const MAX_RECEIVED: usize = RECEIVE_BURST + MAX_BURST;

    pub(super) fn new(device: Arc<Device>, tx: u16) -> Self {
        Self {
            received: VecDeque::with_capacity(Self::MAX_RECEIVED),
            unsent: VecDeque::with_capacity(SEND_QUEUE_FRAMES),
            stuck_since: None,
            now: None,
            rx: device.lanes[usize::from(tx)].rx.clone().into(),
            tx,
            mac: device.mac(),
            sleeper: Sleeper::default(),
            is_registered: false,
            device,
        }
    }

    #[inline]
    pub(super) fn lane(&self) -> &Lane {
        &self.device.lanes[usize::from(self.tx)]
    }

    /// The first call also makes this thread known to DPDK.
    #[inline]
    pub fn now(&mut self) -> Time {
        *self.now.get_or_insert_with(|| {
            if !std::mem::replace(&mut self.is_registered, true) {
                // SAFETY: DPDK has started.
                unsafe { sys::h2c_dpdk_register_thread() };
            }
            clock::now()
        })
    }

    /// Reads each receive queue in turn, until there are `wanted` frames.
    #[inline]
    pub fn poll(&mut self, wanted: usize) {
        let pass = self.device.lanes[usize::from(self.tx)].gate.try_enter();
        let Some(access) = pass.as_ref().and_then(|pass| pass.as_ref()) else { return };
        let mut idle = 0;
        self.mac = access.mac;
        while self.received.len() < wanted && idle < self.rx.len() {
            let mut mbufs = [const { MaybeUninit::<Mbuf>::uninit() }; RECEIVE_BURST];
            // SAFETY: the queue is this thread's, the pass keeps it running, and the array has room for the number asked for.
            let count = unsafe {
                sys::h2c_port_receive(access.id, self.rx[0], mbufs.as_mut_ptr().cast(), RECEIVE_BURST as u16)
            };
            // SAFETY: the driver has filled these in, and they are now ours.
            self.received.extend(mbufs[..count.into()].iter().map(|mbuf| unsafe { mbuf.assume_init_read() }));
            idle += usize::from(usize::from(count) < RECEIVE_BURST);
            self.rx.rotate_left(1);
        }
        self.sleeper.note_poll(!self.received.is_empty());
    }

    /// A frame of `len` bytes to fill.
    #[inline]
    pub fn alloc(&self, len: usize) -> Option<Mbuf> {
        Mbuf::new(&self.device.plan.pools, len)
    }

    /// Where the device finds these bytes, if it can reach them.
    #[inline]
    pub fn device_address(&self, bytes: &[u8]) -> Option<u64> {
        self.device.shared().iter().find_map(|mapping| mapping.device_address(bytes.as_ptr().addr()))
    }

    /// Appends `range` of `packet` without copying it. `address` is the device's for those bytes.
    #[inline]
    pub fn attach(&self, head: Mbuf, packet: &Buf, range: Range<usize>, address: u64) -> Option<Mbuf> {
        head.attach(&self.device.plan.pools, packet, range, address)
    }

    /// `None` is counted as a frame that found no buffer.
    #[inline]
    pub fn enqueue(&mut self, mbuf: Option<Mbuf>, counters: &Counters) {
        match mbuf {
            _ if self.unsent.len() == SEND_QUEUE_FRAMES => counters.bump(Counter::SendQueueFull),
            Some(mbuf) => self.unsent.push_back(mbuf),
            None => counters.bump(Counter::NoBuffer),
        }
    }

    /// How many frames, from the first, the driver has taken. The caller must forget those.
    #[inline]
    fn send_some(&mut self) -> u16 {
        let pass = self.device.lanes[usize::from(self.tx)].gate.try_enter();
        let Some(access) = pass.as_ref().and_then(|pass| pass.as_ref()) else { return 0 };
        let (front, miscounts) = (self.unsent.as_mut_slices().0, self.device.miscounts);
        self.mac = access.mac;
        // SAFETY: `Mbuf` is a pointer to a valid mbuf, and the pass keeps the port running.
        unsafe {
            sys::h2c_port_send(access.id, self.tx, front.as_mut_ptr().cast(), front.len() as u16, miscounts)
        }
    }

    pub fn transmit(&mut self, counters: &Counters) {
        while !self.unsent.is_empty() {
            let taken = self.send_some();
            if taken == 0 {
                // Kept, they would reach the peer stale, and in a burst that crowds out fresh ones.
                let now = self.now();
                if !self.device.is_up.load(Relaxed)
                    || now.ms_since(*self.stuck_since.get_or_insert(now)) >= STUCK_MS
                {
                    counters.add(Counter::LinkDown, self.unsent.drain(..).count());
                    self.stuck_since = None;
                }
                return;
            }
            self.unsent.drain(..usize::from(taken)).for_each(std::mem::forget);
            self.stuck_since = None;
        }
    }
}
