//! VXLAN (RFC 7348): the headers between a tunnel's UDP header and the NDN frame.

use std::net::{IpAddr, SocketAddr};

use h2c_core::counters::Counter;
use h2c_wire::tlv::Writer;

use super::{Identity, bytes_at};
use crate::face::address::{CCNX_ETHER_TYPE, ETHER_TYPE, Mac};
use crate::face::card::{Tunnel, VXLAN_PORT};

/// VXLAN's own header, and the inner Ethernet one.
pub const HEADER_BYTES: usize = 22;
const HAS_VNI: u8 = 0x08;
const FIRST_SOURCE_PORT: u16 = 0xc000;

impl Identity {
    #[inline]
    pub(super) fn tunnel_to(&self, peer: Mac) -> Option<&Tunnel> {
        self.tunnels.iter().find(|tunnel| tunnel.inner_remote == peer)
    }

    /// Where a frame of this type goes, the port that it leaves from, and the headers.
    pub(super) fn wrap(&self, tunnel: &Tunnel, kind: [u8; 2]) -> (SocketAddr, u16, [u8; HEADER_BYTES]) {
        let (mut headers, ours) = ([0; HEADER_BYTES], tunnel.inner_local.unwrap_or(self.mac));
        let mut out = &mut headers[..];
        for part in [
            &[HAS_VNI, 0, 0, 0][..],
            &(tunnel.vni << 8).to_be_bytes(),
            &tunnel.inner_remote.0,
            &ours.0,
            &kind,
        ] {
            out.put(part);
        }
        // One port for the whole tunnel keeps a packet's fragments in one queue at the far end.
        let flow = u16::from_be_bytes([ours.0[4], ours.0[5]]) ^ tunnel.vni as u16;
        (SocketAddr::new(tunnel.remote, VXLAN_PORT), FIRST_SOURCE_PORT | flow, headers)
    }

    /// The peer whose tunnel a datagram came through. `payload` starts after the UDP header.
    pub(super) fn unwrap(&self, from: IpAddr, to_port: u16, payload: &[u8]) -> Result<Mac, Counter> {
        if to_port != VXLAN_PORT || self.tunnels.is_empty() {
            return Err(Counter::ForeignFrame);
        }
        let ([flags], vni) = (bytes_at(payload, 0)?, u32::from_be_bytes(bytes_at(payload, 4)?) >> 8);
        let (to, peer, kind) =
            (Mac(bytes_at(payload, 8)?), Mac(bytes_at(payload, 14)?), bytes_at(payload, 20)?);
        let is_ours = |tunnel: &Tunnel| {
            (tunnel.remote, tunnel.vni, tunnel.inner_local.unwrap_or(self.mac)) == (from, vni, to)
        };
        let is_ndn = flags & HAS_VNI != 0 && [ETHER_TYPE, CCNX_ETHER_TYPE].contains(&kind);
        (is_ndn && self.tunnel_to(peer).is_some_and(is_ours)).then_some(peer).ok_or(Counter::ForeignFrame)
    }
}
