//! The structures and functions of the shim in `ffi/`, which describes them.

use std::ffi::{c_char, c_int, c_void};

#[derive(Clone, Copy)]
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
    pub interrupts: bool,
}

#[repr(C)]
pub struct Setup {
    pub device_mtu: u16,
    pub mtu: u16,
    pub data_room: u16,
    pub is_pci: bool,
    pub is_xdp: bool,
    pub reports_link: bool,
}

#[repr(C)]
pub struct Pools {
    frames: *mut c_void,
    arrivals: *mut c_void,
    views: *mut c_void,
}

pub const WAS_REMOVED: u32 = 2;

#[repr(C)]
pub struct View {
    pub head: *mut u8,
    pub len: u32,
    pub head_len: u16,
    pub vlan: u16,
    pub is_checked: bool,
}

#[derive(Default)]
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

/// `struct rte_ether_addr`.
#[derive(Default)]
#[repr(C, align(2))]
pub struct Address(pub [u8; 6]);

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
    pub fn h2c_dpdk_run_timers();
    pub fn h2c_dpdk_is_physical() -> bool;
    pub fn h2c_pools_make(pools: &mut Pools, can: &Abilities, setup: &Setup) -> c_int;
    pub fn h2c_port_start(
        pools: &Pools,
        can: &Abilities,
        setup: &Setup,
        is_again: bool,
        mac: &mut Address,
        step: *mut *const c_char,
    ) -> c_int;
    pub fn h2c_port_join(id: u16, groups: *mut Address, count: u32) -> bool;
    pub fn h2c_port_interrupt(id: u16, queue: u16) -> c_int;
    pub fn h2c_port_set_interrupt(id: u16, queue: u16, on: bool) -> bool;
    pub fn h2c_port_take_faults(id: u16) -> u32;
    pub fn h2c_port_reset(id: u16) -> bool;
    pub fn h2c_port_close(id: u16);
    pub fn h2c_port_unplug(name: *const c_char, is_pci: bool);
    pub fn h2c_port_plug(arguments: *const c_char) -> c_int;
    pub fn h2c_port_link(id: u16, speed_mbps: &mut u32) -> bool;
    pub fn h2c_port_stats(id: u16) -> Stats;
    pub fn h2c_port_map(id: u16, start: *mut c_void, iova: u64, len: usize) -> c_int;
    pub fn h2c_port_set_rss(id: u16, key: *mut u8, key_bytes: u8, queues: *const u16) -> bool;
    pub fn h2c_flow_add(id: u16, peer: &Address, ether_type: u16, queue: u16) -> *mut c_void;
    pub fn h2c_flow_remove(id: u16, flow: *mut c_void);
    pub fn h2c_xdp_clear(interface: c_int, name: *const c_char) -> bool;
    pub fn h2c_port_receive(id: u16, queue: u16, mbufs: *mut *mut Mbuf, limit: u16) -> u16;
    pub fn h2c_port_send(id: u16, queue: u16, mbufs: *mut *mut Mbuf, count: u16, miscounts: bool) -> u16;
    pub fn h2c_mbuf_new(pools: &Pools, len: u16) -> *mut Mbuf;
    pub fn h2c_mbuf_attach(
        pools: &Pools,
        head: *mut Mbuf,
        bytes: *const u8,
        iova: u64,
        len: u16,
        release: Release,
        owner: *mut c_void,
    ) -> bool;
    pub fn h2c_mbuf_offload_checksum(mbuf: *mut Mbuf, ether_bytes: u16, is_ipv6: bool);
    pub fn h2c_mbuf_view(mbuf: *const Mbuf) -> View;
    pub fn h2c_mbuf_copy(mbuf: *const Mbuf, offset: u32, len: u32, out: *mut u8) -> bool;
    pub fn h2c_mbuf_free(mbuf: *mut Mbuf);
}
