//! Spreads peers over a card's receive queues. RSS does that for UDP, and rules of the card's own for Ethernet.
//! Every call here needs the control lock.

use std::collections::VecDeque;
use std::ffi::c_void;
use std::ptr::NonNull;
use std::time::{Duration, Instant};

use super::lane::Lane;
use super::running::Plan;
use super::{Wanted, steering, sys};
use crate::face::address::{CCNX_ETHER_TYPE, ETHER_TYPE, Mac};

/// Past this, the peer that came first goes back to the first queue.
const MAX_PEERS: usize = 512;
/// Steering ends this long after the last sender that wanted it.
const STEERING_LASTS: Duration = Duration::from_secs(600);

struct Rule(NonNull<c_void>);

// SAFETY: it is only a handle, which is used under the control lock.
unsafe impl Send for Rule {}

/// One RSS key can spread senders by who they are, or steer them by the UDP port that they ask, but not both. So direct
/// mode steers only while some sender picks its ports.
enum Rss {
    Fixed,
    Spreads,
    Steers { wanted_at: Instant },
}

pub struct Spreading {
    rss: Rss,
    peers: VecDeque<(Mac, Vec<Rule>)>,
    next_queue: u16,
    takes_rules: bool,
}

impl Spreading {
    pub fn new(plan: &Plan, wanted: Wanted) -> Self {
        let can_steer = wanted.is_direct
            && !plan.config.addresses.is_empty()
            && plan.can.rss
            && usize::from(plan.can.rss_key_bytes) >= steering::MIN_KEY_BYTES;
        let rss = if can_steer { Rss::Spreads } else { Rss::Fixed };
        Self { rss, peers: VecDeque::new(), next_queue: 0, takes_rules: plan.queues.receivers > 1 }
    }

    pub fn can_steer(&self) -> bool {
        !matches!(self.rss, Rss::Fixed)
    }

    pub fn is_steering(&self) -> bool {
        matches!(self.rss, Rss::Steers { .. })
    }

    pub fn placed_peers(&self) -> u32 {
        self.peers.len() as u32
    }

    /// For a port that has just started, and so has no rules and its own key.
    pub fn restore(&mut self, port: u16, plan: &Plan) {
        if self.is_steering() {
            self.rss = Rss::Spreads;
        }
        for (peer, _) in std::mem::take(&mut self.peers) {
            self.place(port, plan, peer);
        }
    }

    pub fn follow_senders(&mut self, port: u16, plan: &Plan, lanes: &[Lane], has_direct_traffic: bool) {
        let steers = match &mut self.rss {
            Rss::Steers { wanted_at } if has_direct_traffic => return *wanted_at = Instant::now(),
            Rss::Steers { wanted_at } if wanted_at.elapsed() >= STEERING_LASTS => false,
            Rss::Spreads if has_direct_traffic => true,
            _ => return,
        };
        let (config, key_bytes) = (&plan.config, plan.can.rss_key_bytes);
        let key = match steers {
            true => steering::key(key_bytes.into(), config.addresses[0].addr().is_ipv6()),
            false => (0..key_bytes).map(|_| fastrand::u8(..)).collect(),
        };
        let table = steering::table(config.udp_port, plan.queues.rx);
        // Some drivers restart their queues for this.
        let _passes: Vec<_> = lanes.iter().map(|lane| lane.gate.enter()).collect();
        // SAFETY: the port has started, and no thread is using it. The key is leaked, since a driver may keep it.
        self.rss = match unsafe {
            sys::h2c_port_set_rss(port, key.leak().as_mut_ptr(), key_bytes, table.as_ptr())
        } {
            true if steers => Rss::Steers { wanted_at: Instant::now() },
            true => Rss::Spreads,
            false => {
                tracing::warn!(
                    "DPDK port {:?} cannot steer by UDP port, so workers will pass its packets on to each other",
                    config.name()
                );
                Rss::Fixed
            }
        };
    }

    /// Gives an Ethernet peer the next queue in turn.
    pub fn place(&mut self, port: u16, plan: &Plan, peer: Mac) {
        if !self.takes_rules || peer.is_group() || self.peers.iter().any(|known| known.0 == peer) {
            return;
        }
        if self.peers.len() == MAX_PEERS {
            for Rule(rule) in self.peers.pop_front().into_iter().flat_map(|oldest| oldest.1) {
                // SAFETY: the rule is this port's, since it last started.
                unsafe { sys::h2c_flow_remove(port, rule.as_ptr()) }
            }
        }
        self.next_queue = (self.next_queue + 1) % plan.queues.receivers;
        let add = |kind: [u8; 2]| {
            // SAFETY: the port has started.
            let rule = unsafe {
                sys::h2c_flow_add(port, &sys::Address(peer.0), u16::from_ne_bytes(kind), self.next_queue)
            };
            NonNull::new(rule).map(Rule)
        };
        let rules: Vec<_> = [ETHER_TYPE, CCNX_ETHER_TYPE].into_iter().map_while(add).collect();
        if rules.is_empty() {
            tracing::info!(
                "DPDK port {:?} takes no rule for {peer}, so its driver chooses the queue of each new Ethernet peer",
                plan.config.name()
            );
            self.takes_rules = false;
        } else {
            self.peers.push_back((peer, rules));
        }
    }
}
