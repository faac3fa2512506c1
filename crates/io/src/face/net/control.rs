//! ARP (RFC 826), neighbour discovery (RFC 4861) and echo replies.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use h2c_core::counters::Counter;
use h2c_mem::time::Time;
use h2c_wire::tlv::Writer;
use internet_checksum::Checksum;

use super::ip::{self, Datagram, ICMP, ICMP6};
use super::{ARP, Stack, bytes_at};
use crate::face::address::Mac;

/// Ethernet, IPv4, their address lengths, and the high byte of the operation.
const ARP_START: [u8; 7] = [0, 1, 8, 0, 6, 4, 0];
const ARP_REQUEST: u8 = 1;
const ARP_REPLY: u8 = 2;
const ECHO: u8 = 8;
const ECHO_REPLY: u8 = 0;
const ECHO6: u8 = 128;
const ECHO6_REPLY: u8 = 129;
const SOLICITATION: u8 = 135;
const ADVERTISEMENT: u8 = 136;
const SOURCE_MAC_OPTION: u8 = 1;
const TARGET_MAC_OPTION: u8 = 2;
const SOLICITED: u8 = 0x40;
const OVERRIDE: u8 = 0x20;
const BROADCAST: Mac = Mac([0xff; 6]);
const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);

fn group(address: Ipv6Addr) -> (Mac, IpAddr) {
    let [.., a, b, c, d] = address.octets();
    (Mac([0x33, 0x33, a, b, c, d]), address.into())
}

/// Only ICMPv6 covers the addresses.
fn icmp_sum(from: IpAddr, to: IpAddr, len: usize) -> Checksum {
    if from.is_ipv4() { Checksum::new() } else { ip::pseudo_header(from, to, ICMP6, len) }
}

fn mac_option(mut options: &[u8], wanted: u8) -> Result<Option<Mac>, Counter> {
    while let [kind, units, ..] = *options {
        if (kind, units) == (wanted, 1) {
            return Ok(Some(Mac(bytes_at(options, 2)?)));
        }
        options = options.get(8 * usize::from(units)..).filter(|_| units > 0).ok_or(Counter::BadFrame)?;
    }
    Ok(None)
}

impl Stack {
    pub(super) fn on_arp(&mut self, message: &[u8], now: Time) -> Result<(), Counter> {
        let [start @ .., operation]: [u8; 8] = bytes_at(message, 0)?;
        let (mac, sender) = (Mac(bytes_at(message, 8)?), Ipv4Addr::from(bytes_at::<4>(message, 14)?));
        let target = Ipv4Addr::from(bytes_at::<4>(message, 24)?);
        let is_ours = self.identity.owns(target.into());
        if start != ARP_START || mac.is_group() || !(is_ours || self.neighbours.knows(sender.into())) {
            return Err(Counter::ForeignFrame);
        }
        self.neighbours.confirm(sender.into(), mac, now);
        if is_ours && operation == ARP_REQUEST {
            self.put_arp(ARP_REPLY, target, Some(mac), sender);
        }
        Ok(())
    }

    pub(super) fn on_icmp(
        &mut self,
        datagram: &Datagram,
        from: Mac,
        message: &[u8],
        now: Time,
    ) -> Result<(), Counter> {
        if datagram.protocol != if datagram.from.is_ipv4() { ICMP } else { ICMP6 } {
            return Err(Counter::ForeignFrame);
        }
        let [kind, code, _, _]: [u8; 4] = bytes_at(message, 0)?;
        let mut sum = icmp_sum(datagram.from, datagram.to, message.len());
        sum.add_bytes(message);
        if sum.checksum() != [0; 2] {
            return Err(Counter::BadChecksum);
        }
        let can_echo = self.identity.owns(datagram.to)
            && datagram.has_host_source()
            && ip::header_bytes(datagram.to) + message.len() <= self.identity.mtu;
        let reply = match (datagram.protocol, kind, code) {
            (ICMP, ECHO, 0) if can_echo => ECHO_REPLY,
            (ICMP6, ECHO6, 0) if can_echo => ECHO6_REPLY,
            (ICMP6, SOLICITATION | ADVERTISEMENT, 0) if datagram.hop_limit == ip::MAX_HOPS => {
                return self.on_discovery(datagram, from, message, now);
            }
            _ => return Err(Counter::ForeignFrame),
        };
        self.put_icmp(datagram.to, (from, datagram.from), reply, &[&message[4..]]);
        Ok(())
    }

    fn on_discovery(
        &mut self,
        datagram: &Datagram,
        from: Mac,
        message: &[u8],
        now: Time,
    ) -> Result<(), Counter> {
        let target = Ipv6Addr::from(bytes_at::<16>(message, 8)?);
        match message[0] {
            ADVERTISEMENT if self.neighbours.knows(target.into()) => {
                let mac = mac_option(&message[24..], TARGET_MAC_OPTION)?.filter(|mac| !mac.is_group());
                if let Some(mac) = mac {
                    self.neighbours.confirm(target.into(), mac, now);
                }
            }
            // Another host is checking that our address is free.
            SOLICITATION if self.identity.owns(target.into()) && datagram.from.is_unspecified() => {
                self.put_discovery(ADVERTISEMENT, OVERRIDE, target, group(ALL_NODES), target);
            }
            SOLICITATION if self.identity.owns(target.into()) && datagram.has_host_source() => {
                let mac = mac_option(&message[24..], SOURCE_MAC_OPTION)?
                    .filter(|mac| !mac.is_group())
                    .unwrap_or(from);
                self.neighbours.confirm(datagram.from, mac, now);
                self.put_discovery(ADVERTISEMENT, SOLICITED | OVERRIDE, target, (mac, datagram.from), target);
            }
            _ => return Err(Counter::ForeignFrame),
        }
        Ok(())
    }

    /// Claims the port's address of this index.
    pub fn announce(&mut self, index: usize) {
        match self.identity.addresses[index].addr() {
            IpAddr::V4(ours) => self.put_arp(ARP_REQUEST, ours, None, ours),
            IpAddr::V6(ours) => self.put_discovery(ADVERTISEMENT, OVERRIDE, ours, group(ALL_NODES), ours),
        }
    }

    #[cold]
    pub(super) fn ask_for(&mut self, neighbour: IpAddr) {
        match (self.identity.network_like(neighbour).map(|ours| ours.addr()), neighbour) {
            (Some(IpAddr::V4(ours)), IpAddr::V4(theirs)) => self.put_arp(ARP_REQUEST, ours, None, theirs),
            (Some(IpAddr::V6(ours)), IpAddr::V6(theirs)) => {
                let [.., high, low] = theirs.segments();
                let solicited_nodes = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 1, 0xff00 | high, low);
                self.put_discovery(SOLICITATION, 0, ours, group(solicited_nodes), theirs);
            }
            _ => {}
        }
    }

    fn put_arp(&mut self, operation: u8, ours: Ipv4Addr, mac: Option<Mac>, theirs: Ipv4Addr) {
        let (identity, out) = (&self.identity, &mut self.reply);
        identity.put_ethernet(out, mac.unwrap_or(BROADCAST), ARP);
        let parts = [
            &ARP_START[..],
            &[operation],
            &identity.mac.0,
            &ours.octets(),
            &mac.unwrap_or_default().0,
            &theirs.octets(),
        ];
        for part in &parts {
            out.put(part);
        }
    }

    fn put_discovery(&mut self, kind: u8, flags: u8, ours: Ipv6Addr, to: (Mac, IpAddr), target: Ipv6Addr) {
        let (option, mac) =
            (if kind == SOLICITATION { SOURCE_MAC_OPTION } else { TARGET_MAC_OPTION }, self.identity.mac);
        self.put_icmp(ours.into(), to, kind, &[&[flags, 0, 0, 0], &target.octets(), &[option, 1], &mac.0]);
    }

    fn put_icmp(&mut self, ours: IpAddr, (mac, to): (Mac, IpAddr), kind: u8, body: &[&[u8]]) {
        let (out, len) = (&mut self.reply, 4 + body.iter().map(|part| part.len()).sum::<usize>());
        self.identity.put_ethernet(out, mac, ip::ether_type(to));
        self.next_id = self.next_id.wrapping_add(1);
        ip::put_header(out, ours, to, if to.is_ipv4() { ICMP } else { ICMP6 }, len, self.next_id);
        let mut sum = icmp_sum(ours, to, len);
        sum.add_bytes(&[kind, 0]);
        for part in body {
            sum.add_bytes(part);
        }
        out.put(&[kind, 0]);
        out.put(&sum.checksum());
        for part in body {
            out.put(part);
        }
    }
}
