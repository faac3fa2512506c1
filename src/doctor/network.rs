//! Kernel interfaces, MTUs and socket buffers.

use std::net::IpAddr;

use h2c_io::face::card::DpdkPort;
use h2c_io::face::interface::{self, Address};
use h2c_io::face::udp::SOCKET_BUFFER_BYTES;
use h2c_io::units::Size;
use h2c_tools::report::shell_word;

use super::Checks;

/// A signed Data with 4 KiB of content, and its headers.
const USUAL_FRAME_BYTES: u64 = 4500;
/// An AF_XDP frame and its mbuf must fit in one page.
const MAX_XDP_MTU: u16 = 3000;
const CAP_NET_RAW: u32 = 13;

impl Checks<'_> {
    pub(super) fn network(&mut self) {
        for (hop, why) in self.config.unresolved_hops() {
            self.advise(
                "next hop",
                format!("{hop} has no address, so its routes will wait until it has: {why}"),
                "check its spelling, and this machine's name service",
            );
        }
        let addresses = interface::addresses();
        for port in &self.config.dpdk.ports {
            match port.argument("iface") {
                _ if port.is_pci() => self.card(port),
                Some(interface) if !port.name().starts_with("net_tap") => self.interface(port, interface),
                _ => {}
            }
            self.mtu(&port.name(), port.mtu.into(), "set dpdk.port.mtu = 9000".into(), !port.is_xdp());
            // An XDP filter lets the two share an address.
            let may_share = port.is_xdp() && port.xdp_filter;
            for Address { label, ip, .. } in addresses.iter().filter(|own| {
                !may_share && port.address_like(own.ip).is_some_and(|ours| ours.addr() == own.ip)
            }) {
                self.advise(
                    "port",
                    format!("the kernel also has {ip}, on {label}, and would answer for it"),
                    "give the DPDK port an address of its own",
                );
            }
        }
        let listeners: Vec<IpAddr> =
            self.config.listen.udp.iter().flatten().map(|address| address.0.0.ip()).collect();
        let is_used = |ip: &IpAddr| {
            !ip.is_loopback() && listeners.iter().any(|ours| ours.is_unspecified() || ours == ip)
        };
        let interfaces: std::collections::BTreeSet<_> =
            addresses.iter().filter(|own| is_used(&own.ip)).map(|own| &own.label).collect();
        for name in interfaces {
            let mtu = self.machine.number(format!("sys/class/net/{name}/mtu")).unwrap_or(1500);
            self.mtu(name, mtu, format!("sudo ip link set {} mtu 9000", shell_word(name)), true);
        }
        let has_udp_routes = self.config.routes.iter().any(|route| route.via.0.text.starts_with("udp"));
        if !listeners.is_empty() || (has_udp_routes && self.config.dpdk.ports.is_empty()) {
            self.socket_buffers();
        }
    }

    fn mtu(&mut self, name: &str, mtu: u64, remedy: String, can_grow: bool) {
        let text = format!("{name} has an MTU of {mtu}");
        match mtu {
            USUAL_FRAME_BYTES.. => self.ok("MTU", text),
            _ if can_grow => self.advise(
                "MTU",
                text + ", so a 4 KiB chunk goes as fragments",
                remedy + ", if the whole link carries jumbo frames",
            ),
            _ => self.ok("MTU", text + "; AF_XDP has no jumbo frames"),
        }
    }

    /// The service has no privileges, so these limits hold for it even if they do not for whoever asks.
    fn socket_buffers(&mut self) {
        let limits =
            ["rmem_max", "wmem_max"].map(|name| self.machine.number(format!("proc/sys/net/core/{name}")));
        let wanted = SOCKET_BUFFER_BYTES as u64;
        match limits.into_iter().flatten().min() {
            Some(least) if least < wanted => self.advise(
                "socket buffers",
                format!("the kernel allows UDP {:#}, so bursts will be lost", Size(least)),
                format!("sudo sysctl net.core.rmem_max={wanted} net.core.wmem_max={wanted}, and keep them in /etc/sysctl.d"),
            ),
            _ => self.ok("socket buffers", format!("UDP can have its {}", Size(wanted))),
        }
    }

    fn interface(&mut self, port: &DpdkPort, name: &str) {
        let (machine, word) = (self.machine, shell_word(name));
        let Some(mtu) = machine.number(format!("sys/class/net/{name}/mtu")) else {
            return self.problem("port", format!("there is no interface {name:?}"), "`ip link` lists them");
        };
        let is_xdp = port.is_xdp();
        if is_xdp && port.mtu > MAX_XDP_MTU {
            self.problem(
                "MTU",
                format!("AF_XDP cannot carry an MTU of {}", port.mtu),
                "set dpdk.port.mtu = 1500",
            );
        } else if mtu < port.mtu.into() {
            self.problem(
                "MTU",
                format!("{name} carries {mtu} bytes, less than the port's {}", port.mtu),
                format!("sudo ip link set {word} mtu {}", port.mtu),
            );
        }
        let queues = machine
            .list(format!("sys/class/net/{name}/queues"))
            .iter()
            .filter(|queue| queue.starts_with("rx-"))
            .count();
        let read = port.argument("queue_count").and_then(|count| count.parse().ok()).unwrap_or(1);
        if is_xdp && queues != read {
            let text = format!("{name} has {queues} receive queue(s), and the port reads {read}");
            let remedy = format!(
                "sudo ethtool -L {word} combined {read}, or put queue_count={queues} in dpdk.port.device"
            );
            if read > queues {
                self.problem("port", text, remedy)
            } else {
                self.advise("port", text + ", so it will miss packets", remedy)
            }
        }
        match machine.text(format!("sys/class/net/{name}/carrier")).as_deref() {
            Some("1") => self.ok("port", format!("{name} has a link")),
            _ => self.advise(
                "port",
                format!("{name} has no link"),
                format!("sudo ip link set {word} up, and check its cable"),
            ),
        }
        let drop_in = "etc/systemd/system/h2c.service.d/kernel-ports.conf";
        if !machine.has_capability(CAP_NET_RAW)
            || (machine.has("lib/systemd/system/h2c.service") && !machine.has(drop_in))
        {
            self.advise(
                "port",
                format!("{} needs privileges", port.name()),
                format!("run as root, or copy kernel-ports.conf to /{drop_in}"),
            );
        }
    }
}
