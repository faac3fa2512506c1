//! What a kernel would do for a port that bypasses it: Ethernet, VLAN, IP, UDP and VXLAN, with ARP, neighbour discovery
//! and ping. Frames and the time come as arguments, and it allocates nothing.

mod control;
mod fragments;
mod ip;
mod neighbours;
#[cfg(test)]
mod tests;
mod vxlan;

use std::net::{IpAddr, SocketAddr};
use std::ops::{Range, RangeInclusive};

use arrayvec::ArrayVec;
use h2c_core::counters::Counter;
use h2c_mem::time::Time;
use h2c_wire::tlv::Writer;
use ipnet::IpNet;

use self::fragments::Fragments;
use self::ip::Datagram;
use self::neighbours::Neighbours;
use super::Inbox;
use super::address::{CCNX_ETHER_TYPE, ETHER_TYPE, Mac, Peer, ether_type_of};
use super::card::Tunnel;

const VLAN: [u8; 2] = [0x81, 0x00];
pub const ARP: [u8; 2] = [0x08, 0x06];
const UDP_HEADER_BYTES: usize = 8;

/// A port's addresses.
#[derive(Clone, Debug)]
pub struct Identity {
    pub mac: Mac,
    pub mtu: usize,
    pub vlan: Option<u16>,
    /// At most one of each family, as are the gateways.
    pub addresses: Vec<IpNet>,
    pub gateways: Vec<IpAddr>,
    pub udp_ports: RangeInclusive<u16>,
    pub tunnels: Vec<Tunnel>,
    /// Frames may come straight from a kernel that has left their checksums for a card to finish.
    pub follows_kernel: bool,
    pub offloads_checksums: bool,
}

impl Identity {
    fn network_like(&self, other: IpAddr) -> Option<IpNet> {
        self.addresses.iter().copied().find(|ours| ours.addr().is_ipv4() == other.is_ipv4())
    }

    fn owns(&self, address: IpAddr) -> bool {
        self.addresses.iter().any(|ours| ours.addr() == address)
    }

    /// Without a gateway, every address is taken to be on the link.
    fn next_hop(&self, to: IpAddr) -> IpAddr {
        let is_near = self.addresses.iter().any(|ours| ours.contains(&to))
            || matches!(to, IpAddr::V6(to) if to.is_unicast_link_local());
        self.gateways
            .iter()
            .copied()
            .find(|gateway| !is_near && gateway.is_ipv4() == to.is_ipv4())
            .unwrap_or(to)
    }

    /// The largest NDN frame that reaches `peer` whole.
    pub fn room_for(&self, peer: &Peer) -> usize {
        match peer {
            Peer::Ether(mac) => self.tunnel_to(*mac).map_or(self.mtu, |tunnel| {
                self.mtu - ip::header_bytes(tunnel.remote) - UDP_HEADER_BYTES - vxlan::HEADER_BYTES
            }),
            Peer::Udp { remote, .. } => self.mtu - ip::header_bytes(remote.ip()) - UDP_HEADER_BYTES,
        }
    }

    #[inline]
    fn put_ethernet(&self, out: &mut impl Writer, to: Mac, kind: [u8; 2]) {
        out.put(&to.0);
        out.put(&self.mac.0);
        if let Some(vlan) = self.vlan {
            out.put(&VLAN);
            out.put(&vlan.to_be_bytes());
        }
        out.put(&kind);
    }
}

/// A received frame, which may lie in several pieces.
pub struct Arrival<'a, C> {
    /// The first piece, which holds every header.
    pub head: &'a [u8],
    pub len: usize,
    /// The tag that the device removed, or zero.
    pub stripped_vlan: u16,
    /// The device has found its UDP checksum good.
    pub is_checked: bool,
    /// Fills a buffer from an offset.
    pub copy: C,
}

impl<'a> Arrival<'a, ()> {
    pub fn whole(bytes: &'a [u8]) -> Arrival<'a, impl Fn(usize, &mut [u8])> {
        let copy = |at: usize, out: &mut [u8]| out.copy_from_slice(&bytes[at..at + out.len()]);
        Arrival { head: bytes, len: bytes.len(), stripped_vlan: 0, is_checked: false, copy }
    }
}

/// The headers in front of an NDN frame.
pub struct Envelope {
    pub bytes: ArrayVec<u8, 88>,
    /// The neighbour whose address must go in the first six bytes, once it is known.
    pub unresolved: Option<IpAddr>,
    /// If the device must finish the checksum: the length of the Ethernet header, and whether IPv6 follows.
    pub offload: Option<(usize, bool)>,
}

/// One queue's share of a port.
pub struct Stack {
    pub identity: Identity,
    /// A frame of its own that the last call made. The caller sends and clears it.
    pub reply: Vec<u8>,
    neighbours: Neighbours,
    fragments: Fragments,
    next_id: u16,
}

#[inline(always)]
fn bytes_at<const N: usize>(bytes: &[u8], at: usize) -> Result<[u8; N], Counter> {
    bytes.get(at..).and_then(<[u8]>::first_chunk).copied().ok_or(Counter::BadFrame)
}

#[inline(always)]
fn number_at(bytes: &[u8], at: usize) -> Result<u16, Counter> {
    bytes_at(bytes, at).map(u16::from_be_bytes)
}

impl Stack {
    /// Stacks that tell each other of their neighbours, since an answer may arrive on any queue.
    pub fn for_queues(identity: &Identity, count: usize) -> Vec<Self> {
        let stack = |neighbours| Self {
            identity: identity.clone(),
            reply: Vec::with_capacity(identity.mtu + 128),
            neighbours,
            fragments: Fragments::new(),
            next_id: fastrand::u16(..),
        };
        Neighbours::group(count).map(stack).collect()
    }

    /// Adds the frame's NDN packet, if it has one, to `inbox`.
    #[inline]
    pub fn receive(
        &mut self,
        frame: &Arrival<'_, impl Fn(usize, &mut [u8])>,
        inbox: &mut Inbox<'_>,
        now: Time,
    ) -> Result<(), Counter> {
        let (to, from) = (Mac(bytes_at(frame.head, 0)?), Mac(bytes_at(frame.head, 6)?));
        let (vlan, kind, at) = match bytes_at(frame.head, 12)? {
            VLAN if frame.stripped_vlan == 0 => {
                (number_at(frame.head, 14)? & 0xfff, bytes_at(frame.head, 16)?, 18)
            }
            kind => (frame.stripped_vlan, kind, 14),
        };
        let ours = &self.identity;
        if vlan != ours.vlan.unwrap_or(0)
            || from.is_group()
            || from == ours.mac
            || !(to == ours.mac || to.is_group())
        {
            return Err(Counter::ForeignFrame);
        }
        match kind {
            // One flipped bit makes IPv4's type CCNx's.
            CCNX_ETHER_TYPE if bytes_at(frame.head, at)? != [h2c_wire::ccnx::VERSION] => {
                Err(Counter::ForeignFrame)
            }
            // That peer's face is its tunnel's.
            ETHER_TYPE | CCNX_ETHER_TYPE if ours.tunnel_to(from).is_some() => Err(Counter::ForeignFrame),
            ETHER_TYPE | CCNX_ETHER_TYPE if to == ours.mac || to == Mac::NDN_GROUP => {
                if let Some(buf) = inbox.add(frame.len - at) {
                    (frame.copy)(at, buf);
                    inbox.note_sender(Peer::Ether(from), to.is_group().then_some(Peer::Ether(to)));
                }
                Ok(())
            }
            _ if ours.addresses.is_empty() => Err(Counter::ForeignFrame),
            ARP => self.on_arp(&frame.head[at..], now),
            ip::V4 | ip::V6 => {
                self.on_ip(Datagram::parse(kind, frame.head, at, frame.len)?, from, frame, inbox, now)
            }
            _ => Err(Counter::ForeignFrame),
        }
    }

    fn on_ip(
        &mut self,
        datagram: Datagram,
        from: Mac,
        frame: &Arrival<'_, impl Fn(usize, &mut [u8])>,
        inbox: &mut Inbox<'_>,
        now: Time,
    ) -> Result<(), Counter> {
        if datagram.protocol != ip::UDP {
            let message = frame.head.get(datagram.payload.clone()).filter(|_| datagram.piece.is_none());
            return self.on_icmp(&datagram, from, message.ok_or(Counter::ForeignFrame)?, now);
        }
        if !self.identity.owns(datagram.to) || !datagram.has_host_source() {
            return Err(Counter::ForeignFrame);
        }
        let was_added = match datagram.piece {
            None => deliver(&self.identity, &datagram, datagram.payload.clone(), frame, inbox)?,
            Some(piece) => {
                let copy = |out: &mut [u8]| (frame.copy)(datagram.payload.start, out);
                let whole = self.fragments.add(
                    datagram.from,
                    piece,
                    datagram.payload.len(),
                    copy,
                    now,
                    inbox.counters,
                )?;
                let Some(whole) = whole else { return Ok(()) };
                deliver(&self.identity, &datagram, 0..whole.len(), &Arrival::whole(whole), inbox)?
            }
        };
        if was_added && self.identity.next_hop(datagram.from) == datagram.from {
            self.neighbours.learn(datagram.from, from, now);
        }
        Ok(())
    }

    /// The headers for a frame of these `parts`. `None` if the port has no address to reach `to` from.
    #[inline]
    pub fn envelope(&mut self, to: &Peer, parts: [&[u8]; 2], now: Time) -> Option<Envelope> {
        let mut envelope = Envelope { bytes: ArrayVec::new(), unresolved: None, offload: None };
        let tunnel_headers;
        let (remote, from_port, inner) = match *to {
            Peer::Udp { remote, local } => {
                (remote, local.map_or(*self.identity.udp_ports.start(), |local| local.port()), &[][..])
            }
            Peer::Ether(mac) => {
                let kind = ether_type_of(parts[usize::from(parts[0].is_empty())]);
                let Some(tunnel) = self.identity.tunnel_to(mac) else {
                    self.identity.put_ethernet(&mut envelope.bytes, mac, kind);
                    return Some(envelope);
                };
                let (remote, from_port);
                (remote, from_port, tunnel_headers) = self.identity.wrap(tunnel, kind);
                (remote, from_port, &tunnel_headers[..])
            }
        };
        let (from, next_hop) =
            (self.identity.network_like(remote.ip())?.addr(), self.identity.next_hop(remote.ip()));
        let (mac, out) = (self.resolve(next_hop, now), &mut envelope.bytes);
        envelope.unresolved = mac.is_none().then_some(next_hop);
        self.identity.put_ethernet(out, mac.unwrap_or_default(), ip::ether_type(from));
        envelope.offload = self.identity.offloads_checksums.then_some((out.len(), from.is_ipv6()));

        let len = UDP_HEADER_BYTES + inner.len() + parts[0].len() + parts[1].len();
        self.next_id = self.next_id.wrapping_add(1);
        ip::put_header(out, from, remote.ip(), ip::UDP, len, self.next_id);
        let fields = [from_port, remote.port(), len as u16].map(u16::to_be_bytes);
        let mut sum = ip::pseudo_header(from, remote.ip(), ip::UDP, len);
        let checksum = if envelope.offload.is_some() {
            sum.checksum().map(|byte| !byte)
        } else {
            for part in &[fields.as_flattened(), inner, parts[0], parts[1]] {
                sum.add_bytes(part);
            }
            // Zero would mean that there is none.
            Some(sum.checksum()).filter(|&sum| sum != [0; 2]).unwrap_or([0xff; 2])
        };
        out.put(fields.as_flattened());
        out.put(&checksum);
        if !inner.is_empty() {
            out.put(inner);
        }
        Some(envelope)
    }

    /// A neighbour's address, if it is known. Asks for it when that is due.
    #[inline]
    pub fn resolve(&mut self, neighbour: IpAddr, now: Time) -> Option<Mac> {
        let (mac, should_ask) = self.neighbours.look_up(neighbour, now);
        if should_ask {
            self.ask_for(neighbour);
        }
        mac
    }
}

/// Checks the UDP datagram at `place` in `frame`, and adds its payload to `inbox` if there is a buffer for it.
#[inline]
fn deliver(
    identity: &Identity,
    datagram: &Datagram,
    place: Range<usize>,
    frame: &Arrival<'_, impl Fn(usize, &mut [u8])>,
    inbox: &mut Inbox<'_>,
) -> Result<bool, Counter> {
    let header: [u8; UDP_HEADER_BYTES] = bytes_at(frame.head, place.start)?;
    let [from_port, to_port, len, checksum] =
        [0, 2, 4, 6].map(|at| u16::from_be_bytes([header[at], header[at + 1]]));
    let payload = &frame.head[place.start + UDP_HEADER_BYTES..];
    let (tunnelled, inner) = match identity.udp_ports.contains(&to_port) && from_port != 0 {
        true => (None, &[][..]),
        false => (Some(identity.unwrap(datagram.from, to_port, payload)?), &payload[..vxlan::HEADER_BYTES]),
    };
    let headers = UDP_HEADER_BYTES + inner.len();
    if !(headers..=place.len()).contains(&len.into()) {
        return Err(Counter::BadFrame);
    }
    let Some(buf) = inbox.add(usize::from(len) - headers) else { return Ok(false) };
    (frame.copy)(place.start + headers, buf);
    let check = || {
        let mut sum = ip::pseudo_header(datagram.from, datagram.to, ip::UDP, len.into());
        let is_unfinished = identity.follows_kernel
            && datagram.piece.is_none()
            && sum.checksum() == (!checksum).to_be_bytes();
        sum.add_bytes(&header);
        sum.add_bytes(inner);
        sum.add_bytes(buf);
        match checksum {
            0 if datagram.from.is_ipv4() || tunnelled.is_some() => Ok(()),
            1.. if sum.checksum() == [0; 2] => Ok(()),
            // Several datagrams, which the kernel has also left for a card to cut apart.
            1.. if is_unfinished && usize::from(len) > identity.mtu => Err(Counter::OversizedFrame),
            1.. if is_unfinished => Ok(()),
            _ => Err(Counter::BadChecksum),
        }
    };
    if !frame.is_checked {
        check().inspect_err(|_| drop(inbox.frames.pop()))?;
    }
    let (remote, local) = (SocketAddr::new(datagram.from, from_port), SocketAddr::new(datagram.to, to_port));
    inbox.peers.push(tunnelled.map_or(Peer::Udp { remote, local: Some(local) }, Peer::Ether));
    Ok(true)
}
