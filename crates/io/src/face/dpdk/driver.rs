//! What sets one of DPDK's drivers apart from another, beyond what it reports.

use super::Wanted;

/// Drivers that are given their queues as arguments, and may deliver to any of them.
const FIXED_QUEUES: [&str; 3] = ["net_af_packet", "net_af_xdp", "net_pcap"];
/// Drivers that carry jumbo frames, but report 1,518 bytes as their limit.
pub const MODEST: [&str; 2] = ["net_af_packet", "net_memif"];
/// Virtual drivers that copy with the processor, and so can send from any memory. Others, such as `virtio_user`, give
/// addresses to a peer that knows only DPDK's own.
pub const COPYING: [&str; 4] = ["net_af_packet", "net_memif", "net_pcap", "net_tap"];

/// Drivers that are given buffers for whole frames. vmxnet3 never tells the device how many pieces a frame may have, and
/// QEMU's then takes that for one.
pub const WHOLE_FRAMES: [&str; 2] = ["net_af_xdp", "net_vmxnet3"];

/// They offer a link interrupt that never comes under VFIO in QEMU. Asking them for the link's state is quick.
pub const SILENT_LINK: [&str; 2] = ["net_e1000_em", "net_vmxnet3"];

/// The card keeps its kernel driver, which translates our own addresses for it with or without an IOMMU.
pub fn is_bifurcated(driver: &str) -> bool {
    driver.contains("mlx")
}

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
    pub fn fit(wanted: Wanted, driver: &str, (most_rx, most_tx): (u16, u16), has_rss: bool) -> Self {
        // A memif's peer decides how many rings there are, and may make only one.
        let (most_rx, most_tx) = if driver == "net_memif" { (1, 1) } else { (most_rx, most_tx) };
        // virtio opens as many pairs as the larger number, and may deliver to any.
        let has_rss = has_rss && !driver.starts_with("net_virtio");
        let is_vmxnet3 = driver == "net_vmxnet3";
        let is_fixed = FIXED_QUEUES.contains(&driver);
        let most_tx = if is_fixed || has_rss { most_tx } else { most_tx.min(most_rx) };
        let receivers = wanted.receivers.min(most_rx).min(most_tx);
        let senders = (wanted.receivers - receivers) * u16::from(wanted.is_direct) + wanted.senders;
        let senders = senders.min(most_tx - receivers);
        let (rx, tx) = match (is_fixed, has_rss) {
            (true, _) => (most_rx, most_tx),
            _ if is_vmxnet3 => (receivers.next_power_of_two(), receivers + senders),
            (false, true) => (receivers, receivers + senders),
            // Without RSS, queues come in pairs, and the device picks among them.
            (false, false) => (receivers + senders, receivers + senders),
        };
        Self { receivers, senders, rx, tx }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn queues_fit_what_each_kind_of_driver_allows() {
        let (split, direct) = (
            Wanted { receivers: 2, senders: 4, is_direct: false, sleeps: false },
            Wanted { receivers: 4, senders: 0, is_direct: true, sleeps: false },
        );
        let cases = [
            (split, "net_ixgbe", (128, 64), true, [2, 4, 2, 6]),
            (split, "net_ixgbe_vf", (4, 4), true, [2, 2, 2, 4]),
            (direct, "net_i40e", (320, 320), true, [4, 0, 4, 4]),
            (split, "net_virtio", (8, 8), false, [2, 4, 6, 6]),
            (split, "net_virtio", (8, 8), true, [2, 4, 6, 6]),
            (Wanted { receivers: 3, ..split }, "net_vmxnet3", (16, 8), false, [3, 4, 4, 7]),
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
