//! Any forwarders that are already running, measured in turn through their sockets.

use std::net::SocketAddr;

use anyhow::{Context, Result, ensure};
use h2c_tools::traffic::catalogue::{Catalogue, Packets};
use h2c_tools::traffic::consumer::{Options, Pace};
use h2c_tools::traffic::endpoint::Endpoint;
use h2c_tools::traffic::{Run, workload};
use h2c_wire::tlv::Writer;

use super::Setting;
use super::child::memory_bytes;
use super::figures::{Figure, Findings};
use super::rig::{self, OVER_SOCKETS, Rig, Side, thread_cpu_ns};

/// 96 MiB, which fits the default cache of both H2C and NFD.
const OBJECTS: u64 = 3072;
/// A forwarder whose window is always full works for much more of the time than this.
const LEAST_LOAD: f64 = 0.01;

pub struct Forwarder {
    pub endpoint: Endpoint,
    pub pid: u32,
    pub udp: Option<SocketAddr>,
}

pub fn run(forwarders: &[Forwarder], setting: &Setting<'_>) -> Result<Findings> {
    // A prefix of its own, so that nothing is cached from an earlier run.
    let mut prefix = b"\x08\x03h2c".to_vec();
    prefix.put_element(8, &fastrand::u32(..).to_be_bytes());
    let (rig, catalogue) = (Rig::new(setting)?, Catalogue::new(&prefix, 4096, Packets::Real)?);
    rig.become_generator()?;
    let (mut hits, mut misses, mut figures) = (Vec::new(), Vec::new(), Vec::new());
    let name_of = |Forwarder { pid, .. }: &Forwarder| {
        std::fs::read_to_string(format!("/proc/{pid}/comm"))
            .with_context(|| format!("there is no process {pid}"))
    };
    let names = forwarders.iter().map(name_of).collect::<Result<Vec<_>>>()?;
    for (Forwarder { endpoint, pid, udp }, name) in forwarders.iter().zip(&names) {
        let is_unique = names.iter().filter(|other| *other == name).count() == 1;
        let name = if is_unique { name.trim().into() } else { format!("{} {pid}", name.trim()) };
        let side = |what: &str, endpoint: &Endpoint, objects: workload::Objects| {
            let consumer = rig::consumer(endpoint, &catalogue, rig::downloads(objects))?;
            let spent_ns = Box::new(move || thread_cpu_ns(&pid.to_string(), None));
            anyhow::Ok(Side {
                options: Options { lifetime_ms: 4000, ..OVER_SOCKETS },
                ..Side::new(format!("{name}, {what}"), consumer, spent_ns)
            })
        };
        let mut producer = rig::producer(endpoint, &catalogue)?;
        let mut filler = side("filling", endpoint, Box::new(0..OBJECTS))?;
        // NFD answers a registration before its FIB has the route.
        std::thread::sleep(std::time::Duration::from_millis(200));
        filler.consumer.restart(None, Options { pace: Pace::Window(32), ..rig::VERIFYING });
        rig.run(&mut filler.consumer, Some(&mut producer), None, &filler.label)?;
        let mib = memory_bytes(*pid)? as f64 / f64::from(1 << 20);
        figures.push(Figure::single(format!("{name}, memory with the set cached"), "MiB", mib));
        hits.push(side("hits", endpoint, workload::uniform(OBJECTS, 1))?);
        hits.extend(
            udp.map(|address| side("hits over UDP", &Endpoint::Udp(address), workload::uniform(OBJECTS, 2)))
                .transpose()?,
        );
        misses.push(Side { producer: Some(producer), ..side("misses", endpoint, Box::new(OBJECTS..))? });
    }
    // Hits go first, since misses push their content out. No producer runs meanwhile, so a miss would fail.
    for (mut sides, phase) in [
        (hits, "measuring hits, which needs a cache that keeps 96 MiB of content"),
        (misses, "measuring misses"),
    ] {
        for (rounds, side) in rig.alternate(&mut sides).context(phase)?.iter().zip(&sides) {
            ensure!(
                rounds.load() >= LEAST_LOAD,
                "{}: that process hardly worked; is --pid the forwarder's?",
                side.label
            );
            if rounds.limited_share() > 0.5 {
                tracing::warn!(
                    "{}: the generator was the bottleneck, so judge by the CPU for each",
                    side.label
                );
            }
            figures.push(Figure::new(&side.label, "Gbps", rounds.each(Run::gbps)));
            figures.push(Figure::new(
                format!("{}: CPU for each", side.label),
                "us",
                rounds.cost_ns().iter().map(|ns| ns / 1000.0),
            ));
        }
    }
    let description =
        "Running forwarders, with real packets: 4 KiB chunks of random objects in a 96 MiB set, and then misses.".into();
    Ok(Findings { scenario: "forwarders".into(), description, figures })
}
