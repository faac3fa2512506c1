//! A DPDK device as the rest of the router sees it, which lasts while the hardware behind it comes and goes.

use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError, Weak};

use anyhow::Result;

use super::driver::Queues;
use super::gate::Gate;
use super::lane::Lane;
use super::mapping::Mapping;
use super::running::{Plan, Running};
use super::spreading::Spreading;
use super::xdp::Filter;
use super::{Wanted, eal, recovery, sys};
use crate::face::address::Mac;
use crate::face::card::DpdkPort;
use crate::face::{Card, PortStatus};

pub struct Device {
    pub(super) plan: Plan,
    /// One for each thread. Those that receive come first.
    pub(super) lanes: Vec<Lane>,
    pub(super) interrupt_turn: Gate<()>,
    /// As of the last look.
    pub(super) is_up: AtomicBool,
    /// Since the last look, a datagram has come to the port of a worker other than the first.
    pub(super) has_direct_traffic: AtomicBool,
    /// When its interface is down, the driver frees a burst and yet may report it unsent.
    pub(super) miscounts: bool,
    shared: OnceLock<Vec<Mapping>>,
    pub(super) filter: Option<Filter>,
    /// Taken after the control lock.
    state: Mutex<State>,
    /// As of the last look.
    status: Mutex<PortStatus>,
    this: Weak<Self>,
}

pub(super) struct State {
    /// `None` while it is being recovered.
    running: Option<Running>,
    spreading: Spreading,
    /// The counts when it last started.
    earlier: PortStatus,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Device {
    /// DPDK must have started with this device, and with the filter if there is one.
    pub(super) fn start(config: &DpdkPort, wanted: Wanted, filter: Option<Filter>) -> Result<Arc<Self>> {
        let control = eal::lock_control();
        let plan = Plan::new(config, wanted)?;
        let (Queues { receivers, senders, rx, .. }, can) = (plan.queues, &plan.can);
        let lane = |index: u16| {
            Lane::new((index..rx).step_by(receivers.into()).filter(|_| index < receivers).collect())
        };
        let lanes = (0..receivers + senders).map(lane).collect::<Result<_>>()?;
        let (running, spreading) = (Running::start(&plan, false)?, Spreading::new(&plan, wanted));
        let offloads = [
            ("multi-segment", can.chains),
            ("scatter", can.scatters),
            ("tx-checksum", can.tx_checksums),
            ("rx-checksum", can.rx_checksums),
            ("rss", can.rss),
            ("steering", spreading.can_steer()),
        ];
        let status = PortStatus {
            name: config.name(),
            driver: plan.driver.clone(),
            mtu: config.mtu,
            numa_node: can.node.try_into().ok().filter(|_| config.is_pci()),
            rx_queues: rx,
            tx_queues: receivers + senders,
            offloads: offloads.iter().filter(|offload| offload.1).map(|offload| offload.0.into()).collect(),
            has_xdp_filter: filter.is_some(),
            is_up: true,
            ..PortStatus::default()
        };
        let device = Arc::new_cyclic(|this| Self {
            miscounts: plan.driver == "net_af_packet",
            plan,
            lanes,
            interrupt_turn: Gate::default(),
            is_up: true.into(),
            has_direct_traffic: false.into(),
            shared: OnceLock::new(),
            filter,
            state: Mutex::new(State { running: None, spreading, earlier: status.clone() }),
            status: Mutex::new(status),
            this: this.clone(),
        });
        let opened = device.open(running);
        drop(control);
        opened.map(|()| device)
    }

    /// Hands a device that has started to the threads. Call with the control lock.
    pub(super) fn open(&self, running: Running) -> Result<()> {
        let overheard = self.filter.as_ref().map(|filter| filter.overhear(&self.plan.config));
        let mut overheard = overheard.transpose()?;
        let mut state = lock(&self.state);
        state.spreading.restore(running.id, &self.plan);
        for lane in &self.lanes {
            lane.open(&self.plan, &running, overheard.take());
        }
        let mut status = lock(&self.status);
        (status.mac, status.fault) = (running.mac.to_string(), None);
        status.has_interrupts = self.lanes[0].can_wake();
        state.running = Some(running);
        Ok(())
    }

    /// Takes it back from them, and returns its port.
    fn close(&self, state: &mut State) -> Option<u16> {
        self.is_up.store(false, Relaxed);
        self.lanes.iter().for_each(Lane::close);
        state.running.take().map(|running| running.id)
    }

    pub(super) fn note_fault(&self, text: String) {
        lock(&self.status).fault = Some(text);
    }

    pub fn queues(&self) -> Queues {
        self.plan.queues
    }

    pub(super) fn mac(&self) -> Mac {
        lock(&self.state).running.as_ref().map(|running| running.mac).unwrap_or_default()
    }

    #[inline]
    pub(super) fn shared(&self) -> &[Mapping] {
        self.shared.get().map_or(&[], Vec::as_slice)
    }

    /// Does nothing while it is being recovered, or while another device's recovery holds the control lock.
    fn if_running(&self, action: impl FnOnce(&mut State, u16)) {
        let Some(_control) = eal::try_lock_control() else { return };
        let mut state = lock(&self.state);
        if let Some(id) = state.running.as_ref().map(|running| running.id) {
            action(&mut state, id);
        }
    }

    fn read_counts(&self, state: &mut State) {
        let Some(running) = &mut state.running else { return };
        let (now, earlier, mut status) = (running.stats(), &state.earlier, lock(&self.status));
        status.speed_mbps = running.link().1.filter(|_| self.plan.config.is_pci());
        status.rx_packets = earlier.rx_packets + now.rx_packets;
        status.rx_bytes = earlier.rx_bytes + now.rx_bytes;
        status.rx_missed = earlier.rx_missed + now.rx_missed;
        status.rx_errors = earlier.rx_errors + now.rx_errors;
        status.tx_packets = earlier.tx_packets + now.tx_packets;
        status.tx_bytes = earlier.tx_bytes + now.tx_bytes;
        status.tx_errors = earlier.tx_errors + now.tx_errors;
        (status.is_steering, status.placed_peers) =
            (state.spreading.is_steering(), state.spreading.placed_peers());
    }
}

impl Card for Device {
    fn share_memory(&self, pools: &[Range<usize>]) {
        let (_control, Plan { config, driver, can, .. }) = (eal::lock_control(), &self.plan);
        let map = |pool| {
            if config.is_pci() { Mapping::new(can.id, driver, pool) } else { Ok(Mapping::in_place(pool)) }
        };
        match pools.iter().filter(|_| can.chains).map(map).collect::<Result<Vec<_>>>() {
            Ok(mappings) => {
                lock(&self.status).sends_from_cache = !mappings.is_empty();
                self.shared.get_or_init(|| mappings);
            }
            Err(error) => tracing::warn!(
                "DPDK port {:?} cannot map the cache ({error}), so each hit is copied; `h2c doctor` checks the IOMMU and memlock",
                config.name()
            ),
        }
    }

    fn check_link(&self) -> bool {
        self.if_running(|state, id| {
            let Some(running) = &state.running else { return };
            let Some(fault) = recovery::Fault::of(running) else {
                self.is_up.store(running.link().0, Relaxed);
                let has_direct_traffic = self.has_direct_traffic.swap(false, Relaxed);
                return state.spreading.follow_senders(id, &self.plan, &self.lanes, has_direct_traffic);
            };
            // The counts stay those of the last look, since a card that is gone reads as all ones.
            lock(&self.status).restarts += 1;
            state.earlier = lock(&self.status).clone();
            self.close(state);
            recovery::begin(self.this.clone(), fault, id);
        });
        self.is_up.load(Relaxed)
    }

    fn add_peer(&self, peer: Mac) {
        self.if_running(|state, id| state.spreading.place(id, &self.plan, peer));
    }

    fn status(&self) -> PortStatus {
        self.if_running(|state, _| self.read_counts(state));
        PortStatus { is_up: self.is_up.load(Relaxed), ..lock(&self.status).clone() }
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        let _control = eal::lock_control();
        if let Some(id) = self.close(&mut lock(&self.state)) {
            // SAFETY: the port has started, and is not used again.
            unsafe { sys::h2c_port_close(id) }
        }
    }
}
