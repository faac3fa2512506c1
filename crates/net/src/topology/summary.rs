//! A network in a few lines, or as JSON.

use std::fmt;

use serde::Serialize;

use super::degrees;
use crate::network::{Link, Network, Role};

/// Of the nodes or links that have a value.
#[derive(Serialize)]
struct Range {
    count: usize,
    min: f64,
    mean: f64,
    max: f64,
}

impl Range {
    fn of(values: impl Iterator<Item = f64>) -> Option<Self> {
        let values: Vec<_> = values.collect();
        let (min, max) = (values.iter().copied().reduce(f64::min)?, values.iter().copied().reduce(f64::max)?);
        Some(Self { count: values.len(), min, mean: values.iter().sum::<f64>() / values.len() as f64, max })
    }
}

#[derive(Serialize)]
pub struct Summary {
    nodes: usize,
    links: usize,
    consumers: usize,
    routers: usize,
    origins: usize,
    caches: usize,
    /// In objects, over all caches and both tiers.
    cache_total: u64,
    degree: Option<Range>,
    delay_ms: Option<Range>,
    weight: Option<Range>,
    capacity_mbps: Option<Range>,
    buffer_packets: Option<Range>,
    /// What a simulation needs and the network lacks.
    missing: Vec<&'static str>,
}

impl Summary {
    pub fn of(network: &Network) -> Self {
        let range = |field: fn(&Link) -> Option<f64>| Range::of(network.links.iter().filter_map(field));
        let [consumers, routers, origins] =
            [Role::Consumer, Role::Router, Role::Origin].map(|role| network.with_role(role).len());
        let (caches, weight) = (network.caches().len(), range(|link| link.weight));
        let needs = [
            (consumers == 0, "consumers"),
            (origins == 0, "origins"),
            (caches == 0, "caches"),
            (network.links.iter().any(|link| link.delay_ms.is_none()), "delays"),
            (weight.as_ref().is_some_and(|weight| weight.count < network.links.len()), "weights"),
        ];
        Self {
            nodes: network.nodes.len(),
            links: network.links.len(),
            consumers,
            routers,
            origins,
            caches,
            cache_total: network.nodes.iter().map(|node| node.capacity()).sum(),
            degree: Range::of(degrees(network).into_iter().map(|degree| degree as f64)),
            delay_ms: range(|link| link.delay_ms),
            weight,
            capacity_mbps: range(|link| link.capacity_mbps),
            buffer_packets: range(|link| link.buffer_packets.map(|packets| packets as f64)),
            missing: needs.into_iter().filter(|need| need.0).map(|need| need.1).collect(),
        }
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { nodes, links, consumers, routers, origins, caches, cache_total, .. } = *self;
        writeln!(f, "nodes     {nodes} (consumers {consumers}, routers {routers}, origins {origins})")?;
        writeln!(f, "links     {links}")?;
        write!(f, "caches    {caches}")?;
        if caches > 0 {
            write!(f, ", with {cache_total} objects in all")?;
        }
        for (title, range, unit, all) in [
            ("degree", &self.degree, "", nodes),
            ("delay", &self.delay_ms, " ms", links),
            ("weight", &self.weight, "", links),
            ("capacity", &self.capacity_mbps, " Mbit/s", links),
            ("buffer", &self.buffer_packets, " packets", links),
        ] {
            let Some(range) = range else { continue };
            let [min, mean, max] =
                [range.min, range.mean, range.max].map(|value| (value * 1e3).round() / 1e3);
            write!(f, "\n{title:<10}{min}")?;
            if min == max { write!(f, "{unit}") } else { write!(f, " to {max}{unit}, mean {mean}") }?;
            if range.count < all {
                write!(f, ", on {} of the links", range.count)?;
            }
        }
        if !self.missing.is_empty() {
            write!(f, "\nmissing   {} (for `h2c net run`)", self.missing.join(", "))?;
        }
        Ok(())
    }
}
