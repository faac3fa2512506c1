/* What H2C needs of DPDK, behind plain functions, so that Rust depends on no DPDK structure or inline function.
 * The declarations that mirror these are in src/face/dpdk/sys.rs. One thread uses a port at a time. */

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
#define POOL_MBUFS 4095
#define POOL_CACHE 256
/* The Ethernet header, two VLAN tags and the checksum. */
#define FRAME_OVERHEAD 26

struct h2c_port {
	struct rte_mempool *frames;
	/* Mbufs without data room, which point into H2C's own buffers. */
	struct rte_mempool *views;
	struct rte_device *device;
	uint16_t id;
	uint8_t mac[6];
	bool can_chain;
	/* The driver copies with the processor, so memory needs no DMA mapping. */
	bool is_software;
	/* When its interface is down, net_af_packet frees a burst and yet reports it unsent. */
	bool miscounts;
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

/* Returns zero, or an error number with `*step` naming what failed. */
int h2c_port_open(struct h2c_port *port, const char *name, uint16_t mtu, uint16_t data_room, const char **step)
{
	struct rte_eth_dev_info info;
	struct rte_eth_conf conf = {0};
	struct rte_ether_addr mac;
	uint16_t rx_slots = RING_SLOTS, tx_slots = RING_SLOTS;
	char pool_name[RTE_MEMPOOL_NAMESIZE];
	int result;

#define TRY(what, call) do { *step = what; if ((result = (call)) < 0) return -result; } while (0)
	TRY("find the device", rte_eth_dev_get_port_by_name(name, &port->id));
	TRY("read its capabilities", rte_eth_dev_info_get(port->id, &info));
	port->device = info.device;
	port->miscounts = strcmp(info.driver_name, "net_af_packet") == 0;
	port->is_software = port->miscounts || strcmp(info.driver_name, "net_memif") == 0;
	port->can_chain = info.tx_offload_capa & RTE_ETH_TX_OFFLOAD_MULTI_SEGS;
	conf.txmode.offloads = info.tx_offload_capa & RTE_ETH_TX_OFFLOAD_MULTI_SEGS;
	/* The two software drivers carry jumbo frames, but report 1,518 bytes as their limit. */
	conf.rxmode.mtu = port->is_software ? RTE_MIN(mtu, RTE_ETHER_MTU) : mtu;
	TRY("configure it with this MTU", rte_eth_dev_configure(port->id, 1, 1, &conf));
	TRY("size its rings", rte_eth_dev_adjust_nb_rx_tx_desc(port->id, &rx_slots, &tx_slots));

	int node = rte_eth_dev_socket_id(port->id);
	/* Some cards round a buffer's size down to a whole kibibyte. */
	uint16_t room = RTE_ALIGN_CEIL(RTE_MAX(data_room, mtu + FRAME_OVERHEAD), 1024) + RTE_PKTMBUF_HEADROOM;
	snprintf(pool_name, sizeof pool_name, "h2c-frames-%u", port->id);
	port->frames = rte_pktmbuf_pool_create(pool_name, POOL_MBUFS, POOL_CACHE, 0, room, node);
	TRY("allocate its buffers", port->frames ? 0 : -rte_errno);
	uint16_t shared_info = RTE_ALIGN_CEIL(sizeof(struct rte_mbuf_ext_shared_info), RTE_MBUF_PRIV_ALIGN);
	snprintf(pool_name, sizeof pool_name, "h2c-views-%u", port->id);
	port->views = rte_pktmbuf_pool_create(pool_name, POOL_MBUFS, POOL_CACHE, shared_info, 0, node);
	TRY("allocate its buffers", port->views ? 0 : -rte_errno);

	TRY("set up its receive queue", rte_eth_rx_queue_setup(port->id, 0, rx_slots, node, NULL, port->frames));
	TRY("set up its transmit queue", rte_eth_tx_queue_setup(port->id, 0, tx_slots, node, NULL));
	TRY("start it", rte_eth_dev_start(port->id));
	TRY("read its address", rte_eth_macaddr_get(port->id, &mac));
#undef TRY
	memcpy(port->mac, mac.addr_bytes, sizeof port->mac);
	/* For NDN's group address. Drivers without a filter refuse, and receive it anyway. */
	rte_eth_allmulticast_enable(port->id);
	return 0;
}

void h2c_port_close(struct h2c_port *port)
{
	rte_eth_dev_stop(port->id);
	rte_eth_dev_close(port->id);
}

/* Whether the device can now send from this memory. */
bool h2c_port_share(struct h2c_port *port, void *start, size_t len)
{
	if (!port->can_chain)
		return false;
	if (port->is_software)
		return true;
	if (rte_eal_iova_mode() != RTE_IOVA_VA)
		return false;
	if (rte_extmem_register(start, len, NULL, 0, 4096) < 0 && rte_errno != EEXIST)
		return false;
	return rte_dev_dma_map(port->device, start, (uintptr_t)start, len) == 0;
}

uint16_t h2c_port_receive(struct h2c_port *port, struct rte_mbuf **mbufs, uint16_t limit)
{
	return rte_eth_rx_burst(port->id, 0, mbufs, limit);
}

/* Returns how many mbufs, from the first, are no longer the caller's. */
uint16_t h2c_port_send(struct h2c_port *port, struct rte_mbuf **mbufs, uint16_t count)
{
	if (!port->miscounts)
		return rte_eth_tx_burst(port->id, 0, mbufs, count);
	/* An extra reference shows which ones the driver really freed. */
	uint16_t taken = 0;
	for (uint16_t i = 0; i < count; i++)
		rte_pktmbuf_refcnt_update(mbufs[i], 1);
	rte_eth_tx_burst(port->id, 0, mbufs, count);
	for (uint16_t i = 0; i < count; i++) {
		taken += rte_mbuf_refcnt_read(mbufs[i]) == 1;
		rte_pktmbuf_free(mbufs[i]);
	}
	return taken;
}

/* A frame of `len` bytes, which the caller writes at `*data`. */
struct rte_mbuf *h2c_mbuf_new(struct h2c_port *port, uint16_t len, uint8_t **data)
{
	struct rte_mbuf *mbuf = rte_pktmbuf_alloc(port->frames);
	if (mbuf && !(*data = (uint8_t *)rte_pktmbuf_append(mbuf, len))) {
		rte_pktmbuf_free(mbuf);
		return NULL;
	}
	return mbuf;
}

/* Appends shared bytes without copying them. On success, `release` gets `owner` once they have been sent. */
bool h2c_mbuf_attach(struct h2c_port *port, struct rte_mbuf *head, const uint8_t *bytes, uint16_t len,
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

uint32_t h2c_mbuf_len(const struct rte_mbuf *mbuf)
{
	return rte_pktmbuf_pkt_len(mbuf);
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
