//! The search for the cheapest sizes that reach a hit ratio within the drives' bandwidth.

use anyhow::Result;

use super::drive::Bandwidth;

pub const MIB: u64 = 1 << 20;
const SMALLEST_SSD: u64 = 4 * MIB;
const R_MINS: [u8; 6] = [1, 2, 3, 4, 6, 10];
/// The halvings of each range of sizes, on a logarithmic scale.
const STEPS: usize = 10;
/// Sizes whose costs differ by less are as good as each other, so the one that writes least is chosen.
const SAME_COST: f64 = 1.02;

#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize)]
pub struct Sizes {
    pub dram_bytes: u64,
    pub ssd_bytes: u64,
    pub r_min: u8,
}

/// Gives, for each, the bytes of DRAM hits, SSD hits and SSD writes for each byte requested.
pub type Evaluate<'a> = &'a mut dyn FnMut(&[Sizes]) -> Result<Vec<[f64; 3]>>;

#[derive(Clone)]
pub struct Goal {
    pub hit_ratio: f64,
    pub line_gbps: f64,
    /// For a gigabyte.
    pub dram_price: f64,
    pub ssd_price: f64,
    pub max_dram_bytes: u64,
    pub max_ssd_bytes: u64,
    pub drives: u32,
    pub max_writes_per_day: f64,
    pub bandwidth: Option<Bandwidth>,
}

/// This is also JSON, so fields are never renamed.
#[derive(Clone, Copy, Debug, serde::Serialize)]
pub struct Choice {
    #[serde(flatten)]
    pub sizes: Sizes,
    pub cost: f64,
    pub hit_ratio: f64,
    pub dram_hit_ratio: f64,
    pub ssd_read_gbps: f64,
    pub ssd_write_gbps: f64,
    /// The share of the drives' bandwidth, if that is known.
    pub drive_load: Option<f64>,
    pub drive_writes_per_day: f64,
}

impl Choice {
    fn is_within_bandwidth(&self) -> bool {
        self.drive_load.is_none_or(|load| load <= 1.0)
    }
}

/// A range of one size, in which the least that is enough lies.
struct Search {
    sizes: Sizes,
    low: u64,
    high: u64,
}

impl Search {
    /// A search with no SSD is for DRAM.
    fn at(&self, bytes: u64) -> Sizes {
        if self.sizes.ssd_bytes == 0 {
            Sizes { dram_bytes: bytes, ..self.sizes }
        } else {
            Sizes { ssd_bytes: bytes, ..self.sizes }
        }
    }

    fn middle(&self) -> u64 {
        ((self.low as f64 * self.high as f64).sqrt() as u64 / MIB * MIB).max(self.low)
    }
}

impl Goal {
    fn cost(&self, sizes: Sizes) -> f64 {
        (sizes.dram_bytes as f64 * self.dram_price + sizes.ssd_bytes as f64 * self.ssd_price) / 1e9
    }

    fn judge(&self, sizes: Sizes, [dram_hits, ssd_hits, writes]: [f64; 3]) -> Choice {
        let (ssd_read_gbps, ssd_write_gbps) = (ssd_hits * self.line_gbps, writes * self.line_gbps);
        Choice {
            sizes,
            cost: self.cost(sizes),
            hit_ratio: (dram_hits + ssd_hits).min(1.0),
            dram_hit_ratio: dram_hits,
            ssd_read_gbps,
            ssd_write_gbps,
            drive_load: self
                .bandwidth
                .as_ref()
                .map(|drive| drive.load_of(ssd_read_gbps, ssd_write_gbps).0 / f64::from(self.drives)),
            drive_writes_per_day: ssd_write_gbps * 1e9 / 8.0 * 86_400.0 / sizes.ssd_bytes.max(1) as f64,
        }
    }

    pub fn is_met_by(&self, choice: &Choice) -> bool {
        choice.hit_ratio >= self.hit_ratio && self.allows(choice)
    }

    fn allows(&self, choice: &Choice) -> bool {
        choice.is_within_bandwidth() && choice.drive_writes_per_day <= self.max_writes_per_day
    }

    /// The goal's hit ratio, or if nothing reached that, a tenth of a point under the best.
    fn within_reach(&self, tried: &[Choice]) -> f64 {
        let most = tried
            .iter()
            .filter(|choice| self.allows(choice))
            .map(|choice| choice.hit_ratio)
            .fold(0.0, f64::max);
        if most >= self.hit_ratio { self.hit_ratio } else { most - 0.001 }
    }

    /// The cheapest that meets the goal, or else the one with most hits. `tried` has one without SSD.
    pub fn best(&self, tried: &[Choice]) -> Choice {
        let enough = self.within_reach(tried);
        let good =
            || tried.iter().copied().filter(|choice| self.allows(choice) && choice.hit_ratio >= enough);
        let least_cost = good().map(|choice| choice.cost).fold(f64::MAX, f64::min);
        let cheap = good().filter(|choice| choice.cost <= least_cost * SAME_COST);
        cheap
            .min_by(|a, b| a.ssd_write_gbps.total_cmp(&b.ssd_write_gbps).then(a.cost.total_cmp(&b.cost)))
            .expect("one needs no drive")
    }

    /// Everything that it tried.
    pub fn search(&self, evaluate: Evaluate<'_>) -> Result<Vec<Choice>> {
        let mut tried = self.try_sizes(evaluate)?;
        let hit_ratio = self.within_reach(&tried);
        if hit_ratio < self.hit_ratio {
            tried.extend(Self { hit_ratio, ..self.clone() }.try_sizes(evaluate)?);
        }
        Ok(tried)
    }

    /// DRAM goes by doublings, and then more finely around the best.
    fn try_sizes(&self, evaluate: Evaluate<'_>) -> Result<Vec<Choice>> {
        let (most, mut tried) = (self.max_dram_bytes / MIB * MIB, Vec::new());
        let alone =
            Search { sizes: Sizes { dram_bytes: most, ssd_bytes: 0, r_min: 2 }, low: MIB, high: most };
        self.narrow(vec![alone], &mut tried, evaluate)?;
        if self.max_ssd_bytes < SMALLEST_SSD {
            return Ok(tried);
        }
        let with_ssd = |drams: Vec<u64>, r_mins: &[u8]| {
            let high = self.max_ssd_bytes / MIB * MIB;
            let search = |dram_bytes, r_min| Search {
                sizes: Sizes { dram_bytes, ssd_bytes: high, r_min },
                low: SMALLEST_SSD,
                high,
            };
            let drams =
                drams.into_iter().map(|bytes| bytes / MIB * MIB).filter(|bytes| (MIB..=most).contains(bytes));
            drams.flat_map(|bytes| r_mins.iter().map(move |&r_min| search(bytes, r_min))).collect()
        };
        self.narrow(
            with_ssd((0..16).map(|halvings| most >> halvings).collect(), &R_MINS),
            &mut tried,
            evaluate,
        )?;
        let best = self.best(&tried).sizes;
        let near = [0.6, 0.7, 0.85, 1.2, 1.4, 1.7].map(|factor| (best.dram_bytes as f64 * factor) as u64);
        self.narrow(
            with_ssd(near.into(), &[(best.r_min - 1).max(1), best.r_min, best.r_min + 1]),
            &mut tried,
            evaluate,
        )?;
        Ok(tried)
    }

    /// Steps every search together, so that a trace is read once for many of them.
    fn narrow(
        &self,
        mut searches: Vec<Search>,
        tried: &mut Vec<Choice>,
        evaluate: Evaluate<'_>,
    ) -> Result<()> {
        for step in 0..=STEPS {
            let to_beat = tried
                .iter()
                .filter(|choice| self.is_met_by(choice))
                .map(|choice| choice.cost)
                .fold(f64::MAX, f64::min);
            searches.retain(|search| {
                self.cost(search.at(search.low)) / SAME_COST <= to_beat
                    && (step == 0 || search.low < search.high)
            });
            let probe = |search: &Search| if step == 0 { search.high } else { search.middle() };
            let sizes: Vec<_> = searches.iter().map(|search| search.at(probe(search))).collect();
            if sizes.is_empty() {
                break;
            }
            for ((search, sizes), shares) in searches.iter_mut().zip(&sizes).zip(evaluate(&sizes)?) {
                let choice = self.judge(*sizes, shares);
                let reads_too_much =
                    !choice.is_within_bandwidth() && choice.ssd_read_gbps > choice.ssd_write_gbps;
                match self.is_met_by(&choice) || reads_too_much {
                    true => search.high = probe(search),
                    false => search.low = probe(search) + MIB,
                }
                tried.push(choice);
            }
        }
        Ok(())
    }
}
