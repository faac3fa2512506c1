/* A port's packet buffers. */

#include <sys/mman.h>

#include "shim.h"

/* For each queue: both rings, the frames that wait in H2C, and a thread's cache. */
#define POOL_MBUFS 4096
#define POOL_CACHE 256
/* The Ethernet header, two VLAN tags and the checksum. */
#define FRAME_OVERHEAD 26
#define UMEM_FRAME_BYTES 4096

static const char *new_name(char name[RTE_MEMPOOL_NAMESIZE])
{
	static unsigned int serial;
	snprintf(name, RTE_MEMPOOL_NAMESIZE, "h2c-%u", serial++);
	return name;
}

static struct rte_mempool *make_pool(const struct h2c_abilities *can, unsigned int mbufs, uint16_t private_bytes,
				     uint16_t room)
{
	char name[RTE_MEMPOOL_NAMESIZE];
	return rte_pktmbuf_pool_create(new_name(name), mbufs - 1, POOL_CACHE, private_bytes, room, can->node);
}

static void unmap(struct rte_mempool_memhdr *chunk, void *start)
{
	munmap(start, chunk->len);
}

/* Before DPDK 24.11, net_af_xdp shows the kernel only the pool's first `count * object size` bytes. So here each object
 * is exactly one page, with no gaps. The socket's fill and completion rings hold as many again as other drivers do. */
struct rte_mempool *h2c_umem_make(const struct h2c_abilities *can)
{
	char name[RTE_MEMPOOL_NAMESIZE];
	unsigned int flags = RTE_MEMPOOL_F_NO_SPREAD | RTE_MEMPOOL_F_NO_IOVA_CONTIG;
	unsigned int mbufs = 2 * POOL_MBUFS * can->rx_queues;
	unsigned int element_bytes = UMEM_FRAME_BYTES - rte_mempool_calc_obj_size(0, flags, NULL);
	size_t bytes = (size_t)mbufs * UMEM_FRAME_BYTES;
	struct rte_mempool *pool = rte_mempool_create_empty(new_name(name), mbufs, element_bytes, POOL_CACHE,
							    sizeof(struct rte_pktmbuf_pool_private), can->node, flags);
	if (!pool)
		return NULL;
	rte_pktmbuf_pool_init(pool, NULL);
	char *start = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	if (start == MAP_FAILED ||
	    rte_mempool_populate_iova(pool, start, RTE_BAD_IOVA, bytes, unmap, start) != (int)mbufs) {
		rte_mempool_free(pool);
		rte_errno = ENOMEM;
		return NULL;
	}
	rte_mempool_obj_iter(pool, rte_pktmbuf_init, NULL);
	return pool;
}

/* Returns zero or an error number. */
int h2c_pools_make(struct h2c_pools *pools, const struct h2c_abilities *can, const struct h2c_setup *setup)
{
	/* Some cards round a buffer's size down to a whole kibibyte. */
	uint16_t room = RTE_ALIGN_CEIL(RTE_MAX(setup->data_room, setup->mtu + FRAME_OVERHEAD), 1024);
	uint16_t shared_info = RTE_ALIGN_CEIL(sizeof(struct rte_mbuf_ext_shared_info), RTE_MBUF_PRIV_ALIGN);
	unsigned int queues = can->scatters ? can->tx_queues : RTE_MAX(can->rx_queues, can->tx_queues);
	pools->frames = setup->is_xdp ? h2c_umem_make(can) :
					make_pool(can, POOL_MBUFS * queues, 0, room + RTE_PKTMBUF_HEADROOM);
	pools->views = make_pool(can, POOL_MBUFS * can->tx_queues, shared_info, 0);
	pools->arrivals = pools->frames;
	if (can->scatters)
		pools->arrivals = make_pool(can, 2 * POOL_MBUFS * can->rx_queues, 0, RTE_MBUF_DEFAULT_BUF_SIZE);
	return pools->frames && pools->views && pools->arrivals ? 0 : rte_errno ? rte_errno : ENOMEM;
}
