//! Runs a deployment on this machine: a real router for each node, in a network namespace of its own.
//!
//! Call all of this from the main thread, which moves from one namespace to another, and whose end kills the routers.

mod application;
#[allow(unsafe_code)]
mod isolation;
mod routers;
mod traffic;
mod wiring;

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use h2c_core::counters::{Counter, Group};
use h2c_io::units::Size;
use h2c_net::deploy::{Deployment, Requests, Site};
use h2c_net::network::{Network, NodeId};

pub use self::isolation::Isolation;
use self::isolation::SCRATCH;
use self::routers::{Counts, Routers};
pub use self::traffic::Tally;
use self::traffic::Traffic;
use self::wiring::Wiring;
pub use self::wiring::check_delays;

/// Members probe each other, so the work of an idle cluster grows as the square of this.
pub const MAX_NODES: usize = 100;
pub const MAX_LINKS: usize = 1000;
/// What a router takes beside its cache, with its namespace, and with room for packets on their way to a drive.
const ROUTER_BYTES: u64 = 32 << 20;

/// What to send.
pub struct Load<'a> {
    pub requests: Requests<'a>,
    /// The most requests in flight.
    pub window: usize,
    /// Whether the links have their delays for the measured requests.
    pub has_delays: bool,
}

/// In requests. A router counts Interests, so with several to an object these need not be whole.
#[derive(Clone, Copy, Debug)]
pub struct Served {
    pub requests: f64,
    pub hits: f64,
}

pub struct Measured {
    pub tally: Tally,
    /// By node.
    pub nodes: Vec<Served>,
    /// The requests that each origin answered.
    pub origins: Vec<f64>,
    /// The routers' counters of what a simulation has no place for, where they are not zero.
    pub mishaps: BTreeMap<&'static str, u64>,
}

pub fn check_size(network: &Network) -> Result<()> {
    let (nodes, links) = (network.nodes.len(), network.links.len());
    ensure!(
        nodes <= MAX_NODES && links <= MAX_LINKS,
        "the plan has {nodes} nodes and {links} links, and at most {MAX_NODES} and {MAX_LINKS} can be emulated"
    );
    Ok(())
}

/// Gives each node a drive and a producer of the emulation's own, in place of whatever real ones it has.
pub fn confine(network: &Network, sites: &mut [Site]) -> Result<()> {
    wiring::check_addresses(network, sites)?;
    for (node, site) in sites.iter_mut().enumerate() {
        (site.drive, site.producer) = (format!("{SCRATCH}/{node}.ssd"), None);
    }
    Ok(())
}

/// Drives count, since they are files in memory.
pub fn check_memory(deployment: &Deployment<'_>) -> Result<()> {
    let caches = deployment.routers.iter().map(|router| router.cache.dram_bytes + router.cache.ssd_bytes);
    let bytes: u64 = caches.map(|bytes| bytes + ROUTER_BYTES).sum();
    let most = h2c_tools::plan::memory::free_bytes() / 2;
    ensure!(
        bytes <= most,
        "the routers would take {:#}, and an emulation may have half of the free memory, which is {:#}; \
         use smaller caches or a smaller --object-size",
        Size(bytes),
        Size(most)
    );
    Ok(())
}

/// The deployment's sites have been through [`confine`]. `progress` is told how many requests have ended.
pub fn run(
    isolation: &Isolation,
    deployment: &Deployment<'_>,
    load: &Load<'_>,
    progress: impl Fn(u64),
) -> Result<Measured> {
    let scratch = isolation.scratch()?;
    let wiring = Wiring::new(isolation, deployment.paths, deployment.sites)?;
    let mut routers = Routers::start(deployment, &wiring.namespaces, scratch.0)?;
    let measured = measure(deployment, &wiring, &mut routers, load, progress);
    if measured.is_err() {
        // A router that has ended is a better explanation than the connection that it closed.
        std::thread::sleep(std::time::Duration::from_millis(100));
        routers.check()?;
    }
    measured
}

fn measure(
    deployment: &Deployment<'_>,
    wiring: &Wiring<'_>,
    routers: &mut Routers,
    load: &Load<'_>,
    progress: impl Fn(u64),
) -> Result<Measured> {
    let Requests { demand, content, objects, warm_up, seed } = load.requests;
    let mut traffic = Traffic::connect(routers, demand, content)?;
    routers.await_ready()?;
    let mut requests = demand.requests(objects.iter().copied(), seed);
    let warming = requests.by_ref().take(warm_up);
    let warmed = traffic.run(warming, load.window, |ended| routers.check().map(|()| progress(ended)))?;
    ensure!(warmed.wrong == 0, "{} requests of the warm-up got Data with the wrong content", warmed.wrong);
    if load.has_delays {
        wiring.add_delays()?;
    }
    let before = routers.statuses()?;
    let tick = |ended| routers.check().map(|()| progress(warm_up as u64 + ended));
    let tally = traffic.run(requests, load.window, tick)?;
    let counts = Counts { before, after: routers.statuses()? };

    let per_object = |interests: u64| interests as f64 / f64::from(content.chunks());
    let served = |node| {
        let hits = counts.of(node, Counter::DramHits) + counts.of(node, Counter::SsdHits);
        // A member counts a miss for each Interest that it redirects, though only a front cache could have answered it.
        let has_front = deployment.routers[node].cache.front_objects > 0;
        let passed_on = if has_front { 0 } else { counts.of(node, Counter::Redirected) };
        Served {
            requests: per_object(hits + counts.of(node, Counter::Misses) - passed_on),
            hits: per_object(hits),
        }
    };
    let drops = Counter::ALL.iter().copied().filter(|counter| counter.group() == Group::Drops);
    let mishaps = drops.chain([Counter::Aggregated, Counter::FellBack, Counter::CopiesAbandoned]);
    let mishaps = mishaps.map(|counter| (counter.name(), counts.total(counter)));
    Ok(Measured {
        nodes: (0..counts.after.len() as u32).map(NodeId).map(served).collect(),
        origins: tally.produced.iter().copied().map(per_object).collect(),
        mishaps: mishaps.chain([("warm_up_losses", warmed.failures())]).filter(|it| it.1 > 0).collect(),
        tally,
    })
}
