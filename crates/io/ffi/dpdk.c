/* What H2C needs of DPDK, behind plain functions, so that Rust depends on no DPDK structure or inline function.
 * The declarations that mirror these are in src/face/dpdk/sys.rs. One thread uses a queue at a time, and a
 * `struct h2c_port` does not change once it has started. */

#include <stdbool.h>
#include <stdio.h>
#include <string.h>

#include <rte_dev.h>
#include <rte_eal.h>
#include <rte_errno.h>
#include <rte_ethdev.h>
#include <rte_lcore.h>
#include <rte_mbuf.h>
#include <rte_memory.h>

#define RING_SLOTS 1024
/* A scattered jumbo frame takes five slots, and eight on mlx5. */
#define SCATTER_RING_SLOTS 4096
/* For each queue: both rings, the frames that wait in H2C, and a thread's cache. */
#define POOL_MBUFS 4096
#define POOL_CACHE 256
/* The Ethernet header, two VLAN tags and the checksum. */
#define FRAME_OVERHEAD 26
#define STEERING_ENTRIES 64
#define RSS_UDP (RTE_ETH_RSS_NONFRAG_IPV4_UDP | RTE_ETH_RSS_NONFRAG_IPV6_UDP)

/* What a device can do. The caller turns off what it does not want before starting it. */
struct h2c_abilities {
	const char *driver;
	int32_t node;
	uint32_t interface;
	uint16_t id, rx_queues, tx_queues, max_mtu;
	uint8_t rss_key_bytes;
	bool rss, chains, scatters, tx_checksums, rx_checksums;
};

struct h2c_setup {
	/* Both null for the driver's own spreading of flows. */
	uint8_t *rss_key;
	const uint16_t *steering;
	/* What the driver is told, and what the buffers must hold. */
	uint16_t device_mtu, mtu;
	uint16_t data_room;
};

struct h2c_port {
	struct rte_mempool *frames;
	/* Mbufs without data room, which point into H2C's own buffers. */
	struct rte_mempool *views;
	struct rte_device *device;
	uint16_t id;
	uint8_t mac[6];
	/* When its interface is down, net_af_packet frees a burst and yet may report it unsent. */
	bool miscounts;
};

/* A received frame, or one being built. */
struct h2c_view {
	uint8_t *head;
	uint32_t len;
	uint16_t head_len;
	/* The tag that the device removed, or zero. */
	uint16_t vlan;
	bool is_checked;
};

struct h2c_stats {
	uint64_t rx_packets, rx_bytes, rx_missed, rx_errors, tx_packets, tx_bytes, tx_errors;
};

int h2c_dpdk_init(int argc, char **argv)
{
	return rte_eal_init(argc, argv) < 0 ? rte_errno : 0;
}

const char *h2c_dpdk_strerror(int error)
{
	return rte_strerror(error);
}

/* Gives the calling thread a mempool cache. */
void h2c_dpdk_register_thread(void)
{
	rte_thread_register();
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

static struct rte_mempool *make_pool(const struct h2c_abilities *can, const char *purpose, unsigned int mbufs,
				     uint16_t private_bytes, uint16_t room)
{
	char name[RTE_MEMPOOL_NAMESIZE];
	snprintf(name, sizeof name, "h2c-%s-%u", purpose, can->id);
	return rte_pktmbuf_pool_create(name, mbufs - 1, POOL_CACHE, private_bytes, room, can->node);
}

/* The table is set after the start, which fills it with the driver's own pattern. */
static int steer(uint16_t id, uint16_t entries, const uint16_t *steering)
{
	struct rte_eth_rss_reta_entry64 groups[RTE_ETH_RSS_RETA_SIZE_512 * 4 / RTE_ETH_RETA_GROUP_SIZE];
	RTE_BUILD_BUG_ON(STEERING_ENTRIES != RTE_ETH_RETA_GROUP_SIZE);
	if (entries % STEERING_ENTRIES != 0 || entries / STEERING_ENTRIES > RTE_DIM(groups))
		return -ENOTSUP;
	for (unsigned int group = 0; group < entries / STEERING_ENTRIES; group++) {
		groups[group].mask = UINT64_MAX;
		memcpy(groups[group].reta, steering, sizeof groups[group].reta);
	}
	return rte_eth_dev_rss_reta_update(id, groups, entries);
}

/* Returns zero, or an error number with `*step` naming what failed. */
int h2c_port_start(struct h2c_port *port, const struct h2c_abilities *can, const struct h2c_setup *setup,
		   const char **step)
{
	struct rte_eth_dev_info info;
	struct rte_eth_conf conf = {0};
	struct rte_ether_addr mac;
	uint16_t id = can->id, rx_slots = can->scatters ? SCATTER_RING_SLOTS : RING_SLOTS, tx_slots = RING_SLOTS;
	int result;

#define TRY(what, call) do { *step = what; if ((result = (call)) < 0) return -result; } while (0)
	TRY("read its capabilities", rte_eth_dev_info_get(id, &info));
	port->id = id;
	port->device = info.device;
	port->miscounts = strcmp(info.driver_name, "net_af_packet") == 0;
	conf.rxmode.mtu = setup->device_mtu;
	conf.rxmode.offloads = (can->scatters ? RTE_ETH_RX_OFFLOAD_SCATTER : 0) |
			       (can->rx_checksums ? info.rx_offload_capa & RTE_ETH_RX_OFFLOAD_CHECKSUM : 0);
	conf.txmode.offloads = (can->chains ? RTE_ETH_TX_OFFLOAD_MULTI_SEGS : 0) |
			       (can->tx_checksums ? RTE_ETH_TX_OFFLOAD_UDP_CKSUM : 0);
	/* With the interrupt, reading the link's state never waits for the card. */
	conf.intr_conf.lsc = info.if_index == 0 && (*info.dev_flags & RTE_ETH_DEV_INTR_LSC);
	if (can->rss) {
		/* Only whole datagrams are hashed, so all the IP fragments of one meet in the first queue. */
		conf.rxmode.mq_mode = RTE_ETH_MQ_RX_RSS;
		conf.rx_adv_conf.rss_conf.rss_hf = info.flow_type_rss_offloads & RSS_UDP;
		conf.rx_adv_conf.rss_conf.rss_key = setup->rss_key;
		conf.rx_adv_conf.rss_conf.rss_key_len = setup->rss_key ? can->rss_key_bytes : 0;
	}
	TRY("configure it with this MTU and these queues",
	    rte_eth_dev_configure(id, can->rx_queues, can->tx_queues, &conf));
	TRY("size its rings", rte_eth_dev_adjust_nb_rx_tx_desc(id, &rx_slots, &tx_slots));

	/* Some cards round a buffer's size down to a whole kibibyte. */
	uint16_t room = RTE_ALIGN_CEIL(RTE_MAX(setup->data_room, setup->mtu + FRAME_OVERHEAD), 1024);
	uint16_t shared_info = RTE_ALIGN_CEIL(sizeof(struct rte_mbuf_ext_shared_info), RTE_MBUF_PRIV_ALIGN);
	unsigned int queues = can->scatters ? can->tx_queues : RTE_MAX(can->rx_queues, can->tx_queues);
	port->frames = make_pool(can, "frames", POOL_MBUFS * queues, 0, room + RTE_PKTMBUF_HEADROOM);
	TRY("allocate its buffers", port->frames ? 0 : -rte_errno);
	port->views = make_pool(can, "views", POOL_MBUFS * can->tx_queues, shared_info, 0);
	TRY("allocate its buffers", port->views ? 0 : -rte_errno);
	struct rte_mempool *arrivals = port->frames;
	if (can->scatters)
		arrivals = make_pool(can, "pieces", 2 * POOL_MBUFS * can->rx_queues, 0, RTE_MBUF_DEFAULT_BUF_SIZE);
	TRY("allocate its buffers", arrivals ? 0 : -rte_errno);

	/* Without this, one full queue stops an Intel card from filling the others. */
	info.default_rxconf.rx_drop_en |= can->rx_queues > 1;
	for (uint16_t queue = 0; queue < can->rx_queues; queue++)
		TRY("set up a receive queue",
		    rte_eth_rx_queue_setup(id, queue, rx_slots, can->node, &info.default_rxconf, arrivals));
	for (uint16_t queue = 0; queue < can->tx_queues; queue++)
		TRY("set up a transmit queue", rte_eth_tx_queue_setup(id, queue, tx_slots, can->node, NULL));
	TRY("start it", rte_eth_dev_start(id));
	if (can->rss && setup->steering) {
		/* mlx5 reports the size of its present table, which starting has set. */
		TRY("read its capabilities", rte_eth_dev_info_get(id, &info));
		TRY("steer UDP ports to queues", steer(id, RTE_MAX(info.reta_size, STEERING_ENTRIES), setup->steering));
	}
	TRY("read its address", rte_eth_macaddr_get(id, &mac));
#undef TRY
	memcpy(port->mac, mac.addr_bytes, sizeof port->mac);
	/* For NDN's group address and neighbour discovery. Virtual drivers refuse: see interface.rs. */
	rte_eth_allmulticast_enable(id);
	return 0;
}

void h2c_port_close(const struct h2c_port *port)
{
	rte_eth_dev_stop(port->id);
	rte_eth_dev_close(port->id);
}

/* Whether the link is up. The speed is zero if it is not known. */
bool h2c_port_link(const struct h2c_port *port, uint32_t *speed_mbps)
{
	struct rte_eth_link link;
	if (rte_eth_link_get_nowait(port->id, &link) < 0)
		return true;
	*speed_mbps = link.link_speed == RTE_ETH_SPEED_NUM_UNKNOWN ? 0 : link.link_speed;
	return link.link_status == RTE_ETH_LINK_UP;
}

struct h2c_stats h2c_port_stats(const struct h2c_port *port)
{
	struct rte_eth_stats all = {0};
	rte_eth_stats_get(port->id, &all);
	return (struct h2c_stats){all.ipackets, all.ibytes, all.imissed + all.rx_nombuf, all.ierrors,
				  all.opackets, all.obytes, all.oerrors};
}

/* Whether the card can now send from this memory. */
bool h2c_port_map(const struct h2c_port *port, void *start, size_t len)
{
	/* DPDK keeps a record for each page, so claim the largest size that fits. */
	size_t page = (size_t)1 << __builtin_ctzl((uintptr_t)start | len | RTE_PGSIZE_2M);
	if (rte_eal_iova_mode() != RTE_IOVA_VA)
		return false;
	if (rte_extmem_register(start, len, NULL, 0, page) < 0 && rte_errno != EEXIST)
		return false;
	return rte_dev_dma_map(port->device, start, (uintptr_t)start, len) == 0;
}

uint16_t h2c_port_receive(const struct h2c_port *port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t limit)
{
	uint16_t count = rte_eth_rx_burst(port->id, queue, mbufs, limit);
	for (uint16_t i = 0; i < count; i++)
		rte_prefetch0(rte_pktmbuf_mtod(mbufs[i], void *));
	return count;
}

/* Returns how many mbufs, from the first, are no longer the caller's. */
uint16_t h2c_port_send(const struct h2c_port *port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count)
{
	if (!port->miscounts)
		return rte_eth_tx_burst(port->id, queue, mbufs, count);
	/* An extra reference shows which ones the driver really freed. */
	uint16_t taken = 0;
	for (uint16_t i = 0; i < count; i++)
		rte_pktmbuf_refcnt_update(mbufs[i], 1);
	rte_eth_tx_burst(port->id, queue, mbufs, count);
	for (uint16_t i = 0; i < count; i++) {
		taken += rte_mbuf_refcnt_read(mbufs[i]) == 1;
		rte_pktmbuf_free(mbufs[i]);
	}
	return taken;
}

/* A frame of `len` bytes, for the caller to write. */
struct rte_mbuf *h2c_mbuf_new(const struct h2c_port *port, uint16_t len)
{
	struct rte_mbuf *mbuf = rte_pktmbuf_alloc(port->frames);
	if (mbuf && !rte_pktmbuf_append(mbuf, len)) {
		rte_pktmbuf_free(mbuf);
		return NULL;
	}
	return mbuf;
}

/* Appends shared bytes without copying them. On success, `release` gets `owner` once they have been sent. */
bool h2c_mbuf_attach(const struct h2c_port *port, struct rte_mbuf *head, const uint8_t *bytes, uint16_t len,
		     rte_mbuf_extbuf_free_callback_t release, void *owner)
{
	struct rte_mbuf *view = rte_pktmbuf_alloc(port->views);
	if (!view)
		return false;
	struct rte_mbuf_ext_shared_info *info = rte_mbuf_to_priv(view);
	info->free_cb = release;
	info->fcb_opaque = owner;
	rte_mbuf_ext_refcnt_set(info, 1);
	rte_pktmbuf_attach_extbuf(view, (void *)(uintptr_t)bytes, (uintptr_t)bytes, len, info);
	view->data_len = len;
	view->pkt_len = len;
	rte_pktmbuf_chain(head, view);
	return true;
}

/* Leaves the UDP checksum to the device. The field already holds the pseudo-header's sum, as Intel's cards need. */
void h2c_mbuf_offload_checksum(struct rte_mbuf *mbuf, uint16_t ether_bytes, bool is_ipv6)
{
	mbuf->ol_flags |= RTE_MBUF_F_TX_UDP_CKSUM | (is_ipv6 ? RTE_MBUF_F_TX_IPV6 : RTE_MBUF_F_TX_IPV4);
	mbuf->l2_len = ether_bytes;
	mbuf->l3_len = is_ipv6 ? 40 : 20;
	mbuf->l4_len = 8;
}

/* A checksum that the device calls bad is only unchecked: the 82599 says that of sound datagrams without one. */
struct h2c_view h2c_mbuf_view(const struct rte_mbuf *mbuf)
{
	return (struct h2c_view){
		.head = rte_pktmbuf_mtod(mbuf, uint8_t *),
		.len = mbuf->pkt_len,
		.head_len = mbuf->data_len,
		.vlan = mbuf->ol_flags & RTE_MBUF_F_RX_VLAN_STRIPPED ? mbuf->vlan_tci & 0xfff : 0,
		.is_checked = (mbuf->ol_flags & RTE_MBUF_F_RX_L4_CKSUM_MASK) == RTE_MBUF_F_RX_L4_CKSUM_GOOD,
	};
}

/* Copies `len` bytes from `offset`, across segments. False if the frame is too short. */
bool h2c_mbuf_copy(const struct rte_mbuf *mbuf, uint32_t offset, uint32_t len, uint8_t *out)
{
	const void *bytes = rte_pktmbuf_read(mbuf, offset, len, out);
	if (bytes && bytes != out)
		memcpy(out, bytes, len);
	return bytes;
}

void h2c_mbuf_free(struct rte_mbuf *mbuf)
{
	rte_pktmbuf_free(mbuf);
}
