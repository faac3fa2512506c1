//! The default policy. It counts how often each segment has lately passed through DRAM, which is once for each DRAM
//! miss. A DRAM hit is not counted, since SSD would not have served it.
//!
//! Time is measured in such passes, against the number of segments on SSD, so no constant depends on a size or a rate.
//! `docs/admission.md` has the measurements behind them.

use super::counts::{Counts, STEPS_PER_HALVING};
use super::{Admission, Candidate};

/// Counts halve after this many passes for each segment on SSD.
const PASSES_PER_HALVING: f64 = 5.0;
/// Three passes reach this, if they are close enough together.
const ADMITTED_COUNT: f32 = 2.35;
/// A record is written again if its count is at least `KEPT_COUNT + KEPT_COUNT_PER_WRITE * writes_per_pass`. The
/// more is written, the sooner the log comes round again, and the fewer hits another write of it would buy.
const KEPT_COUNT: f32 = 0.25;
const KEPT_COUNT_PER_WRITE: f64 = 32.0;
/// With half as many, the segments on SSD crowd out the newcomers.
pub const NAMES_PER_SEGMENT: usize = 4;

pub struct Frequency {
    counts: Counts,
    /// The segments on SSD, as last seen.
    segments: usize,
    /// While the SSD is nearly empty, this stands in for them.
    fewest_segments: usize,
    /// The reciprocal of the greater of the two.
    per_segment: f64,
    /// The part of a step that has gone by.
    step: f64,
    /// A mean over about as many passes as there are segments.
    writes_per_pass: f64,
}

impl Frequency {
    pub fn new(counts: Counts, expected_segments: usize) -> Self {
        let fewest_segments = (expected_segments / 8).max(1);
        let per_segment = 1.0 / fewest_segments as f64;
        Self { counts, segments: 0, fewest_segments, per_segment, step: 0.0, writes_per_pass: 0.1 }
    }

    #[inline]
    fn count_pass(&mut self, candidate: &Candidate<'_>, is_admitted: bool) {
        let segments = candidate.ssd_segments();
        if segments != self.segments {
            (self.segments, self.per_segment) = (segments, 1.0 / segments.max(self.fewest_segments) as f64);
        }
        self.step += self.per_segment * (STEPS_PER_HALVING / PASSES_PER_HALVING);
        if self.step >= 1.0 {
            self.counts.advance(self.step as u16);
            self.step = self.step.fract();
        }
        self.counts.grow_towards(segments * NAMES_PER_SEGMENT);
        self.counts.add_one(candidate.lasting_key());
        let evicts = is_admitted && !candidate.is_on_ssd() && !candidate.ssd_has_room();
        self.writes_per_pass += (f64::from(evicts) - self.writes_per_pass) * self.per_segment;
    }
}

impl Admission for Frequency {
    /// What hits keep in DRAM has a low count, however popular it is.
    #[inline]
    fn admits(&self, candidate: &Candidate<'_>) -> bool {
        (candidate.is_being_saved() && candidate.requests() >= 2)
            || self.counts.count(candidate.lasting_key()) + 1.0 >= ADMITTED_COUNT
            || candidate.ssd_has_room()
    }

    fn on_admitted(&mut self, candidate: &Candidate<'_>) {
        self.count_pass(candidate, true);
    }

    fn on_rejected(&mut self, candidate: &Candidate<'_>) {
        self.count_pass(candidate, false);
    }

    /// Each one raises the bar for the next, so a log cannot go round for ever on its own records.
    fn keeps(&mut self, lasting_key: u64) -> bool {
        let bar = KEPT_COUNT + (KEPT_COUNT_PER_WRITE * self.writes_per_pass) as f32;
        let is_kept = self.counts.count(lasting_key) >= bar;
        self.writes_per_pass += f64::from(is_kept) * self.per_segment;
        is_kept
    }

    fn counts_up_to(&self) -> u8 {
        2
    }

    fn memory_bytes(&self) -> usize {
        self.counts.memory_bytes()
    }

    fn prefetch(&self, lasting_key: u64) {
        self.counts.prefetch(lasting_key);
    }

    fn take_counts(&mut self) -> Option<Counts> {
        Some(std::mem::replace(&mut self.counts, Counts::new(0, 0, 0..1, 0)))
    }
}
