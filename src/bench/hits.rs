//! DRAM hits and misses: the router against a bare responder or relay, and against itself with other settings.

use std::io::Write;
use std::net::{SocketAddr, TcpStream};
use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::time::Duration;

use anyhow::{Result, ensure};
use h2c_core::counters::Counter;
use h2c_io::units::Size;
use h2c_tools::traffic::Run;
use h2c_tools::traffic::catalogue::Packets;
use h2c_tools::traffic::connection::Connection;
use h2c_tools::traffic::consumer::{Options, Pace};
use h2c_tools::traffic::producer::Producer;
use h2c_wire::MAX_PACKET_BYTES;
use nix::sys::resource::{Resource, getrlimit};
use serde::Deserialize;

use super::Setting;
use super::bare::answers::Answers;
use super::bare::{memif, sockets};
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
    Tcp,
    Udp,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Hits {
    transport: Transport,
    /// For UDP: the largest IP packet.
    mtu: Option<usize>,
    /// For Unix and TCP: how many connections. They get four Interests at a time, in turn.
    faces: Option<usize>,
    #[serde(default)]
    packets: Packets,
    chunk_size: Size,
    working_set: Size,
    target: Option<Target>,
}

impl Hits {
    pub fn run(&self, setting: &Setting<'_>) -> Result<Vec<Figure>> {
        let is_stream = matches!(self.transport, Transport::Unix | Transport::Tcp);
        ensure!(
            self.mtu.is_none_or(|mtu| self.transport == Transport::Udp && mtu >= 576),
            "mtu is for udp, and at least 576"
        );
        ensure!(
            self.faces.is_none_or(|faces| is_stream && (2..=2000).contains(&faces)),
            "faces is for unix and tcp, and from 2 to 2000"
        );
        let (rig, set) =
            (Rig::new(setting)?, WorkingSet::new(self.chunk_size, self.working_set, self.packets)?);
        let config = rig.config(set.dram_bytes());
        match self.transport {
            Transport::Memif => self.over_memif(&rig, &set, &config),
            Transport::Dpdk => self.over_dpdk(&rig, &set, config),
            Transport::Unix | Transport::Tcp | Transport::Udp => self.over_sockets(&rig, &set, config),
        }
    }

    fn over_memif(&self, rig: &Rig<'_>, set: &WorkingSet, config: &Config) -> Result<Vec<Figure>> {
        let router = set.router(rig, config)?;
        let (bare, endpoint) = memif::responder(rig, Answers::new(&set.catalogue, set.objects)?)?;
        let mut sides = [
            Side::of_router(
                "router",
                &router,
                set.consumer(Connection::open(&rig::endpoint(&router, "memif")?)?),
            ),
            bare.side(set.consumer(Connection::open(&endpoint)?)),
        ];
        Ok(against_bare(&compare(rig, &[&router], &mut sides)?, self.target))
    }

    fn over_sockets(&self, rig: &Rig<'_>, set: &WorkingSet, mut config: Config) -> Result<Vec<Figure>> {
        const IP_AND_UDP_BYTES: usize = 28;
        let frame_bytes =
            self.mtu.map_or(MAX_PACKET_BYTES, |mtu| MAX_PACKET_BYTES.min(mtu - IP_AND_UDP_BYTES));
        let loopback = || anyhow::Ok(Some(vec![Text("127.0.0.1:0".parse()?)]));
        (config.listen.udp, config.listen.tcp) = (loopback()?, loopback()?);
        (config.threads.poll, config.links.udp_mtu) = (Poll::Sleep, frame_bytes as u64);
        let (router, answers) = (set.router(rig, &config)?, Answers::new(&set.catalogue, set.objects)?);
        let faces = self.faces.unwrap_or(1);
        // Each connection has two ends on each side, and the router has raised the limit as far as it goes.
        let (needed, (limit, _)) = (4 * faces as u64 + 256, getrlimit(Resource::RLIMIT_NOFILE)?);
        ensure!(needed <= limit, "it needs {needed} open files, but `ulimit -Hn` allows {limit}");
        let (scheme, (bare, endpoint)) = match self.transport {
            Transport::Udp => ("udp", sockets::udp_responder(rig, answers, &set.catalogue, frame_bytes)?),
            Transport::Tcp => ("tcp", sockets::stream_responder(rig, answers, true, faces)?),
            _ => ("unix", sockets::stream_responder(rig, answers, false, faces)?),
        };
        let consumer = |endpoint| {
            let connection =
                if faces > 1 { Connection::crowd(&endpoint, faces) } else { Connection::open(&endpoint) };
            connection.map(|connection| set.consumer(connection))
        };
        let theirs = bare.side(consumer(endpoint)?);
        let spent_ns = Box::new(|| thread_cpu_ns("self", Some("h2c-data")));
        let mut sides = [Side::new("router", consumer(rig::endpoint(&router, scheme)?)?, spent_ns), theirs];
        for side in &mut sides {
            side.options = self
                .faces
                .map_or(rig::OVER_SOCKETS, |faces| Options { pace: Pace::Window(4 * faces), ..rig::OPTIONS });
        }
        let rounds = compare(rig, &[&router], &mut sides)?;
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
    #[serde(default)]
    packets: Packets,
    chunk_size: Size,
    working_set: Size,
    target: Option<Target>,
}

impl Misses {
    pub fn run(&self, setting: &Setting<'_>) -> Result<Vec<Figure>> {
        let (rig, set) =
            (Rig::new(setting)?, WorkingSet::new(self.chunk_size, self.working_set, self.packets)?);
        ensure!(
            self.chunk_size.0 <= 4200,
            "chunk_size must be at most 4200, since the bare relay takes frames of one buffer"
        );
        let router = set.router(&rig, &rig.config(set.dram_bytes()))?;
        let (memif, (bare, relay)) = (
            rig::endpoint(&router, "memif")?,
            memif::relay(&rig, Answers::new(&set.catalogue, set.objects)?)?,
        );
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
    #[serde(default)]
    packets: Packets,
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
    /// Its status page is read throughout, ten times as often as a browser would.
    #[serde(default)]
    page: bool,
}

/// Until the result is dropped.
fn read_page(address: SocketAddr) -> Sender<()> {
    let (sender, receiver) = channel();
    std::thread::spawn(move || {
        while receiver.recv_timeout(Duration::from_millis(100)) == Err(RecvTimeoutError::Timeout) {
            let read = TcpStream::connect(address).and_then(|mut stream| {
                stream.write_all(b"GET /page.json HTTP/1.0\r\n\r\n")?;
                std::io::copy(&mut stream, &mut std::io::sink())
            });
            read.err().inspect(|error| tracing::warn!("the status page was not read: {error}"));
        }
    });
    sender
}

impl Variants {
    pub fn run(&self, setting: &Setting<'_>) -> Result<Vec<Figure>> {
        ensure!(!self.variants.is_empty(), "there must be at least one variant");
        let (rig, mut routers) = (Rig::new(setting)?, Vec::new());
        for variant in &self.variants {
            let set =
                WorkingSet::in_format(variant.ccnx, self.chunk_size, variant.working_set, self.packets)?;
            let mut config = rig.config(set.dram_bytes());
            config.threads.burst = variant.burst.unwrap_or(config.threads.burst);
            config.threads.prefetch = variant.prefetch.unwrap_or(config.threads.prefetch);
            config.cache.huge_pages = variant.huge_pages.unwrap_or(config.cache.huge_pages);
            config.metrics.listen = variant.page.then(|| "127.0.0.1:0".parse().map(Text)).transpose()?;
            routers.push((set.router(&rig, &config)?, set));
        }
        let _readers: Vec<_> =
            routers.iter().filter_map(|(router, _)| router.metrics).map(read_page).collect();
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
