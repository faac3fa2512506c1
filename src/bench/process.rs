//! What a whole router process takes: memory for each chunk, and instructions for each request.

use anyhow::Result;
use h2c_core::counters::Counter;
use h2c_io::units::Size;
use h2c_tools::traffic::catalogue::Packets;
use h2c_tools::traffic::workload::{self, Downloads};
use serde::Deserialize;

use super::Setting;
use super::child::Child;
use super::figures::{Figure, Target};
use super::rig::{self, OBJECT_CHUNKS, Rig};
use super::working_set::WorkingSet;

/// The resident memory of a whole router process with a full cache.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Memory {
    #[serde(default)]
    packets: Packets,
    chunk_size: Size,
    working_set: Size,
    target: Option<Target>,
}

impl Memory {
    pub fn run(&self, setting: &Setting<'_>) -> Result<Vec<Figure>> {
        let (rig, set) =
            (Rig::new(setting)?, WorkingSet::new(self.chunk_size, self.working_set, self.packets)?);
        let mut child =
            Child::start(&rig, Child::this_program()?, &[&format!("--dram={}", self.working_set)])?;
        let tally = set.fill(&rig, &child.memif)?.tally;
        let (wire, each) = (
            (tally.data_bytes / tally.data) as f64,
            child.memory_bytes()? as f64 / child.status()?.get(Counter::DramChunks) as f64,
        );
        Ok(vec![
            Figure::single("a chunk on the wire", "bytes", wire),
            Figure::single("memory for each cached chunk", "bytes", each),
            Figure::single("memory / wire size", "ratio", each / wire).against(self.target),
        ])
    }
}

/// Instructions of the whole process under callgrind, as the difference between two runs.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Instructions {
    prefix_cost: Option<Target>,
    miss_cost: Option<Target>,
    #[serde(default)]
    packets: Packets,
    chunk_size: Size,
    working_set: Size,
}

impl Instructions {
    pub fn run(&self, setting: &Setting<'_>) -> Result<Vec<Figure>> {
        let (rig, set) =
            (Rig::new(setting)?, WorkingSet::new(self.chunk_size, self.working_set, self.packets)?);
        let requests = 4 * set.objects * u64::from(OBJECT_CHUNKS);
        let count = |settings: &str, downloads: Downloads| {
            let config = rig.new_file()?;
            std::fs::write(config.path(), settings)?;
            let (profile, mut valgrind) = (rig.new_socket(), std::process::Command::new("valgrind"));
            valgrind
                .arg("--tool=callgrind")
                .arg(format!("--callgrind-out-file={}", profile.display()))
                .arg(std::env::current_exe()?);
            let child = Child::start(
                &rig,
                valgrind,
                &[&"--poll=sleep", &format!("--dram={}", set.dram_bytes()), &"--config", &config.path()],
            )?;
            set.fill(&rig, &child.memif)?;
            let mut consumer = rig::consumer(&child.memif, &set.catalogue, downloads)?;
            rig.run(
                &mut consumer,
                Some(&mut rig::producer(&child.memif, &set.catalogue)?),
                None,
                "under callgrind",
            )?;
            child.stop()?;
            let total = std::fs::read_to_string(profile)?
                .lines()
                .find_map(|line| line.strip_prefix("summary:")?.trim().parse::<f64>().ok());
            anyhow::Context::context(total, "callgrind wrote no summary")
        };
        let downloads = 4 * set.objects as usize;
        let costs = |settings: &str| {
            let base = count(settings, rig::downloads(Box::new(0..0)))?;
            let hits =
                count(settings, rig::downloads(Box::new(workload::uniform(set.objects, 1).take(downloads))))?;
            let misses = count(settings, rig::downloads(Box::new((set.objects..).take(downloads))))?;
            let singles =
                count(settings, Downloads::new(Box::new(set.objects..set.objects + requests), 1, 1))?;
            anyhow::Ok([hits, misses, singles].map(|total| (total - base) / requests as f64))
        };
        let [hit, miss, single] = costs("")?;
        let [plain_hit, plain_miss, plain_single] = costs("cache.prefix_index = 0")?;
        Ok([
            Figure::single("a hit", "instructions", hit),
            Figure::single("a miss", "instructions", miss),
            Figure::single("a miss, against a hit", "times", miss / hit).against(self.miss_cost),
            Figure::single("a miss of a one-chunk object", "instructions", single),
            Figure::single("a hit, against one without the prefix index", "times", hit / plain_hit),
            Figure::single("a miss, against one without the prefix index", "times", miss / plain_miss)
                .against(self.prefix_cost),
            Figure::single("the same, for a one-chunk object", "times", single / plain_single)
                .against(self.prefix_cost),
        ]
        .into())
    }
}
