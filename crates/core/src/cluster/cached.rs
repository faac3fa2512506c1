//! Data that one member sends from its cache is marked, so that the next gives it only to Interests that its own
//! cache could answer with it. Otherwise a cached reply to one Interest would satisfy every other that waits.

use h2c_mem::pool::Buf;
use h2c_mem::time::Time;
use h2c_wire::interest::Interest;
use h2c_wire::lp::{Cached, LinkFields, Tag};
use h2c_wire::{MAX_PACKET_BYTES, ccnx, data};

use crate::faces::{FaceId, FaceTable, Flags};
use crate::protocol;

/// On a Nack, the mark says that the member itself refused, and not a router beyond it.
pub(crate) const OWN_REFUSAL: Cached = Cached::STALE;

/// ndn-cxx closes its connection on a frame over 8,800 bytes, so a mark for any peer must not push one past that.
const MAX_MARKED_BYTES: usize = MAX_PACKET_BYTES - 64;

pub(crate) fn mark(data: &Buf, now: Time) -> Option<Cached> {
    protocol::cache_answers_fewer(data).then(|| Cached::new(data.label().fresh_until.ms_since(now)))
}

/// What Data's link header says about caches.
#[derive(Clone, Copy, Debug)]
pub struct Marks {
    /// Its producer forbids caching it.
    pub no_cache: bool,
    /// It has passed a cache that leaves copies down, since it was served.
    pub has_passed_cache: bool,
    /// Set if another member's cache sent it.
    cached: Option<Cached>,
}

impl Marks {
    #[inline(always)]
    pub fn of(fields: &LinkFields) -> Self {
        let (no_cache, has_passed_cache) = (fields.tag == Tag::NoCache, fields.tag == Tag::PassedCache);
        Self { no_cache, has_passed_cache, cached: fields.cached }
    }

    pub fn is_from_cache(self) -> bool {
        self.cached.is_some()
    }

    /// Whether `data`, whose name matches, has the digest and the freshness that `interest` needs.
    #[inline(always)]
    pub fn let_answer(self, data: &Buf, interest: &Interest<Buf>) -> bool {
        match self.cached {
            Some(mark) => cache_may_answer(mark, data, interest),
            None => interest.digest().is_none_or(|digest| data::has_digest(data, digest)),
        }
    }

    /// A cluster is one cache, so all of it must hear what a producer forbids, and how old the Data is. That it has
    /// passed a cache concerns any peer that may be a router.
    #[inline(always)]
    pub fn pass_on(self, data: &Buf, to: FaceId, faces: &FaceTable, fields: &mut LinkFields) {
        if !(self.no_cache | self.has_passed_cache | self.cached.is_some()) {
            return;
        }
        if self.has_passed_cache
            && !faces.has(to, Flags::LOCAL)
            && (data.len() <= MAX_MARKED_BYTES || ccnx::is_ccnx(data))
        {
            fields.tag = Tag::PassedCache;
        }
        if faces.has(to, Flags::MEMBER) {
            (fields.tag, fields.cached) =
                (if self.no_cache { Tag::NoCache } else { fields.tag }, self.cached);
        }
    }
}

#[cold]
fn cache_may_answer(mark: Cached, data: &Buf, interest: &Interest<Buf>) -> bool {
    (mark.fresh_ms() > 0 || !interest.must_be_fresh())
        && interest.digest().is_none_or(|digest| data::may_serve(data, digest))
}
