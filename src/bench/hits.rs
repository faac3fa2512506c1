//! DRAM hits and misses: the router against a bare responder or relay, and against itself with other settings.

use anyhow::{Result, ensure};
use h2c_core::counters::Counter;
use h2c_io::units::Size;
use h2c_tools::traffic::Run;
use h2c_tools::traffic::connection::Connection;
use h2c_tools::traffic::producer::Producer;
use serde::Deserialize;

use super::Setting;
use super::bare::{Bare, Packets};
use super::figures::{Figure, Target};
use super::rig::{self, Rig, Rounds, Side, thread_cpu_ns};
use super::working_set::WorkingSet;
use crate::config::{Config, Poll, Text};
use crate::runtime::Router;

/// Runs the sides, and checks that every request of the routers was a hit.
fn compare(rig: &Rig<'_>, routers: &[&Router], sides: &mut [Side<'_>]) -> Result<Vec<Rounds>> {
    let misses = || routers.iter().map(|router| router.shared.total(Counter::Misses)).sum::<u64>();
    let before = misses();
    let rounds = rig.alternate(sides)?;
    ensure!(misses() == before, "some requests missed the cache");
    Ok(rounds)
}

/// Where the generator cannot keep up with the bare side, throughput flatters the router. Time spent working does
/// not, so the target is held to both. Each ratio is of speed, so higher is better.
fn against_bare(rounds: &[Rounds], target: Option<Target>) -> Vec<Figure> {
    let [(our_gbps, our_ns), (bare_gbps, bare_ns)] =
        [0, 1].map(|side| (rounds[side].each(Run::gbps), rounds[side].cost_ns()));
    vec![
        Figure::new("router", "Gbps", our_gbps.clone()),
        Figure::new("bare", "Gbps", bare_gbps.clone()),
        Figure::new("router, working time for each Data", "ns", our_ns.clone()),
        Figure::new("bare, working time for each Data", "ns", bare_ns.clone()),
        Figure::ratio("router / bare, by throughput", our_gbps, bare_gbps).against(target),
        Figure::ratio("router / bare, by working time", bare_ns, our_ns).against(target),
        Figure::single("router, rounds that the generator held back", "share", rounds[0].limited_share()),
        Figure::single("bare, rounds that the generator held back", "share", rounds[1].limited_share()),
    ]
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Transport {
    Memif,
    Dpdk,
    Unix,
    Udp,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Hits {
    transport: Transport,
    chunk_size: Size,
    working_set: Size,
    target: Option<Target>,
}

impl Hits {
    pub fn run(&self, setting: &Setting<'_>) -> Result<Vec<Figure>> {
        let (rig, set) = (Rig::new(setting)?, WorkingSet::new(self.chunk_size, self.working_set)?);
        let mut config = rig.config(set.dram_bytes());
        let (scheme, responder): (_, fn(&Rig<'_>, Packets) -> _) = match self.transport {
            Transport::Dpdk => return self.over_dpdk(&rig, &set, config),
            Transport::Memif => ("memif", Bare::memif_responder),
            Transport::Unix => ("unix", Bare::unix_responder),
            Transport::Udp => ("udp", Bare::udp_responder),
        };
        if self.transport != Transport::Memif {
            (config.threads.poll, config.listen.udp) =
                (Poll::Sleep, Some(vec![Text("127.0.0.1:0".parse()?)]));
        }
        let router = set.router(&rig, &config)?;
        let (bare, endpoint) = responder(&rig, Packets::new(&set.catalogue, set.objects)?)?;
        let ours = Side::of_router(
            "router",
            &router,
            set.consumer(Connection::open(&rig::endpoint(&router, scheme)?)?),
        );
        let mut sides = [ours, bare.side(set.consumer(Connection::open(&endpoint)?))];
        if self.transport == Transport::Memif {
            return Ok(against_bare(&compare(&rig, &[&router], &mut sides)?, self.target));
        }
        sides[0].spent_ns = Box::new(|| thread_cpu_ns("self", Some("h2c-data")));
        for side in &mut sides {
            side.options = rig::OVER_SOCKETS;
        }
        let rounds = compare(&rig, &[&router], &mut sides)?;
        let [ours, theirs] = [0, 1].map(|side| rounds[side].cost_ns());
        Ok(vec![
            Figure::new("router", "Gbps", rounds[0].each(Run::gbps)),
            Figure::new("bare", "Gbps", rounds[1].each(Run::gbps)),
            Figure::new("router, CPU for each hit", "ns", ours.clone()),
            Figure::new("bare, CPU for each hit", "ns", theirs.clone()),
            Figure::ratio("CPU for each hit, router / bare", ours, theirs).against(self.target),
        ])
    }

    #[cfg(feature = "dpdk")]
    fn over_dpdk(&self, rig: &Rig<'_>, set: &WorkingSet, mut config: Config) -> Result<Vec<Figure>> {
        let ports = super::dpdk::Ports::add_to(&mut config, rig);
        let router = set.router(rig, &config)?;
        let bare = ports.responder(rig, &set.catalogue, set.objects)?;
        let mut sides = [
            Side::of_router("router", &router, set.consumer(ports.connect(false)?)),
            bare.side(set.consumer(ports.connect(true)?)),
        ];
        let rounds = compare(rig, &[&router], &mut sides);
        // DPDK unmaps a client's memory as soon as it leaves, so nothing may still be polling by then.
        let consumers = sides.map(|side| side.consumer);
        drop((bare, router, consumers));
        Ok(against_bare(&rounds?, self.target))
    }

    #[cfg(not(feature = "dpdk"))]
    fn over_dpdk(&self, _: &Rig<'_>, _: &WorkingSet, _: Config) -> Result<Vec<Figure>> {
        anyhow::bail!("this scenario needs a build with DPDK: cargo build --release --features dpdk")
    }
}

/// Every request is new, and its Data pushes older Data out of a full cache.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Misses {
    chunk_size: Size,
    working_set: Size,
    target: Option<Target>,
}

impl Misses {
    pub fn run(&self, setting: &Setting<'_>) -> Result<Vec<Figure>> {
        let (rig, set) = (Rig::new(setting)?, WorkingSet::new(self.chunk_size, self.working_set)?);
        ensure!(
            self.chunk_size.0 <= 4200,
            "chunk_size must be at most 4200, since the bare relay takes frames of one buffer"
        );
        let router = set.router(&rig, &rig.config(set.dram_bytes()))?;
        let (memif, (bare, relay)) = (rig::endpoint(&router, "memif")?, Bare::memif_relay(&rig)?);
        let consumer =
            |endpoint| rig::consumer(endpoint, &set.catalogue, rig::downloads(Box::new(set.objects..)));
        let mut sides = [Side::of_router("router", &router, consumer(&memif)?), bare.side(consumer(&relay)?)];
        sides[0].producer = Some(rig::producer(&memif, &set.catalogue)?);
        sides[1].producer = Some(Producer::new(Connection::open(&relay)?, set.catalogue.clone()));
        let rounds = rig.alternate(&mut sides)?;
        ensure!(router.shared.total(Counter::DramHits) == 0, "some requests hit the cache");
        Ok(against_bare(&rounds, self.target))
    }
}

/// Hits over memif with several settings, each compared with the first.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Variants {
    chunk_size: Size,
    variants: Vec<Variant>,
    target: Option<Target>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct Variant {
    label: String,
    working_set: Size,
    burst: Option<usize>,
    prefetch: Option<usize>,
    huge_pages: Option<bool>,
    #[serde(default)]
    ccnx: bool,
}

impl Variants {
    pub fn run(&self, setting: &Setting<'_>) -> Result<Vec<Figure>> {
        ensure!(!self.variants.is_empty(), "there must be at least one variant");
        let (rig, mut routers) = (Rig::new(setting)?, Vec::new());
        for variant in &self.variants {
            let set = WorkingSet::in_format(variant.ccnx, self.chunk_size, variant.working_set)?;
            let mut config = rig.config(set.dram_bytes());
            config.threads.burst = variant.burst.unwrap_or(config.threads.burst);
            config.threads.prefetch = variant.prefetch.unwrap_or(config.threads.prefetch);
            config.cache.huge_pages = variant.huge_pages.unwrap_or(config.cache.huge_pages);
            routers.push((set.router(&rig, &config)?, set));
        }
        let mut sides = Vec::new();
        for ((router, set), variant) in routers.iter().zip(&self.variants) {
            sides.push(Side::of_router(
                &variant.label,
                router,
                set.consumer(Connection::open(&rig::endpoint(router, "memif")?)?),
            ));
        }
        let rounds =
            compare(&rig, &routers.iter().map(|(router, _)| router).collect::<Vec<_>>(), &mut sides)?;
        let (labelled, first) =
            (|| self.variants.iter().map(|variant| &variant.label).zip(&rounds), &self.variants[0].label);
        let costs =
            labelled().map(|(label, rounds)| Figure::new(format!("a hit, {label}"), "ns", rounds.cost_ns()));
        let ratio = |(label, theirs): (_, &Rounds)| {
            Figure::ratio(format!("{label} / {first}"), theirs.cost_ns(), rounds[0].cost_ns())
                .against(self.target)
        };
        Ok(costs.chain(labelled().skip(1).map(ratio)).collect())
    }
}
