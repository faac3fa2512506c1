"""CanBePrefix Interests for Data that was only ever asked for by its exact name."""

import json

import pytest
from conftest import H2C, eventually, refused, run
from wire import data, interest, is_no_route

HOUR_MS = 3_600_000


def cache(router, names, fresh_ms=HOUR_MS, size=4000):
    """Fetches each name once, and leaves no route behind."""
    producer, consumer = router.producer("/"), router.peer()
    replies = [data(name, bytes(size), fresh_ms) for name in names]
    for name, reply in zip(names, replies, strict=True):
        consumer.fetch(producer, name, reply)
    producer.close()
    eventually(lambda: not router.cli("route"))
    return replies


def find(peer, prefix, fresh=True):
    reply = peer.ask(interest(prefix, can_be_prefix=True, must_be_fresh=fresh))
    return None if is_no_route(reply) else reply


def chunks(stem, numbers):
    return [f"{stem}/seg={number}" for number in numbers]


def with_ssd(lab, drive, workers):
    flags = ["--dram", "256KiB", "--ssd", drive, "--ssd-size", "128MiB", "--r-min", 1, "--ssd-layout", "log"]
    router = lab.router("--workers", workers, *flags)
    router.await_ssd()
    return router


def test_every_prefix_finds_the_first_fresh_chunk_until_it_is_erased(router):
    first = cache(router, chunks("/site/film/v=3", range(17, 60)))[0]
    stale = cache(router, [f"/site/news/{n}" for n in range(50)], fresh_ms=0)
    peer = router.peer("udp")
    assert [find(peer, prefix) for prefix in ("/site", "/site/film", "/site/film/v=3")] == [first] * 3
    assert find(peer, "/site/news") is None and find(peer, "/site/news", fresh=False) in stale
    assert router.count("prefix_hits") == 4
    router.cli("cs", "erase", "/site/film")
    assert find(peer, "/site") is None and find(peer, "/site", fresh=False) in stale


@pytest.mark.parametrize("workers", [1, 4])
def test_data_that_has_left_dram_is_found_on_ssd(lab, workers):
    router = with_ssd(lab, lab.path("ssd"), workers)
    film = cache(router, chunks("/site/film/v=3", range(24)))
    key = cache(router, ["/site/KEY/1/self/v=1"])
    cache(router, [f"/site/news/{n}" for n in range(300)], fresh_ms=0)
    router.await_ssd()
    peer = router.peer()
    assert (find(peer, "/site/film"), find(peer, "/site/KEY/1")) == (film[0], key[0])
    assert router.count("ssd_hits") == 2
    router.cli("cs", "erase", "/site/KEY")
    assert (find(peer, "/site/KEY", fresh=False), find(peer, "/site")) == (None, film[0])


@pytest.mark.parametrize("ending", ["stop", "kill"])
def test_data_is_found_by_prefix_after_a_restart_with_other_workers(lab, ending):
    router = with_ssd(lab, drive := lab.path("ssd"), 3)
    film = cache(router, chunks("/site/film/v=3", range(8, 40)))
    cache(router, chunks("/site/gone/v=1", range(8)))
    stale = cache(router, [f"/site/news/{n}" for n in range(300)], fresh_ms=0)
    router.cli("cs", "erase", "/site/gone")
    router.await_ssd()
    router.stop() if ending == "stop" else (router.process.kill(), router.process.wait())
    peer = with_ssd(lab, drive, 2).peer()
    assert find(peer, "/site/film") in film and find(peer, "/site") in film
    assert find(peer, "/site/news") is None and find(peer, "/site/news", fresh=False) in stale
    assert find(peer, "/site/gone", fresh=False) is None


def test_the_index_is_charged_and_checked_and_can_be_turned_off(lab):
    def check(setting, *flags):
        return ["config", "check", "--config", lab.write("toml", f"[cache]\n{setting}"), *flags]

    def charge(setting, *flags):
        return json.loads(run(H2C, *check(setting, *flags), "--json").stdout)["bytes_at_most"]

    off = "prefix_index = 0"
    assert charge('prefix_index = "3MiB"') - charge(off) == 3 << 20
    assert charge("") - charge(off) == 6 << 20
    drive = ["--ssd", lab.path("ssd"), "--ssd-size", "4GiB"]
    assert charge("", *drive) - charge(off, *drive) == (6 + 8 + 1) << 20
    for size in ("100", "2TiB"):
        assert "cache.prefix_index" in refused(*check(f'prefix_index = "{size}"'))
    router = lab.router(config=f"[cache]\n{off}")
    cache(router, ["/a/b"])
    assert find(router.peer(), "/a") is None
