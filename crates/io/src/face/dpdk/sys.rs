//! The structures and functions of `ffi/dpdk.c`, which describes them.

use std::ffi::{c_char, c_int, c_void};

#[repr(C)]
pub struct Abilities {
    pub driver: *const c_char,
    pub node: i32,
    pub interface: u32,
    pub id: u16,
    pub rx_queues: u16,
    pub tx_queues: u16,
    pub max_mtu: u16,
    pub rss_key_bytes: u8,
    pub rss: bool,
    pub chains: bool,
    pub scatters: bool,
    pub tx_checksums: bool,
    pub rx_checksums: bool,
}

#[repr(C)]
pub struct Setup {
    pub rss_key: *mut u8,
    pub steering: *const u16,
    pub device_mtu: u16,
    pub mtu: u16,
    pub data_room: u16,
}

#[repr(C)]
pub struct Port {
    frames: *mut c_void,
    views: *mut c_void,
    device: *mut c_void,
    id: u16,
    pub mac: [u8; 6],
    miscounts: bool,
}

#[repr(C)]
pub struct View {
    pub head: *mut u8,
    pub len: u32,
    pub head_len: u16,
    pub vlan: u16,
    pub is_checked: bool,
}

#[repr(C)]
pub struct Stats {
    pub rx_packets: u64,
    pub rx_bytes: u64,
    pub rx_missed: u64,
    pub rx_errors: u64,
    pub tx_packets: u64,
    pub tx_bytes: u64,
    pub tx_errors: u64,
}

/// `struct rte_mbuf`.
#[repr(C)]
pub struct Mbuf {
    _opaque: [u8; 0],
}

pub type Release = unsafe extern "C" fn(bytes: *mut c_void, owner: *mut c_void);

unsafe extern "C" {
    pub fn h2c_dpdk_init(argc: c_int, argv: *mut *mut c_char) -> c_int;
    pub safe fn h2c_dpdk_strerror(error: c_int) -> *const c_char;
    pub fn h2c_dpdk_register_thread();
    pub fn h2c_port_probe(name: *const c_char, can: &mut Abilities) -> c_int;
    pub fn h2c_port_start(port: &mut Port, can: &Abilities, setup: &Setup, step: *mut *const c_char)
    -> c_int;
    pub fn h2c_port_close(port: &Port);
    pub fn h2c_port_link(port: &Port, speed_mbps: &mut u32) -> bool;
    pub fn h2c_port_stats(port: &Port) -> Stats;
    pub fn h2c_port_map(port: &Port, start: *mut c_void, len: usize) -> bool;
    pub fn h2c_port_receive(port: &Port, queue: u16, mbufs: *mut *mut Mbuf, limit: u16) -> u16;
    pub fn h2c_port_send(port: &Port, queue: u16, mbufs: *mut *mut Mbuf, count: u16) -> u16;
    pub fn h2c_mbuf_new(port: &Port, len: u16) -> *mut Mbuf;
    pub fn h2c_mbuf_attach(
        port: &Port,
        head: *mut Mbuf,
        bytes: *const u8,
        len: u16,
        release: Release,
        owner: *mut c_void,
    ) -> bool;
    pub fn h2c_mbuf_offload_checksum(mbuf: *mut Mbuf, ether_bytes: u16, is_ipv6: bool);
    pub fn h2c_mbuf_view(mbuf: *const Mbuf) -> View;
    pub fn h2c_mbuf_copy(mbuf: *const Mbuf, offset: u32, len: u32, out: *mut u8) -> bool;
    pub fn h2c_mbuf_free(mbuf: *mut Mbuf);
}
