"""Routers on loopback that share out what they cache: along a path, and between a cluster's members."""

import pytest
from conftest import refused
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


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('cache.on_path = "lru"', "lcd"),
        ("cache.on_path_chance = 0.5", 'needs cache.on_path = "lcp"'),
        ('[cache]\non_path = "lcd"\non_path_chance = 0.5', 'needs cache.on_path = "lcp"'),
        ('[cache]\non_path = "lcp"\non_path_chance = 1.5', "on_path_chance"),
        ('[cache]\non_path = "lcp"\non_path_chance = nan', "on_path_chance"),
    ],
)
def test_bad_settings_are_refused_with_their_cause(lab, text, words):
    assert words in refused("config", "check", lab.write("toml", text))
