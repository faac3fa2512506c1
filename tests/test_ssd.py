"""The SSD tier on real files and loop devices: restarts, faults, and the operator's data."""

import hashlib
import json
import lzma
import os
import random
import re
import signal
import time
from pathlib import Path

import pytest
from conftest import H2C, eventually, refused, run
from wire import data, interest, is_no_route

VECTORS = Path(__file__).parent / "vectors"
FIXTURES = {"slots": VECTORS / "store-v1.xz", "log": VECTORS / "store-v2.xz"}


@pytest.fixture(autouse=True, params=["log", "slots"])
def layout(request, lab):
    """Naming r_min is enough to make a new store one of slots."""
    lab.layout_flags = ["--ssd-layout", "log"] if request.param == "log" else []
    return request.param


def start(lab, *drives, size="64MiB", workers=2, r_min=1, **options):
    flags = [flag for drive in drives for flag in ("--ssd", drive)] + (["--ssd-size", size] if size else [])
    flags += getattr(lab, "layout_flags", [])
    router = lab.router("--workers", workers, "--dram", "1MiB", "--r-min", r_min, *flags, **options)
    router.await_ssd()
    return router


def fill(router, objects, *flags):
    """Fetches objects slowly enough for every write to be taken, then stops the producer."""
    producer = router.generator(*flags)
    for count in [*range(100, objects, 100), objects]:
        result = router.scan(count, *flags)
        router.await_ssd()
    router.lab.stop(producer)
    eventually(lambda: not router.cli("route"))
    return result["data"]


def ssd(*arguments):
    return json.loads(run(H2C, "ssd", *arguments, "--json").stdout)


def digest(path):
    return hashlib.sha256(Path(path).read_bytes()).digest()


def test_a_clean_stop_saves_dram_and_any_number_of_workers_finds_it(lab):
    router = start(lab, drive := lab.path("ssd"), workers=4)
    assert fill(router, 200) == 1600 and router.count("ssd_segments") < 200
    # Supervisors often send two.
    router.process.send_signal(signal.SIGTERM)
    router.stop()
    assert ssd("verify", drive)["segments"] == 200
    for workers in (1, 7, 3):
        router = start(lab, drive, workers=workers)
        assert (router.scan(200)["data"], router.count("ssd_hits")) == (1600, 1600)
        router.stop()


def test_a_clean_stop_saves_only_what_passed_probation(lab):
    router = start(lab, drive := lab.path("ssd"), r_min=2)
    fill(router, 8)
    router.scan(3)
    router.stop()
    assert start(lab, drive).scan(8)["data"] == 3 * 8


def survives_kills_under_load(lab, drive, size):
    router = start(lab, drive, size=size)
    fill(router, 300)
    written = router.count("ssd_segments")
    for attempt, workers in enumerate((1, 4, 2)):
        prefix = ["--prefix", f"/load/{attempt}"]
        router.generator(*prefix)
        before = router.count("ssd_writes")
        lab.spawn(
            H2C,
            "gen",
            "consumer",
            *prefix,
            "--objects",
            20,
            "--alpha",
            0,
            "--duration",
            "60s",
            env=router.env,
        )
        eventually(lambda router=router, before=before: router.count("ssd_writes") > before + 50)
        router.kill()
        router = start(lab, drive, size=size, workers=workers)
        assert router.scan(300)["data"] >= 8 * written
        assert router.scan(20, *prefix, "--object-size", "256KiB")["data"] > 0
    return router


def test_a_file_survives_kill_9_under_load(lab):
    survives_kills_under_load(lab, lab.path("ssd"), "128MiB")


@pytest.mark.root
@pytest.mark.parametrize("sector", [512, 4096])
def test_a_loop_device_survives_kill_9_and_takes_every_size(lab, sector):
    device, _ = lab.loop_device(128 << 20, sector)
    router = survives_kills_under_load(lab, device, None)
    sizes = [["--prefix", f"/size/{size}", "--chunk-size", size] for size in (100, 1024, 8700)]
    counts = [fill(router, 5, *flags) for flags in sizes]
    assert router.cli("status")["drives"][0]["direct_io"]
    router.stop()
    assert ssd("inspect", device)["sector_bytes"] == sector
    router = start(lab, device, size=None)
    assert [router.scan(5, *flags)["data"] for flags in sizes] == counts


def test_corrupt_segments_are_counted_misses(lab):
    router = start(lab, drive := lab.path("ssd"))
    fill(router, 300)
    router.stop()
    image, rng = bytearray(drive.read_bytes()), random.Random(1)
    # Each object is one segment, and this spoils the content of its last chunk. Notes name only its first.
    last_chunks = [match.end() for match in re.finditer(b"\x32\x01\x07\x14", image)]
    assert len(last_chunks) == 300
    for at in rng.sample(last_chunks, 10):
        image[at + 300] ^= 1
    drive.write_bytes(image)
    done = run(H2C, "ssd", "verify", drive, "--json", check=False)
    assert done.returncode == 1 and json.loads(done.stdout)["corrupt_segments"] == 10
    router = start(lab, drive)
    assert (router.scan(300)["data"], router.count("ssd_corrupt")) == (290 * 8, 10)
    router.stop()
    assert ssd("verify", drive)["segments"] == 290


def test_replaced_data_and_stale_data_stay_so_across_a_restart(lab):
    router = start(lab, drive := lab.path("ssd"))
    producer, consumer = router.producer("/p"), router.peer()
    for name, fresh_ms in [("/p/replaced", 0), ("/p/brief", 500), ("/p/lasting", 600_000)]:
        consumer.fetch(producer, name, data(name, b"old", fresh_ms))
    router.stop()
    router = start(lab, drive, r_min=200)
    router.peer().fetch(router.producer("/p"), "/p/replaced", data("/p/replaced", b"new"), must_be_fresh=True)
    router.stop()
    time.sleep(0.5)
    consumer = start(lab, drive).peer()
    assert is_no_route(consumer.ask(interest("/p/replaced")))
    assert is_no_route(consumer.ask(interest("/p/brief", must_be_fresh=True)))
    assert consumer.ask(interest("/p/brief")) == data("/p/brief", b"old", 500)
    assert consumer.ask(interest("/p/lasting", must_be_fresh=True)) == data("/p/lasting", b"old", 600_000)


def test_an_acknowledged_erase_holds_through_kill_9(lab):
    drives = [lab.path("ssd"), lab.path("ssd")]
    router = start(lab, *drives)
    for prefix in ("/gone", "/kept"):
        fill(router, 200, "--prefix", prefix)
    router.stop()
    router = start(lab, *drives)
    assert router.peer().command("cs/erase", name="/gone")[0] == 200
    router.kill()
    router = start(lab, *reversed(drives), workers=3)
    assert [router.scan(200, "--prefix", prefix)["data"] for prefix in ("/gone", "/kept")] == [0, 1600]
    router.stop()
    assert sum(ssd("verify", drive)["segments"] for drive in drives) == 200


def test_a_store_of_each_version_opens_whole_and_a_newer_one_is_left_alone(lab, layout):
    drive = lab.write("ssd", lzma.decompress(FIXTURES[layout].read_bytes()))
    router = start(lab, drive, size=None, workers=3)
    consumer = router.peer()
    for number in range(40):
        name = f"/v1/kept/{number % 4}/seg={number // 4}"
        assert consumer.ask(interest(name)) == data(name, bytes([number]) * (100 + 200 * number))
    assert is_no_route(consumer.ask(interest("/v1/erased/0")))
    router.stop()
    with drive.open("r+b") as file:
        file.seek(8)
        file.write(b"\x03")
    before = digest(drive)
    for command in (
        ["run", "--unix", lab.path("sock"), "--ssd"],
        ["ssd", "format"],
        ["ssd", "tune"],
        ["ssd", "inspect"],
    ):
        assert "version 3, from a newer H2C" in refused(*command, drive)
    assert digest(drive) == before


@pytest.mark.root
def test_a_drive_that_fails_is_taken_out_and_the_rest_go_on(lab):
    device, backing = lab.loop_device(64 << 20)
    router = start(lab, device, lab.path("ssd"))
    fill(router, 200)
    os.truncate(backing, 0)
    run("losetup", "--set-capacity", device)
    assert 600 < router.scan(200)["data"] < 1200
    eventually(lambda: "out of use" in router.log)
    assert [drive["state"] for drive in router.cli("status")["drives"]] == ["out", "ready"]
    assert fill(router, 200) == router.scan(200)["data"] == 1600 and router.count("ssd_drives_out") == 1
    assert router.peer().command("cs/erase", name="/h2c")[0] == 500, (
        "it cannot promise that for the lost drive"
    )
    router.stop()


@pytest.mark.root
def test_a_drive_that_fills_is_taken_out(lab):
    backing = lab.mount("-t", "tmpfs", "-o", "size=4m", "none") / "thin"
    router = start(lab, lab.loop_device(64 << 20, backing=backing)[0])
    assert fill(router, 400) == 3200
    eventually(lambda: router.cli("status")["drives"][0]["state"] == "out")


@pytest.mark.root
@pytest.mark.parametrize("backend", ["uring", "blocking"])
def test_a_drive_that_stalls_holds_nothing_up(lab, backend):
    outer, _ = lab.loop_device(128 << 20)
    run("mkfs.ext4", "-q", outer)
    mount = lab.mount(outer)
    device, _ = lab.loop_device(64 << 20, backing=mount / "inner")
    router = start(lab, device, config=f'[ssd]\nstall_timeout = "1s"\nbackend = "{backend}"')
    router.generator()
    run("fsfreeze", "--freeze", mount)
    try:
        assert router.scan(500)["data"] == 4000
        assert eventually(lambda: router.cli("status")["drives"][0]["fault"]) == "it stalled"
        assert router.scan(500)["data"] == 4000
        router.process.send_signal(signal.SIGTERM)
        eventually(lambda: "is still out" in router.log)
    finally:
        run("fsfreeze", "--unfreeze", mount)
    assert router.process.wait(60) == 0
    assert start(lab, device).scan(500)["data"] == 0, "it missed what replaced its content"


@pytest.mark.root
def test_without_o_direct_it_says_so_once_and_works(lab):
    router = start(lab, lab.mount("-t", "ramfs", "none") / "ssd", size="32MiB")
    assert fill(router, 100) == router.scan(100)["data"] == 800
    assert router.log.count("O_DIRECT is refused") == 1 and router.count("ssd_hits") > 500


def test_only_a_forced_format_overwrites_other_data(lab):
    precious = lab.write("db", bytes(20 << 20) + b"the only copy")
    before = digest(precious)
    for command in (["run", "--unix", lab.path("sock"), "--ssd"], ["ssd", "format"], ["ssd", "tune"]):
        assert "format --force" in refused(*command, precious)
    assert all("not an H2C store" in refused("ssd", command, precious) for command in ("inspect", "verify"))
    assert "at least" in refused("ssd", "format", "--force", precious, "--size", 4095)
    assert digest(precious) == before
    assert ssd("format", "--force", precious)["segments"] == 0
    assert "neither a file nor a block device" in refused("ssd", "format", "--force", lab.dir)


@pytest.mark.root
def test_a_mounted_device_or_its_file_is_refused_even_by_force(lab):
    device, backing = lab.loop_device(64 << 20)
    run("mkfs.ext4", "-q", device)
    assert "format --force" in refused("ssd", "format", device)
    lab.mount(device)
    assert "mounted or in use" in refused("ssd", "format", "--force", device)
    assert "loop device" in refused("ssd", "format", "--force", backing)


def test_a_store_has_one_user_and_keeps_its_shape(lab):
    router = start(lab, drive := lab.path("ssd"), size="128MiB", workers=7)
    fill(router, 50)
    again = ["run", "--unix", lab.path("sock"), "--ssd", drive]
    assert "in use" in refused(*again) and "in use" in refused("ssd", "format", "--force", drive)
    router.stop()
    before = digest(drive)
    assert "has 128MiB" in refused(*again, "--ssd-size", "64MiB")
    assert "at most 32 workers" in refused(*again, "--workers", 33)
    assert "segment_chunks = 8" in refused(*again, "--config", lab.write("toml", "cache.segment_chunks = 4"))
    assert "overwrite the cache" in refused("ssd", "tune", drive)
    assert ssd("inspect", drive)["packets"] == ssd("verify", drive)["packets"] == 400
    assert digest(drive) == before
