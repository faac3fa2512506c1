//! Who asks, and who has each object: the consumers with their shares of the requests, and the origins.

use anyhow::{Result, bail, ensure};
use h2c_tools::plan::popularity::zipf_weights;

use crate::network::{Network, NodeId, Role};

/// Keeps the consumers' draws apart from a workload's, which may have the same seed.
const CONSUMER_STREAM: u64 = 0x636f_6e73_756d_6572;

/// Objects beyond these are too many and too cold to favour an origin.
const HOT_OBJECTS: u64 = 10_000;
const NOTABLE_TILT: f64 = 0.02;

/// Spreads the bits of a number. SplitMix64's last step.
#[inline]
pub fn mix(number: u64) -> u64 {
    let number = (number ^ number >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let number = (number ^ number >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    number ^ number >> 31
}

/// Scales a hash to a place below `count`.
#[inline]
pub fn pick(hash: u64, count: usize) -> usize {
    ((u128::from(hash) * count as u128) >> 64) as usize
}

#[derive(Clone, Debug)]
pub struct Demand {
    pub consumers: Vec<NodeId>,
    /// Of each of `consumers`. They add up to one.
    pub shares: Vec<f64>,
    /// Each has an equal share of the objects.
    pub origins: Vec<NodeId>,
    /// The running sums of `shares`, unless all are equal.
    bounds: Option<Vec<f64>>,
}

impl Demand {
    /// With a `skew`, the k-th consumer in the file asks in proportion to 1/k^skew.
    pub fn new(network: &Network, skew: f64) -> Result<Self> {
        let (consumers, origins) = (network.with_role(Role::Consumer), network.with_role(Role::Origin));
        for (nodes, role) in [(&consumers, "consumer"), (&origins, "origin")] {
            ensure!(!nodes.is_empty(), "no node has the role {role}; `h2c net topology` assigns roles");
        }
        ensure!((0.0..=10.0).contains(&skew), "--skew must be from 0 to 10");
        let has_rates = consumers.iter().any(|&node| network.nodes[node].rate.is_some());
        ensure!(!has_rates || skew == 0.0, "the consumers have rates in the file, so --skew cannot set them");
        let rate = |(rank, &node): (u32, &NodeId)| match network.nodes[node].rate {
            Some(rate) => Ok(rate),
            None if has_rates => {
                bail!("the consumer {:?} has no rate, but others do", network.nodes[node].name)
            }
            None => Ok(f64::from(rank).powf(-skew)),
        };
        let rates: Vec<f64> = (1..).zip(&consumers).map(rate).collect::<Result<_>>()?;
        let total: f64 = rates.iter().sum();
        ensure!(
            total > 0.0 && total.is_finite() && rates.iter().all(|&rate| rate >= 0.0),
            "the consumers' rates must be finite, not negative, and not all zero"
        );
        let shares: Vec<_> = rates.iter().map(|rate| rate / total).collect();
        let sums = shares.iter().scan(0.0, |sum, share| {
            *sum += share;
            Some(*sum)
        });
        let bounds = (has_rates || skew != 0.0).then(|| sums.take(shares.len() - 1).collect());
        Ok(Self { consumers, shares, origins, bounds })
    }

    /// A place in `origins`.
    #[inline]
    pub fn origin_index(&self, object: u64) -> usize {
        if self.origins.len() == 1 { 0 } else { pick(mix(!object), self.origins.len()) }
    }

    #[inline]
    pub fn origin_of(&self, object: u64) -> NodeId {
        self.origins[self.origin_index(object)]
    }

    /// The origin whose share of Zipf's requests is furthest from equal, with that share, if it is far enough to
    /// matter. The hottest objects decide that, and every seed deals them alike.
    pub fn tilt(&self, objects: u64, alpha: f64) -> Option<(NodeId, f64)> {
        let (count, total) =
            (self.origins.len(), zipf_weights(objects, alpha).map(|group| group.1).sum::<f64>());
        let (mut shares, mut rest) = (vec![0.0; count], 1.0);
        for object in 0..objects.min(HOT_OBJECTS) {
            let share = ((object + 1) as f64).powf(-alpha) / total;
            shares[self.origin_index(object)] += share;
            rest -= share;
        }
        let shares =
            self.origins.iter().zip(shares).map(|(&origin, share)| (origin, share + rest / count as f64));
        let gap = |share: f64| (share - 1.0 / count as f64).abs();
        shares.max_by(|a, b| gap(a.1).total_cmp(&gap(b.1))).filter(|worst| gap(worst.1) >= NOTABLE_TILT)
    }

    /// A place in `consumers`.
    #[inline]
    pub fn draw_consumer(&self, rng: &mut fastrand::Rng) -> usize {
        match &self.bounds {
            None => pick(rng.u64(..), self.consumers.len()),
            Some(bounds) => {
                let draw = rng.f64();
                bounds.partition_point(|&bound| bound <= draw)
            }
        }
    }

    /// Gives each request its consumer. The simulator and the emulator both take their requests from here.
    pub fn requests(
        &self,
        objects: impl Iterator<Item = u64>,
        seed: u64,
    ) -> impl Iterator<Item = (NodeId, u64)> {
        let mut rng = fastrand::Rng::with_seed(mix(seed ^ CONSUMER_STREAM));
        objects.map(move |object| (self.consumers[self.draw_consumer(&mut rng)], object))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::from_links;

    #[test]
    fn consumers_ask_by_their_skew_or_their_rates() {
        let mut network = from_links(&[("c1", "o", 1.0), ("c2", "o", 1.0), ("c3", "o", 1.0)], 0);
        let counts = |demand: Demand| {
            let asking: Vec<_> = demand.requests(0..110_000, 1).map(|request| request.0).collect();
            let thousands = |node| (asking.iter().filter(|&other| other == node).count() + 500) / 1000;
            demand.consumers.iter().map(thousands).collect::<Vec<_>>()
        };
        assert_eq!(counts(Demand::new(&network, 1.0).unwrap()), [60, 30, 20]);
        network.nodes[0].rate = Some(1.0);
        assert!(Demand::new(&network, 0.0).unwrap_err().to_string().contains(r#""c2" has no rate"#));
        (network.nodes[2].rate, network.nodes[3].rate) = (Some(0.0), Some(10.0));
        assert_eq!(counts(Demand::new(&network, 0.0).unwrap()), [10, 0, 100]);
    }

    #[test]
    fn hot_objects_tilt_the_origins_shares() {
        let demand = Demand::new(&from_links(&[("c", "o1", 1.0), ("c", "o2", 1.0)], 0), 0.0).unwrap();
        let (origin, share) = demand.tilt(1_000_000, 1.2).unwrap();
        let requests = h2c_tools::traffic::workload::zipf(1_000_000, 1.2, 1).take(100_000);
        let counted = requests.filter(|&object| demand.origin_of(object) == origin).count() as f64 / 1e5;
        assert!((share - counted).abs() < 0.005 && (share - 0.5).abs() > 0.1, "{share} and {counted}");
        assert_eq!(demand.tilt(1_000_000, 0.5), None);
    }
}
