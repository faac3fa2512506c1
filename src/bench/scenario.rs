//! Scenario files. Those in `bench/` are built in, so an installed binary has them.

use anyhow::{Context, Result, ensure};
use serde::Deserialize;

use super::figures::Findings;
use super::{
    Setting, cluster, copy_limit, crowds, get, hits, net, original, polling, process, replay, restart, roles,
    ssd_hits, tables, wear,
};

macro_rules! built_in {
    ($($name:literal),* $(,)?) => { &[$(($name, include_str!(concat!("../../bench/", $name, ".toml")))),*] };
}

pub const BUILT_IN: &[(&str, &str)] = built_in![
    "copy-limit",
    "hits-memif",
    "hits-small",
    "hits-dpdk",
    "hits-unix",
    "hits-tcp",
    "hits-udp",
    "hits-udp-1500",
    "hits-faces",
    "misses",
    "polling",
    "get",
    "page",
    "memory",
    "working-set",
    "features",
    "features-small",
    "ccnx",
    "instructions",
    "roles",
    "tables",
    "crowds",
    "original",
    "ssd-hits",
    "ssd-restart",
    "ssd-wear",
    "cluster",
    "replay",
    "net-speed",
    "net-nodes",
    "net-objects",
];

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Scenario {
    #[serde(skip)]
    pub name: String,
    pub description: String,
    measure: Measure,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Measure {
    Hits(hits::Hits),
    CopyLimit(copy_limit::CopyLimit),
    Polling(polling::Polling),
    Get(get::Get),
    Misses(hits::Misses),
    Variants(hits::Variants),
    Memory(process::Memory),
    Instructions(process::Instructions),
    Roles(roles::Roles),
    Original(original::Original),
    Tables(tables::Tables),
    Crowds(crowds::Crowds),
    SsdHits(ssd_hits::SsdHits),
    Restart(restart::Restart),
    Wear(wear::Wear),
    Cluster(cluster::Cluster),
    Replay(replay::Replay),
    NetSpeed(net::Speed),
    NetNodes(net::Nodes),
    NetObjects(net::Objects),
}

impl Scenario {
    /// A built-in scenario by its name, or else a file.
    pub fn load(name: &str) -> Result<Self> {
        let bytes = match BUILT_IN.iter().find(|scenario| scenario.0 == name) {
            Some(scenario) => scenario.1.into(),
            None => std::fs::read(name).with_context(|| {
                format!("{name:?} is neither a file nor a scenario; `h2c bench --list` shows those")
            })?,
        };
        let scenario: Self =
            crate::config::from_toml(&bytes).with_context(|| format!("in the scenario {name:?}"))?;
        Ok(Self { name: name.into(), ..scenario })
    }

    pub fn run(&self, setting: &Setting<'_>) -> Result<Findings> {
        let figures = match &self.measure {
            Measure::Hits(hits) => hits.run(setting),
            Measure::Misses(misses) => misses.run(setting),
            Measure::CopyLimit(limit) => limit.run(setting),
            Measure::Polling(polling) => polling.run(setting),
            Measure::Get(get) => get.run(setting),
            Measure::Variants(variants) => variants.run(setting),
            Measure::Memory(memory) => memory.run(setting),
            Measure::Instructions(instructions) => instructions.run(setting),
            Measure::Roles(roles) => roles.run(setting),
            Measure::Original(original) => original.run(setting),
            Measure::Tables(tables) => tables.run(setting),
            Measure::Crowds(crowds) => crowds.run(setting),
            Measure::SsdHits(hits) => hits.run(setting),
            Measure::Restart(restart) => restart.run(setting),
            Measure::Wear(wear) => wear.run(setting),
            Measure::Cluster(cluster) => cluster.run(setting),
            Measure::Replay(replay) => replay.run(setting),
            Measure::NetSpeed(speed) => speed.run(setting),
            Measure::NetNodes(nodes) => nodes.run(setting),
            Measure::NetObjects(objects) => objects.run(setting),
        };
        let figures = figures.with_context(|| format!("in the scenario {:?}", self.name))?;
        ensure!(!figures.is_empty(), "the scenario {:?} lists nothing to measure", self.name);
        Ok(Findings { scenario: self.name.clone(), description: self.description.clone(), figures })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_file_in_bench_is_built_in_and_loads() {
        assert_eq!(
            std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/bench")).unwrap().count(),
            BUILT_IN.len()
        );
        for scenario in BUILT_IN {
            assert!(!Scenario::load(scenario.0).unwrap().description.is_empty());
        }
    }
}
