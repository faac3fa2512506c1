//! IPv4 and IPv6 headers.

use std::net::IpAddr;
use std::ops::Range;

use h2c_core::counters::Counter;
use h2c_wire::tlv::Writer;
use internet_checksum::{Checksum, checksum};

use super::{bytes_at, number_at};

pub const V4: [u8; 2] = [0x08, 0x00];
pub const V6: [u8; 2] = [0x86, 0xdd];
pub const ICMP: u8 = 1;
pub const UDP: u8 = 17;
pub const ICMP6: u8 = 58;
const FRAGMENT6: u8 = 44;
/// Neighbour discovery demands this, to show that no router came between.
pub const MAX_HOPS: u8 = 255;

/// An IP fragment's place in its datagram.
#[derive(Clone, Copy, Debug)]
pub struct Piece {
    pub id: u32,
    pub offset: usize,
    pub is_last: bool,
}

#[derive(Debug)]
pub struct Datagram {
    pub from: IpAddr,
    pub to: IpAddr,
    pub protocol: u8,
    pub hop_limit: u8,
    /// Within the frame.
    pub payload: Range<usize>,
    pub piece: Option<Piece>,
}

impl Datagram {
    /// Reads the header at `at` in the first piece of a frame of `frame_len` bytes.
    #[inline]
    pub fn parse(ether_type: [u8; 2], head: &[u8], at: usize, frame_len: usize) -> Result<Self, Counter> {
        let mut datagram =
            if ether_type == V4 { Self::parse_v4(head, at)? } else { Self::parse_v6(head, at)? };
        datagram.piece = datagram.piece.filter(|piece| piece.offset > 0 || !piece.is_last);
        match datagram.payload {
            Range { start, end } if start > end => Err(Counter::BadFrame),
            Range { end, .. } if end > frame_len => Err(Counter::OversizedFrame),
            _ => Ok(datagram),
        }
    }

    fn parse_v4(head: &[u8], at: usize) -> Result<Self, Counter> {
        let fixed: [u8; 20] = bytes_at(head, at)?;
        let header = head
            .get(at..at + 4 * usize::from(fixed[0] & 15))
            .filter(|header| fixed[0] >> 4 == 4 && header.len() >= fixed.len());
        let header = header.ok_or(Counter::BadFrame)?;
        if checksum(header) != [0; 2] {
            return Err(Counter::BadChecksum);
        }
        let place = number_at(&fixed, 6)?;
        Ok(Self {
            from: bytes_at::<4>(&fixed, 12)?.into(),
            to: bytes_at::<4>(&fixed, 16)?.into(),
            protocol: fixed[9],
            hop_limit: fixed[8],
            payload: at + header.len()..at + usize::from(number_at(&fixed, 2)?),
            piece: Some(Piece {
                id: number_at(&fixed, 4)?.into(),
                offset: 8 * usize::from(place & 0x1fff),
                is_last: place & 0x2000 == 0,
            }),
        })
    }

    fn parse_v6(head: &[u8], at: usize) -> Result<Self, Counter> {
        let fixed: [u8; 40] = bytes_at(head, at)?;
        if fixed[0] >> 4 != 6 {
            return Err(Counter::BadFrame);
        }
        let (mut protocol, mut piece, mut start) = (fixed[6], None, at + fixed.len());
        let end = start + usize::from(number_at(&fixed, 4)?);
        if protocol == FRAGMENT6 {
            let [next, _, high, low, id @ ..]: [u8; 8] = bytes_at(head, start)?;
            piece = Some(Piece {
                id: u32::from_be_bytes(id),
                offset: u16::from_be_bytes([high, low & !7]).into(),
                is_last: low & 1 == 0,
            });
            (protocol, start) = (next, start + 8);
        }
        let (from, to) = (bytes_at::<16>(&fixed, 8)?.into(), bytes_at::<16>(&fixed, 24)?.into());
        Ok(Self { from, to, protocol, hop_limit: fixed[7], payload: start..end, piece })
    }

    /// Whether an answer would go to one other host.
    pub fn has_host_source(&self) -> bool {
        let from = self.from;
        !(from.is_multicast()
            || from.is_unspecified()
            || from.is_loopback()
            || from == self.to
            || from == IpAddr::from([255; 4]))
    }
}

pub fn ether_type(address: IpAddr) -> [u8; 2] {
    if address.is_ipv4() { V4 } else { V6 }
}

pub fn header_bytes(address: IpAddr) -> usize {
    if address.is_ipv4() { 20 } else { 40 }
}

#[inline]
pub fn with_octets<R>(address: IpAddr, read: impl FnOnce(&[u8]) -> R) -> R {
    match address {
        IpAddr::V4(address) => read(&address.octets()),
        IpAddr::V6(address) => read(&address.octets()),
    }
}

#[inline]
pub fn pseudo_header(from: IpAddr, to: IpAddr, protocol: u8, len: usize) -> Checksum {
    let (mut sum, [high, low]) = (Checksum::new(), (len as u16).to_be_bytes());
    for address in [from, to] {
        with_octets(address, |octets| sum.add_bytes(octets));
    }
    sum.add_bytes(&[0, protocol, high, low]);
    sum
}

/// The header for a payload of `len` bytes. IPv4 routers may fragment it, since we do not discover a path's MTU.
#[inline]
pub fn put_header(out: &mut impl Writer, from: IpAddr, to: IpAddr, protocol: u8, len: usize, id: u16) {
    let hops = if protocol == ICMP6 { MAX_HOPS } else { 64 };
    let mut header = arrayvec::ArrayVec::<u8, 40>::new();
    if from.is_ipv4() {
        let ([high, low], [id_high, id_low]) = ((20 + len as u16).to_be_bytes(), id.to_be_bytes());
        header.put(&[0x45, 0, high, low, id_high, id_low, 0, 0, hops, protocol, 0, 0]);
    } else {
        let [high, low] = (len as u16).to_be_bytes();
        header.put(&[0x60, 0, 0, 0, high, low, protocol, hops]);
    }
    for address in [from, to] {
        with_octets(address, |octets| header.put(octets));
    }
    if from.is_ipv4() {
        let sum = checksum(&header);
        header[10..12].copy_from_slice(&sum);
    }
    out.put(&header);
}
