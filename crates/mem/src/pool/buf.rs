//! One packet buffer: its header, and the shared and unshared references to it.

use std::ops::{Deref, DerefMut};
use std::ptr::{self, NonNull};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use h2c_wire::{Buffer, Span};

use super::sync::{Accesses, AtomicPtr, AtomicU16, AtomicU32, fence, load_unchanging};
use super::{FOOTPRINTS, HEADER_BYTES, LINE};
use crate::region::Region;
use crate::time::Time;
use crate::{prefetch, prefetch_bulk};

/// These hold the header, a link header and a name of 130 bytes.
const NAME_LINES: usize = 3;
/// Only leaked references can reach this. It is far enough from wrapping for any number of threads to clone at once.
pub(super) const MAX_REFS: u32 = i32::MAX as u32;

/// What the store needs to know of a Data packet, kept in the same cache line as the start of its name.
#[derive(Clone, Copy, Debug, Default)]
pub struct Label {
    pub name: Span,
    pub fresh_until: Time,
}

/// Sits in front of each buffer's bytes. While the buffer is shared, only `refs` changes.
///
/// The pool may load `name_len` whoever holds the buffer, so nothing takes a `&mut Header`.
#[repr(C)]
pub(super) struct Header {
    pub refs: AtomicU32,
    /// The visible bytes, counted from the end of the header.
    pub view: Span,
    pub name_at: u16,
    /// Zero until the buffer is frozen. Any other value tells the pool that `view`, `name_at` and the bytes are final.
    pub name_len: AtomicU16,
    /// At most 255. It is this wide so that the header has no padding.
    pub lines: u32,
    pub home: *const Home,
    pub word: Word,
    /// Stands for the bytes, and for every plain field but `word`.
    pub contents_accesses: Accesses,
    pub word_accesses: Accesses,
}

// When a page changes class, old headers become the bytes of new buffers, and padding would be uninitialised there.
#[cfg(not(loom))]
const _: () = assert!(
    HEADER_BYTES == 16 + size_of::<usize>() + size_of::<Time>() && size_of::<Time>() == size_of::<usize>()
);

pub(super) union Word {
    pub fresh_until: Time,
    /// The next buffer in a free list or the return stack.
    pub next: *mut Header,
}

/// The part of a pool that its buffers refer to.
#[repr(align(64))]
pub(super) struct Home {
    pub returned: AtomicPtr<Header>,
    pub region: Region,
}

/// A shared, read-only buffer. A thread needs a clone of its own, and cannot borrow another's:
///
/// ```compile_fail,E0277
/// fn borrow(buf: &h2c_mem::pool::Buf) {
///     std::thread::scope(|scope| drop(scope.spawn(|| buf.clone())));
/// }
/// ```
pub struct Buf(pub(super) NonNull<Header>);

/// A buffer that is not shared yet.
pub struct BufMut(pub(super) Buf);

// SAFETY: a shared buffer is immutable except for its atomic count, and returning it is atomic too. It must not be
// `Sync`: see `clone`.
unsafe impl Send for Buf {}

impl Buf {
    #[inline(always)]
    pub(super) fn header(&self) -> &Header {
        // SAFETY: the header stays valid while we hold a reference, since a pool with live buffers is never unmapped.
        let header = unsafe { self.0.as_ref() };
        header.contents_accesses.read();
        header
    }

    #[inline(always)]
    fn lines(&self) -> usize {
        usize::from(self.header().lines as u8)
    }

    #[inline(always)]
    fn name_span(&self) -> Span {
        let header = self.header();
        // SAFETY: it is stored only by consuming the one reference, and we hold a reference.
        Span { at: header.name_at, len: unsafe { load_unchanging(&header.name_len) } }
    }

    #[inline(always)]
    fn bytes(&self) -> *mut [u8] {
        let view = self.header().view;
        let start = self.0.as_ptr().cast::<u8>().wrapping_add(HEADER_BYTES + usize::from(view.at));
        ptr::slice_from_raw_parts_mut(start, view.len.into())
    }

    /// The name of the Data in this buffer.
    #[inline]
    pub fn name(&self) -> &[u8] {
        self.name_span().of(self)
    }

    #[inline]
    pub fn label(&self) -> Label {
        self.header().word_accesses.read();
        // SAFETY: `alloc` writes this field, and the other is used only once the buffer is free.
        Label { name: self.name_span(), fresh_until: unsafe { self.header().word.fresh_until } }
    }

    pub fn address(&self) -> usize {
        self.0.as_ptr().addr()
    }

    /// The memory that this buffer takes from its pool.
    #[inline]
    pub fn footprint(&self) -> usize {
        FOOTPRINTS[self.lines()].into()
    }

    /// Starts loading the header and a name of ordinary length, without reading either.
    #[inline(always)]
    pub fn prefetch_name(&self) {
        for line in 0..NAME_LINES {
            prefetch(self.0.as_ptr().cast::<u8>().wrapping_add(line * LINE));
        }
    }

    /// Starts loading a labelled name that lies anywhere in the buffer, as a CCNx key does. Reads the header.
    #[inline(always)]
    pub fn prefetch_label(&self) {
        let name = self.name().as_ptr_range();
        // A comparison loads whole vectors, so it waits for the line after a short name too.
        for byte in [name.start, name.end.wrapping_sub(1), name.end.wrapping_add(31)] {
            prefetch(byte);
        }
    }

    /// Starts loading what follows the name, for a buffer that is about to be copied or overwritten.
    /// Reads the header.
    #[inline(always)]
    pub fn prefetch_rest(&self) {
        let (start, lines) = (self.0.as_ptr().cast::<u8>().wrapping_add(NAME_LINES * LINE), self.lines());
        match lines {
            ..=NAME_LINES => {}
            _ if lines == NAME_LINES + 1 => prefetch(start),
            _ => prefetch_bulk(
                start,
                (self.header().view.end() + HEADER_BYTES).saturating_sub(NAME_LINES * LINE),
            ),
        }
    }

    /// Starts loading a buffer that probably has about `len` bytes, without reading its header.
    #[inline(always)]
    pub fn prefetch_whole(&self, len: usize) {
        prefetch_bulk(self.0.as_ptr().cast(), HEADER_BYTES + len);
    }

    /// Drops `other`. If it is the only other reference to this buffer, that takes no atomic write, which would have to
    /// wait for every earlier store.
    #[inline(always)]
    pub fn drop_twin(&self, other: Self) {
        let refs = &self.header().refs;
        // This thread has both, since `Buf` is not `Sync`.
        if self.0 == other.0 && refs.load(Acquire) == 2 {
            refs.store(1, Relaxed);
            std::mem::forget(other);
        }
    }

    /// Hands this reference to C code.
    pub fn into_raw(self) -> *mut std::ffi::c_void {
        std::mem::ManuallyDrop::new(self).0.as_ptr().cast()
    }

    /// # Safety
    /// `raw` came from [`Self::into_raw`], and is used only this once.
    pub unsafe fn from_raw(raw: *mut std::ffi::c_void) -> Self {
        // SAFETY: it was a `NonNull`.
        Self(unsafe { NonNull::new_unchecked(raw.cast()) })
    }

    /// Gives up one reference, and tells whether it was the last.
    #[inline(always)]
    pub(super) fn unref(&self) -> bool {
        let refs = &self.header().refs;
        // The only holder needs no atomic write: nobody else can be cloning.
        refs.load(Acquire) == 1
            || (refs.fetch_sub(1, Release) == 1 && {
                fence(Acquire);
                true
            })
    }
}

impl Clone for Buf {
    #[inline]
    fn clone(&self) -> Self {
        let refs = &self.header().refs;
        // `Buf` is not `Sync`, so with one reference no other thread can be counting.
        if refs.load(Acquire) == 1 {
            refs.store(2, Relaxed)
        } else if refs.fetch_add(1, Relaxed) >= MAX_REFS {
            // A count that wrapped would free the buffer under its holders.
            std::process::abort()
        }
        Self(self.0)
    }
}

impl Drop for Buf {
    #[inline]
    fn drop(&mut self) {
        if !self.unref() {
            return;
        }
        let header = self.0.as_ptr();
        // SAFETY: we held the last reference, so the header is ours until the exchange publishes it. The pool
        // counts this buffer as live until then, which keeps `Home` alive.
        unsafe {
            let returned = &raw const (*(*header).home).returned;
            let mut top = (*returned).load(Relaxed);
            loop {
                (*header).word_accesses.write();
                (*header).word.next = top;
                match (*returned).compare_exchange_weak(top, header, Release, Relaxed) {
                    Ok(_) => return,
                    Err(current) => top = current,
                }
            }
        }
    }
}

impl Deref for Buf {
    type Target = [u8];

    #[inline(always)]
    fn deref(&self) -> &[u8] {
        // SAFETY: the view lies within the buffer, mapped memory is always initialised, and nobody writes to
        // a shared buffer.
        unsafe { &*self.bytes() }
    }
}

impl std::fmt::Debug for Buf {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Buf({} bytes)", self.len())
    }
}

impl BufMut {
    /// `view` must lie within the buffer.
    #[inline(always)]
    unsafe fn set_view(&mut self, view: Span) {
        self.0.header().contents_accesses.write();
        // SAFETY: a `BufMut` holds the only reference, and the pool reads this field only once it is frozen.
        unsafe { (*self.0.0.as_ptr()).view = view }
    }

    /// Hides everything outside `span`.
    #[inline]
    pub fn narrow(&mut self, span: Span) {
        let view = self.0.header().view;
        assert!(span.end() <= view.len.into());
        // SAFETY: it lies within the old view.
        unsafe { self.set_view(Span { at: view.at + span.at, len: span.len }) }
    }

    /// Makes it `len` bytes long, if there is room. Any new bytes are arbitrary.
    #[inline(always)]
    #[must_use]
    pub fn resize(&mut self, len: usize) -> bool {
        let at = self.0.header().view.at;
        let fits = len <= self.0.lines() * LINE - HEADER_BYTES - usize::from(at);
        if fits {
            // SAFETY: it ends within the buffer's lines.
            unsafe { self.set_view(Span { at, len: len as u16 }) }
        }
        fits
    }

    /// Labelling and freezing are one step, because [`super::Pool::copy_name`] may read any buffer that has a name.
    #[inline]
    pub fn freeze_labelled(self, label: Label) -> Buf {
        let header = self.0.0.as_ptr();
        // SAFETY: a `BufMut` holds the only reference, and the pool reads only `name_len` until that is stored.
        unsafe {
            (*header).contents_accesses.write();
            (*header).word_accesses.write();
            (*header).name_at = label.name.at;
            (*header).word.fresh_until = label.fresh_until;
            (*header).name_len.store(label.name.len, Release);
        }
        self.0
    }

    #[inline]
    pub fn freeze(self) -> Buf {
        self.0
    }
}

impl Deref for BufMut {
    type Target = [u8];

    #[inline(always)]
    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl DerefMut for BufMut {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [u8] {
        self.0.header().contents_accesses.write();
        // SAFETY: as for reading. A `BufMut` holds the only reference, and has no name for the pool to read.
        unsafe { &mut *self.0.bytes() }
    }
}

impl AsRef<[u8]> for Buf {
    #[inline(always)]
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl AsRef<[u8]> for BufMut {
    #[inline(always)]
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl AsMut<[u8]> for BufMut {
    #[inline(always)]
    fn as_mut(&mut self) -> &mut [u8] {
        self
    }
}

impl Buffer for BufMut {
    #[inline(always)]
    fn try_resize(&mut self, len: usize) -> bool {
        self.resize(len)
    }
}

impl From<BufMut> for Buf {
    #[inline(always)]
    fn from(buf: BufMut) -> Self {
        buf.freeze()
    }
}
