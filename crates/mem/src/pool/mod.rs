//! Packet buffers: size classes cut from 64 KiB pages, shared by reference count.
//!
//! Only a pool's owner allocates from it, but any thread may drop a buffer. The last drop pushes the buffer on
//! the pool's lock-free return stack, which the owner empties. A page whose buffers are all free goes back to the
//! common stock, so memory follows the mix of packet sizes.

mod buf;

use std::io;
use std::mem::ManuallyDrop;
use std::ptr::{self, NonNull};
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::{AtomicPtr, AtomicU32};

use h2c_wire::{MAX_FRAME_BYTES, Span};

pub use self::buf::{Buf, BufMut, Label};
use self::buf::{Header, Home, Word};
use super::list::{Linked, Links, List};
use super::region::{Commit, Pages, Region};
use crate::time::Time;

pub const PAGE_BYTES: usize = 64 << 10;
const LINE: usize = 64;
const PAGE_LINES: usize = PAGE_BYTES / LINE;
const HEADER_BYTES: usize = size_of::<Header>();
const MAX_LINES: usize = (HEADER_BYTES + MAX_FRAME_BYTES).div_ceil(LINE);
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
        let mut region = Region::new(count * PAGE_BYTES, commit, huge)?;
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

    /// The memory that a buffer of `len` bytes takes.
    #[inline]
    pub fn footprint_of(len: usize) -> usize {
        FOOTPRINTS[(HEADER_BYTES + len).div_ceil(LINE)].into()
    }

    /// A buffer of `len` bytes with arbitrary contents. `None` if the pool is exhausted or no frame is that long.
    #[inline(always)]
    pub fn alloc(&mut self, len: usize) -> Option<BufMut> {
        let lines = *CLASS_LINES.get((HEADER_BYTES + len).div_ceil(LINE))?;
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
                name: Span::default(),
                lines,
                home: self.home.as_ptr(),
                word: Word { fresh_until: Time(0) },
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
        let mut buf = self.copy(bytes)?;
        buf.set_label(label);
        Some(buf.freeze())
    }

    /// Drops `buf`. Faster than a plain drop when it is the last reference to one of our own.
    #[inline(always)]
    pub fn release(&mut self, buf: Buf) {
        if self.owns(&buf) {
            let buf = ManuallyDrop::new(buf);
            if buf.unref() {
                self.free(buf.0.as_ptr());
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
            let next = unsafe { (*header).word.next };
            self.free(header);
            header = next;
        }
    }

    /// The emptiest of a sample of pages, if others of its class could take its buffers. Those are then used first.
    /// Yields the address of each place in it that may hold one.
    pub fn sparse_page(&mut self) -> Option<impl Iterator<Item = usize> + use<>> {
        const SAMPLE: usize = 64;
        self.next_sample = (self.next_sample + SAMPLE) % self.pages.len();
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

    /// Copies the name of the Data that the buffer at `address` holds, or last held. Empty if there is none.
    pub fn copy_name<'a>(&mut self, address: usize, out: &'a mut [u8; MAX_FRAME_BYTES]) -> &'a [u8] {
        let offset = address - self.base.addr();
        let (page, line) = (&self.pages[offset / PAGE_BYTES], offset % PAGE_BYTES / LINE);
        if !offset.is_multiple_of(LINE)
            || line >= page.uncut_line.into()
            || !line.is_multiple_of(page.lines.into())
        {
            return &[];
        }
        let header = self.base.wrapping_add(offset).cast::<Header>();
        // SAFETY: a buffer was cut here, so its header is initialised and its view lies within it. A name is set
        // only as a buffer is frozen, and neither it nor the bytes change until we allocate the buffer again.
        unsafe {
            let (view, name) = ((*header).view, (*header).name);
            let len = if name.end() <= view.len.into() { name.len.into() } else { 0 };
            let from =
                header.cast::<u8>().wrapping_add(HEADER_BYTES + usize::from(view.at) + usize::from(name.at));
            ptr::copy_nonoverlapping(from, out[..len].as_mut_ptr(), len);
            &out[..len]
        }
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

    /// `header` is one of our buffers, with no reference left.
    #[inline(always)]
    fn free(&mut self, header: *mut Header) {
        let id = ((header.addr() - self.base.addr()) / PAGE_BYTES) as u32;
        let page = &mut self.pages[id as usize];
        // SAFETY: nobody else refers to the buffer.
        let header = unsafe { &mut *header };
        let class = usize::from(header.lines);
        let was_full = page.is_full(class);
        header.word.next = page.free;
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slack_covers_every_class() {
        let mut classes = CLASS_LINES[1..].to_vec();
        classes.dedup();
        assert!(classes.len() * PAGE_BYTES <= CLASS_SLACK_BYTES, "{} classes", classes.len());
    }

    #[test]
    fn buffers_never_overlap_and_all_return_from_other_threads() {
        let mut pool = Pool::new(8 << 20, Commit::OnUse, false).unwrap();
        let mut rng = fastrand::Rng::with_seed(1);
        let (sender, receiver) = std::sync::mpsc::sync_channel::<(Buf, u8)>(100);
        let checker =
            std::thread::spawn(move || receiver.iter().all(|(buf, fill)| buf.iter().all(|&b| b == fill)));
        let mut held = Vec::new();
        for _ in 0..20_000 {
            let (mut buf, fill) = (pool.alloc(rng.usize(..=MAX_FRAME_BYTES)).unwrap(), rng.u8(..));
            buf.fill(fill);
            let buf = buf.freeze();
            sender.send((buf.clone(), fill)).unwrap();
            held.push((buf, fill));
            if held.len() > 200 {
                let (buf, fill) = held.swap_remove(rng.usize(..held.len()));
                assert!(buf.iter().all(|&byte| byte == fill));
                pool.release(buf);
            }
        }
        drop((sender, held));
        assert!(checker.join().unwrap());
        pool.reclaim();
        assert_eq!((pool.live(), pool.unused_bytes()), (0, 8 << 20));
    }

    #[test]
    fn pages_move_between_classes() {
        let mut pool = Pool::new(2 * PAGE_BYTES, Commit::OnUse, false).unwrap();
        for (len, fits) in [(4200, 30), (90, 1024), (8800, 14)] {
            let held: Vec<_> = std::iter::from_fn(|| pool.alloc(len)).collect();
            assert_eq!(held.len(), fits);
        }
        assert!(pool.alloc(MAX_FRAME_BYTES + LINE).is_none());
    }
}
