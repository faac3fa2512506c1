//! The IP network under the routers: a namespace for each node, a veth pair for each link, and the plan's routes.
//!
//! A node's address is on its loopback interface. Every link has the same made-up gateway at its far end, with a fixed
//! hardware address, so links need no addresses of their own and no packet waits for ARP.

use std::fmt::Write as _;
use std::io::Write;
use std::net::IpAddr;
use std::path::PathBuf;
use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use h2c_net::deploy::Site;
use h2c_net::network::{LinkId, Network, NodeId};
use h2c_net::paths::Paths;

use super::isolation::{Isolation, Namespace};

/// The largest packet needs no fragments.
const MTU: u32 = 9000;
const HARDWARE_ADDRESS: &str = "02:00:00:00:00:01";
/// More than can be in flight, so that a delay loses nothing.
const DELAYED_PACKETS: u32 = 100_000;

/// What differs between IPv4 and IPv6.
struct Family {
    gateway: &'static str,
    /// Under /proc/sys/net. A namespace can inherit the machine's settings, so each that matters is set.
    settings: &'static [(&'static str, &'static str)],
}

const IPV4: Family = Family {
    gateway: "169.254.0.1",
    settings: &[
        ("ipv4/ip_forward", "1"),
        ("ipv4/ip_default_ttl", "255"),
        // Where two paths cost the same, a reply may take the other one.
        ("ipv4/conf/all/rp_filter", "0"),
        ("ipv4/conf/default/rp_filter", "0"),
    ],
};
const IPV6: Family = Family {
    gateway: "fe80::1",
    settings: &[("ipv6/conf/all/forwarding", "1"), ("ipv6/conf/default/hop_limit", "255")],
};

pub struct Wiring<'a> {
    paths: &'a Paths<'a>,
    /// By node.
    pub namespaces: Vec<Namespace>,
}

impl<'a> Wiring<'a> {
    pub fn new(isolation: &Isolation, paths: &'a Paths<'a>, sites: &[Site]) -> Result<Self> {
        let network = paths.network;
        let family = if sites[0].address.is_ipv4() { &IPV4 } else { &IPV6 };
        let new_namespace = |_| {
            let namespace = isolation.new_namespace()?;
            for (setting, value) in family.settings {
                let path = format!("/proc/sys/net/{setting}");
                std::fs::write(&path, value).with_context(|| format!("cannot set {path} in a namespace"))?;
            }
            Ok(namespace)
        };
        let wiring =
            Self { paths, namespaces: network.node_ids().map(new_namespace).collect::<Result<_>>()? };
        let mut pairs = String::new();
        for link in network.link_ids().filter(|&link| wiring.joins_two(link)) {
            let [a, b] = network.links[link].ends.map(|end| {
                let namespace = wiring.namespaces[end].path();
                format!("name {} netns {namespace} mtu {MTU} address {HARDWARE_ADDRESS}", device(link))
            });
            writeln!(pairs, "link add {a} type veth peer {b}")?;
        }
        run(&wiring.namespaces[0], "ip", &pairs).context("cannot make veth pairs")?;
        for node in network.node_ids() {
            run(&wiring.namespaces[node], "ip", &wiring.commands(node, sites, family)?).with_context(
                || format!("cannot give {:?} its address and routes", network.nodes[node].name),
            )?;
        }
        Ok(wiring)
    }

    fn joins_two(&self, link: LinkId) -> bool {
        let [a, b] = self.paths.network.links[link].ends;
        a != b
    }

    fn links_of(&self, node: NodeId) -> impl Iterator<Item = LinkId> {
        self.paths.neighbours[node].iter().map(|&(_, link)| link).filter(|&link| self.joins_two(link))
    }

    fn commands(&self, node: NodeId, sites: &[Site], Family { gateway, .. }: &Family) -> Result<String> {
        let own = sites[node].address.ip();
        let at_once = if own.is_ipv6() { " nodad" } else { "" };
        let mut commands = format!("link set lo up\naddress add {own} dev lo{at_once}\n");
        for device in self.links_of(node).map(device) {
            writeln!(commands, "link set {device} up")?;
            writeln!(
                commands,
                "neighbour add {gateway} lladdr {HARDWARE_ADDRESS} dev {device} nud permanent"
            )?;
        }
        for other in self.paths.network.node_ids().filter(|&other| other != node) {
            let (address, link) = (sites[other].address.ip(), self.paths.to(other).steps[node].link);
            writeln!(commands, "route add {address} via {gateway} dev {} onlink", device(link))?;
        }
        Ok(commands)
    }

    /// Makes each link as slow as the plan says, in both directions.
    pub fn add_delays(&self) -> Result<()> {
        for node in self.paths.network.node_ids() {
            let commands = self.links_of(node).map(|link| netem(&device(link), self.paths.delays_ms[link]));
            run(&self.namespaces[node], "tc", &commands.collect::<String>())
                .context("cannot delay the links")?;
        }
        Ok(())
    }
}

/// Refuses addresses that cannot each be given to a namespace of their own.
pub fn check_addresses(network: &Network, sites: &[Site]) -> Result<()> {
    for (at, (site, node)) in sites.iter().zip(&network.nodes).enumerate() {
        let (ip, name) = (site.address.ip(), &node.name);
        let is_link_local = matches!(ip, IpAddr::V4(ip) if ip.is_link_local());
        ensure!(!ip.is_loopback() && !is_link_local, "{name:?} has the address {ip}, which cannot be routed");
        ensure!(
            sites[..at].iter().all(|other| other.address.ip() != ip),
            "{name:?} shares {ip} with another node, but each emulated node is a host of its own"
        );
    }
    Ok(())
}

/// Says why links cannot be delayed, if they cannot.
pub fn check_delays(isolation: &Isolation) -> Result<()> {
    run(&isolation.new_namespace()?, "tc", &netem("lo", 1.0)).context("the kernel's netem cannot be used")
}

fn device(link: LinkId) -> String {
    format!("link{}", link.0)
}

fn netem(device: &str, delay_ms: f64) -> String {
    format!("qdisc add dev {device} root netem limit {DELAYED_PACKETS} delay {:.0}us\n", delay_ms * 1000.0)
}

/// An ordinary user's PATH may lack the directories of system tools.
fn find(tool: &str) -> Result<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let directories = std::env::split_paths(&path).chain(["/usr/sbin", "/sbin"].map(PathBuf::from));
    let found = directories.map(|directory| directory.join(tool)).find(|file| file.is_file());
    found.with_context(|| format!("there is no `{tool}` command; install iproute2"))
}

/// Gives a line of `commands` at a time to `ip` or `tc`, which stops at the first that fails.
fn run(namespace: &Namespace, tool: &str, commands: &str) -> Result<()> {
    let mut child = namespace.spawn(find(tool)?, |command| {
        command.args(["-batch", "-"]).stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::piped())
    })?;
    let written = child.stdin.take().expect("it is piped").write_all(commands.as_bytes());
    let output = child.wait_with_output()?;
    let said = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "`{tool}` said: {}", said.lines().next().unwrap_or("nothing"));
    Ok(written?)
}
