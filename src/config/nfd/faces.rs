//! The `face_system` section. A kind of face whose section is missing is off.

use anyhow::{Result, bail};
use toml::Value;

use super::info::Node;
use super::{Output, check};
use crate::config::{Interfaces, Subnets, Text};

const LISTENING: [&str; 4] = ["listen", "port", "enable_v4", "enable_v6"];
const MULTICAST: [&str; 5] = ["mcast", "mcast_group", "mcast_ad_hoc", "whitelist", "blacklist"];
const IDLE_SECONDS: u32 = 600;

fn addresses(section: &Node, default_port: u16) -> Result<Vec<String>> {
    let (listens, port) = (section.flag("listen", true)?, section.number("port", default_port)?);
    let families =
        [(section.flag("enable_v4", true)?, "0.0.0.0"), (section.flag("enable_v6", true)?, "[::]")];
    Ok(families
        .iter()
        .filter(|family| listens && family.0)
        .map(|family| format!("{}:{port}", family.1))
        .collect())
}

/// A whitelist and a blacklist as one list of ours. `everything` is what `*` stands for.
fn selection(section: &Node, everything: &[&str], default: &[&str]) -> Result<Value> {
    let mut entries = Vec::<String>::new();
    if section.get("whitelist").is_none() {
        entries.extend(default.iter().map(|&entry| entry.into()));
    }
    for (list, mark) in [("whitelist", ""), ("blacklist", "!")] {
        for entry in section.get(list).iter().flat_map(|list| &list.children) {
            match &*entry.key {
                "*" => entries.extend(everything.iter().map(|all| format!("{mark}{all}"))),
                "ifname" | "ether" | "subnet" => entries.push(format!("{mark}{}", entry.value)),
                _ => bail!("{}: expected *, ifname, ether or subnet", entry.place()),
            }
        }
    }
    Ok(entries.into())
}

fn interfaces(section: &Node) -> Result<Value> {
    check::<Interfaces>(section, selection(section, &["*"], &["*"])?)
}

impl Output<'_> {
    pub(super) fn face_system(&mut self, system: &Node) -> Result<()> {
        self.warn_of_others(system, &["general", "unix", "tcp", "udp", "ether", "websocket", "netdev_bound"]);
        if let Some(general) = system.get("general") {
            self.warn_of_others(general, &["enable_congestion_marking"]);
            self.set("links.congestion_marking", general.flag("enable_congestion_marking", true)?);
        }
        let unix = system.get("unix");
        match unix {
            Some(unix) => self.warn_of_others(unix, &["path"]),
            None => {
                self.warnings.push("face_system has no unix section, but H2C always has a Unix socket".into())
            }
        }
        if let Some(unix) = unix {
            self.set("listen.unix", unix.get("path").map_or("/run/nfd/nfd.sock", |path| &path.value));
        }
        self.set("listen.tcp", Vec::<String>::new());
        self.set("listen.udp", Vec::<String>::new());
        system.get("tcp").map(|tcp| self.tcp(tcp)).transpose()?;
        system.get("udp").map(|udp| self.udp(udp)).transpose()?;
        system.get("ether").map(|ether| self.ether(ether)).transpose()?;
        if let Some(websocket) = system.get("websocket") {
            self.warn_of_others(websocket, &LISTENING);
            self.set("listen.websocket", addresses(websocket, 9696)?);
            // NFD's own rule is loopback, whatever counts as local for TCP.
            let is_loopback = system.get("tcp").and_then(|tcp| tcp.get("local")).is_none_or(is_only_loopback);
            self.set("listen.local_websockets", is_loopback);
            let effect = match is_loopback {
                true => {
                    "a client on loopback is local, so any web page that is open on this machine can manage the router, as \
                     can the clients of a proxy that sends no X-Forwarded-For. NFD is the same; see listen.local_websockets"
                }
                false => "since tcp.local is changed, no WebSocket face is local, not even on loopback",
            };
            self.warn(websocket, effect);
        }
        for rule in system.get("netdev_bound").iter().flat_map(|section| &section.children) {
            self.warn(
                rule,
                "H2C binds no UDP face to an interface; give the face an address that is routed there",
            );
        }
        self.idle_timeout(system)
    }

    fn tcp(&mut self, tcp: &Node) -> Result<()> {
        self.warn_of_others(tcp, &[&LISTENING[..], &["local"]].concat());
        self.set("listen.tcp", addresses(tcp, 6363)?);
        if let Some(local) = tcp.get("local") {
            self.warn_of_others(local, &["whitelist", "blacklist"]);
            self.set("listen.local_subnets", check::<Subnets>(local, local_subnets(local)?)?);
        }
        Ok(())
    }

    fn udp(&mut self, udp: &Node) -> Result<()> {
        let own = [
            "idle_timeout",
            "unicast_mtu",
            "keep_alive_interval",
            "mcast_port",
            "mcast_group_v6",
            "mcast_port_v6",
        ];
        self.warn_of_others(udp, &[&LISTENING[..], &MULTICAST, &own].concat());
        self.set("listen.udp", addresses(udp, 6363)?);
        if let Some(listen) = udp.get("listen").filter(|listen| listen.value == "no") {
            self.warn(listen, "faces that H2C opens will send from a port that the system chooses");
        }
        if let Some(mtu) = udp.get("unicast_mtu") {
            h2c_io::units::within(&mtu.place(), mtu.parsed::<u16>()?, 64..=8800)?;
            self.set("links.udp_mtu", i64::from(mtu.parsed::<u16>()?));
        }
        if udp.flag("mcast", true)? {
            let v4 = (
                udp.number("mcast_group", std::net::Ipv4Addr::new(224, 0, 23, 170))?,
                udp.number("mcast_port", 56363u16)?,
            );
            let v6 = (
                udp.number("mcast_group_v6", std::net::Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0x1234))?,
                udp.number("mcast_port_v6", 56363u16)?,
            );
            self.set(
                "multicast.udp_groups",
                [std::net::SocketAddr::from(v4), v6.into()].map(|group| group.to_string()).to_vec(),
            );
            self.set("multicast.udp", interfaces(udp)?);
            self.set("multicast.udp_ad_hoc", udp.flag("mcast_ad_hoc", false)?);
        }
        Ok(())
    }

    fn ether(&mut self, ether: &Node) -> Result<()> {
        self.warn_of_others(ether, &[&MULTICAST[..], &["listen", "idle_timeout"]].concat());
        if ether.flag("listen", true)? {
            self.set("listen.ethernet", vec!["*"]);
        }
        if ether.flag("mcast", true)? {
            self.set("multicast.ethernet", interfaces(ether)?);
            self.set("multicast.ethernet_ad_hoc", ether.flag("mcast_ad_hoc", false)?);
            if let Some(group) = ether.get("mcast_group") {
                let mac =
                    check::<Text<h2c_io::face::address::Mac>>(group, group.value.to_lowercase().into())?;
                self.set("multicast.ethernet_group", mac);
            }
        }
        Ok(())
    }

    fn idle_timeout(&mut self, system: &Node) -> Result<()> {
        let of =
            |kind| system.get(kind).map(|section| section.number("idle_timeout", IDLE_SECONDS)).transpose();
        let (udp, ether) = (of("udp")?, of("ether")?);
        if let (Some(udp), Some(ether), Some(section)) = (udp, ether, system.get("ether"))
            && udp != ether
        {
            self.warn(section, "H2C has one idle_timeout, and takes that of udp");
        }
        // To NFD, zero is never.
        let most = u32::MAX / 1000;
        let seconds =
            udp.or(ether).map_or(IDLE_SECONDS, |seconds| if seconds == 0 { most } else { seconds.min(most) });
        self.set("limits.idle_timeout", format!("{seconds}s"));
        Ok(())
    }
}

fn local_subnets(local: &Node) -> Result<Value> {
    let everything = ["0.0.0.0/0", "::/0"];
    selection(local, &everything, &everything)
}

fn is_only_loopback(local: &Node) -> bool {
    local_subnets(local).is_ok_and(|subnets| subnets == vec!["127.0.0.0/8", "::1/128"].into())
}
