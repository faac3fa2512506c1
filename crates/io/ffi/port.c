/* Starting, watching and stopping a port. The caller makes one of these calls at a time. */

#include <stdatomic.h>

#include <rte_dev.h>
#include <rte_eal.h>
#include <rte_memory.h>
#include <rte_timer.h>

#include "shim.h"

#define RING_SLOTS 1024
/* A scattered jumbo frame takes five slots, and eight on mlx5. */
#define SCATTER_RING_SLOTS 4096
#define RSS_UDP (RTE_ETH_RSS_NONFRAG_IPV4_UDP | RTE_ETH_RSS_NONFRAG_IPV6_UDP)

enum { WAS_RESET = 1, WAS_REMOVED = 2 };

/* By port. DPDK's interrupt thread sets them, and must not be the one that recovers. */
static atomic_uint faults[RTE_MAX_ETHPORTS];

struct h2c_stats {
	uint64_t rx_packets, rx_bytes, rx_missed, rx_errors, tx_packets, tx_bytes, tx_errors;
};

static int on_port_event(uint16_t id, enum rte_eth_event_type event, __rte_unused void *ours, __rte_unused void *theirs)
{
	atomic_fetch_or(&faults[id], event == RTE_ETH_EVENT_INTR_RESET ? WAS_RESET : WAS_REMOVED);
	return 0;
}

/* VFIO asks in this way for a card that is being unplugged or unbound, and waits until it is let go. */
static void on_device_event(const char *name, enum rte_dev_event_type event, __rte_unused void *ours)
{
	uint16_t id;
	if (event == RTE_DEV_EVENT_REMOVE && rte_eth_dev_get_port_by_name(name, &id) == 0)
		atomic_fetch_or(&faults[id], WAS_REMOVED);
}

unsigned int h2c_port_take_faults(uint16_t id)
{
	return atomic_exchange(&faults[id], 0);
}

int h2c_dpdk_init(int argc, char **argv)
{
	if (rte_eal_init(argc, argv) < 0)
		return rte_errno;
	rte_timer_subsystem_init();
	return -rte_dev_event_callback_register(NULL, on_device_event, NULL);
}

/* For the thread that started DPDK, which is where drivers' timers go. */
void h2c_dpdk_run_timers(void)
{
	rte_timer_manage();
}

const char *h2c_dpdk_strerror(int error)
{
	return rte_strerror(error);
}

/* Returns zero or an error number. */
int h2c_port_probe(const char *name, struct h2c_abilities *can)
{
	struct rte_eth_dev_info info;
	int result = rte_eth_dev_get_port_by_name(name, &can->id);
	if (result < 0 || (result = rte_eth_dev_info_get(can->id, &info)) < 0)
		return -result;
	can->driver = info.driver_name;
	can->node = rte_eth_dev_socket_id(can->id);
	can->interface = info.if_index;
	can->rx_queues = info.max_rx_queues;
	can->tx_queues = info.max_tx_queues;
	can->max_mtu = info.max_mtu;
	can->rss_key_bytes = info.hash_key_size;
	can->rss = info.reta_size > 0 && (info.flow_type_rss_offloads & RSS_UDP);
	can->chains = info.tx_offload_capa & RTE_ETH_TX_OFFLOAD_MULTI_SEGS;
	can->scatters = info.rx_offload_capa & RTE_ETH_RX_OFFLOAD_SCATTER;
	can->tx_checksums = info.tx_offload_capa & RTE_ETH_TX_OFFLOAD_UDP_CKSUM;
	can->rx_checksums = info.rx_offload_capa & RTE_ETH_RX_OFFLOAD_UDP_CKSUM;
	return 0;
}

static int configure(const struct h2c_abilities *can, const struct h2c_setup *setup, struct rte_mempool *arrivals,
		     const char **step)
{
	struct rte_eth_dev_info info;
	struct rte_eth_conf conf = {0};
	uint16_t id = can->id, rx_slots = can->scatters ? SCATTER_RING_SLOTS : RING_SLOTS, tx_slots = RING_SLOTS;

	TRY("read its capabilities", rte_eth_dev_info_get(id, &info));
	conf.rxmode.mtu = setup->device_mtu;
	conf.rxmode.offloads = (can->scatters ? RTE_ETH_RX_OFFLOAD_SCATTER : 0) |
			       (can->rx_checksums ? info.rx_offload_capa & RTE_ETH_RX_OFFLOAD_CHECKSUM : 0);
	conf.txmode.offloads = (can->chains ? RTE_ETH_TX_OFFLOAD_MULTI_SEGS : 0) |
			       (can->tx_checksums ? RTE_ETH_TX_OFFLOAD_UDP_CKSUM : 0);
	/* With the interrupt, reading the link's state never waits for the card. */
	conf.intr_conf.lsc = info.if_index == 0 && setup->reports_link && (*info.dev_flags & RTE_ETH_DEV_INTR_LSC);
	conf.intr_conf.rmv = setup->is_pci && (*info.dev_flags & RTE_ETH_DEV_INTR_RMV);
	conf.intr_conf.rxq = can->interrupts;
	if (can->rss) {
		/* Only whole datagrams are hashed, so all the IP fragments of one meet in the first queue. */
		conf.rxmode.mq_mode = RTE_ETH_MQ_RX_RSS;
		conf.rx_adv_conf.rss_conf.rss_hf = info.flow_type_rss_offloads & RSS_UDP;
	}
	TRY("configure it with this MTU and these queues",
	    rte_eth_dev_configure(id, can->rx_queues, can->tx_queues, &conf));
	/* Only this call reaches ena's hardware. A virtual driver would pass it on to an interface of the kernel's. */
	if (setup->is_pci) {
		int error = rte_eth_dev_set_mtu(id, setup->device_mtu);
		TRY("set its MTU", error == -ENOTSUP ? 0 : error);
	}
	TRY("size its rings", rte_eth_dev_adjust_nb_rx_tx_desc(id, &rx_slots, &tx_slots));
	/* Without this, one full queue stops an Intel card from filling the others. */
	info.default_rxconf.rx_drop_en |= can->rx_queues > 1;
	for (uint16_t queue = 0; queue < can->rx_queues; queue++)
		TRY("set up a receive queue",
		    rte_eth_rx_queue_setup(id, queue, rx_slots, can->node, &info.default_rxconf, arrivals));
	for (uint16_t queue = 0; queue < can->tx_queues; queue++)
		TRY("set up a transmit queue", rte_eth_tx_queue_setup(id, queue, tx_slots, can->node, NULL));
	TRY("start it", rte_eth_dev_start(id));
	return 0;
}

/* Returns zero, or an error number with `*step` naming what failed. */
int h2c_port_start(const struct h2c_pools *pools, const struct h2c_abilities *can, const struct h2c_setup *setup,
		   bool is_again, struct rte_ether_addr *mac, const char **step)
{
	/* net_af_xdp never gives back the mbufs that were in a socket's rings when it closed. */
	struct rte_mempool *arrivals = setup->is_xdp && is_again ? h2c_umem_make(can) : pools->arrivals;
	TRY("allocate its buffers", arrivals ? 0 : -rte_errno);
	h2c_port_take_faults(can->id);
	rte_eth_dev_callback_register(can->id, RTE_ETH_EVENT_INTR_RESET, on_port_event, NULL);
	rte_eth_dev_callback_register(can->id, RTE_ETH_EVENT_INTR_RMV, on_port_event, NULL);
	int error = configure(can, setup, arrivals, step);
	if (error) {
		if (arrivals != pools->arrivals)
			rte_mempool_free(arrivals);
		return error;
	}
	TRY("read its address", rte_eth_macaddr_get(can->id, mac));
	if (is_again)
		rte_eth_stats_reset(can->id);
	return 0;
}

/* Whether the card will pass up these groups. An untrusted virtual function may agree to all-multicast and not get it,
 * so the list is given in any case. */
bool h2c_port_join(uint16_t id, struct rte_ether_addr *groups, uint32_t count)
{
	bool has_all = rte_eth_allmulticast_enable(id) == 0;
	if (rte_eth_dev_set_mc_addr_list(id, groups, count) == 0 || has_all)
		return true;
	for (uint32_t at = 0; at < count; at++)
		if (rte_eth_dev_mac_addr_add(id, &groups[at], 0) < 0)
			return false;
	return true;
}

/* The descriptor that a receive queue's interrupt signals, or -1. */
int h2c_port_interrupt(uint16_t id, uint16_t queue)
{
	return rte_eth_dev_rx_intr_ctl_q_get_fd(id, queue);
}

bool h2c_port_reset(uint16_t id)
{
	return rte_eth_dev_reset(id) == 0;
}

void h2c_port_close(uint16_t id)
{
	rte_eth_dev_stop(id);
	rte_eth_dev_close(id);
}

/* Lets go of the device, so that `h2c_port_plug` can take it again. It goes by the name alone, since a driver that has
 * failed may answer no questions. */
void h2c_port_unplug(const char *name, bool is_pci)
{
	uint16_t id;
	if (rte_eth_dev_get_port_by_name(name, &id) == 0)
		h2c_port_close(id);
	rte_eal_hotplug_remove(is_pci ? "pci" : "vdev", name);
}

/* Returns zero or an error number. */
int h2c_port_plug(const char *arguments)
{
	return -rte_dev_probe(arguments);
}

/* Whether the link is up. The speed is zero if it is not known. */
bool h2c_port_link(uint16_t id, uint32_t *speed_mbps)
{
	struct rte_eth_link link;
	if (rte_eth_link_get_nowait(id, &link) < 0)
		return true;
	*speed_mbps = link.link_speed == RTE_ETH_SPEED_NUM_UNKNOWN ? 0 : link.link_speed;
	return link.link_status == RTE_ETH_LINK_UP;
}

struct h2c_stats h2c_port_stats(uint16_t id)
{
	struct rte_eth_stats all = {0};
	rte_eth_stats_get(id, &all);
	return (struct h2c_stats){all.ipackets, all.ibytes, all.imissed + all.rx_nombuf, all.ierrors,
				  all.opackets, all.obytes, all.oerrors};
}

/* Whether cards are given physical addresses, as they are with no IOMMU. */
bool h2c_dpdk_is_physical(void)
{
	return rte_eal_iova_mode() != RTE_IOVA_VA;
}

/* Lets the card reach this memory at `iova`. Returns zero or an error number. */
int h2c_port_map(uint16_t id, void *start, uint64_t iova, size_t len)
{
	struct rte_eth_dev_info info;
	/* DPDK keeps a record for each page, so claim the largest size that fits. */
	size_t page = (size_t)1 << __builtin_ctzl((uintptr_t)start | len | RTE_PGSIZE_2M);
	if (rte_eth_dev_info_get(id, &info) < 0)
		return ENODEV;
	if (rte_extmem_register(start, len, NULL, 0, page) < 0 && rte_errno != EEXIST)
		return rte_errno;
	rte_errno = 0;
	return rte_dev_dma_map(info.device, start, iova, len) == 0 ? 0 : rte_errno ? rte_errno : EIO;
}
