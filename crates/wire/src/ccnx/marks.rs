//! CCNx has no link header, so what NDN carries in the link field 952 goes in a reserved byte of the fixed header. The
//! receiver clears it, so it lasts for one hop.

use super::{FIXED_BYTES, INTEREST, OBJECT, RETURN};
use crate::lp::Tag;

/// Each tag, with the type of packet that can have it, and the place and value of its byte.
const MARKS: [(Tag, u8, usize, u8); 5] = [
    (Tag::PassedCache, OBJECT, 4, 0x81),
    (Tag::Lookup, INTEREST, 5, 0x82),
    (Tag::LookupWithCopy, INTEREST, 5, 0x83),
    (Tag::Missed, INTEREST, 5, 0x84),
    (Tag::Missed, RETURN, 6, 0x84),
];

pub(super) fn put_mark(header: &mut [u8; FIXED_BYTES], tag: Tag) {
    if tag == Tag::None {
        return;
    }
    for (known, kind, at, value) in MARKS {
        if tag == known && header[1] == kind {
            header[at] = value;
        }
    }
}

/// Removes the mark of a frame that need not have been checked. Any other use of those bytes is left as it is.
#[inline(always)]
pub fn take_mark(frame: &mut [u8]) -> Tag {
    let Some(header) = frame.first_chunk_mut::<FIXED_BYTES>() else { return Tag::None };
    for (tag, kind, at, value) in MARKS {
        if header[at] == value && header[1] == kind {
            header[at] = 0;
            return tag;
        }
    }
    Tag::None
}
