//! The functions of `ffi/dpdk.c`.

use std::ffi::{c_char, c_int, c_void};

/// `struct h2c_port`.
#[repr(C)]
pub struct RawPort {
    frames: *mut c_void,
    views: *mut c_void,
    device: *mut c_void,
    id: u16,
    pub mac: [u8; 6],
    can_chain: bool,
    pub is_software: bool,
    miscounts: bool,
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
    pub fn h2c_port_open(
        port: *mut RawPort,
        name: *const c_char,
        mtu: u16,
        data_room: u16,
        step: *mut *const c_char,
    ) -> c_int;
    pub fn h2c_port_close(port: *mut RawPort);
    pub fn h2c_port_share(port: *mut RawPort, start: *mut c_void, len: usize) -> bool;
    pub fn h2c_port_receive(port: *mut RawPort, mbufs: *mut *mut Mbuf, limit: u16) -> u16;
    pub fn h2c_port_send(port: *mut RawPort, mbufs: *mut *mut Mbuf, count: u16) -> u16;
    pub fn h2c_mbuf_new(port: *mut RawPort, len: u16, data: *mut *mut u8) -> *mut Mbuf;
    pub fn h2c_mbuf_attach(
        port: *mut RawPort,
        head: *mut Mbuf,
        bytes: *const u8,
        len: u16,
        release: Release,
        owner: *mut c_void,
    ) -> bool;
    pub fn h2c_mbuf_len(mbuf: *const Mbuf) -> u32;
    pub fn h2c_mbuf_copy(mbuf: *const Mbuf, offset: u32, len: u32, out: *mut u8) -> bool;
    pub fn h2c_mbuf_free(mbuf: *mut Mbuf);
}
