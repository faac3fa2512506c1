//! Brings a segment's SSD copy back into DRAM, and discards the copy where DRAM has newer Data.

use arrayvec::ArrayVec;
use h2c_mem::pool::{Buf, Label};
use h2c_wire::segment::MAX_SEGMENT_CHUNKS;

use super::flash::Source;
use super::job::Job;
use super::prefix_index::Medium;
use super::{MapId, Store, TicketId};
use crate::counters::Counter;

impl Store {
    /// Asks for a segment's SSD copy. One that is only queued for writing is merged into DRAM at once.
    pub(super) fn fetch(&mut self, public_hash: u64, hash: u64) -> Source {
        let Some(flash) = &mut self.flash else { return Source::Absent };
        let source = flash.fetch(public_hash, hash);
        if let Source::Queued(ticket) = source {
            let held: ArrayVec<Buf, { MAX_SEGMENT_CHUNKS as usize }> =
                flash.queued(ticket).cloned().collect();
            self.merge(hash, public_hash, held.iter().map(|chunk| (&chunk[..], chunk.label())));
        }
        source
    }

    /// Makes sure that new Data in a map cannot be hidden later by the segment's SSD copy.
    pub(super) fn reconcile(&mut self, id: MapId, hash: u64, public_hash: u64, replaced: bool) {
        if let Some(flash) = &self.flash {
            flash.supersede_unscanned(public_hash);
        }
        let source = if replaced { Source::Unreachable } else { self.fetch(public_hash, hash) };
        match source {
            Source::Unreachable | Source::Out => self.discard_ssd_copy(public_hash),
            Source::Absent => {}
            // The comparison was just made, or will be when the read completes.
            Source::Queued(_) | Source::Reading(_) => return,
        }
        self.dram.map(id).merged = true;
    }

    /// Takes back a finished job, and returns its ticket so that waiting Interests can ask again.
    pub fn complete(&mut self, mut job: Box<Job>) -> TicketId {
        let ticket = TicketId(job.ticket);
        let flash = self.flash.as_mut().expect("jobs come from the SSD tier");
        let wanted = flash.finish(&mut job);
        // First, since the merge may find the copy outdated, and must then discard the new one.
        if flash.is_kept(&job) {
            let counter = self.write_again(&job).err().unwrap_or(Counter::SsdRewrites);
            self.counters.bump(counter);
        }
        if let (Some(hash), Some(flash)) = (wanted, &self.flash) {
            let kept: ArrayVec<_, { MAX_SEGMENT_CHUNKS as usize }> = job
                .packets()
                .filter(|(packet, label)| !flash.is_erased(&job, label.name.of(packet)))
                .collect();
            self.merge(hash, job.head.public_hash, kept.into_iter());
        }
        self.flash.as_mut().expect("as above").recycle(job);
        ticket
    }

    /// Adds a segment's SSD chunks to DRAM. Where DRAM already has a different chunk, the SSD copy is outdated.
    fn merge<'a>(&mut self, hash: u64, public_hash: u64, chunks: impl Iterator<Item = (&'a [u8], Label)>) {
        let mut map = self.dram.find(hash);
        let (mut complete, mut outdated) = (true, false);
        for (packet, label) in chunks {
            let key = self.key_of(label.name.of(packet));
            if key.hash != hash {
                // The slot holds another segment. Either its public hash collides with this one's, or a hint's two hashes
                // did not belong together, and then this says nothing of our segment's own copy.
                let first = map.and_then(|id| self.dram.chunks(id).next());
                complete &= first.is_none_or(|first| self.public_hash(first.name()) == public_hash);
                continue;
            }
            if let Some(present) = map.and_then(|id| self.dram.chunk(id, key.index)) {
                outdated |= present[..] != *packet;
                continue;
            }
            let Some(chunk) = self.pool.copy_labelled(packet, label) else {
                self.counters.bump(Counter::NoBuffer);
                complete = false;
                continue;
            };
            let id = map.unwrap_or_else(|| self.create_map(hash));
            self.dram.set_chunk(id, key.index, Some(chunk), &mut self.pool);
            self.dram.map(id).from_ssd |= 1 << key.index;
            map = Some(id);
        }
        if outdated {
            self.discard_ssd_copy(public_hash);
        }
        if let Some(id) = map {
            self.dram.map(id).merged = complete;
            self.dram.touch(id);
            self.index_segment(id, Medium::Ssd);
            self.make_room();
        }
    }
}
