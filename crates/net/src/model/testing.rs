//! What the models' tests share.

use h2c_tools::plan::popularity::Law;

use super::{Prediction, Scenario, predict};
use crate::demand::Demand;
use crate::network::Network;
use crate::paths::Paths;
use crate::policy::Policy;
use crate::strategy::Strategy;

/// Owns what a scenario borrows.
pub struct Setting<'a> {
    pub paths: Paths<'a>,
    pub demand: Demand,
    pub strategy: Strategy,
    pub law: Law,
}

impl<'a> Setting<'a> {
    pub fn new(network: &'a Network, strategy: Strategy, objects: u64, alpha: f64) -> Self {
        let (paths, demand) = (Paths::new(network).unwrap(), Demand::new(network, 0.0).unwrap());
        Self { paths, demand, strategy, law: Law { objects, alpha, one_timers: 0.0 } }
    }

    pub fn scenario(&self) -> Scenario<'_> {
        let Self { paths, demand, strategy, law } = self;
        let (law, strategy) = (*law, *strategy);
        Scenario {
            paths,
            demand,
            law,
            strategy,
            policy: Policy::Lru,
            lcp_chance: 0.1,
            edge_is_nearest: false,
        }
    }

    pub fn predict(&self) -> Prediction {
        predict(&self.scenario()).unwrap()
    }
}

#[track_caller]
pub fn near(value: f64, right: f64, tolerance: f64) {
    assert!((value - right).abs() <= tolerance, "{value} is not within {tolerance} of {right}");
}
