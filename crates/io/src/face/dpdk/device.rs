//! Starts a DPDK device with the queues and offloads that it has, and watches its link.

use std::ffi::{CStr, CString};
use std::ops::Range;
use std::ptr;
use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, Result, ensure};

use super::interface::Interface;
use super::{Wanted, eal, steering, sys};
use crate::face::address::Mac;
use crate::face::card::DpdkPort;
use crate::face::{Card, PortStatus};

/// Drivers that are given their queues as arguments, and may deliver to any of them.
const FIXED_QUEUES: [&str; 3] = ["net_af_packet", "net_af_xdp", "net_pcap"];
/// Drivers that carry jumbo frames, but report 1,518 bytes as their limit.
const MODEST: [&str; 2] = ["net_af_packet", "net_memif"];

/// How a device's queues are used. Threads that receive have the first transmit queues.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Queues {
    pub receivers: u16,
    pub senders: u16,
    /// How many to configure.
    pub rx: u16,
    pub tx: u16,
}

impl Queues {
    fn fit(wanted: Wanted, driver: &str, (most_rx, most_tx): (u16, u16), has_rss: bool) -> Self {
        // A memif's peer decides how many rings there are, and may make only one.
        let (most_rx, most_tx) = if driver == "net_memif" { (1, 1) } else { (most_rx, most_tx) };
        let is_fixed = FIXED_QUEUES.contains(&driver);
        let most_tx = if is_fixed || has_rss { most_tx } else { most_tx.min(most_rx) };
        let receivers = wanted.receivers.min(most_rx).min(most_tx);
        let senders = (wanted.receivers - receivers) * u16::from(wanted.is_direct) + wanted.senders;
        let senders = senders.min(most_tx - receivers);
        let (rx, tx) = match (is_fixed, has_rss) {
            (true, _) => (most_rx, most_tx),
            (false, true) => (receivers, receivers + senders),
            // Without RSS, queues come in pairs, and the device picks among them.
            (false, false) => (receivers + senders, receivers + senders),
        };
        Self { receivers, senders, rx, tx }
    }
}

pub struct Device {
    pub(super) raw: sys::Port,
    pub queues: Queues,
    pub offloads_checksums: bool,
    /// The driver copies with the processor, so memory needs no DMA mapping.
    pub is_software: bool,
    /// As of the last look.
    pub is_up: AtomicBool,
    chains: bool,
    /// Memory that it can send from.
    shared: OnceLock<Vec<Range<usize>>>,
    /// Virtual drivers report their link as always up, so the kernel is asked instead.
    interface: Option<Interface>,
    /// The fields that never change.
    status: PortStatus,
}

// SAFETY: the port does not change once it has started, each queue is used by one thread, and every other call
// holds the control lock.
unsafe impl Send for Device {}
// SAFETY: as above.
unsafe impl Sync for Device {}

impl Device {
    /// DPDK must have started with this device.
    pub fn start(config: &DpdkPort, wanted: Wanted) -> Result<Self> {
        let name = CString::new(config.name())?;
        let control = eal::lock_control();
        // SAFETY: zeroes are valid for this C structure, and the name is terminated.
        let (error, mut can) = unsafe {
            let mut can: sys::Abilities = std::mem::zeroed();
            (sys::h2c_port_probe(name.as_ptr(), &mut can), can)
        };
        ensure!(
            error == 0,
            "DPDK has no such device ({}); `h2c doctor` shows what a card needs",
            eal::describe(error)
        );
        // SAFETY: a driver's name is a terminated string that is never freed.
        let driver = unsafe { CStr::from_ptr(can.driver) }.to_string_lossy().into_owned();
        let is_modest = MODEST.contains(&&driver[..]);
        ensure!(
            is_modest || config.mtu <= can.max_mtu,
            "its MTU is {}, but {driver} carries at most {}",
            config.mtu,
            can.max_mtu
        );

        let queues = Queues::fit(wanted, &driver, (can.rx_queues, can.tx_queues), can.rss);
        ensure!(queues.receivers > 0, "it needs a receive queue and a transmit queue");
        (can.rx_queues, can.tx_queues) = (queues.rx, queues.tx);
        let uses_ip = !config.addresses.is_empty();
        can.rss &= queues.rx > 1;
        can.chains &= config.offloads && config.argument("zero-copy") != Some("yes");
        can.scatters &= config.offloads;
        can.tx_checksums &= config.offloads && uses_ip;
        can.rx_checksums &= config.offloads && uses_ip;

        let steers = wanted.is_direct
            && uses_ip
            && can.rss
            && usize::from(can.rss_key_bytes) >= steering::MIN_KEY_BYTES;
        let table = steering::table(config.udp_port, queues.rx);
        let is_ipv6 = config.addresses.first().is_some_and(|first| first.addr().is_ipv6());
        let setup = sys::Setup {
            // DPDK keeps the pointer.
            rss_key: if steers {
                steering::key(can.rss_key_bytes.into(), is_ipv6).leak().as_mut_ptr()
            } else {
                ptr::null_mut()
            },
            steering: if steers { table.as_ptr() } else { ptr::null() },
            device_mtu: if is_modest { config.mtu.min(1500) } else { config.mtu },
            mtu: config.mtu,
            data_room: eal::data_room(config),
        };
        // SAFETY: zeroes are valid for this C structure, every pointer is valid for the call, and the shim points
        // `step` at a string literal.
        let (raw, error, step) = unsafe {
            let (mut raw, mut step): (sys::Port, _) = (std::mem::zeroed(), ptr::null());
            let error = sys::h2c_port_start(&mut raw, &can, &setup, &raw mut step);
            (raw, error, CStr::from_ptr(step).to_string_lossy())
        };
        drop(control);
        ensure!(error == 0, "cannot {step}: {}", eal::describe(error));

        let offloads = [
            ("multi-segment", can.chains),
            ("scatter", can.scatters),
            ("tx-checksum", can.tx_checksums),
            ("rx-checksum", can.rx_checksums),
            ("rss", can.rss),
            ("steering", steers),
        ];
        let status = PortStatus {
            name: config.name(),
            mac: Mac(raw.mac).to_string(),
            mtu: config.mtu,
            numa_node: can.node.try_into().ok().filter(|_| config.is_pci()),
            rx_queues: queues.rx,
            tx_queues: queues.receivers + queues.senders,
            offloads: offloads.iter().filter(|offload| offload.1).map(|offload| offload.0.into()).collect(),
            driver,
            ..PortStatus::default()
        };
        let interface =
            (!config.is_pci() && can.interface != 0).then(|| Interface::with_all_multicast(can.interface));
        Ok(Self {
            raw,
            queues,
            offloads_checksums: can.tx_checksums,
            is_software: !config.is_pci(),
            is_up: true.into(),
            chains: can.chains,
            shared: OnceLock::new(),
            interface: interface.transpose().context("cannot ask its kernel interface for multicast")?,
            status,
        })
    }

    pub fn mac(&self) -> Mac {
        Mac(self.raw.mac)
    }

    #[inline]
    pub fn shared(&self) -> &[Range<usize>] {
        self.shared.get().map_or(&[], Vec::as_slice)
    }

    fn link(&self) -> (bool, Option<u32>) {
        if let Some(interface) = &self.interface {
            return (interface.has_link(), None);
        }
        let (mut speed_mbps, _control) = (0, eal::lock_control());
        // SAFETY: the port has started.
        let is_up = unsafe { sys::h2c_port_link(&self.raw, &mut speed_mbps) };
        (is_up, Some(speed_mbps).filter(|&speed| is_up && speed > 0 && !self.is_software))
    }
}

impl Card for Device {
    fn share_memory(&self, pools: &[Range<usize>]) {
        let _control = eal::lock_control();
        let can_reach = |pool: &&Range<usize>| {
            // SAFETY: the shim passes the range to the kernel and the device, and never reads it.
            self.is_software
                || unsafe {
                    sys::h2c_port_map(&self.raw, ptr::without_provenance_mut(pool.start), pool.len())
                }
        };
        let shared = self
            .shared
            .get_or_init(|| pools.iter().filter(|_| self.chains).filter(can_reach).cloned().collect());
        if self.chains && shared.len() < pools.len() {
            tracing::warn!(
                "DPDK port {:?} cannot map the cache, so each hit is copied; `h2c doctor` checks the IOMMU and memlock",
                self.status.name
            );
        }
    }

    fn check_link(&self) -> bool {
        let is_up = self.link().0;
        self.is_up.store(is_up, Relaxed);
        is_up
    }

    fn status(&self) -> PortStatus {
        let control = eal::lock_control();
        // SAFETY: the port has started.
        let sys::Stats { rx_packets, rx_bytes, rx_missed, rx_errors, tx_packets, tx_bytes, tx_errors } =
            unsafe { sys::h2c_port_stats(&self.raw) };
        drop(control);
        PortStatus {
            is_up: self.is_up.load(Relaxed),
            speed_mbps: self.link().1,
            rx_packets,
            rx_bytes,
            rx_missed,
            rx_errors,
            tx_packets,
            tx_bytes,
            tx_errors,
            ..self.status.clone()
        }
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        let _control = eal::lock_control();
        // SAFETY: the port has started, and is not used again. Its pools outlive it, so mbufs can still be freed.
        unsafe { sys::h2c_port_close(&self.raw) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn queues_fit_what_each_kind_of_driver_allows() {
        let (split, direct) = (
            Wanted { receivers: 2, senders: 4, is_direct: false },
            Wanted { receivers: 4, senders: 0, is_direct: true },
        );
        let cases = [
            (split, "net_ixgbe", (128, 64), true, [2, 4, 2, 6]),
            (split, "net_ixgbe_vf", (4, 4), true, [2, 2, 2, 4]),
            (direct, "net_i40e", (320, 320), true, [4, 0, 4, 4]),
            (split, "net_virtio", (8, 8), false, [2, 4, 6, 6]),
            (split, "net_af_packet", (1, 1), false, [1, 0, 1, 1]),
            (direct, "net_af_xdp", (8, 8), false, [4, 0, 8, 8]),
            (direct, "net_pcap", (1, 3), false, [1, 2, 1, 3]),
            (split, "net_memif", (255, 255), false, [1, 0, 1, 1]),
        ];
        for (wanted, driver, most, has_rss, [receivers, senders, rx, tx]) in cases {
            assert_eq!(
                Queues::fit(wanted, driver, most, has_rss),
                Queues { receivers, senders, rx, tx },
                "{driver}"
            );
        }
    }
}
