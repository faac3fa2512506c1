//! NDN's type-length-value encoding.

use arrayvec::ArrayVec;

use super::{Malformed, Span};

pub const INTEREST: u32 = 5;
pub const DATA: u32 = 6;
pub const NAME: u32 = 7;
pub const LP_PACKET: u32 = 100;

/// One element. Offsets count from the start of the bytes given to the outermost [`Reader`].
#[derive(Clone, Copy, Debug)]
pub struct Element<'a> {
    pub kind: u32,
    pub start: usize,
    pub value_at: usize,
    /// Everything up to the end of this element.
    bytes: &'a [u8],
}

impl<'a> Element<'a> {
    #[inline]
    pub fn value(&self) -> &'a [u8] {
        &self.bytes[self.value_at..]
    }

    #[inline]
    pub fn end(&self) -> usize {
        self.bytes.len()
    }

    #[inline]
    pub fn span(&self) -> Span {
        Span::new(self.value_at, self.end())
    }

    #[inline]
    pub fn children(&self) -> Reader<'a> {
        Reader { bytes: self.bytes, at: self.value_at }
    }

    #[inline]
    pub fn number(&self) -> Result<u64, Malformed> {
        number(self.value()).ok_or(Malformed::Field)
    }

    /// Whether a reader that does not know this type must refuse the packet.
    pub fn is_critical(&self) -> bool {
        self.kind < 32 || self.kind & 1 == 1
    }

    #[inline]
    pub fn has_shortest_header(&self) -> bool {
        let header = self.value_at - self.start;
        header == 2 || header == varnum_len(self.kind.into()) + varnum_len(self.value().len() as u64)
    }
}

/// Walks consecutive elements.
#[derive(Clone, Debug)]
pub struct Reader<'a> {
    bytes: &'a [u8],
    at: usize,
}

impl<'a> Reader<'a> {
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, at: 0 }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.at >= self.bytes.len()
    }

    #[inline(always)]
    pub fn read(&mut self) -> Result<Element<'a>, Malformed> {
        let start = self.at;
        let (kind, len, value_at) = match self.bytes.get(start..) {
            Some(&[kind @ 1..253, len @ 0..253, ..]) => (kind.into(), len.into(), start + 2),
            Some(&[kind @ 1..253, 253, high, low, ..]) => {
                (kind.into(), u16::from_be_bytes([high, low]).into(), start + 4)
            }
            _ => wide_header(self.bytes, start).ok_or(Malformed::Truncated)?,
        };
        let bytes = self.bytes.get(..value_at + len).ok_or(Malformed::Truncated)?;
        self.at = bytes.len();
        Ok(Element { kind, start, value_at, bytes })
    }

    /// The first element of type `kind`.
    pub fn get(mut self, kind: u32) -> Option<Element<'a>> {
        self.find(|element| element.kind == kind)
    }
}

/// Stops at the first malformed element, so it suits bytes that are already checked.
impl<'a> Iterator for Reader<'a> {
    type Item = Element<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Element<'a>> {
        if self.is_empty() { None } else { self.read().ok() }
    }
}

/// The type, length and value offset of the element at `at`, or `None` if its header is cut short.
#[inline(always)]
pub fn header(bytes: &[u8], at: usize) -> Option<(u64, u64, usize)> {
    let (kind, at) = varnum(bytes, at)?;
    let (len, at) = varnum(bytes, at)?;
    Some((kind, len, at))
}

/// The value of the first element and what follows it, if it has this type and a header of two or four bytes.
#[inline(always)]
pub(crate) fn split_plain(bytes: &[u8], kind: u32) -> Option<(&[u8], &[u8])> {
    let (&[first, len], rest) = bytes.split_first_chunk()?;
    match len {
        _ if first != kind as u8 => None,
        ..253 => rest.split_at_checked(len.into()),
        253 => rest
            .split_first_chunk()
            .and_then(|(&len, rest)| rest.split_at_checked(u16::from_be_bytes(len).into())),
        _ => None,
    }
}

/// [`header`], if the type is valid and the length is not absurd.
#[cold]
fn wide_header(bytes: &[u8], at: usize) -> Option<(u32, usize, usize)> {
    let (kind, len, value_at) = header(bytes, at)?;
    let kind = u32::try_from(kind).ok().filter(|&kind| kind != 0)?;
    (len <= bytes.len() as u64).then_some((kind, len as usize, value_at))
}

#[inline(always)]
fn varnum(bytes: &[u8], at: usize) -> Option<(u64, usize)> {
    let first = *bytes.get(at)?;
    if first < 253 {
        return Some((first.into(), at + 1));
    }
    let end = at + 1 + (2 << (first - 253));
    Some((number(bytes.get(at + 1..end)?)?, end))
}

/// Decodes a NonNegativeInteger.
#[inline(always)]
pub fn number(value: &[u8]) -> Option<u64> {
    match *value {
        [a] => Some(a.into()),
        [a, b] => Some(u16::from_be_bytes([a, b]).into()),
        [a, b, c, d] => Some(u32::from_be_bytes([a, b, c, d]).into()),
        _ => value.try_into().ok().map(u64::from_be_bytes),
    }
}

#[inline]
pub fn number_len(n: u64) -> usize {
    match n {
        0..=0xff => 1,
        0x100..=0xffff => 2,
        0x1_0000..=0xffff_ffff => 4,
        _ => 8,
    }
}

fn varnum_len(n: u64) -> usize {
    if n < 253 { 1 } else { 1 + number_len(n).max(2) }
}

/// The encoded size of an element with a value of `len` bytes.
pub fn element_len(kind: u32, len: usize) -> usize {
    varnum_len(kind.into()) + varnum_len(len as u64) + len
}

/// Somewhere to encode into. Fixed-size writers panic when full, so callers size them first.
pub trait Writer {
    fn put(&mut self, bytes: &[u8]);

    #[inline]
    fn put_varnum(&mut self, n: u64) {
        if n < 253 {
            return self.put(&[n as u8]);
        }
        let width = number_len(n).max(2);
        self.put(&[252 + width.ilog2() as u8]);
        self.put(&n.to_be_bytes()[8 - width..]);
    }

    #[inline]
    fn put_header(&mut self, kind: u32, len: usize) {
        self.put_varnum(kind.into());
        self.put_varnum(len as u64);
    }

    #[inline]
    fn put_element(&mut self, kind: u32, value: &[u8]) {
        self.put_header(kind, value.len());
        self.put(value);
    }

    #[inline]
    fn put_number(&mut self, kind: u32, n: u64) {
        self.put_element(kind, &n.to_be_bytes()[8 - number_len(n)..]);
    }
}

impl Writer for Vec<u8> {
    #[inline]
    fn put(&mut self, bytes: &[u8]) {
        self.extend_from_slice(bytes);
    }
}

impl<const N: usize> Writer for ArrayVec<u8, N> {
    #[inline]
    fn put(&mut self, bytes: &[u8]) {
        self.try_extend_from_slice(bytes).expect("the caller sized this writer");
    }
}

impl Writer for &mut [u8] {
    #[inline]
    fn put(&mut self, bytes: &[u8]) {
        let (head, rest) = std::mem::take(self).split_at_mut(bytes.len());
        head.copy_from_slice(bytes);
        *self = rest;
    }
}

/// Counts what would be written.
pub(crate) struct Measure(pub usize);

impl Writer for Measure {
    #[inline(always)]
    fn put(&mut self, bytes: &[u8]) {
        self.0 += bytes.len();
    }
}

/// Encodes an element whose value `fill` writes. Allocates, so it is not for the data path.
pub fn nested(kind: u32, fill: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut value = Vec::new();
    fill(&mut value);
    let mut out = Vec::with_capacity(element_len(kind, value.len()));
    out.put_element(kind, &value);
    out
}
