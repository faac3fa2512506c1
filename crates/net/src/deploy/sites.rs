//! What a plan does not say about its nodes: their addresses, the origins' prefixes, and the drives.

use std::collections::{BTreeMap, HashMap};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::ops::Range;

use anyhow::{Context, Result, anyhow, bail, ensure};
use h2c_core::fib::MAX_DEPTH;
use h2c_io::face::address::DEFAULT_PORT;
use h2c_wire::uri::{self, Uri};
use toml::Spanned;

use super::text::quoted;
use crate::network::{Network, Node, Role};

/// The start of 198.18.0.0/15, which is reserved for test networks, so no default is anybody's real address.
const FIRST_ADDRESS: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 1);
const DEFAULT_ADDRESSES: usize = (1 << 17) - 2;
const DEFAULT_DRIVE: &str = "/var/lib/h2c/cache.ssd";

#[derive(Clone, Debug, PartialEq)]
pub struct Site {
    /// Where its router listens for UDP.
    pub address: SocketAddr,
    /// The encoded name that an origin's objects lie under. Every origin has one, and no other node.
    pub prefix: Option<Vec<u8>>,
    /// Where an origin's producer listens for UDP, unless it connects to the router and registers its prefix.
    pub producer: Option<SocketAddr>,
    /// The file or device for its SSD tier, if it has one.
    pub drive: String,
}

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry {
    address: Spanned<String>,
    prefix: Option<Spanned<String>>,
    producer: Option<Spanned<String>>,
    drive: Option<Spanned<String>>,
}

/// By node: addresses in the order of the plan, and the prefixes `/h2c/origin1`, `/h2c/origin2` and so on.
pub fn defaults(network: &Network) -> Result<Vec<Site>> {
    ensure!(
        network.nodes.len() <= DEFAULT_ADDRESSES,
        "there are default addresses for {DEFAULT_ADDRESSES} nodes; give yours with --sites"
    );
    let site = |at: u32| Site {
        address: (Ipv4Addr::from_bits(FIRST_ADDRESS.to_bits() + at), DEFAULT_PORT).into(),
        prefix: None,
        producer: None,
        drive: DEFAULT_DRIVE.into(),
    };
    let mut sites: Vec<_> = network.node_ids().map(|node| site(node.0)).collect();
    for (number, origin) in (1..).zip(network.with_role(Role::Origin)) {
        sites[origin].prefix = Some(uri::parse(&format!("/h2c/origin{number}"))?);
    }
    Ok(sites)
}

/// A file that [`parse`] reads back.
pub fn to_toml(network: &Network, sites: &[Site]) -> String {
    let table = |(node, site): (&Node, &Site)| {
        let lines = [
            Some(("address", site.address.to_string())),
            site.prefix.as_ref().map(|prefix| ("prefix", Uri(prefix).to_string())),
            site.producer.map(|producer| ("producer", producer.to_string())),
            (node.ssd > 0).then(|| ("drive", site.drive.clone())),
        ];
        let lines = lines.iter().flatten().map(|(key, value)| format!("{key} = {}\n", quoted(value)));
        format!("[{}]\n{}", quoted(&node.name), lines.collect::<String>())
    };
    network.nodes.iter().zip(sites).map(table).collect::<Vec<_>>().join("\n")
}

/// By node, from a TOML file with a table for each.
pub fn parse(network: &Network, text: &str) -> Result<Vec<Site>> {
    let line = |span: Range<usize>| format!("line {}", 1 + text[..span.start].matches('\n').count());
    let entries: BTreeMap<Spanned<String>, Entry> = toml::from_str(text).map_err(|error| {
        let message = anyhow!("{}", error.message());
        if let Some(span) = error.span() { message.context(line(span)) } else { message }
    })?;
    let mut entries: Vec<_> = entries.into_iter().collect();
    entries.sort_by_key(|(name, _)| name.span().start);
    let places: HashMap<_, _> = network.nodes.iter().zip(0..).map(|(node, at)| (&node.name, at)).collect();
    let (mut sites, mut taken) = (vec![None; network.nodes.len()], Taken::default());
    for (name, entry) in entries {
        let at: usize = *places
            .get(name.get_ref())
            .with_context(|| format!("{}: the plan has no node {:?}", line(name.span()), name.get_ref()))?;
        let site = taken.site(&network.nodes[at], name.span(), &entry);
        sites[at] = Some(site.map_err(|(span, error)| error.context(line(span)))?);
    }
    let listed = |(site, node): (Option<Site>, &Node)| {
        site.with_context(|| format!("no table gives the address of the node {:?}", node.name))
    };
    sites.into_iter().zip(&network.nodes).map(listed).collect()
}

/// What earlier tables have used, with the name of each one's node.
#[derive(Default)]
struct Taken<'a> {
    addresses: HashMap<SocketAddr, &'a str>,
    prefixes: Vec<(Vec<u8>, &'a str)>,
}

/// An error, and the place in the file that it is about.
type Fault = (Range<usize>, anyhow::Error);

fn read<T>(value: &Spanned<String>, check: impl FnOnce(&str) -> Result<T>) -> Result<T, Fault> {
    check(value.get_ref()).map_err(|error| (value.span(), error))
}

impl<'a> Taken<'a> {
    fn site(&mut self, node: &'a Node, title: Range<usize>, entry: &Entry) -> Result<Site, Fault> {
        let name = &node.name;
        if node.role == Role::Origin && entry.prefix.is_none() {
            return Err((title, anyhow!("{name:?} is an origin, so it needs a prefix")));
        }
        if let Some(value) = entry.prefix.as_ref().or(entry.producer.as_ref())
            && node.role != Role::Origin
        {
            return Err((
                value.span(),
                anyhow!("{name:?} is not an origin, so it has no prefix or producer"),
            ));
        }
        let drive = |path: &str| {
            ensure!(node.ssd > 0, "the plan gives {name:?} no ssd, so it has no drive");
            ensure!(!path.is_empty(), "the drive needs a path");
            Ok(path.to_owned())
        };
        let address = read(&entry.address, |text| self.address(text, name))?;
        let prefix = entry.prefix.as_ref().map(|value| read(value, |text| self.prefix(text, name)));
        let producer = entry.producer.as_ref().map(|value| read(value, |text| self.producer(text)));
        let drive = entry.drive.as_ref().map(|value| read(value, drive)).transpose()?;
        Ok(Site {
            address,
            prefix: prefix.transpose()?,
            producer: producer.transpose()?,
            drive: drive.unwrap_or(DEFAULT_DRIVE.into()),
        })
    }

    fn address(&mut self, text: &str, name: &'a str) -> Result<SocketAddr> {
        let address = socket_address(text)?;
        if let Some((_, other)) =
            self.addresses.iter().next().filter(|other| other.0.is_ipv4() != address.is_ipv4())
        {
            bail!("{name:?} and {other:?} could not reach each other: one has IPv4, and one IPv6");
        }
        if let Some(other) = self.addresses.insert(address, name) {
            bail!("{address} is the address of {other:?} too");
        }
        Ok(address)
    }

    fn producer(&self, text: &str) -> Result<SocketAddr> {
        let address = socket_address(text)?;
        if let Some(router) = self.addresses.get(&address) {
            bail!("{address} is the address of the router {router:?}, and not of a producer");
        }
        Ok(address)
    }

    fn prefix(&mut self, text: &str, name: &'a str) -> Result<Vec<u8>> {
        let prefix = uri::parse(text)?;
        ensure!(h2c_wire::name::depth(&prefix) <= MAX_DEPTH, "it has more than {MAX_DEPTH} components");
        let is_scoped = [h2c_wire::name::LOCALHOST, h2c_wire::name::LOCALHOP]
            .iter()
            .any(|scope| prefix.starts_with(scope));
        ensure!(!is_scoped, "names under {text} cannot cross a network");
        let overlaps =
            |other: &&(Vec<u8>, &str)| other.0.starts_with(&prefix) || prefix.starts_with(&other.0);
        if let Some((other, owner)) = self.prefixes.iter().find(overlaps) {
            bail!("{text} overlaps {}, the prefix of {owner:?}, and an object has one origin", Uri(other));
        }
        self.prefixes.push((prefix.clone(), name));
        Ok(prefix)
    }
}

/// Numeric only: a member's address is hashed, so every router must write it alike.
fn socket_address(text: &str) -> Result<SocketAddr> {
    let bare = text.strip_prefix("udp://").unwrap_or(text);
    let address = bare.parse().or_else(|_| bare.parse::<IpAddr>().map(|ip| (ip, DEFAULT_PORT).into()));
    let address: SocketAddr = address.ok().with_context(|| {
        format!("{text:?} is not an address such as 192.0.2.1, 192.0.2.1:6363 or [2001:db8::1]:6363")
    })?;
    let ip = address.ip().to_canonical();
    let is_routable = match ip {
        IpAddr::V4(ip) => !ip.is_broadcast(),
        IpAddr::V6(ip) => !ip.is_unicast_link_local(),
    };
    ensure!(
        is_routable && !ip.is_unspecified() && !ip.is_multicast() && address.port() != 0,
        "{text:?} is not the address of one host, with a port that other routers can send to"
    );
    Ok((ip, address.port()).into())
}
