//! What a worker's pipelines and strategies know of the router around them.

use std::sync::Arc;

use h2c_mem::pool::Buf;
use h2c_mem::time::Time;
use h2c_wire::Name;
use h2c_wire::interest::Interest;
use h2c_wire::segment::Segment;

use super::Choice;
use super::measurements::{Measurement, Measurements};
use crate::cluster::cached::Marks;
use crate::cluster::owners::Owners;
use crate::cluster::probe;
use crate::counters::Counters;
use crate::faces::{FaceId, FaceTable};

pub(crate) struct Environment {
    pub faces: Arc<FaceTable>,
    pub counters: Arc<Counters>,
    pub measurements: Arc<Measurements>,
    pub owners: Arc<Owners>,
    pub max_lifetime_ms: u64,
    pub segment_chunks: u32,
    pub has_front_cache: bool,
}

impl Environment {
    #[inline]
    pub fn expiry_of(&self, interest: &Interest<Buf>, now: Time) -> Time {
        now.after_ms(self.max_lifetime_ms.min(interest.lifetime_ms()))
    }

    pub fn measurement(
        &self,
        choice: &Choice,
        prefix: Name<'_>,
        face: Option<FaceId>,
        now: Time,
    ) -> Measurement {
        self.measurements.get(self.measurements.key(choice.id(), prefix, face), now)
    }

    pub fn measure(
        &self,
        choice: &Choice,
        prefix: Name<'_>,
        face: Option<FaceId>,
        now: Time,
        change: impl FnOnce(&mut Measurement),
    ) {
        let key = self.measurements.key(choice.id(), prefix, face);
        self.measurements.update(key, now, choice.strategy().measurement_lifetime_ms(), change);
    }

    /// A *notice* is an Interest for the control thread that awaits no Data. A cluster's probes are the only kind.
    #[inline(always)]
    pub fn is_notice(&self, interest: &Interest<Buf>) -> bool {
        self.owners.is_in_use() && probe::is_probe(interest.key(), interest.buffer().len())
    }

    /// Whether our cache may hold newer Data of this name. It may if we own the name, and this is a copy that another
    /// member kept for a prefix.
    pub fn may_hold_newer(&self, data: &Buf, marks: Marks) -> bool {
        marks.is_from_cache()
            && self.owners.of(Segment::of(data.name(), self.segment_chunks).public_hash()).is_none()
    }
}
