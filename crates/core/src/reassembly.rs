//! Rebuilds packets from NDNLPv2 fragments, in a fixed amount of memory that no one host can take all of.

use h2c_mem::pool::{BufMut, Pool};
use h2c_mem::region::reserved;
use h2c_mem::time::Time;
use h2c_wire::lp::{LinkFields, LinkPacket, MAX_FRAGMENTS, Piece};
use h2c_wire::tlv::Writer;
use h2c_wire::{MAX_PACKET_BYTES, Span};

use crate::counters::{Counter, Counters};
use crate::faces::FaceId;
use crate::faces::origin::Origin;

const TIMEOUT_MS: u64 = 500;

struct Partial {
    /// Where each fragment is in `bytes`. Empty until it arrives.
    pieces: [Span; MAX_FRAGMENTS],
    /// In order of arrival.
    bytes: arrayvec::ArrayVec<u8, MAX_PACKET_BYTES>,
    fields: LinkFields,
    count: u16,
    missing: u16,
}

#[derive(Clone, Copy)]
struct Open {
    face: FaceId,
    origin: Origin,
    first_sequence: u64,
    deadline: Time,
    partial: usize,
}

pub struct Reassembler {
    /// By the time of their latest fragment.
    open: Vec<Open>,
    partials: Vec<Partial>,
    idle: Vec<usize>,
    limit: usize,
}

impl Reassembler {
    pub fn new(memory_bytes: usize) -> Self {
        let limit = (memory_bytes / size_of::<Partial>()).max(4);
        Self {
            open: Vec::with_capacity(limit),
            partials: reserved(limit, false),
            idle: Vec::with_capacity(limit),
            limit,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.open.is_empty()
    }

    /// The packet in a frame and its link fields, unless the frame is idle or more fragments must come.
    #[inline(always)]
    pub fn packet_in(
        &mut self,
        frame: LinkPacket<BufMut>,
        (face, origin): (FaceId, Origin),
        now: Time,
        pool: &mut Pool,
        counters: &Counters,
    ) -> Result<Option<(BufMut, LinkFields)>, Counter> {
        let (fields, payload) = (frame.fields(), frame.payload());
        match frame.piece() {
            _ if payload.is_empty() => Ok(None),
            Some(piece) => self.add(Fragment { face, origin, piece, fields, payload }, now, pool, counters),
            None => {
                let (fields, (mut buf, payload)) = (*fields, frame.into_payload());
                buf.narrow(payload);
                Ok(Some((buf, fields)))
            }
        }
    }

    /// Takes one fragment, and returns the packet and its link fields if that was the last.
    fn add(
        &mut self,
        fragment: Fragment<'_>,
        now: Time,
        pool: &mut Pool,
        counters: &Counters,
    ) -> Result<Option<(BufMut, LinkFields)>, Counter> {
        let Fragment { face, origin, piece, fields, payload } = fragment;
        let first_sequence = piece.sequence.wrapping_sub(piece.index.into());
        let found =
            self.open.iter().rposition(|open| (open.face, open.first_sequence) == (face, first_sequence));
        let at =
            found.unwrap_or_else(|| self.begin((face, origin), first_sequence, piece.count, now, counters));
        let partial = &mut self.partials[self.open[at].partial];
        if piece.count != partial.count {
            return Err(Counter::BadFragment);
        }
        if !partial.pieces[usize::from(piece.index)].is_empty() {
            return Ok(None);
        }
        let start = partial.bytes.len();
        if partial.bytes.try_extend_from_slice(payload).is_err() {
            self.finish(at);
            return Err(Counter::TooLarge);
        }
        partial.pieces[usize::from(piece.index)] = Span::new(start, partial.bytes.len());
        if piece.index == 0 {
            partial.fields = *fields;
        }
        partial.missing -= 1;
        if partial.missing > 0 {
            self.open[at].deadline = now.after_ms(TIMEOUT_MS);
            self.open[at..].rotate_left(1);
            return Ok(None);
        }
        let id = self.finish(at);
        let partial = &self.partials[id];
        let mut buf = pool.alloc(partial.bytes.len()).ok_or(Counter::NoBuffer)?;
        let mut out = &mut buf[..];
        for piece in &partial.pieces[..partial.count.into()] {
            out.put(piece.of(&partial.bytes));
        }
        counters.bump(Counter::Reassembled);
        Ok(Some((buf, partial.fields)))
    }

    pub fn expire(&mut self, now: Time, counters: &Counters) {
        while self.open.first().is_some_and(|oldest| oldest.deadline <= now) {
            self.finish(0);
            counters.bump(Counter::ReassemblyTimeout);
        }
    }

    fn begin(
        &mut self,
        (face, origin): (FaceId, Origin),
        first_sequence: u64,
        count: u16,
        now: Time,
        counters: &Counters,
    ) -> usize {
        // A face may hold a quarter, and a host half. Past that it displaces its own.
        let oldest_past = |most: usize, is_own: &dyn Fn(&Open) -> bool| {
            let is_past =
                self.open.len() >= most && self.open.iter().filter(|open| is_own(open)).count() >= most;
            is_past.then(|| self.open.iter().position(is_own)).flatten()
        };
        let victim = oldest_past(self.limit / 4, &|open| open.face == face)
            .or_else(|| oldest_past(self.limit / 2, &|open| open.origin.is_same_host(origin)));
        if let Some(at) = victim.or((self.open.len() == self.limit).then_some(0)) {
            self.finish(at);
            counters.bump(Counter::ReassemblyFull);
        }
        let id = self.idle.pop().unwrap_or_else(|| {
            let (pieces, fields) = ([Span::default(); MAX_FRAGMENTS], LinkFields::default());
            self.partials.push(Partial { pieces, bytes: Default::default(), fields, count, missing: count });
            self.partials.len() - 1
        });
        let partial = &mut self.partials[id];
        partial.pieces[..count.into()].fill(Span::default());
        partial.bytes.clear();
        (partial.count, partial.missing) = (count, count);
        self.open.push(Open {
            face,
            origin,
            first_sequence,
            deadline: now.after_ms(TIMEOUT_MS),
            partial: id,
        });
        self.open.len() - 1
    }

    /// The partial stays readable until the next [`Self::begin`].
    fn finish(&mut self, at: usize) -> usize {
        let id = self.open.remove(at).partial;
        self.idle.push(id);
        id
    }
}

/// One fragment, with a payload that is not empty.
struct Fragment<'a> {
    face: FaceId,
    origin: Origin,
    piece: Piece,
    fields: &'a LinkFields,
    payload: &'a [u8],
}
