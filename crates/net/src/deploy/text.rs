//! Config files as text, and their names. A node's name may hold any character, so it is never written as it is.

use std::collections::HashSet;
use std::fmt::{self, Write};
use std::net::SocketAddr;

use h2c_core::admission::Policy;
use h2c_io::units::Size;
use h2c_wire::uri::Uri;

use super::Deployment;
use super::cache::OnPath;
use crate::network::{Network, NodeId};
use crate::strategy::Strategy;

/// A file system allows 255 bytes.
const LONGEST_STEM: usize = 200;

/// A TOML string on one line, which is also safe in a comment.
pub fn quoted(text: &str) -> String {
    let escape = |c: char| match c {
        '"' | '\\' => format!("\\{c}"),
        c if c.is_control() => format!("\\u{:04X}", u32::from(c)),
        c => c.into(),
    };
    format!("\"{}\"", text.chars().map(escape).collect::<String>())
}

/// By node: its name, with `%XX` for what a path or a shell gives a meaning to. A name that is empty or too long, or
/// that only its case tells from an earlier one, also gets `+` and the node's number.
pub fn file_names(network: &Network) -> Vec<String> {
    let mut taken = HashSet::new();
    let name_of = |node: NodeId| {
        let mut stem = String::new();
        for c in network.nodes[node].name.chars() {
            if stem.len() >= LONGEST_STEM {
                break;
            }
            if c.is_alphanumeric() || c == '_' || (!stem.is_empty() && "-.".contains(c)) {
                stem.push(c);
            } else {
                stem.extend(c.to_string().bytes().map(|byte| format!("%{byte:02X}")));
            }
        }
        if !(1..LONGEST_STEM).contains(&stem.len()) || !taken.insert(stem.to_lowercase()) {
            stem += &format!("+{}", node.0 + 1);
        }
        stem + ".toml"
    };
    network.node_ids().map(name_of).collect()
}

fn udp(address: SocketAddr) -> String {
    format!("\"udp://{address}\"")
}

impl Deployment<'_> {
    /// The text of a node's config file.
    pub fn config(&self, node: NodeId) -> String {
        let mut out = String::new();
        self.write_config(&mut out, node).expect("it goes to memory");
        out
    }

    fn name(&self, node: NodeId) -> String {
        quoted(&self.network().nodes[node].name)
    }

    fn prefix(&self, origin: NodeId) -> String {
        quoted(&Uri(self.sites[origin].prefix.as_ref().expect("an origin has one")).to_string())
    }

    fn write_config(&self, out: &mut String, node: NodeId) -> fmt::Result {
        let (site, strategy) = (&self.sites[node], self.choices.strategy);
        writeln!(out, "# The router {} under {strategy}, from `h2c net deploy`.", self.name(node))?;
        if site.prefix.is_some() && site.producer.is_none() {
            writeln!(
                out,
                "# It is an origin: its producer connects to it, and registers {}.",
                self.prefix(node)
            )?;
        }
        writeln!(out, "\n[listen]\nudp = [\"{}\"]", site.address)?;
        if self.choices.shares_machine {
            writeln!(out, "\n[threads]\nlayout = \"shared\"\npoll = \"sleep\"\npin = false")?;
        }
        self.write_cache(out, node)?;
        if let Some(producer) = site.producer {
            writeln!(
                out,
                "\n[[route]]\nprefix = {}\nvia = {}  # the producer",
                self.prefix(node),
                udp(producer)
            )?;
        }
        for &(origin, next) in &self.routers[node].routes {
            let via = udp(self.sites[next].address);
            writeln!(
                out,
                "\n[[route]]\nprefix = {}\nvia = {via}  # {}",
                self.prefix(origin),
                self.name(next)
            )?;
        }
        self.write_cluster(out, node)
    }

    fn write_cache(&self, out: &mut String, node: NodeId) -> fmt::Result {
        let (cache, objects) = (&self.routers[node].cache, self.choices.objects);
        writeln!(out, "\n[cache]\ndram = \"{}\"", Size(cache.dram_bytes))?;
        let meaning = match cache.objects {
            0 => "it caches nothing".into(),
            count => format!("{count} objects of {}", Size(objects.bytes)),
        };
        writeln!(out, "max_packets = {}  # {meaning}", cache.objects * objects.chunks())?;
        match cache.on_path {
            OnPath::Everywhere => {}
            OnPath::Down => writeln!(out, "on_path = \"lcd\"")?,
            OnPath::Chance(chance) => writeln!(out, "on_path = \"lcp\"\non_path_chance = {chance:?}")?,
        }
        if cache.admission != Policy::default() {
            writeln!(out, "admission = \"{}\"", cache.admission.name())?;
        }
        if !cache.admission_names.is_empty() {
            writeln!(out, "admission_names = {:?}", cache.admission_names)?;
        }
        if self.choices.shares_machine {
            writeln!(out, "reserve = false\nhuge_pages = false")?;
        }
        if cache.ssd_bytes > 0 {
            writeln!(out, "\n[[ssd.drive]]\npath = {}", quoted(&self.sites[node].drive))?;
            writeln!(
                out,
                "size = \"{}\"  # {} objects",
                Size(cache.ssd_bytes),
                self.network().nodes[node].ssd
            )?;
        }
        Ok(())
    }

    fn write_cluster(&self, out: &mut String, node: NodeId) -> fmt::Result {
        let router = &self.routers[node];
        let Some(group) = router.group else { return Ok(()) };
        let data_path = match self.choices.strategy {
            Strategy::HashAsymmetric => "asymmetric",
            Strategy::HashMulticast => "multicast",
            _ => "symmetric",
        };
        writeln!(out, "\n[cluster]\ndata_path = \"{data_path}\"")?;
        if router.cache.front_objects > 0 {
            let (share, count) = (router.cache.front_share, router.cache.front_objects);
            writeln!(out, "front_cache = {share:?}  # {count} objects")?;
        }
        for &(member, weight) in &self.groups[group] {
            let address = udp(self.sites[member].address);
            writeln!(
                out,
                "\n[[cluster.member]]\naddress = {address}  # {}\nweight = {weight:?}",
                self.name(member)
            )?;
            if let Some(number) = self.network().nodes[member].group {
                writeln!(out, "group = \"{number}\"")?;
            }
            if self.choices.strategy == Strategy::HashAsymmetric && member != node {
                let passes = |origin: &NodeId| self.paths.to(*origin).path(node).any(|on| on == member);
                let origins = router.routes.iter().map(|route| route.0).filter(passes);
                let prefixes: Vec<_> = origins.map(|origin| self.prefix(origin)).collect();
                if !prefixes.is_empty() {
                    writeln!(out, "on_path_to = [{}]", prefixes.join(", "))?;
                }
            }
        }
        Ok(())
    }
}
