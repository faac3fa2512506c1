//! DPDK's packet buffers, behind a safe type.

use std::ffi::c_void;
use std::ptr::{self, NonNull};

use h2c_mem::pool::Buf;

use super::sys;
use crate::face::net::Arrival;

#[repr(transparent)]
pub struct Mbuf(NonNull<sys::Mbuf>);

// SAFETY: an mbuf may be used, and freed, by any one thread at a time.
unsafe impl Send for Mbuf {}

unsafe extern "C" fn release_buf(_: *mut c_void, owner: *mut c_void) {
    // SAFETY: `owner` came from `Buf::into_raw`, and DPDK calls this once.
    drop(unsafe { Buf::from_raw(owner) });
}

impl Mbuf {
    /// `None` if the pool is empty, or its buffers are shorter than `len`.
    #[inline]
    pub(super) fn new(pools: &sys::Pools, len: usize) -> Option<Self> {
        let len = u16::try_from(len).ok()?;
        // SAFETY: pools are never freed.
        NonNull::new(unsafe { sys::h2c_mbuf_new(pools, len) }).map(Self)
    }

    #[inline]
    fn view(&self) -> sys::View {
        // SAFETY: we own a valid mbuf.
        unsafe { sys::h2c_mbuf_view(self.0.as_ptr()) }
    }

    pub fn len(&self) -> usize {
        self.view().len as usize
    }

    /// The first segment, which is never a shared one.
    #[inline]
    pub fn head_mut(&mut self) -> &mut [u8] {
        let view = self.view();
        // SAFETY: these bytes are in the mbuf's own buffer, in DPDK's zeroed memory.
        unsafe { std::slice::from_raw_parts_mut(view.head, view.head_len.into()) }
    }

    /// Appends `range` of `packet` without copying it. The device finds those bytes at `iova`.
    #[inline]
    pub(super) fn attach(
        self,
        pools: &sys::Pools,
        packet: &Buf,
        range: std::ops::Range<usize>,
        iova: u64,
    ) -> Option<Self> {
        let (bytes, owner) = (&packet[range], packet.clone().into_raw());
        // SAFETY: `owner` keeps the bytes alive and unchanged until DPDK releases it, or we do on failure.
        unsafe {
            let is_attached = sys::h2c_mbuf_attach(
                pools,
                self.0.as_ptr(),
                bytes.as_ptr(),
                iova,
                bytes.len() as u16,
                release_buf,
                owner,
            );
            if !is_attached {
                release_buf(ptr::null_mut(), owner);
            }
            is_attached.then_some(self)
        }
    }

    #[inline]
    pub fn offload_checksum(&mut self, ether_bytes: usize, is_ipv6: bool) {
        // SAFETY: we own a valid mbuf.
        unsafe { sys::h2c_mbuf_offload_checksum(self.0.as_ptr(), ether_bytes as u16, is_ipv6) }
    }

    #[inline]
    pub fn arrival(&self) -> Arrival<'_, impl Fn(usize, &mut [u8])> {
        let view = self.view();
        Arrival {
            // SAFETY: as for `head_mut`.
            head: unsafe { std::slice::from_raw_parts(view.head, view.head_len.into()) },
            len: view.len as usize,
            stripped_vlan: view.vlan,
            is_checked: view.is_checked,
            copy: |offset: usize, out: &mut [u8]| {
                // DPDK's own check of the range adds in 32 bits, and can wrap.
                let is_whole = offset.checked_add(out.len()).is_some_and(|end| u32::try_from(end).is_ok())
                    // SAFETY: the shim checks the range against the mbuf, and writes no more than `out.len()` bytes.
                    && unsafe {
                        sys::h2c_mbuf_copy(self.0.as_ptr(), offset as u32, out.len() as u32, out.as_mut_ptr())
                    };
                if !is_whole {
                    out.fill(0);
                }
            },
        }
    }
}

impl Drop for Mbuf {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: we own it.
        unsafe { sys::h2c_mbuf_free(self.0.as_ptr()) }
    }
}
