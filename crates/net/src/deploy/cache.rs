//! One router's cache settings, from its node's sizes and policy.

use anyhow::{Result, bail, ensure};
use h2c_core::admission::{self, MAX_NAMES, MAX_STAGES};
pub use h2c_core::forward::OnPath;

use super::Choices;
use super::sizes::LEAST_DRAM_BYTES;
use crate::network::Node;
use crate::policy::Policy;
use crate::sim::front_objects;
use crate::strategy::Strategy;

/// What the `frequency` policy counts for each segment on SSD. Left to itself, it would take segments to be full.
const NAMES_PER_SSD_SEGMENT: u64 = 4;
/// The most of a cache that a router gives to its front cache.
const MOST_HYBRID: f64 = 0.9;

#[derive(Clone, Debug, PartialEq)]
pub struct Cache {
    /// In DRAM, with those of the front cache.
    pub objects: u64,
    pub dram_bytes: u64,
    pub ssd_bytes: u64,
    pub front_objects: u64,
    /// Of `dram_bytes`.
    pub front_share: f64,
    pub on_path: OnPath,
    pub admission: admission::Policy,
    pub admission_names: Vec<u64>,
}

impl Cache {
    pub fn none() -> Self {
        Self {
            objects: 0,
            dram_bytes: LEAST_DRAM_BYTES,
            ssd_bytes: 0,
            front_objects: 0,
            front_share: 0.0,
            on_path: OnPath::Everywhere,
            admission: admission::Policy::default(),
            admission_names: Vec::new(),
        }
    }

    pub fn new(node: &Node, choices: &Choices) -> Result<Self> {
        let Choices { strategy, settings, objects, .. } = *choices;
        let mut cache =
            Self { objects: node.cache, dram_bytes: objects.dram_bytes(node.cache)?, ..Self::none() };
        match strategy {
            Strategy::Lcd => cache.on_path = OnPath::Down,
            Strategy::Lcp => {
                ensure!((0.0..=1.0).contains(&settings.chance), "--chance must be from 0 to 1");
                cache.on_path = OnPath::Chance(settings.chance);
            }
            _ if strategy.is_hash_routing() => {
                ensure!(
                    (0.0..=MOST_HYBRID).contains(&settings.hybrid),
                    "a router's front cache has from 0 to {MOST_HYBRID} of DRAM, so --hybrid cannot be {}",
                    settings.hybrid
                );
                cache.front_objects = front_objects(node.cache, settings.hybrid);
                cache.front_share =
                    objects.front_share(cache.front_objects, cache.dram_bytes).min(MOST_HYBRID);
            }
            _ => {}
        }
        cache.set_policy(node, choices)?;
        Ok(cache)
    }

    fn set_policy(&mut self, node: &Node, choices: &Choices) -> Result<()> {
        let (policy, segments) = (node.policy.unwrap_or(choices.policy), choices.objects.segments());
        ensure!(
            node.ssd == 0 || policy == Policy::H2c,
            "it has an ssd, and a router with one runs the policy h2c, not {policy}"
        );
        match policy {
            Policy::Lru => {}
            Policy::H2c if node.ssd == 0 => {}
            Policy::H2c => {
                self.ssd_bytes = choices.objects.ssd_bytes(node.ssd)?;
                self.admission_names =
                    vec![(node.ssd * segments * NAMES_PER_SSD_SEGMENT).min(MAX_NAMES as u64)];
            }
            Policy::QLru(chance) => {
                self.on_path = match self.on_path {
                    OnPath::Everywhere if !choices.strategy.is_hash_routing() => OnPath::Chance(chance),
                    OnPath::Chance(other) => OnPath::Chance(chance * other),
                    _ => bail!("a router runs {policy} as lcp, which it cannot join to {}", choices.strategy),
                }
            }
            Policy::KLru { stages, names } => {
                let (lists, most) = (usize::from(stages - 1), MAX_STAGES + 1);
                ensure!(lists <= MAX_STAGES, "a router has no policy {policy}: it goes up to {most}-lru");
                ensure!(
                    self.on_path == OnPath::Everywhere && self.front_objects == 0,
                    "a router's {policy} cannot be joined to lcd, lcp or --hybrid: its lists of names would not see \
                     the same requests as the simulator's"
                );
                let length = ((node.cache as f64 * names).round() as u64).max(1).saturating_mul(segments);
                ensure!(
                    length <= MAX_NAMES as u64,
                    "a router's {policy} remembers at most {MAX_NAMES} names"
                );
                (self.admission, self.admission_names) = (admission::Policy::KLru, vec![length; lists]);
            }
            _ => bail!(
                "a router has no policy {policy}: its DRAM is always LRU, so it can run lru, q-lru, 2-lru to {}-lru, \
                 and h2c",
                MAX_STAGES + 1
            ),
        }
        Ok(())
    }
}
