//! Settings that are written as strings: names, addresses and the like.

use std::net::SocketAddr;
use std::str::FromStr;

use anyhow::{Context, Result, anyhow};
use h2c_core::strategy::{Choice, ChoiceError};
use h2c_io::face::address::{DEFAULT_PORT, Remote, parse_socket_address};
use h2c_wire::uri;
use serde::Deserialize;

/// A setting that is a string in the file.
#[derive(Clone, Debug)]
pub struct Text<T>(pub T);

impl<'de, T: FromStr<Err = anyhow::Error>> Deserialize<'de> for Text<T> {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?
            .trim()
            .parse()
            .map(Self)
            .map_err(|error| serde::de::Error::custom(format!("{error:#}")))
    }
}

/// An encoded name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Prefix(pub Vec<u8>);

impl FromStr for Prefix {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        uri::parse(text).map(Self)
    }
}

/// A next hop, with the name of its host or interface looked up.
#[derive(Clone, Debug)]
pub struct Via {
    pub text: String,
    /// Or why its name does not resolve, for now.
    pub remote: Result<Remote, String>,
}

impl FromStr for Via {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let remote = match Remote::resolve(text) {
            Err(error) if Remote::has_name(text) => Err(format!("{error:#}")),
            found => Ok(found?),
        };
        Ok(Self { text: text.into(), remote })
    }
}

impl std::fmt::Display for Via {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match &self.remote {
            Ok(remote) => remote.fmt(f),
            Err(_) => f.write_str(&self.text),
        }
    }
}

/// An address to listen on.
#[derive(Clone, Copy, Debug)]
pub struct Address<const PORT: u16 = DEFAULT_PORT>(pub SocketAddr);

impl<const PORT: u16> FromStr for Address<PORT> {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        if text.contains('%') {
            let with_port = match text.contains("]:") {
                true => text.to_owned(),
                false => format!("[{}]:{PORT}", text.trim_matches(['[', ']'])),
            };
            let address = parse_socket_address(&with_port);
            return address.map(Self).map_err(|error| {
                anyhow!("{text:?} is not an address such as [fe80::1%eth0]:{PORT}: {error}")
            });
        }
        let numeric =
            text.strip_prefix("localhost").map_or(text.to_owned(), |port| format!("127.0.0.1{port}"));
        let bare = || numeric.trim_matches(['[', ']']).parse().map(|ip| SocketAddr::new(ip, PORT));
        let address = numeric.parse().or_else(|_| bare());
        address
            .map(Self)
            .map_err(|_| anyhow!("{text:?} is not an address such as 127.0.0.1:{PORT} or [::]:{PORT}"))
    }
}

/// Permission bits.
#[derive(Clone, Copy, Debug)]
pub struct Mode(pub u32);

impl FromStr for Mode {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let bits = u32::from_str_radix(text, 8).ok().filter(|&bits| bits <= 0o777);
        bits.map(Self).with_context(|| format!("{text:?} is not an octal mode such as \"0660\""))
    }
}

/// A strategy's label, and then any parameters.
#[derive(Clone, Debug)]
pub struct Strategy(pub Choice);

impl FromStr for Strategy {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        crate::known::strategies().choose(text).map(Self).map_err(|error| match error {
            ChoiceError::Unknown(known) => anyhow!("{text:?} is not a strategy: choose {known}"),
            ChoiceError::Parameters(error) => anyhow!("in the strategy {text:?}: {error}"),
        })
    }
}

/// An address with the length of its subnet's prefix.
#[derive(Clone, Copy, Debug)]
pub struct Network(pub ipnet::IpNet);

impl FromStr for Network {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        text.parse().map(Self).map_err(|_| {
            anyhow!("{text:?} is not an address with a prefix length, such as 192.0.2.1/24 or 2001:db8::1/64")
        })
    }
}
