//! The polling modes: what each takes of a core under a light load, and what it gives at its peak.

use anyhow::Result;
use h2c_io::units::Size;
use h2c_tools::traffic::Run;
use h2c_tools::traffic::catalogue::Packets;
use h2c_tools::traffic::connection::Connection;
use h2c_tools::traffic::consumer::{Options, Pace};
use nix::sys::signal::Signal;

use super::Setting;
use super::child::Child;
use super::figures::{Figure, Target};
use super::rig::{OPTIONS, OVER_SOCKETS, Rig, Side, thread_cpu_ns};
use super::working_set::WorkingSet;

const MODES: [&str; 3] = ["adaptive", "busy", "sleep"];

#[derive(Debug, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Polling {
    working_set: Size,
    /// Hits a second.
    light_rate: std::num::NonZeroU32,
    light_load: Option<Target>,
    peak: Option<Target>,
}

impl Polling {
    pub fn run(&self, setting: &Setting<'_>) -> Result<Vec<Figure>> {
        // Each of two links has two loads.
        let setting = &Setting { duration: setting.duration / 4, directory: None, ..*setting };
        let (rig, set) = (Rig::new(setting)?, WorkingSet::new(Size(4096), self.working_set, Packets::Real)?);
        rig.need_two_cores()?;
        let mut children = Vec::new();
        for mode in MODES {
            let flags = [format!("--poll={mode}"), format!("--dram={}", set.dram_bytes())];
            let child = Child::start(&rig, Child::this_program()?, &[&flags[0], &flags[1]])?;
            set.fill(&rig, &child.memif)?;
            // They share a core, so each is stopped outside its turn.
            child.signal(Signal::SIGSTOP);
            children.push(child);
        }
        let light = Options { pace: Pace::Rate(self.light_rate.get().into()), ..OPTIONS };
        let mut sides = Vec::new();
        for (link, options) in [("Unix", light), ("memif", light), ("Unix", OVER_SOCKETS), ("memif", OPTIONS)]
        {
            for (child, mode) in children.iter().zip(MODES) {
                child.signal(Signal::SIGCONT);
                let connection = Connection::open(if link == "memif" { &child.memif } else { &child.unix })?;
                child.signal(Signal::SIGSTOP);
                let spent_ns = Box::new(|| thread_cpu_ns(&child.pid().to_string(), None));
                sides.push(Side {
                    options,
                    switch: Box::new(|on| child.signal(if on { Signal::SIGCONT } else { Signal::SIGSTOP })),
                    ..Side::new(format!("{link}, {mode}"), set.consumer(connection), spent_ns)
                });
            }
        }
        let (rounds, mut figures) = (
            sides.chunks_mut(MODES.len()).map(|modes| rig.alternate(modes)).collect::<Result<Vec<_>>>()?,
            Vec::new(),
        );
        let rounds: Vec<_> = rounds.into_iter().flatten().collect();
        for (at, (side, its)) in sides.iter().zip(&rounds).enumerate() {
            let (label, is_default) = (&side.label, at % MODES.len() == 0);
            if matches!(side.options.pace, Pace::Rate(_)) {
                let load = Figure::new(format!("{label}: light load"), "of a core", its.loads());
                figures.push(load.against(self.light_load.filter(|_| is_default)));
                figures.push(Figure::new(
                    format!("{label}: its p50"),
                    "us",
                    its.each(|run| run.tally.latency_us(0.5)),
                ));
                continue;
            }
            figures.push(Figure::new(format!("{label}: peak"), "Gbps", its.each(Run::gbps)));
            if is_default {
                let ratio = Figure::ratio(
                    format!("{label}: peak / busy"),
                    its.each(Run::gbps),
                    rounds[at + 1].each(Run::gbps),
                );
                figures.push(ratio.against(self.peak));
            }
        }
        Ok(figures)
    }
}
