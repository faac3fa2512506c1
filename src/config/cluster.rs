//! The settings of a cluster.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::str::FromStr;

use anyhow::{Result, bail, ensure};
use h2c_core::cluster::data_path::DataPath;
use h2c_io::face::address::{DEFAULT_PORT, Remote};
use h2c_io::units::{Period, within};
use serde::Deserialize;

use super::{Prefix, Text};

pub const MAX_MEMBERS: usize = 256;

#[derive(Clone, Debug, Deserialize)]
#[serde(from = "ClusterTable")]
pub struct Cluster {
    pub members: Vec<Member>,
    pub data_path: DataPath,
    /// The prefixes for which a member lies on our path to the origin. Unlike the list, this differs between routers.
    pub on_path_to: HashMap<Host, Vec<Text<Prefix>>>,
    /// A share of `cache.dram`.
    pub front_cache: f64,
    /// Ours, if it is not that of our own entry in the list.
    pub group: Option<String>,
    pub refresh: Period,
}

impl Default for Cluster {
    fn default() -> Self {
        ClusterTable::default().into()
    }
}

/// An entry of the list that all members share.
#[derive(Clone, Debug)]
pub struct Member {
    pub address: Text<Host>,
    pub weight: Option<f64>,
    pub group: Option<String>,
}

/// `[cluster]`, as the file has it.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct ClusterTable {
    member: Vec<MemberTable>,
    data_path: DataPath,
    front_cache: f64,
    group: Option<String>,
    refresh: Option<Period>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct MemberTable {
    address: Text<Host>,
    weight: Option<f64>,
    group: Option<String>,
    #[serde(default)]
    on_path_to: Vec<Text<Prefix>>,
}

impl From<ClusterTable> for Cluster {
    fn from(ClusterTable { member, data_path, front_cache, group, refresh }: ClusterTable) -> Self {
        let split = |MemberTable { address, weight, group, on_path_to }| {
            ((address.0.clone(), on_path_to), Member { address, weight, group })
        };
        let (on_path_to, members) = member.into_iter().map(split).unzip();
        Self {
            members,
            data_path,
            on_path_to,
            front_cache,
            group,
            refresh: refresh.unwrap_or(Period::seconds(5)),
        }
    }
}

/// One member, or a name that stands for every address that it has. A link-local address that names
/// its interface counts as a name, since the interface can come and go.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Host {
    Numeric(SocketAddr),
    Named { name: String, port: u16, wants_ipv6: Option<bool> },
}

impl FromStr for Host {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let Some((scheme @ ("udp" | "udp4" | "udp6"), host)) = text.trim_end_matches('/').split_once("://")
        else {
            bail!("the member {text:?} must look like udp://HOST:PORT")
        };
        let (name, port) = match host.rsplit_once(':').filter(|(_, port)| !port.contains(']')) {
            Some((name, port)) => (name, port.parse().unwrap_or(0)),
            None => (host, DEFAULT_PORT),
        };
        ensure!(port != 0, "the member {text:?} needs a port from 1 to 65535");
        if name.contains('%') && Remote::has_name(text) {
            return Ok(Self::Named { name: name.into(), port, wants_ipv6: Some(true) });
        }
        let is_numeric = name.contains(':') || name.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
        if is_numeric {
            return match Remote::parse(&format!("{scheme}://{name}:{port}")) {
                Ok(Remote::Udp(address)) => Ok(Self::Numeric(address)),
                Err(error) if name.contains('%') => bail!("the member {text:?} is not usable: {error}"),
                _ => bail!(
                    "the member {text:?} must name one host, as udp://192.0.2.1:6363 and udp://[2001:db8::1]:6363 do"
                ),
            };
        }
        let is_name = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte));
        ensure!(is_name, "the member {text:?} has no host name; give --member once for each");
        Ok(Self::Named { name: name.into(), port, wants_ipv6: (scheme != "udp").then_some(scheme == "udp6") })
    }
}

impl Cluster {
    pub(super) fn check(&self) -> Result<()> {
        within("cluster.front_cache (--front-cache)", self.front_cache, 0.0..=0.9)?;
        within("cluster.refresh, in milliseconds,", self.refresh.ms(), 100..=3_600_000)?;
        within("the number of members (--member)", self.members.len(), 0..=MAX_MEMBERS)?;
        for (at, member) in self.members.iter().enumerate() {
            within("cluster.member.weight", member.weight.unwrap_or(1.0), 0.001..=1e6)?;
            let earlier = self.members[..at].iter().position(|other| other.address.0 == member.address.0);
            if let Some(earlier) = earlier {
                bail!(
                    "members {} and {} (cluster.member, --member) have the same address",
                    earlier + 1,
                    at + 1
                );
            }
        }
        if let Some(group) = &self.group {
            let is_known = self.members.iter().any(|member| member.group == self.group);
            ensure!(is_known, "cluster.group is {group:?}, but no member is in that group");
        }
        Ok(())
    }
}
