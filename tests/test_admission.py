"""The default admission policy in a live router."""

import json

import pytest
from conftest import H2C, run
from test_ssd import ssd


def output(*arguments, **options):
    return json.loads(run(H2C, *arguments, "--json", **options).stdout)


@pytest.mark.parametrize(("layout", "workers"), [("log", 1), ("log", 3), ("slots", 1)])
def test_the_live_router_is_within_a_point_of_replay(lab, layout, workers):
    cache = ["--dram", "2MiB", "--ssd-size", "16MiB", "--ssd-layout", layout, "--workers", workers]
    router = lab.router(*cache, "--ssd", lab.path("ssd"), "--poll", "sleep")
    router.generator()
    router.await_ssd()
    workload, objects = ["--objects", 4000, "--alpha", 0.8], 8000
    flags = ["--object-size", "32KiB", "--interleave", 1, "--window", 4, "--lifetime", "30s", "--verify"]
    live = output("gen", "consumer", *workload, *flags, "--count", 8 * objects, env=router.env)
    router.await_ssd()
    # The planner allows 100 bytes around each chunk's content, and the generator uses 50.
    replay = output("plan", "replay", *workload, *cache, "--count", objects, "--chunk-size", 4046)
    assert (replay["admission"], replay["ssd_layout"]) == ("frequency", layout)
    hits = router.count("dram_hits") + router.count("ssd_hits")
    assert hits / live["data"] == pytest.approx(replay["hit_ratio"], abs=0.01)
    assert router.count("ssd_writes") == pytest.approx(replay["ssd_writes"], rel=0.2)
    assert (router.count("ssd_rewrites") > 0) == (replay["ssd_rewrites"] > 0) == (layout == "log")
    lru = output("plan", "replay", *workload, *cache, "--count", objects, "--r-min", 1)
    assert replay["hit_ratio"] > lru["hit_ratio"] + 0.03 and replay["ssd_writes"] < lru["ssd_writes"] / 3


@pytest.mark.parametrize(
    ("flags", "text", "layout", "is_frequency"),
    [
        ([], "", "log", True),
        (["--ssd-layout", "slots"], "", "slots", True),
        (["--admission", "frequency"], "cache.r_min = 3", "log", True),
        (["--r-min", 3], 'cache.admission = "frequency"', "log", True),
        (["--r-min", 2, "--ssd-layout", "log"], "", "log", False),
        ([], "cache.r_min = 2", "slots", False),
    ],
)
def test_frequency_is_the_default_and_r_min_alone_means_probation(lab, flags, text, layout, is_frequency):
    drive, config = lab.path("ssd"), lab.write("toml", text)
    router = lab.router("--config", config, "--dram", "1MiB", "--ssd", drive, "--ssd-size", "16MiB", *flags)
    router.generator()
    router.await_ssd()
    assert router.scan(100)["data"] == 800
    router.stop()
    store = ssd("inspect", drive)
    assert (store["layout"], store["segments"]) == (layout, 100 if is_frequency else 0)


@pytest.mark.parametrize("layout", ["log", "slots"])
def test_what_missed_twice_before_a_restart_is_admitted_at_its_third_miss(lab, layout):
    def start(workers):
        cache = ["--dram", "1MiB", "--ssd-size", "16MiB", "--ssd-layout", layout, "--workers", workers]
        router = lab.router(*cache, "--ssd", drive)
        for prefix in ("/filler", "/known", "/new"):
            router.generator("--prefix", prefix)
        router.await_ssd()
        return router

    def ssd_hits(router, prefix, objects):
        before = router.count("ssd_hits")
        assert router.scan(objects, "--prefix", prefix)["data"] == 8 * objects
        router.await_ssd()
        return (router.count("ssd_hits") - before) // 8

    drive = lab.path("ssd")
    router = start(2)
    ssd_hits(router, "/filler", 800)
    assert [ssd_hits(router, "/known", 100) for _ in range(2)] == [0, 0]
    router.stop()
    router = start(1)
    assert [ssd_hits(router, "/new", 100) for _ in range(2)] == [0, 0]
    assert ssd_hits(router, "/known", 100) == 0
    assert ssd_hits(router, "/known", 100) >= 90
