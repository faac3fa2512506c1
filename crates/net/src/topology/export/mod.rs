//! Writes a network for other tools: Mini-NDN, ndnSIM and Graphviz.

mod names;
#[cfg(test)]
mod tests;

use std::path::Path;
use std::str::FromStr;

use anyhow::{Error, Result};

use self::names::{plain_names, plain_word};
use super::text::{named, role_name};
use super::{Notes, degrees, graphml};
use crate::network::{Link, Network, Node, NodeId, Position, Role};

/// For formats that cannot leave these out.
const DEFAULT_DELAY_MS: f64 = 1.0;
const DEFAULT_CAPACITY_MBPS: f64 = 1000.0;
const DEFAULT_BUFFER_PACKETS: u64 = 100;
/// Mininet names an interface `NODE-ethN`, and Linux allows it this many bytes.
const INTERFACE_NAME_BYTES: usize = 15;
const MINI_NDN_MAX_MBPS: f64 = 1000.0;
const NDNSIM_NAME_BYTES: usize = 64;
/// The largest metric after scaling. ndnSIM keeps metrics in 16 bits, and this leaves room for a path's sum.
const NDNSIM_SCALED_METRIC: f64 = 1000.0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Target {
    Graphml,
    MiniNdn,
    Ndnsim,
    Graphviz,
}

impl FromStr for Target {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let names = [
            ("graphml", Self::Graphml),
            ("mini-ndn", Self::MiniNdn),
            ("ndnsim", Self::Ndnsim),
            ("graphviz", Self::Graphviz),
        ];
        named(text, "the format", &names)
    }
}

impl Target {
    pub fn of_extension(path: &Path) -> Option<Self> {
        match path.extension()?.to_str()?.to_lowercase().as_str() {
            "graphml" | "xml" => Some(Self::Graphml),
            "conf" => Some(Self::MiniNdn),
            "txt" => Some(Self::Ndnsim),
            "dot" | "gv" => Some(Self::Graphviz),
            _ => None,
        }
    }

    pub fn write(self, network: &Network, notes: &mut Notes) -> String {
        match self {
            Self::Graphml => graphml::write(network),
            Self::MiniNdn => mini_ndn(network, notes),
            Self::Ndnsim => ndnsim(network, notes),
            Self::Graphviz => graphviz(network),
        }
    }
}

/// One attribute of every link, with `default` for those that lack it.
fn column<T: Copy + std::fmt::Display>(
    network: &Network,
    field: fn(&Link) -> Option<T>,
    (name, default): (&str, T),
    notes: &mut Notes,
) -> Vec<T> {
    let what = format!("wrote {default} where a link has no {name}");
    let value = |link| {
        field(&network.links[link]).unwrap_or_else(|| {
            notes.count(&what, || network.link_name(link));
            default
        })
    };
    network.link_ids().map(value).collect()
}

/// An experiment's script finds these in the host's `params`.
fn mini_ndn_settings(node: &Node) -> String {
    let settings = [
        (node.role != Role::Router).then(|| format!(" role={}", role_name(node.role))),
        (node.cache > 0).then(|| format!(" cache={}", node.cache)),
        (node.ssd > 0).then(|| format!(" ssd={}", node.ssd)),
        node.policy.map(|policy| format!(" policy={policy}")),
        node.group.map(|group| format!(" group={group}")),
        node.rate.map(|rate| format!(" rate={rate}")),
    ];
    settings.into_iter().flatten().collect()
}

fn mini_ndn(network: &Network, notes: &mut Notes) -> String {
    let degrees = degrees(network);
    let room = |node: NodeId| INTERFACE_NAME_BYTES - format!("-eth{}", degrees[node].max(1) - 1).len();
    let names = plain_names(network, room, notes);
    let delays = column(network, |link| link.delay_ms, ("delay_ms", DEFAULT_DELAY_MS), notes);
    let mut text = String::from("[nodes]\n");
    for (node, name) in network.nodes.iter().zip(&names) {
        if *name != node.name {
            text += &format!("# {name} is {:?}\n", node.name);
        }
        text += &format!("{name}: _{}\n", mini_ndn_settings(node));
    }
    text += "[links]\n";
    for (id, link) in network.link_ids().zip(&network.links) {
        text += &format!("{}:{} delay={}ms", names[link.ends[0]], names[link.ends[1]], delays[id]);
        if let Some(mbps) = link.capacity_mbps {
            text += &format!(" bw={mbps}");
            if mbps > MINI_NDN_MAX_MBPS {
                notes.count("wrote capacities above the 1000 Mbit/s that Mini-NDN supports", || {
                    network.link_name(id)
                });
            }
        }
        if let Some(packets) = link.buffer_packets {
            text += &format!(" max_queue_size={packets}");
        }
        text.push('\n');
    }
    if network.links.iter().any(|link| link.weight.is_some()) {
        notes.say("left out the weights, which Mini-NDN's links do not have");
    }
    text
}

/// ndnSIM routes by whole metrics. They follow what routes follow here: weights, or else delays.
fn ndnsim_metrics(network: &Network, delays: &[f64], notes: &mut Notes) -> Vec<f64> {
    let (what, costs) = if network.links.iter().any(|link| link.weight.is_some()) {
        ("weights", column(network, |link| link.weight, ("weight", 1.0), notes))
    } else {
        ("delays", delays.to_vec())
    };
    let most = costs.iter().copied().fold(0.0, f64::max);
    if most <= u16::MAX.into() && costs.iter().all(|cost| cost.fract() == 0.0) {
        return costs;
    }
    notes.say(format!("scaled the {what} to whole metrics from 1 to {NDNSIM_SCALED_METRIC}, for ndnSIM"));
    costs.iter().map(|cost| (cost / most * NDNSIM_SCALED_METRIC).round().max(1.0)).collect()
}

fn ndnsim(network: &Network, notes: &mut Notes) -> String {
    let names = plain_names(network, |_| NDNSIM_NAME_BYTES, notes);
    let mut text = String::from("router\n# name\tcity\ty\tx\n");
    for (node, name) in network.nodes.iter().zip(&names) {
        if *name != node.name {
            text += &format!("# {name} is {:?}\n", node.name);
        }
        text += &format!("{name}\t{}", node.label.as_deref().map_or("NA".into(), plain_word));
        if let Some(Position::Earth { latitude: y, longitude: x } | Position::Plane { x, y }) = node.position
        {
            text += &format!("\t{y}\t{x}");
        }
        text.push('\n');
    }
    let delays = column(network, |link| link.delay_ms, ("delay_ms", DEFAULT_DELAY_MS), notes);
    let capacities =
        column(network, |link| link.capacity_mbps, ("capacity_mbps", DEFAULT_CAPACITY_MBPS), notes);
    let metrics = ndnsim_metrics(network, &delays, notes);
    // In ndnSIM a link without a queue takes that of the link before it, so all have one or none has.
    let buffers = network.links.iter().any(|link| link.buffer_packets.is_some()).then(|| {
        column(network, |link| link.buffer_packets, ("buffer_packets", DEFAULT_BUFFER_PACKETS), notes)
    });
    text += "\nlink\n# from\tto\tcapacity\tmetric\tdelay\tqueue\n";
    for link in network.link_ids() {
        let [a, b] = network.links[link].ends.map(|end| &names[end]);
        let queue = buffers.as_ref().map(|buffers| format!("\t{}", buffers[link])).unwrap_or_default();
        text +=
            &format!("{a}\t{b}\t{}Mbps\t{}\t{}ms{queue}\n", capacities[link], metrics[link], delays[link]);
    }
    if network.nodes.iter().any(|node| node.role != Role::Router || node.cache > 0) {
        notes.say("left out the roles and caches, which ndnSIM sets in a scenario's code");
    }
    text
}

/// Graphviz reads both backslashes and HTML entities in a label.
fn graphviz_text(text: &str) -> String {
    let escaped = text.replace('\\', "\\\\").replace('"', "\\\"").replace('&', "&amp;");
    escaped.replace(char::is_control, " ")
}

fn graphviz(network: &Network) -> String {
    let mut text = String::from("graph network {\n  overlap=false\n  node [style=filled]\n");
    for (at, node) in network.nodes.iter().enumerate() {
        let label = node.label.as_deref().filter(|&label| label != node.name);
        let cache = (node.cache > 0).then(|| format!("cache {}", node.cache));
        let lines: Vec<_> =
            [Some(&*node.name), label, cache.as_deref()].into_iter().flatten().map(graphviz_text).collect();
        let (shape, colour) = match node.role {
            Role::Consumer => ("box", "palegreen"),
            Role::Router => ("ellipse", if node.cache > 0 { "lightblue" } else { "white" }),
            Role::Origin => ("cylinder", "orange"),
        };
        text += &format!("  n{at} [label=\"{}\", shape={shape}, fillcolor={colour}]\n", lines.join("\\n"));
    }
    let rounded = |value: f64| (value * 1e3).round() / 1e3;
    for link in &network.links {
        let delay = link.delay_ms.map(|ms| format!("{} ms", rounded(ms)));
        let capacity = link.capacity_mbps.map(|mbps| format!("{} Mbit/s", rounded(mbps)));
        let lines: Vec<_> = delay.into_iter().chain(capacity).collect();
        text += &format!("  n{} -- n{} [label=\"{}\"]\n", link.ends[0].0, link.ends[1].0, lines.join("\\n"));
    }
    text + "}\n"
}
