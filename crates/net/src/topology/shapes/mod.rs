//! Networks that are made, and not read. A shape is written as its name and its numbers: `tree:4`, `tree:4,k=3`.

mod fixed;
mod growth;
mod random;
#[cfg(test)]
mod tests;

use std::str::FromStr;

use anyhow::{Context, Error, Result, bail, ensure};
use fastrand::Rng;

use super::text::{number, quoted};
use super::{MAX_LINKS, MAX_NODES, rng_for};
use crate::network::{Link, Network, Node, NodeId};

struct Setting {
    name: &'static str,
    least: f64,
    most: f64,
    is_whole: bool,
    default: Option<f64>,
}

const fn count(name: &'static str, least: u32) -> Setting {
    Setting { name, least: least as f64, most: MAX_NODES as f64, is_whole: true, default: None }
}

const fn real(name: &'static str, least: f64, most: f64) -> Setting {
    Setting { name, least, most, is_whole: false, default: None }
}

impl Setting {
    const fn or(self, default: f64) -> Self {
        Self { default: Some(default), ..self }
    }

    fn parse(&self, text: &str) -> Result<f64> {
        let Self { name, least, most, .. } = *self;
        let value = number(&text.replace('_', ""), name)?;
        let kind = if self.is_whole { "a whole number " } else { "" };
        ensure!(
            (least..=most).contains(&value) && (!self.is_whole || value.fract() == 0.0),
            "{name} must be {kind}from {least} to {most}"
        );
        Ok(value)
    }
}

struct Kind {
    name: &'static str,
    about: &'static str,
    settings: &'static [Setting],
    /// Takes the settings' values in their order.
    make: fn(&[f64], &mut Rng) -> Result<Network>,
}

/// The links that a growing network adds in one step.
const STEP_LINKS: Setting = Setting { most: 100.0, ..count("m", 1) }.or(2.0);

static KINDS: [Kind; 16] = [
    Kind {
        name: "line",
        about: "Routers in a row",
        settings: &[count("nodes", 1)],
        make: |v, _| fixed::line(v[0] as u32),
    },
    Kind {
        name: "ring",
        about: "A line with its ends joined",
        settings: &[count("nodes", 3)],
        make: |v, _| fixed::ring(v[0] as u32),
    },
    Kind {
        name: "star",
        about: "Leaves around r1",
        settings: &[count("leaves", 1)],
        make: |v, _| fixed::tree(2, v[0] as u32),
    },
    Kind {
        name: "mesh",
        about: "Every pair is linked",
        settings: &[count("nodes", 1)],
        make: |v, _| fixed::mesh(v[0] as u32),
    },
    Kind {
        name: "torus",
        about: "A grid whose rows and columns are rings",
        settings: &[count("rows", 3), count("columns", 3)],
        make: |v, _| fixed::torus(v[0] as u32, v[1] as u32),
    },
    Kind {
        name: "dumbbell",
        about: "A line of routers, with hosts at each end",
        settings: &[count("hosts", 1), count("routers", 1).or(2.0)],
        make: |v, _| fixed::dumbbell(v[0] as u32, v[1] as u32),
    },
    Kind {
        name: "tree",
        about: "r1 is the root, and each parent has k children",
        settings: &[count("levels", 1), count("k", 1).or(2.0)],
        make: |v, _| fixed::tree(v[0] as u32, v[1] as u32),
    },
    Kind {
        name: "two-tier",
        about: "A data centre; hosts are for each edge switch",
        settings: &[count("core", 1), count("edge", 1), count("hosts", 1)],
        make: |v, _| fixed::two_tier(v[0] as u32, v[1] as u32, v[2] as u32),
    },
    Kind {
        name: "three-tier",
        about: "The same; edge is for each aggregation switch",
        settings: &[count("core", 1), count("aggregation", 1), count("edge", 1), count("hosts", 1)],
        make: |v, _| fixed::three_tier(v[0] as u32, v[1] as u32, v[2] as u32, v[3] as u32),
    },
    Kind {
        name: "fat-tree",
        about: "k pods of switches with k ports",
        settings: &[count("k", 2)],
        make: |v, _| fixed::fat_tree(v[0] as u32),
    },
    Kind {
        name: "bcube",
        about: "k + 1 levels of switches with n ports",
        settings: &[count("n", 2), count("k", 0)],
        make: |v, _| fixed::bcube(v[0] as u32, v[1] as u32),
    },
    Kind {
        name: "erdos-renyi",
        about: "Each pair is linked with chance p",
        settings: &[count("nodes", 1), real("p", 0.0, 1.0)],
        make: |v, rng| random::erdos_renyi(v[0] as u32, v[1], rng),
    },
    Kind {
        name: "waxman",
        about: "Near pairs are likelier to be linked",
        settings: &[
            count("nodes", 1),
            real("alpha", 1e-6, 1.0).or(0.4),
            real("beta", 1e-6, 1.0).or(0.1),
            real("km", 1e-3, 1e6).or(1000.0),
        ],
        make: |v, rng| random::waxman(v[0] as u32, v[1], v[2], v[3], rng),
    },
    Kind {
        name: "barabasi-albert",
        about: "Each new node links to m others, chosen by degree",
        settings: &[count("nodes", 2), STEP_LINKS],
        make: |v, rng| growth::barabasi_albert(v[0] as u32, v[1] as u32, rng),
    },
    Kind {
        name: "extended-ba",
        about: "The same, but a step may add (p) or move (q) links",
        settings: &[count("nodes", 2), STEP_LINKS, real("p", 0.0, 1.0).or(0.2), real("q", 0.0, 1.0).or(0.1)],
        make: |v, rng| growth::extended(v[0] as u32, v[1] as u32, v[2], v[3], rng),
    },
    Kind {
        name: "glp",
        about: "Chosen by degree - beta, and a step may add links (p)",
        settings: &[
            count("nodes", 2),
            STEP_LINKS,
            real("p", 0.0, 1.0).or(0.45),
            real("beta", -1000.0, 0.99).or(0.64),
        ],
        make: |v, rng| growth::glp(v[0] as u32, v[1] as u32, v[2], v[3], rng),
    },
];

impl Kind {
    fn usage(&self) -> String {
        let setting = |setting: &Setting| match setting.default {
            Some(default) => format!("{}={default}", setting.name),
            None => setting.name.to_uppercase(),
        };
        format!("{}:{}", self.name, self.settings.iter().map(setting).collect::<Vec<_>>().join(","))
    }

    fn values(&self, text: &str) -> Result<Vec<f64>> {
        let mut values = vec![None; self.settings.len()];
        for (place, part) in text.split(',').filter(|_| !text.is_empty()).enumerate() {
            let (at, value) = match part.split_once('=') {
                Some((name, value)) => {
                    let at = self
                        .settings
                        .iter()
                        .position(|setting| setting.name.eq_ignore_ascii_case(name.trim()));
                    (at.with_context(|| format!("it has no setting {}", quoted(name)))?, value)
                }
                None => (place, part),
            };
            let setting = self.settings.get(at).context("it has too many numbers")?;
            ensure!(values[at].replace(setting.parse(value)?).is_none(), "{} is given twice", setting.name);
        }
        let complete = |(value, setting): (Option<f64>, &Setting)| {
            value.or(setting.default).with_context(|| format!("{} is missing", setting.name))
        };
        values.into_iter().zip(self.settings).map(complete).collect()
    }
}

/// Every shape, with its settings and their defaults.
pub fn help() -> String {
    KINDS.iter().map(|kind| format!("{}\n    {}\n", kind.usage(), kind.about)).collect()
}

#[derive(Clone)]
pub struct Shape {
    kind: &'static Kind,
    values: Vec<f64>,
}

impl FromStr for Shape {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (name, rest) = text.split_once(':').unwrap_or((text, ""));
        let Some(kind) = KINDS.iter().find(|kind| kind.name.eq_ignore_ascii_case(name.trim())) else {
            let names: Vec<_> = KINDS.iter().map(|kind| kind.name).collect();
            bail!("there is no shape {}; there are {}", quoted(name), names.join(", "))
        };
        match kind.values(rest) {
            Ok(values) => Ok(Self { kind, values }),
            Err(error) => bail!("{error}; the shape is written as {}", kind.usage()),
        }
    }
}

impl Shape {
    /// Every node is a router, and the links have no attributes. A random graph may be in pieces.
    pub fn make(&self, seed: u64) -> Result<Network> {
        (self.kind.make)(&self.values, &mut rng_for("shape", seed))
    }
}

/// Sizes are floats, which hold any product of settings without wrapping.
fn check_size(nodes: f64, links: f64) -> Result<()> {
    for (what, count, most) in [("nodes", nodes, MAX_NODES), ("links", links, MAX_LINKS)] {
        ensure!(count <= most as f64, "the shape would have more than {most} {what}, which is the limit");
    }
    Ok(())
}

/// Adds nodes named `prefix1`, `prefix2` and so on, and returns the place of the first.
fn add_nodes(network: &mut Network, prefix: &str, count: u32) -> u32 {
    let first = network.nodes.len() as u32;
    network.nodes.extend((1..=count).map(|at| Node { name: format!("{prefix}{at}"), ..Node::default() }));
    first
}

fn add_links(network: &mut Network, pairs: impl IntoIterator<Item = (u32, u32)>) {
    network.links.extend(pairs.into_iter().map(|(a, b)| Link::between(NodeId(a), NodeId(b))));
}

/// Routers `r1` to `rN`, and links between their places.
fn routers(count: u32, pairs: impl IntoIterator<Item = (u32, u32)>) -> Network {
    let mut network = Network::default();
    add_nodes(&mut network, "r", count);
    add_links(&mut network, pairs);
    network
}
