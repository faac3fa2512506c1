//! Packet buffers: size classes cut from 64 KiB pages, shared by reference count.
//!
//! Only a pool's owner allocates from it, but any thread may drop a buffer. The last drop pushes the buffer on
//! the pool's lock-free return stack, which the owner empties. A page whose buffers are all free goes back to the
//! common stock, so memory follows the mix of packet sizes.

mod buf;
#[cfg(all(test, loom))]
mod loom_tests;
mod sync;
#[cfg(all(test, not(loom)))]
mod tests;

use std::io;
use std::mem::ManuallyDrop;
use std::ptr::{self, NonNull};
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use h2c_wire::{MAX_FRAME_BYTES, Span};

pub use self::buf::{Buf, BufMut, Label};
use self::buf::{Header, Home, Word};
use self::sync::{Accesses, AtomicPtr, AtomicU16, AtomicU32};
use super::list::{Linked, Links, List, NIL};
use super::region::{Commit, Pages, Region};
use crate::time::Time;

pub const PAGE_BYTES: usize = 64 << 10;
const LINE: usize = 64;
const PAGE_LINES: usize = PAGE_BYTES / LINE;
const HEADER_BYTES: usize = size_of::<Header>();
const MAX_LINES: usize = (HEADER_BYTES + MAX_FRAME_BYTES).div_ceil(LINE);
/// The most that `alloc` gives: the largest frame, and the rest of its last line.
const MAX_BYTES: usize = MAX_LINES * LINE - HEADER_BYTES;
/// Enough for a partly used page of every size class.
pub const CLASS_SLACK_BYTES: usize = 60 * PAGE_BYTES;

/// For a buffer of so many cache lines, the lines of its class: the most that fit as many in a page.
const CLASS_LINES: [u8; MAX_LINES + 1] = {
    let mut classes = [0; MAX_LINES + 1];
    let mut lines = 1;
    while lines <= MAX_LINES {
        classes[lines] = (PAGE_LINES / (PAGE_LINES / lines)) as u8;
        lines += 1;
    }
    classes
};

/// For a buffer of so many cache lines, its share of a page, with the page's unused end.
const FOOTPRINTS: [u16; 256] = {
    let mut footprints = [0; 256];
    let mut lines = 1;
    while lines < footprints.len() {
        footprints[lines] = PAGE_BYTES.div_ceil(PAGE_LINES / lines) as u16;
        lines += 1;
    }
    footprints
};

#[derive(Clone)]
struct Page {
    links: Links,
    free: *mut Header,
    /// The first line that no buffer has been cut from.
    uncut_line: u16,
    live: u16,
    lines: u8,
}

impl Page {
    const UNUSED: Self =
        Self { links: Links { prev: 0, next: 0 }, free: ptr::null_mut(), uncut_line: 0, live: 0, lines: 0 };

    #[inline(always)]
    fn is_full(&self, lines: usize) -> bool {
        self.free.is_null() && usize::from(self.uncut_line) + lines > PAGE_LINES
    }
}

impl Linked for Page {
    #[inline(always)]
    fn links(&mut self) -> &mut Links {
        &mut self.links
    }
}

pub struct Pool {
    home: NonNull<Home>,
    base: *mut u8,
    pages: Vec<Page>,
    unused_pages: Vec<u32>,
    /// The pages that have room, by the lines of their class.
    open_pages: [List; 256],
    live: usize,
    /// Where the search for a sparse page goes on from.
    next_sample: usize,
}

// SAFETY: the raw pointers refer to memory that the pool owns.
unsafe impl Send for Pool {}

impl Pool {
    pub fn new(bytes: usize, commit: Commit, huge: bool) -> io::Result<Self> {
        let count = bytes.div_ceil(PAGE_BYTES);
        let whole_bytes = count.checked_mul(PAGE_BYTES).filter(|_| count < NIL as usize);
        let whole_bytes =
            whole_bytes.ok_or_else(|| io::Error::other(format!("a pool cannot have {bytes} bytes")))?;
        let mut region = Region::new(whole_bytes, commit, huge)?;
        // The region is never borrowed as a slice again, since that would cover bytes that buffers hold.
        let base = region.as_mut_ptr();
        Ok(Self {
            home: Box::leak(Box::new(Home { returned: AtomicPtr::default(), region })).into(),
            base,
            pages: vec![Page::UNUSED; count],
            unused_pages: (0..count as u32).rev().collect(),
            open_pages: [List::default(); 256],
            live: 0,
            next_sample: 0,
        })
    }

    #[inline(always)]
    fn home(&self) -> &Home {
        // SAFETY: only our own drop frees it.
        unsafe { self.home.as_ref() }
    }

    pub fn backing(&self) -> Pages {
        self.home().region.pages()
    }

    /// The addresses of every buffer.
    pub fn addresses(&self) -> std::ops::Range<usize> {
        self.base.addr()..self.base.addr() + self.pages.len() * PAGE_BYTES
    }

    /// Buffers in use, as of the last [`Self::reclaim`].
    pub fn live(&self) -> usize {
        self.live
    }

    /// Memory that any size class can take.
    #[inline]
    pub fn unused_bytes(&self) -> usize {
        self.unused_pages.len() * PAGE_BYTES
    }

    #[inline]
    pub fn owns(&self, buf: &Buf) -> bool {
        ptr::eq(buf.header().home, self.home.as_ptr())
    }

    /// The memory that a buffer of `len` bytes takes. Panics if `len` is far more than any frame.
    #[inline]
    pub fn footprint_of(len: usize) -> usize {
        assert!(len <= (FOOTPRINTS.len() - 1) * LINE - HEADER_BYTES, "no buffer is that long");
        FOOTPRINTS[(HEADER_BYTES + len).div_ceil(LINE)].into()
    }

    /// A buffer of `len` bytes with arbitrary contents. `None` if the pool is exhausted or no frame is that long.
    #[inline(always)]
    pub fn alloc(&mut self, len: usize) -> Option<BufMut> {
        if len > MAX_BYTES {
            return None;
        }
        let lines = CLASS_LINES[(HEADER_BYTES + len).div_ceil(LINE)];
        let class = usize::from(lines);
        let id = match self.open_pages[class].head() {
            Some(id) => id,
            None => self.open_page(class)?,
        };
        let page = &mut self.pages[id as usize];
        let mut header = page.free;
        if header.is_null() {
            header =
                self.base.wrapping_add(id as usize * PAGE_BYTES + usize::from(page.uncut_line) * LINE).cast();
            page.uncut_line += u16::from(lines);
        } else {
            // SAFETY: a buffer in a page's free list is ours, and `free` linked it.
            page.free = unsafe { (*header).word.next };
        }
        page.live += 1;
        if page.is_full(class) {
            self.open_pages[class].remove(&mut self.pages, id);
        }
        self.live += 1;
        // SAFETY: `header` starts `lines` free, aligned cache lines of the region, which hold a header and `len` bytes.
        unsafe {
            header.write(Header {
                refs: AtomicU32::new(1),
                view: Span { at: 0, len: len as u16 },
                name_at: 0,
                name_len: AtomicU16::new(0),
                lines: lines.into(),
                home: self.home.as_ptr(),
                word: Word { fresh_until: Time(0) },
                contents_accesses: Accesses::new(),
                word_accesses: Accesses::new(),
            });
            Some(BufMut(Buf(NonNull::new_unchecked(header))))
        }
    }

    #[inline]
    pub fn copy(&mut self, bytes: &[u8]) -> Option<BufMut> {
        let mut buf = self.alloc(bytes.len())?;
        buf.copy_from_slice(bytes);
        Some(buf)
    }

    #[inline]
    pub fn copy_labelled(&mut self, bytes: &[u8], label: Label) -> Option<Buf> {
        Some(self.copy(bytes)?.freeze_labelled(label))
    }

    /// Moves the bytes of `buf` to the start of a longer one. False if the pool is exhausted.
    #[inline(always)]
    pub fn enlarge(&mut self, buf: &mut BufMut, len: usize) -> bool {
        let Some(mut larger) = self.alloc(len.max(buf.len())) else { return false };
        larger[..buf.len()].copy_from_slice(buf);
        self.release(std::mem::replace(buf, larger).freeze());
        true
    }

    /// Drops `buf`. Faster than a plain drop when it is the last reference to one of our own.
    #[inline(always)]
    pub fn release(&mut self, buf: Buf) {
        if self.owns(&buf) {
            let buf = ManuallyDrop::new(buf);
            if buf.unref() {
                // SAFETY: it is ours, and that was the last reference.
                unsafe { self.free(buf.0.as_ptr()) };
            }
        }
    }

    /// Takes back the buffers that were dropped elsewhere.
    #[inline]
    pub fn reclaim(&mut self) {
        if self.home().returned.load(Relaxed).is_null() {
            return;
        }
        let mut header = self.home().returned.swap(ptr::null_mut(), Acquire);
        while !header.is_null() {
            // SAFETY: the swap made every buffer on the stack ours, and `Buf::drop` linked them.
            unsafe {
                (*header).word_accesses.read();
                let next = (*header).word.next;
                self.free(header);
                header = next;
            }
        }
    }

    /// The emptiest of a sample of pages, if others of its class could take its buffers. Those are then used first.
    /// Yields the address of each place in it that may hold one.
    pub fn sparse_page(&mut self) -> Option<impl Iterator<Item = usize> + use<>> {
        const SAMPLE: usize = 64;
        self.next_sample = (self.next_sample + SAMPLE).checked_rem(self.pages.len())?;
        let has_company = |page: &Page| {
            let open = &self.open_pages[usize::from(page.lines)];
            page.live > 0 && !page.is_full(page.lines.into()) && open.head() != open.tail()
        };
        let sample = (self.next_sample..self.next_sample + SAMPLE).map(|id| id % self.pages.len());
        let id = sample
            .filter(|&id| has_company(&self.pages[id]))
            .min_by_key(|&id| self.pages[id].live * u16::from(self.pages[id].lines))?;
        let (class, start) = (usize::from(self.pages[id].lines), self.base.addr() + id * PAGE_BYTES);
        self.open_pages[class].remove(&mut self.pages, id as u32);
        self.open_pages[class].push_tail(&mut self.pages, id as u32);
        Some((start..start + usize::from(self.pages[id].uncut_line) * LINE).step_by(class * LINE))
    }

    /// Copies the name of the Data that the buffer at `address` holds, or last held. Empty if no buffer starts there,
    /// or if it has not been frozen with a name.
    pub fn copy_name<'a>(&mut self, address: usize, out: &'a mut [u8; MAX_FRAME_BYTES]) -> &'a [u8] {
        let Some(header) = self.header_at(address) else { return &[] };
        // SAFETY: a buffer was cut here, so its header is initialised. Its holder may be on another thread, so only
        // the atomic field is read at first. Once that shows a name, the view and the bytes cannot change until we
        // allocate the buffer again, and the view lies within the buffer.
        unsafe {
            let len = (*header).name_len.load(Acquire);
            if len == 0 {
                return &[];
            }
            (*header).contents_accesses.read();
            let (view, name) = ((*header).view, Span { at: (*header).name_at, len });
            let start = header.cast::<u8>().add(HEADER_BYTES + usize::from(view.at));
            let bytes = std::slice::from_raw_parts(start, view.len.into());
            let (Some(name), Some(out)) = (bytes.get(name.range()), out.get_mut(..len.into())) else {
                return &[];
            };
            out.copy_from_slice(name);
            out
        }
    }

    /// The buffer, free or not, that starts at `address`.
    fn header_at(&self, address: usize) -> Option<*const Header> {
        let offset = address.checked_sub(self.base.addr())?;
        let (page, line) = (self.pages.get(offset / PAGE_BYTES)?, offset % PAGE_BYTES / LINE);
        let is_start = offset.is_multiple_of(LINE)
            && line < page.uncut_line.into()
            && line.is_multiple_of(page.lines.into());
        is_start.then(|| self.base.wrapping_add(offset).cast_const().cast())
    }

    #[inline(never)]
    fn open_page(&mut self, class: usize) -> Option<u32> {
        self.reclaim();
        self.open_pages[class].head().or_else(|| {
            let id = self.unused_pages.pop()?;
            self.pages[id as usize] = Page { lines: class as u8, ..Page::UNUSED };
            self.open_pages[class].push_head(&mut self.pages, id);
            Some(id)
        })
    }

    /// `header` must be one of our buffers, with no reference left.
    #[inline(always)]
    unsafe fn free(&mut self, header: *mut Header) {
        let id = ((header.addr() - self.base.addr()) / PAGE_BYTES) as u32;
        let page = &mut self.pages[id as usize];
        // SAFETY: nobody else refers to the buffer.
        let class = unsafe {
            // From here on, `alloc` may overwrite all of it.
            (*header).contents_accesses.write();
            (*header).word_accesses.write();
            (*header).word.next = page.free;
            usize::from((*header).lines as u8)
        };
        let was_full = page.is_full(class);
        page.free = header;
        page.live -= 1;
        self.live -= 1;
        if was_full {
            self.open_pages[class].push_head(&mut self.pages, id);
        } else if page.live == 0 {
            self.open_pages[class].remove(&mut self.pages, id);
            self.unused_pages.push(id);
        }
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.reclaim();
        // Buffers that outlive their pool keep its memory mapped for good.
        if self.live == 0 {
            // SAFETY: it came from a `Box`, and no buffer refers to it any more.
            drop(unsafe { Box::from_raw(self.home.as_ptr()) });
        }
    }
}
