"""Routers on loopback that share out what they cache: along a path, and between a cluster's members."""

import signal

import pytest
from conftest import eventually, refused
from test_cluster import await_up
from wire import PAYLOAD, data, inside, interest

PREFIXES = ["/h2c/gen", "ccnx:/h2c"]
# Each object is one segment of eight chunks.
OBJECTS, CHUNKS = 40, 320


def start(lab, *flags, via=None, udp="127.0.0.1:0", config=None):
    roots = ("/", "ccnx:/") if via else ()
    routes = [flag for root in roots for flag in ("--route", f"{root}={via.channel('udp')}")]
    return lab.router("--udp", udp, "--dram", "8MiB", "--poll", "sleep", *routes, *flags, config=config)


def origin(lab, prefix):
    router = start(lab, config="cache.max_packets = 0")
    router.generator("--chunk-size", 500, "--prefix", prefix)
    return router


def scan(router, prefix, objects=OBJECTS):
    result = router.scan(objects, "--chunk-size", 500, "--object-size", 4000, "--prefix", prefix)
    assert result["data"] == 8 * objects


def counts(routers, name):
    return [router.count(name) for router in routers]


@pytest.mark.parametrize("prefix", PREFIXES)
def test_lcd_moves_a_copy_one_cache_down_past_a_router_that_has_none(lab, prefix):
    upper = start(lab, "--on-path", "lcd", "--workers", 2, via=origin(lab, prefix))
    between = start(lab, via=upper, config="cache.max_packets = 0")
    lower = start(lab, via=between, config='cache.on_path = "lcd"')
    for held, hits in [([0, CHUNKS], [0, 0]), ([CHUNKS] * 2, [0, CHUNKS]), ([CHUNKS] * 2, [CHUNKS] * 2)]:
        scan(lower, prefix)
        assert (counts([lower, upper], "dram_chunks"), counts([lower, upper], "dram_hits")) == (held, hits)
    assert counts([lower, upper], "lcd_rejections") == [CHUNKS, 0]


def test_the_mark_of_lcd_is_a_field_that_may_be_skipped_and_local_applications_get_none(lab):
    router = start(lab, "--on-path", "lcd")
    producer, remote = router.producer("/a"), router.peer("udp")
    router.peer().fetch(producer, "/a/1", data("/a/1"))
    remote.send(interest("/a/2"))
    producer.receive()
    producer.send(data("/a/2"))
    assert inside(remote.receive()) == {952: b"\x01", PAYLOAD: data("/a/2")}
    assert remote.ask(interest("/a/2")) == data("/a/2")


def test_lcp_keeps_its_share_of_the_segments_whole(lab):
    router = start(lab, "--workers", 2, config='[cache]\non_path = "lcp"\non_path_chance = 0.3')
    router.generator("--chunk-size", 500)
    scan(router, PREFIXES[0], 400)
    segments, chunks = router.count("dram_segments"), router.count("dram_chunks")
    # Two segments in flight can share a place in the table of draws, and one may then be kept in part.
    assert 70 < segments < 170 and chunks > 8 * (segments - 5)
    assert router.count("lcp_rejections") == 3200 - chunks


class Pair:
    """Two members, each with its own route to the origin. They learn each other's ports by a reload."""

    def __init__(self, lab, prefix, *flags):
        self.lab, self.origin = lab, origin(lab, prefix)
        self.routers = [start(lab, *flags, via=self.origin, config="[cluster]") for _ in range(2)]
        for router in self.routers:
            self.configure(router)
        await_up(self.routers, 2)
        # A probe that reaches a router before its list does is an ordinary miss.
        self.early_misses = counts(self.routers, "misses")

    def misses(self):
        return [
            now - early for now, early in zip(counts(self.routers, "misses"), self.early_misses, strict=True)
        ]

    def configure(self, router, cluster="", member=""):
        entries = [f'[[cluster.member]]\naddress = "{it.channel("udp")}"\n{member}\n' for it in self.routers]
        router.config.write_text(f"[cluster]\n{cluster}\n" + "".join(entries))
        before = router.log.count("reloaded")
        router.process.send_signal(signal.SIGHUP)
        eventually(lambda: router.log.count("reloaded") > before)


@pytest.mark.parametrize("prefix", PREFIXES)
def test_multicast_fetches_at_the_ingress_and_leaves_one_copy_at_the_owner(lab, prefix):
    pair = Pair(lab, prefix, "--data-path", "multicast", "--workers", 2)
    ingress, other = pair.routers
    scan(ingress, prefix)
    theirs = ingress.count("redirects_missed")
    eventually(lambda: counts(pair.routers, "dram_chunks") == [CHUNKS - theirs, theirs])
    assert 0 < theirs == other.count("copies_requested") < CHUNKS
    assert (pair.misses(), other.count("miss_bytes")) == ([CHUNKS, theirs], 0)
    scan(other, prefix)
    assert counts(pair.routers, "dram_hits") == [CHUNKS - theirs, theirs]
    assert pair.origin.count("misses") == CHUNKS


@pytest.mark.parametrize("prefix", PREFIXES)
def test_asymmetric_fills_the_owner_only_once_it_is_said_to_be_on_the_path(lab, prefix):
    pair = Pair(lab, prefix)
    ingress, other = pair.routers
    pair.configure(ingress, 'data_path = "asymmetric"', 'on_path_to = ["/elsewhere"]')
    scan(ingress, prefix)
    theirs = other.count("lookups_declined")
    assert 0 < theirs == ingress.count("redirects_missed") < CHUNKS
    assert counts(pair.routers, "dram_chunks") == [CHUNKS - theirs, 0]
    assert pair.misses() == [CHUNKS, theirs]

    pair.configure(ingress, 'data_path = "asymmetric"', f'on_path_to = ["/elsewhere", "{prefix}"]')
    scan(ingress, prefix)
    assert (other.count("dram_chunks"), other.count("lookups_declined")) == (theirs, theirs)
    await_up(pair.routers, 2)
    assert ingress.cli("status")["needs_restart"] == []


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('cache.on_path = "lru"', "lcd"),
        ('cluster.data_path = "hybrid"', "multicast"),
        ('[[cluster.member]]\naddress = "udp://127.0.0.1"\non_path_to = ["/a/seg=x"]', "on_path_to"),
        ("cache.on_path_chance = 0.5", 'needs cache.on_path = "lcp"'),
        ('[cache]\non_path = "lcd"\non_path_chance = 0.5', 'needs cache.on_path = "lcp"'),
        ('[cache]\non_path = "lcp"\non_path_chance = 1.5', "on_path_chance"),
        ('[cache]\non_path = "lcp"\non_path_chance = nan', "on_path_chance"),
    ],
)
def test_bad_settings_are_refused_with_their_cause(lab, text, words):
    assert words in refused("config", "check", lab.write("toml", text))
