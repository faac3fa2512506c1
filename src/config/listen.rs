//! The settings of listeners and ports, and which next hops they can reach.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use h2c_io::face::address::Remote;
use h2c_io::face::card::device_name;
use h2c_io::units::within;
use serde::Deserialize;

use super::{Address, Config, Mode, Text};

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Listen {
    pub unix: Option<PathBuf>,
    pub unix_mode: Text<Mode>,
    pub memif: Option<PathBuf>,
    pub memif_mode: Text<Mode>,
    /// The group of both sockets.
    pub unix_group: Option<String>,
    pub udp: Option<Vec<Text<Address>>>,
    pub tcp: Option<Vec<Text<Address>>>,
    pub tcp_management: bool,
    /// Whether every face that may manage may also capture.
    pub capture_by_anyone: bool,
}

impl Default for Listen {
    fn default() -> Self {
        Self {
            unix: None,
            unix_mode: Text(Mode(0o666)),
            memif: None,
            memif_mode: Text(Mode(0o660)),
            unix_group: None,
            udp: None,
            tcp: None,
            tcp_management: true,
            capture_by_anyone: false,
        }
    }
}

impl Config {
    pub(super) fn check_ports(&self) -> Result<()> {
        let udp_listeners = self.listen.udp.as_ref().map_or(0, Vec::len);
        within("the number of UDP listeners and DPDK ports", udp_listeners + self.dpdk.ports.len(), 0..=60)?;
        let faces = self.faces.iter().map(|face| ("face to", &face.remote.0, &face.port));
        for (what, remote, name) in
            faces.chain(self.routes.iter().map(|route| ("route via", &route.via.0, &route.port)))
        {
            let mut ports = self
                .dpdk
                .ports
                .iter()
                .filter(|port| name.as_ref().is_none_or(|name| device_name(name) == port.name()));
            match remote.remote {
                Ok(Remote::Ether(_)) => ensure!(
                    ports.next().is_some(),
                    "the {what} {remote} needs a [[dpdk.port]] of the name it gives"
                ),
                _ if name.is_none() => {}
                Err(_) if remote.text.starts_with("udp") => ensure!(
                    ports.next().is_some(),
                    "the {what} {remote} needs a [[dpdk.port]] of the name it gives"
                ),
                Ok(Remote::Udp(to)) => ensure!(
                    ports.any(|port| port.address_like(to.ip()).is_some()),
                    "the {what} {remote} needs a [[dpdk.port]] of the name it gives, with an address of that family"
                ),
                Ok(Remote::Tcp(_)) | Err(_) => {
                    anyhow::bail!("the {what} {remote} cannot have a port: DPDK ports carry no TCP")
                }
            }
        }
        Ok(())
    }
}
