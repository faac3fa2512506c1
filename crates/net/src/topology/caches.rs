//! Shares a total of cache space among nodes.

use std::str::FromStr;

use anyhow::{Error, Result, ensure};

use super::text::{named, quoted};
use super::{Notes, check_searches, degrees};
use crate::centrality::Betweenness;
use crate::network::{Network, NodeId};

/// What a node's share is in proportion to.
#[derive(Clone, Copy, Debug, Default)]
pub enum Spread {
    #[default]
    Even,
    Degree,
    Betweenness,
}

impl FromStr for Spread {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        named(
            text,
            "it",
            &[("even", Self::Even), ("degree", Self::Degree), ("betweenness", Self::Betweenness)],
        )
    }
}

/// Whole shares that add up to `total`. What rounding down leaves goes to those that lost most by it.
fn apportion(total: u64, weights: &[f64]) -> Vec<u64> {
    // In whole numbers, so that the sum is exact.
    let most = weights.iter().copied().fold(0.0, f64::max);
    let weights: Vec<_> = weights.iter().map(|weight| (weight / most * 2_f64.powi(60)) as u128).collect();
    let (sum, exact) = (weights.iter().sum::<u128>(), |at: usize| weights[at] * u128::from(total));
    let mut shares: Vec<_> = (0..weights.len()).map(|at| (exact(at) / sum) as u64).collect();
    let mut order: Vec<_> = (0..weights.len()).collect();
    order.sort_by_key(|&at| std::cmp::Reverse(exact(at) % sum));
    let left = total - shares.iter().sum::<u64>();
    for &at in &order[..left as usize] {
        shares[at] += 1;
    }
    shares
}

/// Afterwards only `sites` have caches, and these hold `total` objects.
pub fn spread(
    network: &mut Network,
    sites: &[NodeId],
    total: u64,
    by: Spread,
    notes: &mut Notes,
) -> Result<()> {
    let scores = match by {
        Spread::Even => vec![1.0; network.nodes.len()],
        Spread::Degree => degrees(network).into_iter().map(|degree| degree as f64).collect(),
        Spread::Betweenness => {
            check_searches(network, "betweenness")?;
            Betweenness::of(network).nodes
        }
    };
    let weights: Vec<f64> = sites.iter().map(|&site| scores[site]).collect();
    ensure!(
        weights.iter().any(|&weight| weight > 0.0),
        "every site scores zero, so only --spread even can work"
    );
    let mut caches = vec![None; network.nodes.len()];
    for (&site, share) in sites.iter().zip(apportion(total, &weights)) {
        caches[site] = Some(share);
    }
    for (node, cache) in network.nodes.iter_mut().zip(caches) {
        match cache {
            Some(0) => {
                notes.count("gave no cache where the share is below one object", || quoted(&node.name))
            }
            None if node.cache > 0 => notes.count("removed the caches at other nodes", || quoted(&node.name)),
            _ => {}
        }
        node.cache = cache.unwrap_or(0);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::from_links;

    #[test]
    fn shares_follow_the_measure_and_add_up_to_the_total() {
        let caches = |total, by| {
            let mut network =
                from_links(&[("a", "b", 1.0), ("b", "d", 1.0), ("d", "e", 1.0), ("e", "f", 1.0)], 9);
            spread(&mut network, &[0, 1, 2].map(NodeId), total, by, &mut Notes::default()).unwrap();
            network.nodes.iter().map(|node| node.cache).collect::<Vec<_>>()
        };
        assert_eq!(caches(100, Spread::Even), [34, 33, 33, 0, 0]);
        assert_eq!(caches(100, Spread::Degree), [20, 40, 40, 0, 0]);
        assert_eq!(caches(100, Spread::Betweenness), [0, 43, 57, 0, 0]);
        assert_eq!(caches(999_999_999_999, Spread::Even)[..3], [333_333_333_333; 3]);
    }
}
