//! Brings back a device that asks for a reset, or that goes away. Either can take seconds, so it has a thread of its own.

use std::ffi::CString;
use std::sync::Weak;
use std::time::Duration;

use anyhow::{Result, ensure};

use super::running::Running;
use super::{Device, driver, eal, sys};
use crate::face::card::UIO_DRIVERS;

const RETRY: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    /// As when a virtual function's host resets the card.
    Reset,
    Removed,
}

impl Fault {
    /// Call with the control lock.
    pub fn of(running: &Running) -> Option<Self> {
        // SAFETY: the port has started.
        match unsafe { sys::h2c_port_take_faults(running.id) } {
            0 => running
                .interface
                .as_ref()
                .is_some_and(|interface| interface.is_gone())
                .then_some(Self::Removed),
            faults if faults & sys::WAS_REMOVED != 0 => Some(Self::Removed),
            _ => Some(Self::Reset),
        }
    }
}

/// No thread may have the port `id` any more.
pub fn begin(device: Weak<Device>, fault: Fault, id: u16) {
    let Some(name) = device.upgrade().map(|device| device.plan.config.name()) else { return };
    let cause = if fault == Fault::Reset { "asked for a reset" } else { "was removed" };
    tracing::warn!("DPDK port {name:?} {cause}, and will be started again");
    let recover = move || {
        let (mut first, mut told) = (Some((fault, id)), String::new());
        while let Some(device) = device.upgrade() {
            device.note_fault(format!("it {cause}{told}"));
            let Err(error) = try_once(&device, first.take()) else {
                return tracing::info!("DPDK port {name:?} has started again");
            };
            let why = format!("; {error:#}");
            if why != std::mem::replace(&mut told, why.clone()) {
                tracing::error!("DPDK port {name:?} cannot start yet: {error:#}");
            }
            drop(device);
            std::thread::sleep(RETRY);
        }
    };
    if let Err(error) = std::thread::Builder::new().name("h2c-recovery".into()).spawn(recover) {
        tracing::error!("cannot start the thread that recovers a DPDK port: {error}");
    }
}

/// `held` is there while DPDK still has the port. After a failure it does not.
fn try_once(device: &Device, held: Option<(Fault, u16)>) -> Result<()> {
    let (_control, plan) = (eal::lock_control(), &device.plan);
    let start = || {
        let running = Running::start(plan, true)?;
        // VFIO's mappings are DPDK's to restore, but these belong to the device.
        if driver::is_bifurcated(&plan.driver) {
            device.shared().iter().try_for_each(|mapping| mapping.apply(running.id))?;
        }
        device.open(running)
    };
    if let Some((fault, id)) = held {
        // SAFETY: no thread has the port.
        if fault == Fault::Reset && unsafe { sys::h2c_port_reset(id) } && start().is_ok() {
            return Ok(());
        }
        plan.unplug();
    }
    plug(device)?;
    start().inspect_err(|_| plan.unplug())
}

fn plug(device: &Device) -> Result<()> {
    let config = &device.plan.config;
    // DPDK would fail too, but with several lines of its own each time.
    if config.is_pci() {
        let bound = device.plan.bound_to();
        let is_usable = match driver::is_bifurcated(&device.plan.driver) {
            true => !bound.is_empty(),
            false => bound == "vfio-pci" || UIO_DRIVERS.contains(&&bound[..]),
        };
        ensure!(is_usable, "the card is missing, or is not bound to vfio-pci");
    } else if let Some(name) = config.argument("iface").filter(|_| device.plan.driver != "net_tap") {
        ensure!(nix::net::if_::if_nametoindex(name).is_ok(), "there is no interface {name:?}");
    }
    let arguments = CString::new(eal::device_arguments(config, device.filter.as_ref()))?;
    // SAFETY: the string is terminated.
    let error = unsafe { sys::h2c_port_plug(arguments.as_ptr()) };
    ensure!(error == 0, "DPDK cannot take it: {}", eal::describe(error));
    Ok(())
}
