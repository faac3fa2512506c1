/* The data path. One thread uses a queue at a time. */

#include "shim.h"

/* A received frame, or one being built. */
struct h2c_view {
	uint8_t *head;
	uint32_t len;
	uint16_t head_len;
	/* The tag that the device removed, or zero. */
	uint16_t vlan;
	bool is_checked;
};

/* Gives the calling thread a mempool cache. */
void h2c_dpdk_register_thread(void)
{
	rte_thread_register();
}

bool h2c_port_set_interrupt(uint16_t id, uint16_t queue, bool on)
{
	return (on ? rte_eth_dev_rx_intr_enable(id, queue) : rte_eth_dev_rx_intr_disable(id, queue)) == 0;
}

uint16_t h2c_port_receive(uint16_t id, uint16_t queue, struct rte_mbuf **mbufs, uint16_t limit)
{
	uint16_t count = rte_eth_rx_burst(id, queue, mbufs, limit);
	for (uint16_t i = 0; i < count; i++)
		rte_prefetch0(rte_pktmbuf_mtod(mbufs[i], void *));
	return count;
}

/* Returns how many mbufs, from the first, are no longer the caller's. When its interface is down, net_af_packet
 * `miscounts`: it frees a burst and yet may report it unsent. */
uint16_t h2c_port_send(uint16_t id, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count, bool miscounts)
{
	if (!miscounts)
		return rte_eth_tx_burst(id, queue, mbufs, count);
	/* An extra reference shows which ones the driver really freed. */
	uint16_t taken = 0;
	for (uint16_t i = 0; i < count; i++)
		rte_pktmbuf_refcnt_update(mbufs[i], 1);
	rte_eth_tx_burst(id, queue, mbufs, count);
	for (uint16_t i = 0; i < count; i++) {
		taken += rte_mbuf_refcnt_read(mbufs[i]) == 1;
		rte_pktmbuf_free(mbufs[i]);
	}
	return taken;
}

/* A frame of `len` bytes, for the caller to write. */
struct rte_mbuf *h2c_mbuf_new(const struct h2c_pools *pools, uint16_t len)
{
	struct rte_mbuf *mbuf = rte_pktmbuf_alloc(pools->frames);
	if (mbuf && !rte_pktmbuf_append(mbuf, len)) {
		rte_pktmbuf_free(mbuf);
		return NULL;
	}
	return mbuf;
}

/* Appends shared bytes without copying them. On success, `release` gets `owner` once they have been sent. */
bool h2c_mbuf_attach(const struct h2c_pools *pools, struct rte_mbuf *head, const uint8_t *bytes, uint64_t iova,
		     uint16_t len, rte_mbuf_extbuf_free_callback_t release, void *owner)
{
	struct rte_mbuf *view = rte_pktmbuf_alloc(pools->views);
	if (!view)
		return false;
	struct rte_mbuf_ext_shared_info *info = rte_mbuf_to_priv(view);
	info->free_cb = release;
	info->fcb_opaque = owner;
	rte_mbuf_ext_refcnt_set(info, 1);
	rte_pktmbuf_attach_extbuf(view, (void *)(uintptr_t)bytes, iova, len, info);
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

/* A checksum that the device calls bad is only unchecked: the 82599 says that of sound datagrams without one. NONE, as
 * from virtio's host, means that the data is good and that nobody has filled the field in. */
struct h2c_view h2c_mbuf_view(const struct rte_mbuf *mbuf)
{
	uint64_t checksum = mbuf->ol_flags & RTE_MBUF_F_RX_L4_CKSUM_MASK;
	return (struct h2c_view){
		.head = rte_pktmbuf_mtod(mbuf, uint8_t *),
		.len = mbuf->pkt_len,
		.head_len = mbuf->data_len,
		.vlan = mbuf->ol_flags & RTE_MBUF_F_RX_VLAN_STRIPPED ? mbuf->vlan_tci & 0xfff : 0,
		.is_checked = checksum == RTE_MBUF_F_RX_L4_CKSUM_GOOD || checksum == RTE_MBUF_F_RX_L4_CKSUM_NONE,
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
