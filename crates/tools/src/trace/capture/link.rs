//! Takes the link, IP and transport headers off a captured packet.

use anyhow::{Result, bail};
use h2c_io::face::address::{CCNX_ETHER_TYPE, ETHER_TYPE};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

const IPV4: [u8; 2] = [0x08, 0x00];
const IPV6: [u8; 2] = [0x86, 0xdd];
const TCP: u8 = 6;
const UDP: u8 = 17;
/// NDN's and CCNx's.
const KNOWN_PORTS: [u16; 3] = [6363, 9695, 9896];
/// The source address of what `h2c capture` saw the router send. Its peers' addresses start as this does.
const ROUTER: [u8; 6] = [2, 0, 0, 0, 0, 0];

pub struct Segment<'a> {
    pub sequence: u32,
    pub is_first: bool,
    pub has_known_port: bool,
    /// As much of the payload as was captured.
    pub bytes: &'a [u8],
    pub len: usize,
}

pub enum Carried<'a> {
    /// Directly on the link, perhaps with padding.
    Frame {
        bytes: &'a [u8],
        is_from_router: bool,
    },
    /// As much of a UDP payload as there is, and its full length.
    Datagram {
        bytes: &'a [u8],
        len: usize,
    },
    Segment(Segment<'a>),
    Nothing,
}

fn pair(bytes: &[u8], at: usize) -> Option<[u8; 2]> {
    bytes.get(at..)?.first_chunk().copied()
}

fn number(bytes: &[u8], at: usize) -> Option<usize> {
    pair(bytes, at).map(|pair| u16::from_be_bytes(pair).into())
}

/// What the packet carries, and a hash of where it came from and went. Link types are tcpdump's.
pub fn decode(link_type: u32, bytes: &[u8]) -> Result<(Carried<'_>, u64)> {
    let after = |header_len: usize| bytes.get(header_len..).unwrap_or_default();
    let on_link = |type_at: usize, header_len: usize| {
        let is_from_router =
            link_type == 1 && after(6).starts_with(&ROUTER) && bytes.starts_with(&ROUTER[..2]);
        ether_payload(
            pair(bytes, type_at)?,
            after(header_len),
            xxh3_64(bytes.get(..header_len)?),
            is_from_router,
        )
    };
    let decoded = match link_type {
        // Ethernet, and Linux's two cooked headers.
        1 => on_link(12, 14),
        113 => on_link(14, 16),
        276 => on_link(0, 20),
        // BSD loopback.
        0 | 108 => ip(after(4), 0),
        // No link header.
        12 | 14 | 101 | 228 | 229 => ip(bytes, 0),
        // PPP. ndnSIM writes NDN as protocol 0x77, often twice.
        9 | 50 => match bytes.strip_prefix(&[0xff, 3]).unwrap_or(bytes) {
            [0, 0x77, 0, 0x77, bytes @ ..] | [0, 0x77, bytes @ ..] => {
                Some((Carried::Frame { bytes, is_from_router: false }, 0))
            }
            [0, 0x21 | 0x57, rest @ ..] | [0x21 | 0x57, rest @ ..] => ip(rest, 0),
            _ => None,
        },
        _ => bail!(
            "its link type is {link_type}; only Ethernet, Linux cooked, loopback, raw IP and PPP can be read"
        ),
    };
    Ok(decoded.unwrap_or((Carried::Nothing, 0)))
}

fn ether_payload(
    mut kind: [u8; 2],
    mut bytes: &[u8],
    link: u64,
    is_from_router: bool,
) -> Option<(Carried<'_>, u64)> {
    // VLAN tags.
    while matches!(kind, [0x81 | 0x91, 0x00] | [0x88, 0xa8]) {
        (kind, bytes) = (pair(bytes, 2)?, &bytes[4..]);
    }
    match kind {
        ETHER_TYPE | CCNX_ETHER_TYPE => Some((Carried::Frame { bytes, is_from_router }, link)),
        IPV4 | IPV6 => ip(bytes, link),
        _ => None,
    }
}

/// Of a datagram in fragments, only the first is used.
fn ip(bytes: &[u8], link: u64) -> Option<(Carried<'_>, u64)> {
    let (addresses, mut protocol, mut at, end) = match bytes.first()? >> 4 {
        4 if number(bytes, 6)? & 0x1fff == 0 => {
            // A card that cuts up TCP segments itself is given a length of zero.
            let end = number(bytes, 2).filter(|&len| len > 0).unwrap_or(bytes.len());
            (bytes.get(12..20)?, bytes[9], usize::from(bytes[0] & 15) * 4, end)
        }
        6 => (bytes.get(8..40)?, bytes[6], 40, 40 + number(bytes, 4)?),
        _ => return None,
    };
    while protocol != TCP && protocol != UDP {
        let len = match protocol {
            // IPv6's options and routing, and its fragment header.
            0 | 43 | 60 => 8 + 8 * usize::from(*bytes.get(at + 1)?),
            44 if number(bytes, at + 2)? >> 3 == 0 => 8,
            _ => return None,
        };
        (protocol, at) = (bytes[at], at + len);
    }
    let payload = bytes.get(at..end.min(bytes.len()))?;
    let link = xxh3_64_with_seed(payload.get(..4)?, xxh3_64_with_seed(addresses, link));
    if protocol == UDP {
        return Some((
            Carried::Datagram { bytes: payload.get(8..)?, len: number(payload, 4)?.checked_sub(8)? },
            link,
        ));
    }
    let header_len = usize::from(payload.get(12)? >> 4) * 4;
    let is_known = |at| pair(payload, at).is_some_and(|port| KNOWN_PORTS.contains(&u16::from_be_bytes(port)));
    let segment = Segment {
        sequence: u32::from_be_bytes(*payload[4..].first_chunk()?),
        is_first: payload.get(13)? & 2 != 0,
        has_known_port: is_known(0) || is_known(2),
        bytes: payload.get(header_len..)?,
        len: end - at - header_len,
    };
    Some((Carried::Segment(segment), link))
}
