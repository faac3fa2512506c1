"""Choosing, growing and converting the two SSD layouts, and what only the log does."""

import json
import lzma
import os
from pathlib import Path

import pytest
from conftest import H2C, eventually, refused, run
from test_ssd import FIXTURES, digest, fill, ssd
from wire import data, interest, is_no_route


def start(lab, *flags):
    router = lab.router("--dram", "1MiB", *flags)
    router.await_ssd()
    return router


def filled(lab, drive, layout, objects, size="32MiB"):
    router = start(lab, "--ssd", drive, "--ssd-size", size, "--ssd-layout", layout, "--r-min", 1)
    fill(router, objects)
    return router


@pytest.mark.parametrize(
    ("flags", "text", "layout", "warns"),
    [
        ([], "", "log", False),
        (["--r-min", 2], "", "slots", True),
        (["--admission", "probation"], "", "slots", True),
        ([], "cache.r_min = 2", "slots", True),
        ([], '[cache]\nadmission = "history"', "slots", True),
        (["--ssd-layout", "slots"], "", "slots", False),
        (["--r-min", 1], '[ssd]\nlayout = "log"', "log", False),
    ],
)
def test_the_log_is_the_default_unless_the_papers_policy_is_named(lab, flags, text, layout, warns):
    drive = lab.path("ssd")
    router = start(lab, "--config", lab.write("toml", text), "--ssd", drive, "--ssd-size", "16MiB", *flags)
    assert router.log.count("lacks the log's") == warns
    router.stop()
    store = ssd("inspect", drive)
    assert (store["layout"], store["format_version"]) == (layout, 2 if layout == "log" else 1)


def test_a_new_drive_takes_the_layout_of_the_others_and_a_mix_is_refused(lab):
    old, new, log = (
        lab.write("old", lzma.decompress(FIXTURES["slots"].read_bytes())),
        lab.path("new"),
        lab.path("log"),
    )
    new.write_bytes(bytes(8 << 20))
    start(lab, "--ssd", new, "--ssd", old).stop()
    assert ssd("inspect", new)["layout"] == "slots"
    start(lab, "--ssd", log, "--ssd-size", "8MiB").stop()
    command = ["run", "--unix", lab.path("sock"), "--ssd", old]
    assert "must all have one" in refused(*command, "--ssd", log)
    assert "has the slots layout, not log" in refused(*command, "--ssd-layout", "log")


@pytest.mark.parametrize("layout", ["slots", "log"])
def test_convert_copies_what_a_router_would_serve_and_only_reads_the_original(lab, layout):
    router = filled(lab, first := lab.path("first"), layout, 200)
    producer, consumer = router.producer("/own"), router.peer()
    replies = {
        name: data(name, b"x" * 100, ms)
        for name, ms in [("/own/fresh", 600_000), ("/own/stale", 0), ("/own/gone", 9)]
    }
    for name, reply in replies.items():
        consumer.fetch(producer, name, reply)
    assert "in use" in refused("ssd", "convert", first, second := lab.path("second"))
    router.stop()
    router = start(lab, "--ssd", first)
    router.cli("cs", "erase", "/own/gone")
    router.process.kill()
    router.process.wait()
    before = digest(first)
    assert ssd("convert", first, second) == {
        "segments": 202,
        "corrupt_segments": 0,
        "segments_without_room": 0,
    }
    assert digest(first) == before and ssd("verify", second)["layout"] != layout
    assert "not blank" in refused("ssd", "convert", first, second)
    assert "did not fit" in refused("ssd", "convert", first, lab.path("small"), "--size", "4MiB")
    router = start(lab, "--ssd", second, "--workers", 3)
    consumer = router.peer()
    assert router.scan(200)["data"] == 1600
    assert consumer.ask(interest("/own/fresh", must_be_fresh=True)) == replies["/own/fresh"]
    assert is_no_route(consumer.ask(interest("/own/stale", must_be_fresh=True)))
    assert consumer.ask(interest("/own/stale")) == replies["/own/stale"]
    assert is_no_route(consumer.ask(interest("/own/gone")))


def test_a_log_grows_with_its_content_but_not_over_other_data(lab):
    filled(lab, drive := lab.path("ssd"), "log", 200, "16MiB").stop()
    router = start(lab, "--ssd", drive, "--ssd-size", "32MiB")
    assert router.scan(200)["data"] == 1600 and router.cli("status")["drives"][0]["size_bytes"] == 32 << 20
    router.stop()
    with drive.open("r+b") as file:
        file.seek(40 << 20)
        file.write(b"somebody else's")
    os.truncate(drive, 48 << 20)
    before = digest(drive)
    assert "data after the store's end" in refused(
        "run", "--unix", lab.path("sock"), "--ssd", drive, "--ssd-size", "48MiB"
    )
    assert "data after the store's end" in refused("ssd", "grow", drive)
    assert "not an H2C store" in refused("ssd", "format", drive, "--size", "16MiB")
    assert "cannot shrink" in refused("ssd", "grow", drive, "--size", "16MiB")
    assert digest(drive) == before
    grown = ssd("grow", drive, "--force")
    assert (grown["size_bytes"], grown["segments"]) == (48 << 20, 200)
    ssd("format", slots := lab.path("slots"), "--size", "8MiB", "--layout", "slots")
    assert "only a log can grow" in refused("ssd", "grow", slots, "--size", "16MiB")


@pytest.mark.root
def test_a_format_discards_the_device_and_the_spare_space_is_never_written(lab):
    device, backing = lab.loop_device(32 << 20)
    with open(device, "r+b") as file:
        file.write(os.urandom(32 << 20))
        os.fsync(file.fileno())
    assert ssd("format", device, "--force", "--spare-percent", 25)["spare_percent"] == 25
    assert Path(backing).stat().st_blocks * 512 < 1 << 20
    router = start(lab, "--ssd", device, "--r-min", 1)
    fill(router, 1000)
    assert router.count("ssd_evictions") > 0
    router.stop()
    tail = Path(backing).read_bytes()[(24 << 20) + (64 << 10) :]
    assert tail == bytes(len(tail))
    config = lab.write("toml", "ssd.spare_percent = 10")
    assert "keeps 25% spare" in refused(
        "run", "--unix", lab.path("sock"), "--ssd", device, "--config", config
    )


def test_many_workers_on_a_small_log_are_warned_of(lab):
    start(lab, "--ssd", drive := lab.path("ssd"), "--ssd-size", "4MiB").stop()
    for workers, warnings in [(2, 0), (8, 1)]:
        router = start(lab, "--ssd", drive, "--workers", workers)
        assert router.log.count("regions for") == warnings
        router.stop()


def test_popular_content_that_never_left_dram_survives_kill_9(lab):
    probation = ["--r-min", 2, "--ssd-layout", "log"]
    router = start(lab, "--ssd", drive := lab.path("ssd"), "--ssd-size", "16MiB", *probation)
    fill(router, 10)
    router.scan(4)
    eventually(lambda: router.count("ssd_writes") == 4)
    assert router.count("dram_evictions") == 0
    router.process.kill()
    router.process.wait()
    assert start(lab, "--ssd", drive).scan(10)["data"] == 4 * 8


def test_config_check_predicts_the_index_of_30_terabytes(lab):
    def index_bytes(*flags):
        check = run(
            H2C, "config", "check", "--ssd", lab.path("ssd"), "--ssd-size", "30000000000000", "--json", *flags
        )
        return next(
            item["bytes"]
            for item in json.loads(check.stdout)["memory"]
            if item["purpose"].startswith("SSD index")
        )

    segments = 30 * 10**12 // 4096 // 8
    assert (index_bytes(), index_bytes("--ssd-layout", "slots")) == (15 * segments, 29 * segments)
