//! The layout of one memif ring in shared memory.
//!
//! ```text
//! ring:  0 cookie u32 | 4 flags u16 | 6 head u16 | 64 tail u16 | 128 descriptors
//! descriptor:  flags u16 | region u16 | length u32 | offset u32 | metadata u32
//! ```
//!
//! The client owns the memory and always moves `head`; the server always moves `tail`. Towards the server, the
//! slots from tail to head are full. Towards the client they are empty buffers, and `length` is their size.

use std::sync::atomic::AtomicU16;

use anyhow::{Context, Result, ensure};

use super::region::SharedRegion;

const COOKIE: u32 = 0x03E3_1F20;
const FLAGS_AT: usize = 4;
const HEAD_AT: usize = 6;
const TAIL_AT: usize = 64;
const DESCRIPTORS_AT: usize = 128;
/// In a ring's flags.
pub const MASK_INTERRUPTS: u16 = 1;
/// In a descriptor's flags: the frame goes on in the next slot.
pub const NEXT: u16 = 1;
pub const MAX_LOG2_SLOTS: u8 = 14;

#[derive(Clone, Copy)]
#[repr(C)]
pub struct Descriptor {
    pub flags: u16,
    pub region: u16,
    pub length: u32,
    pub offset: u32,
    pub metadata: u32,
}

/// Where a ring is, as the client announces it.
pub struct RingPlace {
    pub region: u16,
    pub offset: u32,
    pub log2_slots: u8,
}

pub fn ring_bytes(log2_slots: u8) -> usize {
    DESCRIPTORS_AT + (size_of::<Descriptor>() << log2_slots)
}

pub struct Ring {
    base: *mut u8,
    mask: u16,
    /// The next slot that we will use.
    pub next: u16,
}

impl Ring {
    /// # Safety
    /// The regions stay mapped for as long as the ring is used.
    pub unsafe fn new(place: RingPlace, regions: &[SharedRegion]) -> Result<Self> {
        let region = regions.get(usize::from(place.region)).context("a ring is in an unknown region")?;
        ensure!(place.log2_slots <= MAX_LOG2_SLOTS, "a ring is too large");
        let offset = place.offset as usize;
        ensure!(
            offset.is_multiple_of(4) && offset + ring_bytes(place.log2_slots) <= region.len(),
            "a ring is outside its region"
        );
        Ok(Self {
            base: region.as_mut_ptr().wrapping_add(offset),
            mask: (1 << place.log2_slots) - 1,
            next: 0,
        })
    }

    pub fn has_cookie(&self) -> bool {
        // SAFETY: the ring is aligned and mapped.
        unsafe { self.base.cast::<u32>().read_volatile() == COOKIE }
    }

    pub fn set_cookie(&self) {
        // SAFETY: the ring is aligned and mapped.
        unsafe { self.base.cast::<u32>().write_volatile(COOKIE) }
    }

    #[inline(always)]
    fn word(&self, at: usize) -> &AtomicU16 {
        // SAFETY: `new` checked that the ring is aligned and mapped, and its caller keeps the mapping.
        unsafe { AtomicU16::from_ptr(self.base.add(at).cast()) }
    }

    #[inline(always)]
    pub fn flags(&self) -> &AtomicU16 {
        self.word(FLAGS_AT)
    }

    #[inline(always)]
    pub fn head(&self) -> &AtomicU16 {
        self.word(HEAD_AT)
    }

    #[inline(always)]
    pub fn tail(&self) -> &AtomicU16 {
        self.word(TAIL_AT)
    }

    #[inline(always)]
    pub fn slot(&self, index: u16) -> *mut Descriptor {
        self.base
            .wrapping_add(DESCRIPTORS_AT)
            .cast::<Descriptor>()
            .wrapping_add(usize::from(index & self.mask))
    }

    #[inline(always)]
    pub fn read(&self, index: u16) -> Descriptor {
        // SAFETY: the mask keeps the slot within the ring, and any bytes make a descriptor.
        unsafe { self.slot(index).read_volatile() }
    }

    #[inline(always)]
    pub fn offset(&self, index: u16) -> u32 {
        // SAFETY: as for `read`.
        unsafe { (&raw const (*self.slot(index)).offset).read_volatile() }
    }

    pub fn write(&self, index: u16, descriptor: Descriptor) {
        // SAFETY: as for `read`.
        unsafe { self.slot(index).write_volatile(descriptor) }
    }

    #[inline(always)]
    pub fn set_contents(&self, index: u16, flags: u16, length: u32) {
        // SAFETY: as for `read`.
        unsafe {
            (&raw mut (*self.slot(index)).flags).write_volatile(flags);
            (&raw mut (*self.slot(index)).length).write_volatile(length);
        }
    }

    #[inline(always)]
    pub fn slots(&self) -> u16 {
        self.mask + 1
    }
}
