//! Checks a CCNx frame and puts its key after it, which is how it enters the router.

use super::key::Trailer;
use super::plain::Plain;
use super::{Message, OBJECT};
use crate::interest::Interest;
use crate::lp::NackReason;
use crate::name::Location;
use crate::segment::Chunk;
use crate::{Buffer, MAX_PACKET_BYTES, Malformed, Span};

/// A checked packet with its key after it.
pub enum Keyed<B> {
    Interest(Interest<B>),
    Return(Interest<B>, NackReason),
    /// `key` is for a buffer that remembers where its name is.
    Object {
        buffer: B,
        key: Span,
        chunk: Chunk,
        keep_until_unix_ms: Option<u64>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    Malformed(Malformed),
    UnsupportedHash,
    TooLarge,
    NoBuffer,
}

/// [`add_key`] for the usual Interest, which has hops left. Any other frame is given back. If the key does not fit,
/// `enlarge` is asked to move the frame to a buffer of so many bytes.
#[inline(always)]
pub fn add_plain_key<B: Buffer>(
    mut frame: B,
    chunk_type: u16,
    enlarge: impl FnOnce(&mut B, usize) -> bool,
) -> Result<Interest<B>, B> {
    let has_room = |plain: &Plain, frame: &mut B| {
        plain.room() <= MAX_PACKET_BYTES && (frame.try_resize(plain.room()) || enlarge(frame, plain.room()))
    };
    let Some(plain) = Plain::parse(frame.as_ref()).filter(|plain| has_room(plain, &mut frame)) else {
        return Err(frame);
    };
    let Some((key_len, chunk)) = plain.write_key(frame.as_mut(), chunk_type) else { return Err(frame) };
    let _ = frame.try_resize(plain.len + key_len);
    let span = Span::new(plain.len, plain.len + key_len);
    Ok(Interest::ccnx(frame, Location { span, chunk }, plain.lifetime_ms, false))
}

/// `allocate` is asked for a buffer if the key does not fit in this one. A frame that is refused is given back.
#[inline(always)]
pub fn add_key<B: Buffer>(
    mut frame: B,
    chunk_type: u16,
    allocate: impl FnOnce(usize) -> Option<B>,
) -> Result<Keyed<B>, (B, Refusal)> {
    let message = match Message::parse(frame.as_ref()) {
        Ok(message) => message,
        Err(why) => return Err((frame, Refusal::Malformed(why))),
    };
    let Ok(hash) = message.wanted_hash(frame.as_ref()) else { return Err((frame, Refusal::UnsupportedHash)) };
    let trailer = Trailer::new(frame.as_ref(), message, hash, chunk_type);
    let len = usize::from(message.len);
    let whole_len = len + trailer.len(frame.as_ref());
    if whole_len > MAX_PACKET_BYTES {
        return Err((frame, Refusal::TooLarge));
    }
    if !frame.try_resize(whole_len) {
        let Some(mut larger) = allocate(whole_len) else { return Err((frame, Refusal::NoBuffer)) };
        larger.as_mut()[..len].copy_from_slice(&frame.as_ref()[..len]);
        frame = larger;
    }
    let (packet, after) = frame.as_mut().split_at_mut(len);
    trailer.write(after, packet);
    let span = Span::new(len, len + trailer.key_len());
    let chunk = Chunk::of(span.of(frame.as_ref()));
    if message.kind == OBJECT {
        return Ok(Keyed::Object {
            buffer: frame,
            key: span,
            chunk,
            keep_until_unix_ms: message.keep_until_unix_ms,
        });
    }
    let interest = Interest::ccnx(frame, Location { span, chunk }, message.lifetime_ms, message.is_symbolic);
    Ok(match message.reason {
        Some(reason) => Keyed::Return(interest, reason),
        None => Keyed::Interest(interest),
    })
}
