//! A device from its start until it is stopped, reset or unplugged. Every call here needs the control lock.

use std::ffi::{CStr, CString};
use std::net::IpAddr;
use std::ptr;

use anyhow::{Context, Result, ensure};

use super::driver::{self, Queues};
use super::interface::Interface;
use super::sockets::{self, Sockets};
use super::{Wanted, eal, sys};
use crate::face::address::Mac;
use crate::face::card::DpdkPort;

/// How a device is used. It is settled at the first start, and the same at every later one.
pub struct Plan {
    pub config: DpdkPort,
    pub driver: String,
    pub queues: Queues,
    pub can: sys::Abilities,
    setup: sys::Setup,
    pub pools: sys::Pools,
}

// SAFETY: it never changes, and its pointers are to pools and a name that any thread may use.
unsafe impl Send for Plan {}
// SAFETY: as above.
unsafe impl Sync for Plan {}

fn probe(config: &DpdkPort) -> Result<sys::Abilities> {
    let name = CString::new(config.name())?;
    // SAFETY: zeroes are valid for this C structure, and the name is terminated.
    let (error, can) = unsafe {
        let mut can: sys::Abilities = std::mem::zeroed();
        (sys::h2c_port_probe(name.as_ptr(), &mut can), can)
    };
    ensure!(
        error == 0,
        "DPDK has no such device ({}); `h2c doctor` shows what a card needs",
        eal::describe(error)
    );
    Ok(can)
}

impl Plan {
    pub fn new(config: &DpdkPort, wanted: Wanted) -> Result<Self> {
        let mut can = probe(config)?;
        // SAFETY: a driver's name is a terminated string that is never freed.
        let driver = unsafe { CStr::from_ptr(can.driver) }.to_string_lossy().into_owned();
        let is_modest = driver::MODEST.contains(&&driver[..]);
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
        let is_copying =
            driver::COPYING.contains(&&driver[..]) && config.argument("zero-copy") != Some("yes");
        can.rss &= queues.rx > 1;
        can.chains &= config.offloads && (config.is_pci() || is_copying);
        can.scatters &= config.offloads && !driver::WHOLE_FRAMES.contains(&&driver[..]);
        can.tx_checksums &= config.offloads && uses_ip;
        can.rx_checksums &= config.offloads && uses_ip;
        can.interrupts = wanted.sleeps && config.interrupts;
        let setup = sys::Setup {
            device_mtu: if is_modest { config.mtu.min(1500) } else { config.mtu },
            mtu: config.mtu,
            data_room: eal::data_room(config),
            is_pci: config.is_pci(),
            is_xdp: config.is_xdp(),
            reports_link: !driver::SILENT_LINK.contains(&&driver[..]),
        };
        // SAFETY: zeroes are valid for this C structure.
        let (error, pools) = unsafe {
            let mut pools: sys::Pools = std::mem::zeroed();
            (sys::h2c_pools_make(&mut pools, &can, &setup), pools)
        };
        ensure!(error == 0, "cannot allocate its buffers: {}", eal::describe(error));
        Ok(Self { config: config.clone(), driver, queues, can, setup, pools })
    }

    fn start(&self, can: &sys::Abilities, is_again: bool) -> Result<Mac> {
        let (mut mac, mut step) = (sys::Address::default(), ptr::null());
        // SAFETY: every pointer is valid for the call, and the shim points `step` at a string literal.
        let (error, step) = unsafe {
            let error = sys::h2c_port_start(&self.pools, can, &self.setup, is_again, &mut mac, &raw mut step);
            (error, CStr::from_ptr(step).to_string_lossy())
        };
        ensure!(error == 0, "cannot {step}: {}", eal::describe(error));
        Ok(Mac(mac.0))
    }

    /// NDN's, and those of neighbour discovery.
    fn groups(&self) -> Vec<sys::Address> {
        let mut groups = vec![Mac::NDN_GROUP.0];
        for address in &self.config.addresses {
            if let IpAddr::V6(address) = address.addr() {
                let [.., a, b, c] = address.octets();
                groups.extend([[0x33, 0x33, 0, 0, 0, 1], [0x33, 0x33, 0xff, a, b, c]]);
            }
        }
        groups.into_iter().map(sys::Address).collect()
    }

    /// Makes DPDK let go of the device, if it has it.
    pub fn unplug(&self) {
        if let Ok(name) = CString::new(self.config.name()) {
            // SAFETY: the name is terminated, and no thread has the port.
            unsafe { sys::h2c_port_unplug(name.as_ptr(), self.config.is_pci()) }
        }
    }

    /// The kernel's driver for a card, which is empty if it has none or is missing.
    pub fn bound_to(&self) -> String {
        let link = std::fs::read_link(format!("/sys/bus/pci/devices/{}/driver", self.config.name()));
        link.unwrap_or_default().file_name().unwrap_or_default().to_string_lossy().into()
    }

    /// With uio a card has one vector, and a driver that uses it for its queues no longer hears of its link.
    fn has_vectors(&self) -> bool {
        self.config.is_pci() && (driver::is_bifurcated(&self.driver) || self.bound_to() == "vfio-pci")
    }
}

pub struct Running {
    pub id: u16,
    pub mac: Mac,
    /// The card signals each receive queue's descriptor when asked to.
    pub has_interrupts: bool,
    /// Virtual drivers report their link as always up, so the kernel is asked instead.
    pub interface: Option<Interface>,
    pub sockets: Sockets,
}

impl Running {
    pub fn start(plan: &Plan, is_again: bool) -> Result<Self> {
        let (config, found, earlier) = (&plan.config, probe(&plan.config)?, sockets::xdp());
        let mut can = sys::Abilities {
            id: found.id,
            interrupts: plan.can.interrupts && plan.has_vectors(),
            ..plan.can
        };
        let mac = match plan.start(&can, is_again) {
            // No driver says whether it has them, or enough vectors for them.
            Err(error) if can.interrupts => {
                tracing::debug!("DPDK port {:?} starts without receive interrupts: {error}", config.name());
                can.interrupts = false;
                plan.start(&can, is_again)
            }
            started => started,
        }?;
        let mut groups = plan.groups();
        // SAFETY: the port has started, and the count is the vector's.
        if config.is_pci() && !unsafe { sys::h2c_port_join(can.id, groups.as_mut_ptr(), groups.len() as u32) }
        {
            tracing::warn!(
                "DPDK port {:?} refuses multicast, so IPv6 neighbours and NDN's group may not reach it",
                config.name()
            );
        }
        let interface = (!config.is_pci() && found.interface != 0)
            .then(|| Interface::with_all_multicast(found.interface));
        let interface = interface.transpose().context("cannot ask its kernel interface for multicast")?;
        let sockets = match &plan.driver[..] {
            "net_af_packet" => Sockets::of(sockets::packet(found.interface).into_iter()),
            _ => Sockets::of(sockets::xdp().difference(&earlier).copied()),
        };
        Ok(Self { id: can.id, mac, has_interrupts: can.interrupts, interface, sockets })
    }

    /// Whether it is up, and its speed if that is known.
    pub fn link(&self) -> (bool, Option<u32>) {
        if let Some(interface) = &self.interface {
            return (interface.has_link(), None);
        }
        let mut speed_mbps = 0;
        // SAFETY: the port has started.
        let is_up = unsafe { sys::h2c_port_link(self.id, &mut speed_mbps) };
        (is_up, Some(speed_mbps).filter(|&speed| is_up && speed > 0))
    }

    pub fn stats(&mut self) -> sys::Stats {
        // SAFETY: the port has started.
        let mut stats = unsafe { sys::h2c_port_stats(self.id) };
        self.sockets.add_losses(&mut stats);
        stats
    }
}
