//! The router's own DRAM and SSD log, under its default admission policy. An object is one segment.

use h2c_core::admission::{Policy, PolicyConfig};
use h2c_core::sim::{Cache, DrySsd, Served, Weight};
use h2c_core::store::layout::LayoutKind;

use super::Replacement;
use crate::demand::mix;

const WEIGHT: Weight = Weight { dram_bytes: 1, record_bytes: 1 };

pub struct TwoTiers(Cache);

impl TwoTiers {
    pub fn new(dram: usize, ssd: u32, secret: u64) -> Self {
        let policy = Policy::Frequency;
        let names = policy.names(&[], dram, ssd as usize);
        let config = PolicyConfig {
            r_min: 2,
            names: &names,
            most_names: names[0],
            stripes: 0..256,
            secret,
            saved: None,
        };
        let ssd = (ssd > 0).then(|| DrySsd::of_segments(LayoutKind::Log, ssd));
        Self(Cache::with_limits(dram, usize::MAX, ssd, policy.make(config)))
    }
}

impl Replacement for TwoTiers {
    fn holds(&self, object: u64) -> bool {
        self.0.holds(mix(object))
    }

    fn ask(&mut self, object: u64, _now: u64) -> bool {
        self.0.request_sized(mix(object), WEIGHT, |_, served| served == Served::Ssd) != Served::Missed
    }

    fn keep(&mut self, object: u64, _now: u64) {
        self.0.enter(mix(object), WEIGHT);
    }
}
