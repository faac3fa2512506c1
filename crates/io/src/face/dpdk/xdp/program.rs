//! The filter's eBPF instructions. They hold the port's own addresses, so they are made as it starts.

use std::net::IpAddr;

use crate::face::address::{CCNX_ETHER_TYPE, ETHER_TYPE};
use crate::face::card::{DpdkPort, VXLAN_PORT};

pub const NAME: &str = "h2c_filter";

/// Registers.
const RESULT: u8 = 0;
const CONTEXT: u8 = 1;
const START: u8 = 2;
const END: u8 = 3;
const VALUE: u8 = 4;

/// Operations. A jump compares 32 bits with a constant, unless its name says otherwise.
const LOAD: [u8; 5] = [0, 0x71, 0x69, 0, 0x61];
const LOAD_MAP: u8 = 0x18;
const SET: u8 = 0xb7;
const COPY: u8 = 0xbf;
const ADD: u8 = 0x07;
const AND: u8 = 0x57;
const FROM_BIG_ENDIAN: u8 = 0xdc;
const JUMP: u8 = 0x05;
const IF_EQUAL: u8 = 0x16;
const IF_UNEQUAL: u8 = 0x56;
const IF_BELOW: u8 = 0xa6;
const IF_AT_MOST: u8 = 0xb6;
const IF_POINTER_ABOVE: u8 = 0x2d;
const CALL: u8 = 0x85;
const EXIT: u8 = 0x95;

const XDP_PASS: u32 = 2;
const REDIRECT_MAP: u32 = 51;
const UDP: u32 = 17;
const IPV6_FRAGMENT: u32 = 44;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Label {
    Pass,
    Take,
    NextFamily,
    NoTunnel,
}

#[derive(Default)]
pub struct Program {
    pub instructions: Vec<[u8; 8]>,
    /// The instruction that must be given the map of sockets.
    pub map_at: usize,
    /// Jumps that wait for their label.
    jumps: Vec<(usize, Label)>,
}

impl Program {
    fn add(&mut self, operation: u8, (to, from): (u8, u8), offset: i16, constant: u32) {
        let ([a, b], [c, d, e, f]) = (offset.to_le_bytes(), constant.to_le_bytes());
        self.instructions.push([operation, from << 4 | to, a, b, c, d, e, f]);
    }

    fn jump(&mut self, condition: u8, constant: u32, label: Label) {
        self.jumps.push((self.instructions.len(), label));
        let registers = match condition {
            JUMP => (0, 0),
            IF_POINTER_ABOVE => (VALUE, END),
            _ => (VALUE, 0),
        };
        self.add(condition, registers, 0, constant);
    }

    fn place(&mut self, label: Label) {
        for (at, _) in self.jumps.extract_if(.., |jump| jump.1 == label) {
            let distance = (self.instructions.len() - at - 1) as i16;
            self.instructions[at][2..4].copy_from_slice(&distance.to_le_bytes());
        }
    }

    /// Reads a number of 1, 2 or 4 bytes from the frame. A frame that is too short is passed.
    fn read(&mut self, at: i16, bytes: u8) {
        self.add(COPY, (VALUE, START), 0, 0);
        self.add(ADD, (VALUE, 0), 0, at as u32 + u32::from(bytes));
        self.jump(IF_POINTER_ABOVE, 0, Label::Pass);
        self.add(LOAD[usize::from(bytes)], (VALUE, START), at, 0);
        if bytes > 1 {
            self.add(FROM_BIG_ENDIAN, (VALUE, 0), 0, 8 * u32::from(bytes));
        }
    }

    fn require(&mut self, at: i16, bytes: u8, mask: Option<u16>, wanted: u32) {
        self.read(at, bytes);
        if let Some(mask) = mask {
            self.add(AND, (VALUE, 0), 0, mask.into());
        }
        self.jump(IF_UNEQUAL, wanted, Label::Pass);
    }

    /// Only the first fragment of a datagram has its port, so fragments are taken only for an address that is ours alone.
    fn take_udp(&mut self, ip: i16, address: IpAddr, is_shared: bool, port: &DpdkPort) {
        let fragments = if is_shared { Label::Pass } else { Label::Take };
        let udp = match address {
            IpAddr::V4(address) => {
                self.require(ip + 16, 4, None, address.to_bits());
                self.require(ip + 9, 1, None, UDP);
                self.read(ip + 6, 2);
                self.add(AND, (VALUE, 0), 0, 0x3fff);
                self.jump(IF_UNEQUAL, 0, fragments);
                self.require(ip, 1, None, 0x45);
                ip + 20
            }
            IpAddr::V6(address) => {
                for word in 0..4 {
                    self.require(ip + 24 + 4 * word, 4, None, (address.to_bits() >> (96 - 32 * word)) as u32);
                }
                self.read(ip + 6, 1);
                self.jump(IF_EQUAL, IPV6_FRAGMENT, fragments);
                self.jump(IF_UNEQUAL, UDP, Label::Pass);
                ip + 40
            }
        };
        self.read(udp + 2, 2);
        if !port.tunnels.is_empty() {
            // The kernel may have tunnels of its own.
            self.jump(IF_UNEQUAL, VXLAN_PORT.into(), Label::NoTunnel);
            self.read(udp + 12, 4);
            for tunnel in &port.tunnels {
                self.jump(IF_EQUAL, tunnel.vni << 8, Label::Take);
            }
            self.jump(JUMP, 0, Label::Pass);
            self.place(Label::NoTunnel);
        }
        self.jump(IF_BELOW, port.udp_port.into(), Label::Pass);
        self.jump(IF_AT_MOST, u32::from(port.udp_port + port.udp_ports - 1), Label::Take);
        self.jump(JUMP, 0, Label::Pass);
    }
}

/// `shared` are the addresses that the kernel has too.
pub fn build(port: &DpdkPort, shared: &[IpAddr]) -> Program {
    let (mut out, ip) = (Program::default(), if port.vlan.is_some() { 18 } else { 14 });
    out.add(LOAD[4], (START, CONTEXT), 0, 0);
    out.add(LOAD[4], (END, CONTEXT), 4, 0);
    if let Some(vlan) = port.vlan {
        out.require(12, 2, None, libc::ETH_P_8021Q as u32);
        out.require(14, 2, Some(0xfff), vlan.into());
    }
    out.read(ip - 2, 2);
    for kind in [ETHER_TYPE, CCNX_ETHER_TYPE] {
        out.jump(IF_EQUAL, u16::from_be_bytes(kind).into(), Label::Take);
    }
    for address in port.addresses.iter().map(|own| own.addr()) {
        let kind = if address.is_ipv4() { libc::ETH_P_IP } else { libc::ETH_P_IPV6 };
        out.jump(IF_UNEQUAL, kind as u32, Label::NextFamily);
        out.take_udp(ip, address, shared.contains(&address), port);
        out.place(Label::NextFamily);
    }
    out.place(Label::Pass);
    out.add(SET, (RESULT, 0), 0, XDP_PASS);
    out.add(EXIT, (0, 0), 0, 0);
    // To the socket of the frame's queue, or to the kernel if that has none.
    out.place(Label::Take);
    out.add(LOAD[4], (2, CONTEXT), 16, 0);
    out.map_at = out.instructions.len();
    out.add(LOAD_MAP, (1, 0), 0, 0);
    out.add(0, (0, 0), 0, 0);
    out.add(SET, (3, 0), 0, XDP_PASS);
    out.add(CALL, (0, 0), 0, REDIRECT_MAP);
    out.add(EXIT, (0, 0), 0, 0);
    out
}
