//! A DPDK poll-mode port that carries NDN over Ethernet.
//!
//! A large frame goes out as a fresh header chained to the cache's own buffer, where the device can reach that
//! memory. Received frames are copied into buffers of the right size, since a jumbo mbuf would waste the cache.

mod eal;
mod sys;

use std::collections::VecDeque;
use std::ffi::{CStr, CString, c_void};
use std::ops::Range;
use std::ptr::{self, NonNull};

use anyhow::{Result, ensure};

use super::address::{ETHER_HEADER_BYTES as HEADER_BYTES, ETHER_TYPE, Mac, Peer};
use super::{Flow, Frame, Inbox, MIN_ATTACHED_BYTES, Port, Wakeup};
use crate::config::DpdkPort;
use crate::counters::{Counter, Counters};
use crate::forward::MAX_BURST;
use crate::mem::pool::Buf;
use crate::wire::tlv::Writer;

const MIN_FRAME_BYTES: usize = 60;
const SEND_QUEUE_FRAMES: usize = 1024;
/// Vector receive paths return nothing when asked for fewer than a few frames, so they are always asked for this.
const RECEIVE_BURST: usize = 32;

/// Starts DPDK and opens the ports. It can be called once in a process.
pub fn open(ports: &[DpdkPort], eal_arguments: &[String]) -> Result<Vec<EthernetPort>> {
    eal::init(ports, eal_arguments)?;
    ports.iter().map(EthernetPort::open).collect()
}

#[repr(transparent)]
struct Mbuf(NonNull<sys::Mbuf>);

impl Mbuf {
    fn len(&self) -> usize {
        // SAFETY: we own a valid mbuf.
        unsafe { sys::h2c_mbuf_len(self.0.as_ptr()) as usize }
    }

    fn copy_to(&self, offset: usize, out: &mut [u8]) -> bool {
        // SAFETY: the shim checks the range against the mbuf, and writes no more than `out.len()` bytes.
        unsafe { sys::h2c_mbuf_copy(self.0.as_ptr(), offset as u32, out.len() as u32, out.as_mut_ptr()) }
    }
}

impl Drop for Mbuf {
    fn drop(&mut self) {
        // SAFETY: we own it.
        unsafe { sys::h2c_mbuf_free(self.0.as_ptr()) }
    }
}

unsafe extern "C" fn release_buf(_: *mut c_void, owner: *mut c_void) {
    // SAFETY: `owner` came from `Buf::into_raw`, and DPDK calls this once.
    drop(unsafe { Buf::from_raw(owner) });
}

pub struct EthernetPort {
    raw: sys::RawPort,
    mtu: usize,
    received: VecDeque<Mbuf>,
    unsent: VecDeque<Mbuf>,
    /// Memory that the device can send from.
    shared: Vec<Range<usize>>,
    can_share: bool,
    is_registered: bool,
}

// SAFETY: a DPDK port and its mbufs may be used from any one thread at a time.
unsafe impl Send for EthernetPort {}

impl EthernetPort {
    /// DPDK must have started with this device.
    pub fn open(config: &DpdkPort) -> Result<Self> {
        let (name, mut step) = (CString::new(config.name())?, ptr::null());
        // SAFETY: zeroes are valid for this C structure, and every pointer passed is valid for the call.
        let (raw, error) = unsafe {
            let mut raw: sys::RawPort = std::mem::zeroed();
            let error = sys::h2c_port_open(
                &raw mut raw,
                name.as_ptr(),
                config.mtu,
                eal::data_room(config),
                &raw mut step,
            );
            (raw, error)
        };
        // SAFETY: the shim has pointed `step` at a string literal.
        let step = unsafe { CStr::from_ptr(step) }.to_string_lossy();
        ensure!(error == 0, "DPDK port {:?}: cannot {step}: {}", config.device, eal::describe(error));
        Ok(Self {
            raw,
            mtu: config.mtu.into(),
            received: VecDeque::with_capacity(RECEIVE_BURST + MAX_BURST),
            unsent: VecDeque::with_capacity(SEND_QUEUE_FRAMES),
            shared: Vec::new(),
            can_share: eal::sends_from_any_memory(config),
            is_registered: false,
        })
    }

    pub fn mac(&self) -> Mac {
        Mac(self.raw.mac)
    }

    /// Whose face a frame belongs to. As in NFD, all multicast traffic shares the group's face.
    fn sender(&self, mbuf: &Mbuf) -> Option<Peer> {
        let mut header = [0; HEADER_BYTES];
        let is_ndn = mbuf.copy_to(0, &mut header) && header[12..] == ETHER_TYPE;
        let address = |at: usize| Mac(std::array::from_fn(|offset| header[at + offset]));
        match (address(0), address(6)) {
            (_, from) if !is_ndn || from.is_group() || from == self.mac() => None,
            (Mac::NDN_GROUP, _) => Some(Peer::Ether(Mac::NDN_GROUP)),
            (to, from) => (to == self.mac()).then_some(Peer::Ether(from)),
        }
    }

    fn build(&mut self, to: Mac, frame: &Frame<'_>) -> Option<Mbuf> {
        let payload = frame.payload();
        let is_shared = payload.len() >= MIN_ATTACHED_BYTES
            && self.shared.iter().any(|range| range.contains(&payload.as_ptr().addr()));
        let len = if is_shared {
            HEADER_BYTES + frame.header.len()
        } else {
            (HEADER_BYTES + frame.len()).max(MIN_FRAME_BYTES)
        };
        let mut data = ptr::null_mut();
        // SAFETY: on success the shim points `data` at `len` bytes of a new mbuf, in DPDK's own zeroed memory.
        let (mbuf, mut out) = unsafe {
            let mbuf = Mbuf(NonNull::new(sys::h2c_mbuf_new(&raw mut self.raw, len as u16, &raw mut data))?);
            (mbuf, std::slice::from_raw_parts_mut(data, len))
        };
        [&to.0[..], &self.raw.mac, &ETHER_TYPE, frame.header].iter().for_each(|part| out.put(part));
        if !is_shared {
            out.put(payload);
            out.fill(0);
            return Some(mbuf);
        }
        let owner = frame.packet.clone().into_raw();
        // SAFETY: `owner` keeps the payload alive and unchanged until DPDK releases it, or we do on failure.
        unsafe {
            let attached = sys::h2c_mbuf_attach(
                &raw mut self.raw,
                mbuf.0.as_ptr(),
                payload.as_ptr(),
                payload.len() as u16,
                release_buf,
                owner,
            );
            if !attached {
                release_buf(ptr::null_mut(), owner);
            }
            attached.then_some(mbuf)
        }
    }
}

impl Port for EthernetPort {
    fn wakeup(&self) -> Wakeup<'_> {
        Wakeup::None
    }

    fn receive(&mut self, inbox: &mut Inbox<'_>) -> Flow {
        if !std::mem::replace(&mut self.is_registered, true) {
            // SAFETY: DPDK has started.
            unsafe { sys::h2c_dpdk_register_thread() };
        }
        while self.received.len() < inbox.room() {
            let mut mbufs = [ptr::null_mut(); RECEIVE_BURST];
            // SAFETY: the array has room for the number asked for, and those filled in become ours.
            let count =
                unsafe { sys::h2c_port_receive(&raw mut self.raw, mbufs.as_mut_ptr(), RECEIVE_BURST as u16) };
            self.received
                .extend(mbufs[..count.into()].iter().filter_map(|&mbuf| NonNull::new(mbuf)).map(Mbuf));
            if usize::from(count) < RECEIVE_BURST {
                break;
            }
        }
        for _ in 0..inbox.room() {
            let Some(mbuf) = self.received.pop_front() else { return Flow::Done };
            let Some(peer) = self.sender(&mbuf) else {
                inbox.counters.bump(Counter::ForeignFrame);
                continue;
            };
            if let Some(buf) = inbox.add(mbuf.len() - HEADER_BYTES) {
                mbuf.copy_to(HEADER_BYTES, buf);
                inbox.peers.push(peer);
            }
        }
        Flow::More
    }

    fn send(&mut self, to: &Peer, frame: Frame<'_>, counters: &Counters) {
        let Peer::Ether(to) = *to else { unreachable!("an Ethernet port has Ethernet peers") };
        if !self.unsent.is_empty() && self.unsent.len().is_multiple_of(MAX_BURST) {
            self.flush(counters);
        }
        if self.unsent.len() == SEND_QUEUE_FRAMES {
            return counters.bump(Counter::SendQueueFull);
        }
        match self.build(to, &frame) {
            Some(mbuf) => self.unsent.push_back(mbuf),
            None => counters.bump(Counter::NoBuffer),
        }
    }

    fn flush(&mut self, _: &Counters) -> Flow {
        while !self.unsent.is_empty() {
            let front = self.unsent.as_mut_slices().0;
            // SAFETY: `Mbuf` is a pointer to a valid mbuf. Those that the driver takes are forgotten just below.
            let taken = unsafe {
                sys::h2c_port_send(&raw mut self.raw, front.as_mut_ptr().cast(), front.len() as u16)
            };
            if taken == 0 {
                return Flow::More;
            }
            self.unsent.drain(..usize::from(taken)).for_each(std::mem::forget);
        }
        Flow::Done
    }

    fn mtu(&self, _: &Peer) -> usize {
        self.mtu
    }

    fn queued_bytes(&self) -> usize {
        // A burst that only waits for the next flush is no sign of congestion.
        self.unsent.iter().skip(MAX_BURST).map(Mbuf::len).sum()
    }

    fn copies(&self) -> bool {
        self.raw.is_software || self.shared.is_empty()
    }

    fn share_memory(&mut self, addresses: Range<usize>) {
        let start = ptr::without_provenance_mut(addresses.start);
        // SAFETY: the shim passes the range to the kernel and the device, and never reads it.
        if self.can_share && unsafe { sys::h2c_port_share(&raw mut self.raw, start, addresses.len()) } {
            self.shared.push(addresses);
        }
    }
}

impl Drop for EthernetPort {
    fn drop(&mut self) {
        // SAFETY: the port is open, and is not used again. Its pools outlive it, so the queues can still be freed.
        unsafe { sys::h2c_port_close(&raw mut self.raw) }
    }
}
