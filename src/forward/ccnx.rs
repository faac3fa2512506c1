//! Where CCNx departs from NDN in the one pipeline: how a packet enters, and which Interests go upstream (RFC 8569).

use super::faces::{Face, Flags};
use super::nack::Cause;
use super::packet::{Kind, Packet};
use super::pit::{Downstream, EntryId, Stored, Upstream};
use super::routes::NextHops;
use super::strategy::Outgoing;
use super::{Context, Egress, Forwarder};
use crate::counters::Counter;
use crate::mem::pool::{Buf, BufMut, Label, Pool};
use crate::time::Time;
use crate::wire::ccnx::key::Trailer;
use crate::wire::ccnx::plain::Plain;
use crate::wire::ccnx::{self, FIXED_BYTES, HOP_LIMIT_AT, INTEREST, Message, OBJECT};
use crate::wire::interest::Interest;
use crate::wire::lp::{Cached, LinkFields, NackReason};
use crate::wire::name::Name;
use crate::wire::segment::Chunk;
use crate::wire::{MAX_PACKET_BYTES, Span};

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
    mut buf: BufMut,
    face: Face,
    chunk_type: u16,
    packets: &mut Vec<Packet>,
) -> Result<(), BufMut> {
    let fits = |plain: &Plain| plain.room() <= MAX_PACKET_BYTES && packets.len() < packets.capacity();
    let Some(plain) = Plain::parse(&buf).filter(fits).filter(|plain| buf.resize(plain.room())) else {
        return Err(buf);
    };
    let Some((key_len, chunk)) = plain.write_key(&mut buf, chunk_type) else { return Err(buf) };
    let _ = buf.resize(plain.len + key_len);
    let interest =
        Interest::ccnx(Name { span: Span::new(plain.len, buf.len()), chunk }, plain.lifetime_ms, false);
    packets.push(Packet {
        buf: buf.freeze(),
        interest,
        fields: LinkFields::NONE,
        face: face.id,
        kind: Kind::Interest,
    });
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
    let message = match Message::parse(&buf) {
        Ok(message) => message,
        Err(why) => return Err(refuse(buf, face, why.into(), NackReason::Malformed)),
    };
    if message.kind == INTEREST && buf[HOP_LIMIT_AT] == 0 && !face.flags.has(Flags::LOCAL) {
        return Err(refuse(buf, face, Counter::HopLimit, NackReason::HopLimit));
    }
    let trailer = match message.wanted_hash(&buf) {
        Ok(hash) => Trailer::new(&buf, message, hash, chunk_type),
        Err(reason) => return Err(refuse(buf, face, Counter::UnsupportedHash, reason)),
    };
    let (len, whole_len) = (usize::from(message.len), usize::from(message.len) + trailer.len(&buf));
    if whole_len > MAX_PACKET_BYTES {
        return Err(refuse(buf, face, Counter::TooLarge, NackReason::MtuTooLarge));
    }
    if !buf.resize(whole_len) {
        let Some(mut larger) = pool.alloc(whole_len) else {
            return Err(refuse(buf, face, Counter::NoBuffer, NackReason::NoResources));
        };
        larger[..len].copy_from_slice(&buf[..len]);
        pool.release(std::mem::replace(&mut buf, larger).freeze());
    }
    let (packet, after) = buf.split_at_mut(len);
    trailer.write(after, packet);

    let span = Span::new(len, len + trailer.key_len());
    let key = Name { span, chunk: Chunk::of(span.of(&buf)) };
    let mut fields = LinkFields { nack: message.reason, ..LinkFields::NONE };
    let (interest, kind) = if message.kind == OBJECT {
        let left_ms = message.keep_until_unix_ms.map_or(u64::MAX, |until| until.saturating_sub(unix_ms()));
        buf.set_label(Label { name: span, fresh_until: now.after_ms(left_ms) });
        fields.no_cache = left_ms == 0;
        if buf[ccnx::CACHED_AT] == ccnx::CACHED && face.flags.has(Flags::MEMBER | Flags::LISTED) {
            // Its expiry is a time of day, which a cache cannot extend.
            (buf[ccnx::CACHED_AT], fields.cached) = (0, Some(Cached::new(u64::MAX)));
        }
        (Interest::named(key), Kind::Data)
    } else {
        let kind = if message.kind == INTEREST { Kind::Interest } else { Kind::Nack };
        (Interest::ccnx(key, message.lifetime_ms, span.end() < whole_len), kind)
    };
    Ok(Packet { buf: buf.freeze(), interest, fields, face: face.id, kind })
}

impl Forwarder {
    /// Whether a CCNx Interest may wait on a pending one: only from a new face, and with no more hops left.
    pub(super) fn may_aggregate(&self, id: EntryId, packet: &Packet, now: Time) -> bool {
        let reaches_as_far = |sent: &Upstream| {
            self.may_answer(sent, now) && sent.expiry > now && sent.hop_limit >= packet.buf[HOP_LIMIT_AT]
        };
        self.pit.upstreams(id).any(reaches_as_far)
            && self.pit.upstream(id, packet.face).is_none()
            && self.pit.downstream(id, packet.face).is_none_or(|earlier| earlier.expiry < now)
    }

    /// Where a return is the fault of some consumers' own Interests, passes it to those alone, and forwards another's.
    /// False if it concerns them all.
    #[cold]
    pub(super) fn return_to_senders<E: Egress>(
        &mut self,
        id: EntryId,
        returned: &Packet,
        cx: &mut Context<'_, E>,
    ) -> bool {
        let Some(reason) = returned.fields.nack else { return false };
        let is_at_fault = |sent: &[u8]| match reason {
            NackReason::HopLimit => sent[HOP_LIMIT_AT].saturating_sub(1) <= returned.buf[HOP_LIMIT_AT],
            NackReason::MtuTooLarge | NackReason::Malformed => {
                sent[FIXED_BYTES..] == returned.buf[FIXED_BYTES..]
            }
            _ => true,
        };
        let first =
            |at_fault: bool| self.pit.downstreams(id).find(|one| is_at_fault(&one.stored.buf) == at_fault);
        let (Some(_), Some(Downstream { face: from, stored, .. })) = (first(true), first(false)) else {
            return false;
        };
        let (from, stored, mut cursor) = (*from, stored.clone(), self.pit.cursor(id));
        while let Some(one) = self.pit.next_downstream(&mut cursor) {
            if is_at_fault(&one.stored.buf) {
                self.nack_downstreams(id, Some(one.face), reason, Cause::default(), cx);
            }
        }
        self.apply_strategy(
            Outgoing { entry: id, stored: &stored, from, congestion_mark: 0 },
            &LinkFields::NONE,
            cx,
        );
        true
    }

    /// Removes the next hops that a CCNx Interest cannot reach, and says why it would be returned if none is left.
    pub(super) fn keep_reachable(&self, stored: &Stored, hops: &mut NextHops) -> (Counter, NackReason) {
        let mut why = (Counter::NoRoute, NackReason::NoRoute);
        hops.retain(|hop| {
            let details = self.faces.details(hop.face);
            if stored.buf[HOP_LIMIT_AT] <= 1 && !self.is_local(hop.face) {
                why = (Counter::HopLimit, NackReason::HopLimit);
            } else if ccnx::wire_len(&stored.buf) as u64 > details.mtu.get().min(details.link_mtu.get()) {
                why = (Counter::MtuTooSmall, NackReason::MtuTooLarge);
            } else {
                return true;
            }
            false
        });
        why
    }
}
