//! A cluster beside what it replaces. Every router is in this process, joined by UDP on loopback.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use h2c_core::counters::Counter;
use h2c_io::units::Size;
use h2c_tools::traffic::catalogue::Catalogue;
use h2c_tools::traffic::consumer::{Consumer, Options, Pace};
use h2c_tools::traffic::producer::Producer;
use h2c_tools::traffic::workload::{Downloads, Objects};
use h2c_tools::traffic::{Run, workload};

use super::Setting;
use super::figures::{Figure, Target};
use super::rig::{self, Rig, VERIFYING};
use crate::config::cluster::Member;
use crate::config::{Config, Poll, Text};
use crate::runtime::Router;

const ROUNDS: usize = 10;
/// The requests that enter at one router before the next has its turn.
const TURN: usize = 100;

#[derive(Debug, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Cluster {
    members: usize,
    /// For each member.
    dram: Size,
    chunk_size: Size,
    objects: u64,
    alpha: f64,
    front_cache: f64,
    /// As many again warm the caches first.
    requests: usize,
    /// For the points of hit ratio that the cluster loses against one large router.
    target: Option<Target>,
}

struct Network {
    label: &'static str,
    routers: Vec<Router>,
    consumers: Vec<Consumer>,
    requests: Objects,
    /// For each: the hit ratio in percent, the mean latency, a router's mean load, and the busiest one's against that.
    rounds: Vec<[f64; 4]>,
}

fn config(rig: &Rig<'_>, dram_bytes: u64) -> Result<Config> {
    let mut config = rig.config(dram_bytes);
    (config.threads.poll, config.threads.pin) = (Poll::Sleep, false);
    config.listen.udp = Some(vec![Text("127.0.0.1:0".parse()?)]);
    Ok(config)
}

impl Cluster {
    pub fn run(&self, setting: &Setting<'_>) -> Result<Vec<Figure>> {
        ensure!(
            (2..=16).contains(&self.members) && self.objects > 0 && (0.0..=10.0).contains(&self.alpha),
            "members, objects or alpha is out of range"
        );
        ensure!(
            self.requests >= ROUNDS * TURN * self.members,
            "requests must be at least {}",
            ROUNDS * TURN * self.members
        );
        let (rig, catalogue) = (Rig::new(setting)?, rig::catalogue(self.chunk_size.0)?);
        let origin = rig.start(&config(&rig, 64 << 10)?)?;
        let mut producer = rig::producer(&rig::endpoint(&origin, "memif")?, &catalogue)?;
        let network =
            |label, count, front_cache| self.network(&rig, (&origin, &catalogue), label, count, front_cache);
        let mut networks = [
            network("one large router", 1, None)?,
            network("independent routers", self.members, None)?,
            network("cluster", self.members, Some(0.0))?,
            network("cluster with front caches", self.members, Some(self.front_cache))?,
        ];
        for round in 0..2 * ROUNDS {
            for network in &mut networks {
                let window = if round < ROUNDS { 8 } else { 1 };
                let figures = self.round(&rig, network, (&origin, &mut producer), window)?;
                network.rounds.extend(Some(figures).filter(|_| round >= ROUNDS));
            }
        }
        let column =
            |network: &Network, at: usize| network.rounds.iter().map(|round| round[at]).collect::<Vec<_>>();
        let less = |a: &Network, b: &Network, at: usize| {
            column(a, at).into_iter().zip(column(b, at)).map(|(a, b)| a - b)
        };
        let mut figures = Vec::new();
        for network in &networks {
            let label = |figure: &str| format!("{}: {figure}", network.label);
            figures.extend([
                Figure::new(label("hit ratio"), "% hits", column(network, 0)),
                Figure::new(
                    label("origin load"),
                    "% of requests",
                    column(network, 0).iter().map(|hits| 100.0 - hits),
                ),
                Figure::new(label("Interests at each router, for each request"), "share", column(network, 2)),
                Figure::new(label("busiest router against the mean"), "ratio", column(network, 3)),
                Figure::new(label("mean latency"), "us", column(network, 1)),
                Figure::new(label("latency added to one router's"), "us", less(network, &networks[0], 1)),
            ]);
        }
        let lost = less(&networks[0], &networks[2], 0);
        figures.push(
            Figure::new("hit ratio that the cluster loses to one large router", "points", lost)
                .against(self.target),
        );
        Ok(figures)
    }

    /// With a `front_cache`, even of zero, the routers are a cluster.
    fn network(
        &self,
        rig: &Rig<'_>,
        (origin, catalogue): (&Router, &Catalogue),
        label: &'static str,
        count: usize,
        front_cache: Option<f64>,
    ) -> Result<Network> {
        let (mut routers, mut configs, mut members, mut consumers) =
            (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        for _ in 0..count {
            let mut config = config(rig, self.dram.0 * (self.members / count) as u64)?;
            config.routes.push(format!("/={}", rig::endpoint(origin, "udp")?).parse()?);
            config.cluster.front_cache = front_cache.unwrap_or(0.0);
            let router = rig.start(&config)?;
            let address = Text(rig::endpoint(&router, "udp")?.to_string().parse()?);
            members.extend(front_cache.map(|_| Member { address, weight: None, group: None }));
            consumers.push(rig::consumer(
                &rig::endpoint(&router, "memif")?,
                catalogue,
                Downloads::new(Box::new(0..0), 1, 1),
            )?);
            routers.push(router);
            configs.push(config);
        }
        for (router, mut config) in routers.iter().zip(configs) {
            config.cluster.members = members.clone();
            router.handle.reload(Ok(config))?;
        }
        let is_joined = |router: &Router| {
            router.handle.status().is_some_and(|status| status.members.iter().all(|member| member.is_up))
        };
        let began = Instant::now();
        while !routers.iter().all(is_joined) {
            ensure!(began.elapsed() < Duration::from_secs(30), "the members do not answer each other");
            std::thread::sleep(Duration::from_millis(50));
        }
        Ok(Network {
            label,
            routers,
            consumers,
            requests: workload::zipf(self.objects, self.alpha, 1),
            rounds: Vec::new(),
        })
    }

    fn round(
        &self,
        rig: &Rig<'_>,
        network: &mut Network,
        (origin, producer): (&Router, &mut Producer),
        window: usize,
    ) -> Result<[f64; 4]> {
        let interests = |router: &Router| router.shared.total(Counter::InterestsIn) as f64;
        let (at_origin, before): (_, Vec<f64>) =
            (interests(origin), network.routers.iter().map(interests).collect());
        let mut runs = Vec::new();
        for turn in 0..self.requests / ROUNDS / TURN {
            let consumer = &mut network.consumers[turn % network.routers.len()];
            let objects: Vec<u64> = network.requests.by_ref().take(TURN).collect();
            let options = Options { pace: Pace::Window(window), spins: false, ..VERIFYING };
            consumer.restart(Some(Downloads::new(Box::new(objects.into_iter()), 1, 1)), options);
            runs.push(rig.run(consumer, Some(producer), None, network.label)?);
        }
        let tally = Run::together(&runs).tally;
        let loads: Vec<f64> =
            network.routers.iter().zip(before).map(|(router, before)| interests(router) - before).collect();
        let (mean, requests) = (loads.iter().sum::<f64>() / loads.len() as f64, tally.data as f64);
        let hits = 100.0 - 100.0 * (interests(origin) - at_origin) / requests;
        Ok([
            hits,
            tally.latency_ns.mean() / 1e3,
            mean / requests,
            loads.into_iter().fold(0.0, f64::max) / mean,
        ])
    }
}
