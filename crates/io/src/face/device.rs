//! What the control thread may ask of an Ethernet device.

use std::ops::Range;

use super::address::Mac;

/// An Ethernet device, as the control thread sees it. Its queues are [`super::Port`]s.
pub trait Card: Send + Sync {
    /// Offers, once, the memory that frames will be sent from. A device must map it to avoid a copy.
    fn share_memory(&self, pools: &[Range<usize>]);
    /// Looks at the link, and tells whether it is up. A device that has failed starts to recover.
    fn check_link(&self) -> bool;
    /// An Ethernet peer has a face, and so deserves a receive queue.
    fn add_peer(&self, peer: Mac);
    fn status(&self) -> PortStatus;
}

/// Part of `h2c status --json`, so fields are never renamed. The counts are the device's own.
#[derive(Clone, Debug, Default, serde::Serialize, serde::Deserialize)]
#[serde(default)]
pub struct PortStatus {
    pub name: String,
    pub driver: String,
    pub mac: String,
    pub mtu: u16,
    pub numa_node: Option<u32>,
    pub rx_queues: u16,
    pub tx_queues: u16,
    pub offloads: Vec<String>,
    /// A hit is not copied on its way to the driver.
    pub sends_from_cache: bool,
    /// An idle thread can sleep until a frame arrives.
    pub has_interrupts: bool,
    pub has_xdp_filter: bool,
    /// Datagrams now go to the queue of the UDP port that they are for, rather than to one chosen by their sender.
    pub is_steering: bool,
    /// Ethernet peers that have a queue by a rule of the card's.
    pub placed_peers: u32,
    /// How often it has been reset or removed.
    pub restarts: u64,
    /// Why it is not running, while it is being recovered.
    pub fault: Option<String>,
    pub is_up: bool,
    pub speed_mbps: Option<u32>,
    pub rx_packets: u64,
    pub rx_bytes: u64,
    /// Frames lost for want of a slot or a buffer.
    pub rx_missed: u64,
    pub rx_errors: u64,
    pub tx_packets: u64,
    pub tx_bytes: u64,
    pub tx_errors: u64,
}

/// What does not change while it runs.
impl std::fmt::Display for PortStatus {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { driver, mac, mtu, rx_queues, tx_queues, offloads, .. } = self;
        let offloads = if offloads.is_empty() { "none".into() } else { offloads.join(", ") };
        write!(
            f,
            "{driver}, {mac}, MTU {mtu}, {rx_queues} receive and {tx_queues} transmit queues, offloads: {offloads}"
        )
    }
}
