"""Drives that are away, broken, reused or failing: nothing outdated returns, and no other data is lost."""

import json
import lzma
import os
import shutil
import struct
import time
import urllib.request

import pytest
from conftest import H2C, eventually, refused, run
from test_ssd import FIXTURES, digest, fill, ssd, start
from wire import data, interest, is_no_route

MIB = 1 << 20
MD = bytes.fromhex("fc4e2ba9")
LUKS = b"SKUL\xba\xbe\0\0"
GONE = "/dev/disk/by-id/h2c-no-such-drive"


@pytest.fixture(autouse=True)
def state_directory(lab, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(lab.dir / "state"))


def patch(path, offset, content):
    with open(path, "r+b") as file:
        file.seek(offset, os.SEEK_END if offset < 0 else os.SEEK_SET)
        file.write(content)


def states(router):
    return [drive["state"] for drive in router.cli("status")["drives"]]


def metrics(router):
    url = router.log.split("metrics at ")[1].split()[0]
    return urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url).read().decode()


def held(router, prefix, objects=100):
    """How many objects the router has whole."""
    return router.scan(objects, "--prefix", prefix)["data"] // 8


def erase(router, prefix):
    return router.peer().command("cs/erase", name=prefix)[0]


def replace(router, name, content):
    producer = router.producer(name)
    router.peer().fetch(producer, name, data(name, content), must_be_fresh=True)
    producer.close()
    eventually(lambda: not router.cli("route"))


def filled(lab, *drives, prefixes=("/old",), **options):
    router = start(lab, *drives, **options)
    for prefix in prefixes:
        fill(router, 100, "--prefix", prefix)
    router.stop()


@pytest.mark.parametrize("change", ["erase", "replace", "crash", "none"])
@pytest.mark.parametrize("others", [[], [GONE]], ids=["unlisted", "missing"])
def test_a_drive_that_was_away_is_emptied_unless_nothing_changed(lab, others, change):
    a, b = lab.path("ssd"), lab.path("ssd")
    filled(lab, a, b)
    on_a = ssd("verify", a)["segments"]
    assert 30 < on_a < 70
    router = start(lab, a, *others)
    assert held(router, "/old") == on_a
    if change == "erase":
        assert erase(router, "/other") == 200
    elif change == "replace":
        replace(router, "/other", b"new")
    router.kill() if change == "crash" else router.stop()
    start(lab, a).stop()
    router = start(lab, b, a)
    assert held(router, "/old") == (100 if change == "none" else on_a)
    assert router.log.count("was away") == (change != "none")


def test_an_emptied_drive_loses_ccnx_too_and_hides_nothing_on_the_others(lab):
    a, b, prefixes = lab.path("ssd"), lab.path("ssd"), ("/old", "ccnx:/old")
    filled(lab, a, b, prefixes=prefixes)
    router = start(lab, a)
    fill(router, 100, "--prefix", "/old")
    router.cli("cs", "erase", "ccnx:/old")
    router.stop()
    assert [held(router, prefix) for router in [start(lab, a, b)] for prefix in prefixes] == [100, 0]


def test_drives_used_in_turn_and_an_old_copy_are_noticed(lab):
    a, b, copy = lab.path("ssd"), lab.path("ssd"), lab.path("ssd")
    filled(lab, a)
    router = start(lab, b)
    assert erase(router, "/old") == 200
    router.kill()
    router = start(lab, a, b)
    assert held(router, "/old") == 0
    fill(router, 100, "--prefix", "/old")
    router.stop()
    shutil.copy(b, copy)
    router = start(lab, a, b)
    assert held(router, "/old") == 100 and erase(router, "/old") == 200
    router.stop()
    assert held(start(lab, a, copy), "/old") == 0


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: os.truncate(path, 32 * MIB),
        lambda path: os.truncate(path, 5000),
        lambda path: patch(path, 0, b"h"),
    ],
)
def test_a_broken_drive_still_tells_of_the_erase_that_it_saw(lab, damage):
    a, b = lab.path("ssd"), lab.path("ssd")
    filled(lab, a, b)
    router = start(lab, b)
    assert erase(router, "/old") == 200
    router.stop()
    damage(b)
    router = start(lab, a, b)
    assert (states(router), held(router, "/old")) == (["ready", "out"], 0)


def test_a_history_file_knows_of_runs_without_a_drive(lab):
    drive, config = lab.path("ssd"), f'ssd.history_file = "{lab.path("history")}"'
    filled(lab, drive, config=config)
    lab.router(config=config).stop()
    router = start(lab, drive, config=config)
    assert held(router, "/old") == 100
    router.stop()
    router = lab.router(config=config)
    assert erase(router, "/old") == 200
    router.kill()
    assert held(start(lab, drive, config=config), "/old") == 0
    assert (erase(start(lab, GONE), "/old"), states(lab.routers[-1])) == (500, ["out"]), "nothing recorded it"
    other = lab.write("txt", "precious")
    settings = lab.write("toml", f'ssd.history_file = "{other}"')
    assert "ssd.history_file" in refused("run", "--unix", lab.path("sock"), "--config", settings)
    assert other.read_text() == "precious"


def test_a_version_1_store_joins_others_whole_despite_an_older_partition_table(lab):
    old, new = lab.write("ssd", lzma.decompress(FIXTURES["slots"].read_bytes())), lab.path("ssd")
    patch(old, -512, b"EFI PART")
    ssd("format", new, "--size", "16MiB")
    for _ in range(2):
        router = start(lab, old, new, size=None)
        assert router.peer().ask(interest("/v1/kept/0/seg=0")) == data("/v1/kept/0/seg=0", bytes(100))
        assert "was away" not in router.log
        router.kill()


def plant_md(path, version, used_at, is_clean=True):
    """Writes a RAID superblock at the end, with the time of its array's last use."""
    block = bytearray(MD.ljust(256, b"\0"))
    if version == "1.0":
        struct.pack_into("<I", block, 4, 1)
        struct.pack_into("<QQq", block, 192, used_at, 0, -is_clean)
    else:
        struct.pack_into("<II", block, 128, used_at, is_clean)
    unit, back = (4096, 8192) if version == "1.0" else (65536, 65536)
    patch(path, path.stat().st_size // unit * unit - back, block)


@pytest.mark.parametrize("version", ["0.90", "1.0"])
@pytest.mark.parametrize("beyond", [0, MIB], ids=["within", "beyond"])
def test_a_version_1_store_opens_over_older_raid_metadata_and_not_under_newer(lab, version, beyond):
    drive = lab.write("ssd", lzma.decompress(FIXTURES["slots"].read_bytes()) + bytes(beyond))
    running = ["run", "--unix", lab.path("sock"), "--ssd", drive]
    long_ago, now = 1_500_000_000, int(time.time())
    for used_at, is_clean in [(now, True), (0, True)] + [(long_ago, False)] * bool(beyond):
        plant_md(drive, version, used_at, is_clean)
        before = digest(drive)
        assert "wipefs --offset" in refused(*running) and digest(drive) == before
    plant_md(drive, version, long_ago)
    for _ in range(2):
        router = start(lab, drive, size=None)
        for number in range(40):
            name = f"/v1/kept/{number % 4}/seg={number // 4}"
            assert router.peer().ask(interest(name)) == data(name, bytes([number]) * (100 + 200 * number))
        router.kill()
    plant_md(drive, version, now)
    assert "RAID" in refused(*running)


@pytest.mark.parametrize(
    ("owner", "offset", "magic"),
    [
        ("RAID", 4096, MD),
        ("RAID", -8192, MD),
        ("RAID", -65536, MD),
        ("bcache", 4120, bytes.fromhex("c68573f64e1a45ca8265f57f48ba6d81")),
        ("Btrfs", 65600, b"_BHRfS_M"),
        ("LUKS", 16384, b"SKUL\xba\xbe"),
        ("GPT", -512, b"EFI PART"),
        ("not an H2C store", 512, b"LABELONE"),
    ],
)
def test_another_owners_signature_beside_a_label_is_refused(lab, owner, offset, magic):
    ssd("format", drive := lab.path("ssd"), "--size", "16MiB")
    patch(drive, offset, magic)
    before = digest(drive)
    running = ["run", "--unix", lab.path("sock"), "--ssd", lab.path("ssd"), "--ssd"]
    for command in (running, ["ssd", "format"], ["ssd", "tune"], ["ssd", "inspect"]):
        assert owner in refused(*command, drive)
    assert owner in run(H2C, "doctor", "--ssd", drive, check=False).stdout
    assert digest(drive) == before
    ssd("format", "--force", drive)
    assert magic not in drive.read_bytes() and states(start(lab, drive, size=None)) == ["ready"]


def write_lookalikes(router, magic, writes):
    """Caches packets with `magic` at every multiple of its length, until so many are on the drive."""
    producer, consumer, packets = router.producer("/p"), router.peer(), {}
    # A record starts at a multiple of 16 bytes, and has 80 bytes before its only packet.
    padding = -(80 + data("/p/0000", b"?" * 7000).index(b"?" * 8)) % len(magic)
    content = (bytes(padding) + magic * 2000)[:7000]
    while (left := writes - router.count("ssd_writes")) > 0:
        for _ in range(left):
            name = f"/p/{len(packets):04}"
            packets[name] = data(name, content)
            consumer.fetch(producer, name, packets[name])
        router.await_ssd()
    return packets


# At this size, the places of signatures fall inside slots of 8 KiB too, and not at their heads.
@pytest.mark.parametrize(("layout", "size"), [("log", "16MiB"), ("slots", "160MiB")])
def test_cached_bytes_that_look_like_a_signature_are_not_one(lab, layout, size):
    lab.layout_flags = ["--ssd-layout", layout]
    router = start(lab, drive := lab.path("ssd"), size=size, workers=1)
    packets = write_lookalikes(router, LUKS, 600)
    router.stop()
    image = drive.read_bytes()
    places = [1 << shift for shift in range(18, 23) if image.startswith(LUKS, (1 << shift) + 8)]
    assert places and not any(image.startswith(LUKS, place) for place in places)
    segments = ssd("verify", drive)["segments"]
    consumer = (router := start(lab, drive, size=None, workers=1)).peer()
    assert sum(consumer.ask(interest(name)) == packet for name, packet in packets.items()) == segments >= 600
    router.kill()
    # Older releases wrote them unmasked.
    for place in places:
        patch(drive, place, LUKS)
    assert states(start(lab, drive, size=None)) == ["ready"]


def test_lookalikes_from_an_earlier_lap_do_not_get_a_crashed_log_refused(lab):
    lab.layout_flags = ["--ssd-layout", "log"]
    router = start(lab, drive := lab.path("ssd"), size="2MiB", workers=1)
    # A lap takes about 256, so the second ends in the first region, short of the signature's place.
    write_lookalikes(router, LUKS, 264)
    router.kill()
    assert drive.read_bytes().startswith(LUKS, (256 << 10) + 8)
    assert states(start(lab, drive, size=None, workers=1)) == ["ready"]


def test_growing_keeps_cached_bytes_that_looked_like_a_signature_at_the_end(lab):
    lab.layout_flags = ["--ssd-layout", "log"]
    router = start(lab, drive := lab.path("ssd"), size="4MiB", workers=1)
    write_lookalikes(router, MD, 600)
    router.stop()
    assert drive.read_bytes()[-65536:].index(MD) == 4
    segments = ssd("verify", drive)["segments"]
    ssd("grow", drive, "--size", "8MiB")
    assert ssd("verify", drive)["segments"] == segments


@pytest.mark.parametrize(
    ("damage", "reason"),
    [
        (lambda path: os.truncate(path, 32 * MIB + 1), "cut short"),
        (lambda path: os.truncate(path, 5000), "cut short"),
        (lambda path: os.truncate(path, 100), "cut short"),
        (lambda path: patch(path, 4096, b"\xff" * (128 << 10)), "both copies"),
        (lambda path: os.truncate(path, 5), "cut short"),
        (lambda path: patch(path, 30, b"\xff"), "label is damaged"),
        (lambda path: patch(path, 9, b"\xff"), "label is damaged"),
        (lambda path: patch(path, 2, b"\xff"), "label is damaged"),
        (lambda path: patch(path, 2000, b"\xff"), "label is damaged"),
        (lambda path: patch(path, 0, bytes(512)), "label is damaged"),
    ],
)
def test_a_broken_drive_is_left_alone_and_reported_while_the_rest_work(lab, damage, reason):
    broken, good = lab.path("ssd"), lab.path("ssd")
    start(lab, broken, good).stop()
    damage(broken)
    before = digest(broken)
    router = lab.router(
        "--dram", "1MiB", "--r-min", 1, "--metrics", "127.0.0.1:0", "--ssd", broken, "--ssd", good
    )
    router.await_ssd()
    assert states(router) == ["out", "ready"] and reason in router.cli("status")["drives"][0]["fault"]
    assert reason in router.log and router.count("ssd_drives_out") == 1
    assert f'h2c_drive_up{{drive="{broken}"}} 0' in metrics(router)
    fill(router, 100, "--prefix", "/new")
    assert held(router, "/new") == 100 and router.cli("status")["drives"][1]["writes"] > 0
    router.stop()
    if broken.stat().st_size != 32 * MIB + 1:
        refused("ssd", "format", broken, "--size", "16MiB")
    assert digest(broken) == before


@pytest.mark.parametrize("target", ["nowhere", "link"])
def test_a_link_to_nothing_is_left_out_and_nothing_is_made_through_it(lab, target):
    (link := lab.dir / "link").symlink_to(target)
    router = start(lab, link, lab.path("ssd"))
    assert states(router) == ["out", "ready"] and "symbolic link" in router.log and not link.exists()


@pytest.mark.parametrize(("layout", "size"), [("log", "32MiB"), ("slots", "64MiB")])
def test_a_converted_store_serves_as_many_workers_or_says_that_it_does_not(lab, layout, size):
    ssd("format", old := lab.path("ssd"), "--layout", layout, "--size", size, "--workers", 32)
    workers = ssd("inspect", old)["stripes"]
    assert workers > 8
    done = run(H2C, "ssd", "convert", old, new := lab.path("ssd"), "--size", "128MiB")
    assert ssd("inspect", new)["stripes"] >= workers and "workers" not in done.stderr
    done = run(H2C, "ssd", "convert", old, new := lab.path("ssd"), "--size", "4MiB")
    assert f"serves up to {ssd('inspect', new)['stripes']} workers" in done.stderr


def test_config_check_expects_the_layout_that_a_start_settles_on(lab):
    slots = lab.write("ssd", lzma.decompress(FIXTURES["slots"].read_bytes()))
    for others, has_log in [([], True), (["--ssd", slots], False)]:
        ssd("format", log := lab.path("ssd"), "--size", "16MiB")
        flags = ["--ssd", log, *others]
        check = json.loads(run(H2C, "config", "check", lab.write("toml", ""), *flags, "--json").stdout)
        assert any(item["purpose"] == "saving hot content" for item in check["memory"]) == has_log
        lab.router(*flags).stop()
        assert (ssd("inspect", log)["layout"] == "log") == has_log


def test_a_path_in_no_directory_is_refused_unless_another_drive_works(lab):
    astray = lab.dir / "unmounted" / "ssd"
    assert "unmounted" in refused("run", "--unix", lab.path("sock"), "--ssd", astray)
    assert states(start(lab, astray, lab.path("ssd"))) == ["out", "ready"]


def test_a_sparse_store_gets_its_space_and_a_new_drive_fills_first(lab):
    full, sparse = lab.path("ssd"), lab.path("ssd")
    router = start(lab, full, size="16MiB", workers=1)
    fill(router, 700, "--prefix", "/old")
    router.stop()
    before = ssd("verify", full)["segments"]
    assert before < 500
    run("cp", "--sparse=always", full, sparse)
    ssd("format", empty := lab.path("ssd"), "--size", "16MiB")
    run("fallocate", "--dig-holes", empty)
    assert empty.stat().st_blocks * 512 < MIB
    router = start(lab, sparse, empty, size=None, workers=1)
    assert empty.stat().st_blocks * 512 >= 16 * MIB
    fill(router, 200, "--prefix", "/new")
    assert (router.count("ssd_evictions"), held(router, "/old", 700)) == (0, before)


@pytest.mark.root
@pytest.mark.parametrize("backend", ["uring", "blocking"])
def test_a_drive_that_recovers_is_taken_back_with_what_is_still_current(lab, backend):
    outer, _ = lab.loop_device(128 * MIB)
    run("mkfs.ext4", "-q", outer)
    mount = lab.mount(outer)
    device, _ = lab.loop_device(64 * MIB, backing=mount / "inner")
    prefixes = ("/kept", "/gone", "ccnx:/gone")
    router = start(lab, device)
    replace(router, "/p", b"old")
    router.stop()
    filled(lab, device, prefixes=prefixes)
    router = start(lab, device, config=f'[ssd]\nstall_timeout = "2s"\nbackend = "{backend}"')
    run("fsfreeze", "--freeze", mount)
    try:
        assert erase(router, "/gone") == 500 and states(router) == ["out"]
        run(H2C, "cs", "erase", "ccnx:/gone", env=router.env, check=False)
        router.peer().command("cs/config", flags=0, mask=1)
        replace(router, "/p", b"new")
        router.peer().command("cs/config", flags=1, mask=1)
    finally:
        run("fsfreeze", "--unfreeze", mount)
    eventually(lambda: router.count("ssd_drives_back") == 1)
    for _ in range(2):
        assert [held(router, prefix) for prefix in prefixes] == [100, 0, 0]
        assert is_no_route(router.peer().ask(interest("/p")))
        router.await_ssd()
        eventually(lambda: not ssd("inspect", device)["pending_erases"])
        router.kill()
        router = start(lab, device)


@pytest.mark.root
def test_a_drive_that_failed_unheard_is_known_to_the_others_and_a_stranger_is_not_written(lab):
    (device, backing), other = lab.loop_device(64 * MIB), lab.path("ssd")
    filled(lab, device, other)
    router = start(lab, device, other)
    image = backing.read_bytes()
    os.truncate(backing, 0)
    run("losetup", "--set-capacity", device)
    held(router, "/old")
    eventually(lambda: states(router) == ["out", "ready"])
    backing.write_bytes(stranger := b"x" * len(image))
    run("losetup", "--set-capacity", device)
    assert erase(router, "/old") == 500
    router.kill()
    assert backing.read_bytes() == stranger
    backing.write_bytes(image)
    assert held(start(lab, device, other), "/old") == 0


# Spoils two of every three transfers, and fails each read of the first copy of the state.
UNRELIABLE = r"""
#define _GNU_SOURCE
#include <errno.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>
static ssize_t attempt(long call, int fd, struct iovec part, off_t at) {
    static __thread unsigned turn;
    if (call == SYS_preadv && at == 4096) return errno = EIO, -1;
    if (++turn % 3 == 0) return errno = turn % 2 ? EINTR : EAGAIN, -1;
    if (turn % 3 == 1 && part.iov_len > 4096) part.iov_len = 4096;
    return syscall(call, fd, &part, 1, at, 0);
}
ssize_t preadv(int fd, const struct iovec *parts, int, off_t at) {
    return attempt(SYS_preadv, fd, *parts, at);
}
ssize_t pwritev(int fd, const struct iovec *parts, int, off_t at) {
    return attempt(SYS_pwritev, fd, *parts, at);
}
ssize_t pread64(int fd, void *to, size_t len, off_t at) {
    return attempt(SYS_preadv, fd, (struct iovec){to, len}, at);
}
ssize_t pwrite64(int fd, const void *from, size_t len, off_t at) {
    return attempt(SYS_pwritev, fd, (struct iovec){(void *)from, len}, at);
}
"""


def test_short_and_interrupted_transfers_and_an_unreadable_first_state_lose_nothing(lab):
    library, drive = lab.dir / "unreliable.so", lab.path("ssd")
    run("cc", "-std=gnu2x", "-shared", "-fPIC", "-x", "c", "-o", library, "-", input=UNRELIABLE)
    options = {"config": 'ssd.backend = "blocking"', "wrapper": ["env", f"LD_PRELOAD={library}"]}
    filled(lab, drive, prefixes=("/kept", "/gone"), **options)
    router = start(lab, drive, **options)
    assert erase(router, "/gone") == 200
    assert (held(router, "/kept"), held(router, "/gone")) == (100, 0)
    assert router.count("ssd_resubmitted") > 100 and router.count("ssd_errors") == 0
    assert states(router) == ["ready"]
