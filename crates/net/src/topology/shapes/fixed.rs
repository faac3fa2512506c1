//! Shapes that owe nothing to chance. Each checks its size before it takes any memory.

use anyhow::{Result, ensure};

use super::{add_links, add_nodes, check_size, routers};
use crate::network::Network;

pub fn line(nodes: u32) -> Result<Network> {
    tree(nodes, 1)
}

pub fn ring(nodes: u32) -> Result<Network> {
    Ok(routers(nodes, (0..nodes).map(|at| (at, (at + 1) % nodes))))
}

pub fn mesh(nodes: u32) -> Result<Network> {
    let count = f64::from(nodes);
    check_size(count, count * (count - 1.0) / 2.0)?;
    Ok(routers(nodes, (0..nodes).flat_map(|a| (a + 1..nodes).map(move |b| (a, b)))))
}

pub fn torus(rows: u32, columns: u32) -> Result<Network> {
    let count = f64::from(rows) * f64::from(columns);
    check_size(count, 2.0 * count)?;
    let nodes = rows * columns;
    let right = |at: u32| at - at % columns + (at + 1) % columns;
    Ok(routers(nodes, (0..nodes).flat_map(|at| [(at, right(at)), (at, (at + columns) % nodes)])))
}

pub fn tree(levels: u32, k: u32) -> Result<Network> {
    let count: f64 = (0..levels).map(|level| f64::from(k).powi(level as i32)).sum();
    check_size(count, count - 1.0)?;
    Ok(routers(count as u32, (1..count as u32).map(|at| ((at - 1) / k, at))))
}

pub fn dumbbell(hosts: u32, middle: u32) -> Result<Network> {
    check_size(f64::from(2 * hosts + middle), 0.0)?;
    let mut network = line(middle)?;
    for (side, router) in [("left", 0), ("right", middle - 1)] {
        let first = add_nodes(&mut network, side, hosts);
        add_links(&mut network, (first..first + hosts).map(|host| (router, host)));
    }
    Ok(network)
}

/// Gives each of the last `parents` nodes `each` children.
fn add_tier(network: &mut Network, prefix: &str, parents: u32, each: u32) {
    let first = add_nodes(network, prefix, parents * each);
    add_links(network, (0..parents * each).map(|at| (first - parents + at / each, first + at)));
}

/// Every core switch is linked to every switch of the first tier. Each later tier gives its count for each parent.
fn tiers(core: u32, (prefix, width): (&str, u32), later: &[(&str, u32)]) -> Result<Network> {
    let (mut last, mut below) = (f64::from(width), 0.0);
    for &(_, each) in later {
        last *= f64::from(each);
        below += last;
    }
    check_size(f64::from(core + width) + below, f64::from(core) * f64::from(width) + below)?;
    let mut network = Network::default();
    add_nodes(&mut network, "core", core);
    add_nodes(&mut network, prefix, width);
    add_links(&mut network, (0..core).flat_map(|a| (core..core + width).map(move |b| (a, b))));
    let mut parents = width;
    for &(prefix, each) in later {
        add_tier(&mut network, prefix, parents, each);
        parents *= each;
    }
    Ok(network)
}

pub fn two_tier(core: u32, edge: u32, hosts: u32) -> Result<Network> {
    tiers(core, ("edge", edge), &[("host", hosts)])
}

pub fn three_tier(core: u32, aggregation: u32, edge: u32, hosts: u32) -> Result<Network> {
    tiers(core, ("agg", aggregation), &[("edge", edge), ("host", hosts)])
}

pub fn fat_tree(k: u32) -> Result<Network> {
    ensure!(k.is_multiple_of(2), "a fat tree's k must be even");
    let hosts = f64::from(k).powi(3) / 4.0;
    check_size(hosts + 1.25 * f64::from(k).powi(2), 3.0 * hosts)?;
    let (mut network, half) = (Network::default(), k / 2);
    add_nodes(&mut network, "core", half * half);
    let [aggregation, edge] = ["agg", "edge"].map(|prefix| add_nodes(&mut network, prefix, k * half));
    for at in 0..k * half {
        let (pod, place) = (at / half, at % half);
        add_links(&mut network, (0..half).map(|port| (place * half + port, aggregation + at)));
        add_links(&mut network, (0..half).map(|port| (aggregation + at, edge + pod * half + port)));
    }
    add_tier(&mut network, "host", k * half, half);
    Ok(network)
}

/// A host's number has k + 1 digits in base n. A switch of level l joins the hosts that differ only in digit l.
pub fn bcube(n: u32, k: u32) -> Result<Network> {
    let all_switches = f64::from(n).powi(k as i32) * f64::from(k + 1);
    check_size(f64::from(n).powi(k as i32 + 1) + all_switches, all_switches * f64::from(n))?;
    let (mut network, width) = (Network::default(), n.pow(k));
    add_nodes(&mut network, "host", width * n);
    let first = add_nodes(&mut network, "switch", width * (k + 1));
    for level in 0..=k {
        let digit = n.pow(level);
        let switch = |host: u32| first + level * width + host / (digit * n) * digit + host % digit;
        add_links(&mut network, (0..width * n).map(|host| (switch(host), host)));
    }
    Ok(network)
}
