/* Which receive queue a frame reaches. */

#include <rte_flow.h>

#include "shim.h"

#define STEERING_ENTRIES 64

/* Gives a started port another RSS key, and a table that repeats `queues`. */
bool h2c_port_set_rss(uint16_t id, uint8_t *key, uint8_t key_bytes, const uint16_t *queues)
{
	struct rte_eth_rss_reta_entry64 groups[RTE_ETH_RSS_RETA_SIZE_512 * 4 / RTE_ETH_RETA_GROUP_SIZE];
	struct rte_eth_rss_conf hash = {0};
	struct rte_eth_dev_info info;
	RTE_BUILD_BUG_ON(STEERING_ENTRIES != RTE_ETH_RETA_GROUP_SIZE);
	if (rte_eth_dev_info_get(id, &info) < 0 || rte_eth_dev_rss_hash_conf_get(id, &hash) < 0)
		return false;
	/* mlx5 reports the size of its present table, and takes a larger one. */
	unsigned int entries = RTE_MAX(info.reta_size, STEERING_ENTRIES);
	if (entries % STEERING_ENTRIES != 0 || entries / STEERING_ENTRIES > RTE_DIM(groups))
		return false;
	for (unsigned int group = 0; group < entries / STEERING_ENTRIES; group++) {
		groups[group].mask = UINT64_MAX;
		memcpy(groups[group].reta, queues, sizeof groups[group].reta);
	}
	hash.rss_key = key;
	hash.rss_key_len = key_bytes;
	/* The table comes second, because only that makes mlx5 apply a new key. */
	return rte_eth_dev_rss_hash_update(id, &hash) == 0 && rte_eth_dev_rss_reta_update(id, groups, entries) == 0;
}

/* Sends one peer's frames of one type, given in network order, to `queue`. Null if the card cannot. */
struct rte_flow *h2c_flow_add(uint16_t id, const struct rte_ether_addr *peer, uint16_t type, uint16_t queue)
{
	struct rte_flow_item_eth wanted = {.hdr = {.src_addr = *peer, .ether_type = type}};
	struct rte_flow_item_eth mask = {.hdr = {.ether_type = UINT16_MAX}};
	memset(&mask.hdr.src_addr, 0xff, sizeof mask.hdr.src_addr);
	struct rte_flow_item pattern[] = {
		{.type = RTE_FLOW_ITEM_TYPE_ETH, .spec = &wanted, .mask = &mask},
		{.type = RTE_FLOW_ITEM_TYPE_END},
	};
	struct rte_flow_action actions[] = {
		{.type = RTE_FLOW_ACTION_TYPE_QUEUE, .conf = &(struct rte_flow_action_queue){queue}},
		{.type = RTE_FLOW_ACTION_TYPE_END},
	};
	struct rte_flow_error error;
	return rte_flow_create(id, &(struct rte_flow_attr){.ingress = 1}, pattern, actions, &error);
}

void h2c_flow_remove(uint16_t id, struct rte_flow *flow)
{
	struct rte_flow_error error;
	rte_flow_destroy(id, flow, &error);
}
