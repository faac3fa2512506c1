//! The experiment of the original H2C, scaled down: Zipf traffic over both tiers, for several values of R_min.

use anyhow::{Result, ensure};
use h2c_core::admission::Policy;
use h2c_core::counters::Counter;
use h2c_io::units::Size;
use h2c_tools::traffic::workload;
use h2c_tools::traffic::workload::Downloads;

use super::Setting;
use super::figures::Figure;
use super::rig::{self, OPTIONS, Rig};

const ROUNDS: u32 = 9;

#[derive(Debug, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Original {
    dram: Size,
    ssd: Size,
    objects: u64,
    object_size: Size,
    alpha: f64,
    /// The downloads before measuring begins.
    warm_up: usize,
    r_min: Vec<u32>,
}

impl Original {
    pub fn run(&self, setting: &Setting<'_>) -> Result<Vec<Figure>> {
        ensure!(
            self.objects > 0 && self.object_size.0 > 0 && (0.0..=10.0).contains(&self.alpha),
            "objects, object_size or alpha is out of range"
        );
        let (rig, catalogue, mut figures) = (Rig::new(setting)?, rig::catalogue(4096)?, Vec::new());
        let downloads = |seed, count| {
            Downloads::new(
                Box::new(workload::zipf(self.objects, self.alpha, seed).take(count)),
                self.object_size.0.div_ceil(4096) as u32,
                8,
            )
        };
        let mut sides = Vec::new();
        for &r_min in &self.r_min {
            let mut config = rig.config(self.dram.0);
            (config.cache.admission, config.cache.r_min) = (Policy::Probation, r_min);
            config.ssd.layout = Some(h2c_core::store::layout::LayoutKind::Slots);
            let (router, label) = (rig.start_with_ssd(config, self.ssd.0)?, format!("R_min {r_min}"));
            let memif = rig::endpoint(&router, "memif")?;
            let (mut producer, mut consumer) = (
                rig::producer(&memif, &catalogue)?,
                rig::consumer(&memif, &catalogue, downloads(1, self.warm_up))?,
            );
            rig.run(&mut consumer, Some(&mut producer), None, &format!("{label}, warming up"))?;
            consumer.restart(Some(downloads(2, usize::MAX)), OPTIONS);
            sides.push((label, router, producer, consumer, Vec::new()));
        }
        for _ in 0..ROUNDS {
            for (label, router, producer, consumer, rounds) in &mut sides {
                let bytes = || {
                    [Counter::DramHitBytes, Counter::SsdHitBytes, Counter::SsdWriteBytes]
                        .map(|counter| router.shared.total(counter))
                };
                consumer.restart(None, OPTIONS);
                let (before, time) = (bytes(), setting.duration / ROUNDS / self.r_min.len() as u32);
                let run = rig.run(consumer, Some(producer), Some(time), label)?;
                let gbps = |at: usize| (bytes()[at] - before[at]) as f64 * 8e-9 / run.seconds;
                rounds.push([run.gbps(), gbps(0), gbps(1), gbps(2)]);
            }
        }
        for (label, .., rounds) in &sides {
            let parts = ["total", "from DRAM", "from SSD", "SSD writes"].iter().enumerate();
            figures.extend(parts.map(|(at, part)| {
                Figure::new(format!("{label}: {part}"), "Gbps", rounds.iter().map(|round| round[at]))
            }));
        }
        Ok(figures)
    }
}
