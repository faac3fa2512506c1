//! Settings that pick some of the machine's interfaces, or some addresses. An entry that starts with `!` leaves out
//! what it matches, wherever it is in the list.

use std::net::IpAddr;
use std::str::FromStr;

use anyhow::{Context, Result, ensure};
use h2c_io::face::address::Mac;
use h2c_io::face::interface::Interface;
use ipnet::IpNet;
use serde::Deserialize;

use super::{Network, Text};

#[derive(Clone, Debug)]
pub struct Entry<T> {
    is_excluded: bool,
    test: T,
}

impl<T: FromStr<Err = anyhow::Error>> FromStr for Entry<T> {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        Ok(Self { is_excluded: text.starts_with('!'), test: text.strip_prefix('!').unwrap_or(text).parse()? })
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(bound = "T: FromStr<Err = anyhow::Error>")]
pub struct Selection<T>(Vec<Text<Entry<T>>>);

impl<T> Default for Selection<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> Selection<T> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn picks(&self, passes: impl Fn(&T) -> bool) -> bool {
        let any = |is_excluded| {
            self.0.iter().any(|entry| entry.0.is_excluded == is_excluded && passes(&entry.0.test))
        };
        any(false) && !any(true)
    }
}

pub type Subnets = Selection<Network>;

impl Subnets {
    pub fn loopback() -> Self {
        Self(["127.0.0.0/8", "::1/128"].map(|subnet| Text(subnet.parse().expect("it is a subnet"))).into())
    }

    pub fn contains(&self, address: IpAddr) -> bool {
        self.picks(|subnet| subnet.0.contains(&address.to_canonical()))
    }
}

#[derive(Clone, Debug)]
pub enum InterfaceTest {
    Name(glob::Pattern),
    Mac(Mac),
    /// It has an address there.
    Subnet(IpNet),
}

impl FromStr for InterfaceTest {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        ensure!(
            !text.is_empty(),
            "expected an interface such as \"eth0\" or \"en*\", a MAC address or a subnet"
        );
        Ok(match text {
            _ if text.contains('/') => Self::Subnet(text.parse::<Network>()?.0),
            _ if text.contains(':') => Self::Mac(text.parse()?),
            _ => Self::Name(
                text.parse().with_context(|| format!("{text:?} is not a pattern such as \"en*\""))?,
            ),
        })
    }
}

pub type Interfaces = Selection<InterfaceTest>;

impl Interfaces {
    pub fn contains(&self, interface: &Interface) -> bool {
        self.picks(|test| match test {
            InterfaceTest::Name(pattern) => pattern.matches(&interface.name),
            InterfaceTest::Mac(mac) => interface.mac == Some(*mac),
            InterfaceTest::Subnet(subnet) => {
                interface.addresses.iter().any(|address| subnet.contains(address))
            }
        })
    }
}
