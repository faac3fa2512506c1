/* What H2C needs of DPDK, behind plain functions, so that Rust depends on no DPDK structure or inline function.
 * The declarations that mirror these are in src/face/dpdk/sys.rs. */
#pragma once

#include <stdbool.h>
#include <stdio.h>
#include <string.h>

#include <rte_errno.h>
#include <rte_ethdev.h>
#include <rte_mbuf.h>

/* What a device can do. The caller turns off what it does not want before starting it. */
struct h2c_abilities {
	const char *driver;
	int32_t node;
	uint32_t interface;
	uint16_t id, rx_queues, tx_queues, max_mtu;
	uint8_t rss_key_bytes;
	bool rss, chains, scatters, tx_checksums, rx_checksums, interrupts;
};

struct h2c_setup {
	/* What the driver is told, and what the buffers must hold. */
	uint16_t device_mtu, mtu;
	uint16_t data_room;
	bool is_pci, is_xdp, reports_link;
};

/* They never change and are never freed, so an mbuf can outlive its device. */
struct h2c_pools {
	struct rte_mempool *frames;
	struct rte_mempool *arrivals;
	/* Mbufs without data room, which point into H2C's own buffers. */
	struct rte_mempool *views;
};

/* Returns an error number from the calling function, with `*step` naming what failed. */
#define TRY(what, call) do { int result = (call); *step = what; if (result < 0) return -result; } while (0)

struct rte_mempool *h2c_umem_make(const struct h2c_abilities *can);
