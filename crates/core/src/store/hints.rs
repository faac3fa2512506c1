//! A store's side of the prefix index: it notes what it caches, and checks the hints that lead to it.

use h2c_mem::pool::Buf;
use h2c_mem::time::Time;
use h2c_wire::name::is_under;
use h2c_wire::segment::Chunk;

use super::flash::Source;
use super::prefix_index::{Hint, Medium};
use super::{Key, MapId, Store, TicketId};
use crate::counters::Counter;

/// What a hint led to.
pub(crate) enum Hinted {
    Chunk(Buf),
    /// Try it again when [`Store::complete`] returns this ticket.
    Reading(TicketId),
    Nothing,
}

fn freshest<'a>(chunks: impl Iterator<Item = &'a Buf>) -> Time {
    chunks.map(|chunk| chunk.label().fresh_until).max().unwrap_or_default()
}

impl Store {
    /// Starts loading what [`Self::index_chunk`] will read. `map` is probably the segment's.
    #[inline(always)]
    pub fn prefetch_insertion(&self, map: Option<MapId>, key: Key) {
        if let Some((map, before)) = map.zip(key.index.checked_sub(1)) {
            self.dram.prefetch_name(map, before);
        }
        self.recent_records.prefetch(key.hash);
    }

    /// The second step of that.
    #[inline(always)]
    pub fn prefetch_hint(&self, key: Key) {
        if let Some(index) = &self.config.prefix_index {
            index.prefetch_arrival(&self.recent_records, key.hash);
        }
    }

    /// Notes a chunk that has just entered DRAM, in the map `id`.
    #[inline(always)]
    pub(super) fn index_chunk(
        &mut self,
        id: MapId,
        key: Key,
        data: &Buf,
        chunk: Chunk,
        is_new_segment: bool,
    ) {
        let fresh_until = data.label().fresh_until;
        // Hints are to whole segments, so the one for the chunk before it will do if that is as fresh.
        let before = key.index.checked_sub(1).and_then(|index| self.dram.chunk(id, index));
        if before.is_none_or(|before| before.label().fresh_until < fresh_until)
            && let Some(index) = &self.config.prefix_index
            && (index.add_arrival(&mut self.recent_records, data.name(), chunk, key.hash, fresh_until)
                || is_new_segment)
        {
            self.review_next_map();
        }
    }

    /// A hit notes nothing, so segments that hits keep in DRAM would outlive their hints. Each new one therefore takes
    /// a look at one map, in turn, and notes it again if it has had hits or has stayed for a whole round.
    #[inline(always)]
    fn review_next_map(&mut self) {
        let id = MapId(if self.next_review < self.dram.id_limit() { self.next_review } else { 0 });
        self.next_review = id.0 + 1;
        if self.dram.review(id) {
            self.index_segment(id, Medium::Dram);
        }
    }

    /// Notes a segment that is in DRAM. Call it with [`Medium::Ssd`] after each write.
    #[inline(never)]
    pub(super) fn index_segment(&self, id: MapId, tier: Medium) {
        self.index_chunks(self.dram.hash(id), self.dram.chunks(id), tier);
    }

    /// Notes the segment with this secret hash and these chunks.
    #[inline(always)]
    pub(super) fn index_chunks<'a>(
        &self,
        hash: u64,
        chunks: impl Iterator<Item = &'a Buf> + Clone,
        tier: Medium,
    ) {
        if let (Some(index), Some(first)) = (&self.config.prefix_index, chunks.clone().next()) {
            index.add(tier, first.name(), Chunk::of(first.name()), hash, freshest(chunks));
        }
    }

    /// Forgets a hint to a segment that is gone. True if it did. A drive that is out may come back with its segments.
    pub(crate) fn forget_if_gone(&mut self, hint: &Hint<'_>) -> bool {
        let is_gone = self.dram.find(hint.secret_hash).is_none()
            && !self.is_on_ssd(hint.public_hash)
            && matches!(self.fetch(hint.public_hash, hint.secret_hash), Source::Absent);
        if is_gone {
            hint.forget();
        }
        is_gone
    }

    /// The segment's first chunk under `prefix` that is fresh at `fresh_at`, if given. A wrong hint is put right.
    pub(crate) fn follow_hint(
        &mut self,
        hint: &Hint<'_>,
        prefix: &[u8],
        fresh_at: Option<Time>,
        may_wait: bool,
    ) -> Hinted {
        let in_dram = |store: &Self| {
            let answers = |chunk: &&Buf| {
                is_under(chunk.name(), prefix) && fresh_at.is_none_or(|now| now < chunk.label().fresh_until)
            };
            store.dram.chunks(store.dram.find(hint.secret_hash)?).find(answers).cloned()
        };
        if let Some(chunk) = in_dram(self) {
            return Hinted::Chunk(chunk);
        }
        let is_merged = self.dram.find(hint.secret_hash).is_some_and(|id| self.dram.map(id).merged);
        if !is_merged && self.is_on_ssd(hint.public_hash) {
            return match may_wait.then(|| self.fetch(hint.public_hash, hint.secret_hash)) {
                Some(Source::Reading(ticket)) => Hinted::Reading(ticket),
                Some(Source::Unreachable) => {
                    self.counters.bump(Counter::SsdReadBusy);
                    Hinted::Nothing
                }
                _ => in_dram(self).map_or(Hinted::Nothing, Hinted::Chunk),
            };
        }
        match self.dram.find(hint.secret_hash) {
            Some(id) => hint.set_fresh_until(freshest(self.dram.chunks(id))),
            None => _ = self.forget_if_gone(hint),
        }
        Hinted::Nothing
    }
}
