//! How a CCNx packet enters.

use h2c_mem::pool::{Buf, BufMut, Label, Pool};
use h2c_mem::time::Time;
use h2c_wire::ccnx;
use h2c_wire::ccnx::{FIXED_BYTES, INTEREST, Keyed};
use h2c_wire::lp::{Cached, LinkFields, NackReason, Tag};

use super::{Content, Incoming, Packet, push_in_place};
use crate::counters::Counter;
use crate::faces::{Face, Flags};

/// Why a packet did not enter, and the Interest to return to its sender, if any.
pub struct Refusal {
    pub counter: Counter,
    pub returned: Option<(LinkFields, Buf)>,
}

#[cold]
fn refuse(frame: BufMut, face: Face, counter: Counter, reason: NackReason) -> Refusal {
    let has_header = ccnx::stated_len(&frame).is_some_and(|len| (FIXED_BYTES..=frame.len()).contains(&len));
    let can_return = has_header && frame[1] == INTEREST && !face.flags.has(Flags::MULTI_ACCESS);
    Refusal {
        counter,
        returned: can_return.then(|| (LinkFields { nack: Some(reason), ..LinkFields::NONE }, frame.freeze())),
    }
}

/// [`decode`] for the usual Interest, which it builds in its place at the end of `packets`. Any other frame is given back.
#[inline(always)]
pub fn decode_plain(
    buf: BufMut,
    face: Face,
    chunk_type: u16,
    pool: &mut Pool,
    packets: &mut Vec<Packet>,
) -> Result<(), BufMut> {
    let packet = ccnx::add_plain_key(buf, chunk_type, |buf, len| pool.enlarge(buf, len))?.convert();
    push_in_place(packets, || Packet::Interest(Incoming { face: face.id, fields: LinkFields::NONE, packet }));
    Ok(())
}

/// Checks a frame that starts as CCNx does, and puts its key after it. The wall clock is read only for an object
/// that can expire.
#[inline(always)]
pub fn decode(
    mut buf: BufMut,
    face: Face,
    chunk_type: u16,
    pool: &mut Pool,
    (now, unix_ms): (Time, impl FnOnce() -> u64),
) -> Result<Packet, Refusal> {
    let tag = ccnx::take_mark(&mut buf);
    let keyed = ccnx::add_key(buf, chunk_type, |len| pool.alloc(len)).map_err(|(buf, why)| {
        let (counter, reason) = match why {
            ccnx::Refusal::Malformed(why) => (why.into(), NackReason::Malformed),
            ccnx::Refusal::UnsupportedHash => (Counter::UnsupportedHash, NackReason::UnsupportedHash),
            ccnx::Refusal::TooLarge => (Counter::TooLarge, NackReason::MtuTooLarge),
            ccnx::Refusal::NoBuffer => (Counter::NoBuffer, NackReason::NoResources),
        };
        refuse(buf, face, counter, reason)
    })?;
    let mut fields = LinkFields { tag, ..LinkFields::NONE };
    match keyed {
        Keyed::Interest(interest) if interest.hop_limit() == Some(0) && !face.flags.has(Flags::LOCAL) => {
            Err(refuse(interest.into_inner(), face, Counter::HopLimit, NackReason::HopLimit))
        }
        Keyed::Interest(interest) => {
            Ok(Packet::Interest(Incoming { face: face.id, fields, packet: interest.convert() }))
        }
        Keyed::Return(interest, reason) => {
            fields.nack = Some(reason);
            Ok(Packet::Nack(Incoming { face: face.id, fields, packet: interest.convert() }))
        }
        Keyed::Object { mut buffer, key, chunk, keep_until_unix_ms } => {
            let left_ms = keep_until_unix_ms.map_or(u64::MAX, |until| until.saturating_sub(unix_ms()));
            let label = Label { name: key, fresh_until: now.after_ms(left_ms) };
            fields.tag = if left_ms == 0 { Tag::NoCache } else { tag };
            if buffer[ccnx::CACHED_AT] == ccnx::CACHED && face.flags.has(Flags::MEMBER | Flags::LISTED) {
                // Its expiry is a time of day, which a cache cannot extend.
                (buffer[ccnx::CACHED_AT], fields.cached) = (0, Some(Cached::new(u64::MAX)));
            }
            Ok(Packet::Data(Incoming {
                face: face.id,
                fields,
                packet: Content { buf: buffer.freeze_labelled(label), chunk },
            }))
        }
    }
}
