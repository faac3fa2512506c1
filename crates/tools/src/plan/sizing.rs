//! The search for the cheapest cache that reaches a hit ratio, within the drives' bandwidth and endurance.

use anyhow::Result;
use h2c_core::admission::Policy;
use h2c_core::store::layout::LayoutKind;
use h2c_io::ssd::label::{LogPlan, VolumeLabel};

use super::drive::Bandwidth;

pub const MIB: u64 = 1 << 20;
const SMALLEST_DRIVE: u64 = 4 * MIB;
/// The router starts with no less.
const LEAST_DRAM_PER_WORKER: u64 = 64 << 10;
const R_MINS: [u8; 6] = [1, 2, 3, 4, 6, 10];
/// The router lets one worker index no more slots.
const SLOTS_PER_WORKER: u64 = 7 << 28;
/// A range of sizes is halved until the costs at its ends differ by less.
const PRECISION: f64 = 1.003;
/// Sizes whose costs differ by less are as good as each other, so the one that writes least is chosen.
const SAME_COST: f64 = 1.02;
/// A design that costs more than the best by this much is not worth a finer search.
const HOPELESS_COST: f64 = 1.3;

/// This is also JSON, so fields are never renamed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
pub struct Design {
    #[serde(serialize_with = "policy_name")]
    pub admission: Policy,
    pub ssd_layout: LayoutKind,
}

fn policy_name<S: serde::Serializer>(policy: &Policy, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(policy.name())
}

impl std::fmt::Display for Design {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}, {}", self.admission.name(), self.ssd_layout.name())
    }
}

/// This is also JSON, so fields are never renamed.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize)]
pub struct Sizes {
    pub dram_bytes: u64,
    pub ssd_bytes: u64,
    pub r_min: u8,
    #[serde(flatten)]
    pub design: Design,
    /// The fewest that can run it.
    pub workers: u32,
}

/// Bytes for each byte requested.
#[derive(Clone, Copy, Debug)]
pub struct Shares {
    pub dram_hits: f64,
    pub ssd_hits: f64,
    pub ssd_writes: f64,
    /// Bytes of flash for each byte of those writes.
    pub amplification: f64,
}

pub type Evaluate<'a> = &'a mut dyn FnMut(&[Sizes]) -> Result<Vec<Shares>>;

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
    pub segment_chunks: u32,
    /// Of flash.
    pub max_writes_per_day: f64,
    pub bandwidth: Option<Bandwidth>,
    /// At least one.
    pub designs: Vec<Design>,
    /// The only one to try.
    pub r_min: Option<u8>,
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
    pub flash_write_gbps: f64,
    pub write_amplification: f64,
    /// The share of the drives' bandwidth, if that is known.
    pub drive_load: Option<f64>,
    /// What the router writes, and what the flash takes, in whole SSDs.
    pub drive_writes_per_day: f64,
    pub flash_writes_per_day: f64,
}

impl Choice {
    pub fn is_within_bandwidth(&self) -> bool {
        self.drive_load.is_none_or(|load| load <= 1.0)
    }

    pub fn has_ssd_with(&self, design: Design) -> bool {
        self.sizes.ssd_bytes > 0 && self.sizes.design == design
    }
}

/// A range of one size, in which the least that is enough lies. With no `dram_bytes`, it is for DRAM alone.
struct Search {
    design: Design,
    r_min: u8,
    dram_bytes: Option<u64>,
    /// Every size is a multiple of this.
    unit: u64,
    low: u64,
    high: u64,
    has_tried_high: bool,
}

impl Search {
    fn next(&self) -> u64 {
        let middle = (self.low as f64 * self.high as f64).sqrt() as u64 / self.unit * self.unit;
        if self.has_tried_high { middle.clamp(self.low, self.high - self.unit) } else { self.high }
    }
}

impl Goal {
    fn cost(&self, sizes: Sizes) -> f64 {
        (sizes.dram_bytes as f64 * self.dram_price + sizes.ssd_bytes as f64 * self.ssd_price) / 1e9
    }

    fn plan_drive(&self, layout: LayoutKind, bytes: u64) -> Result<VolumeLabel> {
        let segment_chunks = self.segment_chunks;
        let log =
            LogPlan { sector_bytes: 512, block_bytes: 4096, segment_chunks, workers: 1, spare_percent: 0 };
        match layout {
            LayoutKind::Log => VolumeLabel::plan_log(bytes, log, 0),
            LayoutKind::Slots => VolumeLabel::plan(bytes, 512, segment_chunks, 1, 0),
        }
    }

    fn sizes(&self, search: &Search, bytes: u64) -> Sizes {
        let Search { design, r_min, .. } = *search;
        let (dram_bytes, ssd_bytes) = search.dram_bytes.map_or((bytes, 0), |dram_bytes| (dram_bytes, bytes));
        let drives = u64::from(self.drives);
        let slots = match self.plan_drive(design.ssd_layout, ssd_bytes / drives) {
            Ok(label) if design.ssd_layout == LayoutKind::Slots => {
                drives * (label.total_bytes / u64::from(label.layout.min_slot_bytes))
            }
            _ => 1,
        };
        Sizes { dram_bytes, ssd_bytes, r_min, design, workers: slots.div_ceil(SLOTS_PER_WORKER) as u32 }
    }

    fn judge(&self, sizes: Sizes, shares: Shares) -> Choice {
        let [ssd_read_gbps, ssd_write_gbps] =
            [shares.ssd_hits, shares.ssd_writes].map(|share| share * self.line_gbps);
        let drive_writes_per_day = ssd_write_gbps * 1e9 / 8.0 * 86_400.0 / sizes.ssd_bytes.max(1) as f64;
        Choice {
            sizes,
            cost: self.cost(sizes),
            hit_ratio: (shares.dram_hits + shares.ssd_hits).min(1.0),
            dram_hit_ratio: shares.dram_hits,
            ssd_read_gbps,
            ssd_write_gbps,
            flash_write_gbps: ssd_write_gbps * shares.amplification,
            write_amplification: shares.amplification,
            drive_load: self
                .bandwidth
                .as_ref()
                .map(|drive| drive.load_of(ssd_read_gbps, ssd_write_gbps).0 / f64::from(self.drives)),
            drive_writes_per_day,
            flash_writes_per_day: drive_writes_per_day * shares.amplification,
        }
    }

    pub fn is_met_by(&self, choice: &Choice) -> bool {
        choice.hit_ratio >= self.hit_ratio && self.allows(choice)
    }

    fn allows(&self, choice: &Choice) -> bool {
        choice.is_within_bandwidth() && choice.flash_writes_per_day <= self.max_writes_per_day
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
        self.best_of(tried, |_| true).expect("one needs no drive")
    }

    /// The same among those that are `wanted`. None if they all have fewer hits than the best needs.
    pub fn best_of(&self, tried: &[Choice], wanted: impl Fn(&Choice) -> bool) -> Option<Choice> {
        let enough = self.within_reach(tried);
        let good = || {
            tried
                .iter()
                .copied()
                .filter(|choice| wanted(choice) && self.allows(choice) && choice.hit_ratio >= enough)
        };
        let least_cost = good().map(|choice| choice.cost).fold(f64::MAX, f64::min);
        let cheap = good().filter(|choice| choice.cost <= least_cost * SAME_COST);
        cheap.min_by(|a, b| a.flash_write_gbps.total_cmp(&b.flash_write_gbps).then(a.cost.total_cmp(&b.cost)))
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

    /// The least cost so far at which the goal is met by `design`, or by DRAM alone.
    fn to_beat(&self, design: Design, tried: &[Choice]) -> f64 {
        let rivals =
            tried.iter().filter(|choice| choice.sizes.ssd_bytes == 0 || choice.sizes.design == design);
        rivals.filter(|choice| self.is_met_by(choice)).map(|choice| choice.cost).fold(f64::INFINITY, f64::min)
    }

    fn with_ssd(&self, design: Design, drams: impl IntoIterator<Item = u64>, r_mins: &[u8]) -> Vec<Search> {
        let r_mins = match self.r_min {
            _ if !design.admission.uses_r_min() => vec![2],
            Some(r_min) => vec![r_min],
            None => r_mins.into(),
        };
        let unit = u64::from(self.drives) * MIB;
        let fits = |bytes: &u64| self.plan_drive(design.ssd_layout, *bytes).is_ok();
        let smallest =
            (0..8).map(|doublings| SMALLEST_DRIVE << doublings).find(fits).unwrap_or(SMALLEST_DRIVE);
        let (low, high) = (smallest * u64::from(self.drives), self.max_ssd_bytes / unit * unit);
        let mut drams: Vec<_> =
            drams.into_iter().map(|bytes| (bytes.min(self.max_dram_bytes) / MIB).max(1) * MIB).collect();
        drams.dedup();
        let search = |dram: u64, r_min| {
            // Slots on so large an SSD have at least 4 KiB, and every worker needs some DRAM.
            let indexed =
                (dram / LEAST_DRAM_PER_WORKER).saturating_mul(SLOTS_PER_WORKER * 4096) / unit * unit;
            let high = if design.ssd_layout == LayoutKind::Slots { high.min(indexed) } else { high };
            Search { design, r_min, dram_bytes: Some(dram), unit, low, high, has_tried_high: false }
        };
        drams.into_iter().flat_map(|dram| r_mins.iter().map(move |&r_min| search(dram, r_min))).collect()
    }

    /// DRAM alone comes first, and then a guess for each design. Their costs rule out most other sizes of DRAM at one try
    /// each. Those go by doublings, and then more finely around the best.
    fn try_sizes(&self, evaluate: Evaluate<'_>) -> Result<Vec<Choice>> {
        let (high, r_min, mut tried) = (self.max_dram_bytes / MIB * MIB, self.r_min.unwrap_or(2), Vec::new());
        let may_filter_dram = |design: &Design| matches!(design.admission, Policy::KLru | Policy::Own(_));
        let alone =
            self.designs.iter().filter(|design| **design == self.designs[0] || may_filter_dram(design));
        let alone = alone.map(|&design| Search {
            design,
            r_min,
            dram_bytes: None,
            unit: MIB,
            low: MIB,
            high,
            has_tried_high: false,
        });
        self.narrow(alone.collect(), &mut tried, evaluate)?;

        let most = self.best(&tried).sizes.dram_bytes;
        let guess = (most as f64 * (self.ssd_price / self.dram_price).min(1.0) / 4.0) as u64;
        let guesses = self.designs.iter().flat_map(|&design| self.with_ssd(design, [guess], &[1, 2]));
        self.narrow(guesses.collect(), &mut tried, evaluate)?;

        let doublings = self.designs.iter().flat_map(|&design| {
            let affordable = self.to_beat(design, &tried) * 1e9 / self.dram_price;
            let (top, count) =
                if affordable.is_finite() { (affordable as u64 / 4 * 3, 10) } else { (high, 16) };
            self.with_ssd(design, (0..count).map(move |halvings| top.min(high) >> halvings), &R_MINS)
        });
        self.narrow(doublings.collect(), &mut tried, evaluate)?;

        let (least_cost, mut finer) = (self.best(&tried).cost, Vec::new());
        for &design in &self.designs {
            let best = self.best_of(&tried, |choice| choice.has_ssd_with(design));
            if let Some(Choice { sizes, .. }) = best.filter(|best| best.cost <= least_cost * HOPELESS_COST) {
                let near =
                    [0.6, 0.7, 0.85, 1.2, 1.4, 1.7].map(|factor| (sizes.dram_bytes as f64 * factor) as u64);
                let r_mins: Vec<_> = ((sizes.r_min - 1).max(1)..=sizes.r_min.saturating_add(1)).collect();
                finer.extend(self.with_ssd(design, near, &r_mins));
            }
        }
        self.narrow(finer, &mut tried, evaluate)?;
        Ok(tried)
    }

    /// Lowers a search's range to what could still win, and tells whether anything is left to try.
    fn goes_on(&self, search: &mut Search, to_beat: f64) -> bool {
        if let Some(dram_bytes) = search.dram_bytes {
            let left = to_beat * SAME_COST * 1e9 - dram_bytes as f64 * self.dram_price;
            let affordable = (left / self.ssd_price) as u64 / search.unit * search.unit;
            if affordable < search.high {
                (search.high, search.has_tried_high) = (affordable, false);
            }
        }
        let cost = |bytes| self.cost(self.sizes(search, bytes));
        search.low <= search.high
            && (!search.has_tried_high || cost(search.low) * PRECISION < cost(search.high))
    }

    /// Steps every search together, so that a trace is read once for many of them.
    fn narrow(
        &self,
        mut searches: Vec<Search>,
        tried: &mut Vec<Choice>,
        evaluate: Evaluate<'_>,
    ) -> Result<()> {
        loop {
            searches.retain_mut(|search| self.goes_on(search, self.to_beat(search.design, tried)));
            let sizes: Vec<_> = searches.iter().map(|search| self.sizes(search, search.next())).collect();
            if sizes.is_empty() {
                return Ok(());
            }
            for ((search, sizes), shares) in searches.iter_mut().zip(&sizes).zip(evaluate(&sizes)?) {
                let choice = self.judge(*sizes, shares);
                let reads_too_much =
                    !choice.is_within_bandwidth() && choice.ssd_read_gbps > choice.ssd_write_gbps;
                if self.is_met_by(&choice) || reads_too_much {
                    (search.high, search.has_tried_high) = (search.next(), true);
                } else {
                    search.low = search.next() + search.unit;
                }
                tried.push(choice);
            }
        }
    }
}
