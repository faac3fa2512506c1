"""How a drive is driven: registered buffers, several threads, polling, and the fallback without io_uring."""

import contextlib
import json
import os
import re
import resource
from pathlib import Path

import pytest
from conftest import H2C, eventually, refused, run
from test_drives import MIB
from test_ssd import fill, ssd, start

# Without this capability, root too is held to the limit on locked memory.
LIMITED = ["setpriv", "--bounding-set=-ipc_lock"]


def drive_status(router):
    return router.cli("status")["drives"][0]


def locked_bytes(router):
    return int(re.search(r"VmPin:\s*(\d+)", Path(f"/proc/{router.process.pid}/status").read_text())[1]) << 10


def registered_files(router):
    process, count = Path(f"/proc/{router.process.pid}"), 0
    for descriptor in (process / "fd").iterdir():
        # A client's socket may close meanwhile.
        with contextlib.suppress(FileNotFoundError):
            if "io_uring" in os.readlink(descriptor):
                count += files_of_ring(process / "fdinfo" / descriptor.name)
    return count


def files_of_ring(info):
    # The kernel leaves out the details of a ring that is in use at that moment.
    return int(eventually(lambda: re.search(r"UserFiles:\s*(\d+)", info.read_text()))[1])


def check(config, *flags):
    return json.loads(run(H2C, "config", "check", config, *flags, "--json").stdout)


def serves_from_ssd(router):
    assert fill(router, 200) == 1600 and router.scan(200)["data"] == 1600
    assert router.count("ssd_hits") > 1000 and router.count("ssd_errors") == 0


@pytest.mark.root
@pytest.mark.parametrize(("threads", "depth"), [(1, 32), (2, 5)])
def test_registered_buffers_stay_within_the_predicted_memory(lab, threads, depth):
    config = f"[ssd]\nregister_files = true\nthreads_per_drive = {threads}\nqueue_depth = {depth}"
    router = start(lab, drive := lab.path("ssd"), config=config)
    serves_from_ssd(router)
    memory = check(router.config, "--workers", 2, "--ssd", drive)["memory"]
    predicted = next(item["bytes"] for item in memory if "in flight" in item["purpose"])
    eventually(lambda: drive_status(router)["pinned_bytes"] == locked_bytes(router))
    assert 0 < locked_bytes(router) <= predicted
    assert registered_files(router) == threads and "registered" not in router.log
    router.kill()
    assert start(lab, drive, config=config).scan(200)["data"] > 1000


def test_nothing_is_registered_when_that_is_turned_off(lab):
    router = start(lab, lab.path("ssd"), config="ssd.register_buffers = false")
    serves_from_ssd(router)
    assert (locked_bytes(router), registered_files(router), drive_status(router)["io_uring"]) == (0, 0, True)


@pytest.mark.root
def test_too_little_locked_memory_is_told_once_and_none_is_taken(lab):
    wrapper = ["prlimit", f"--memlock={4 * MIB}", *LIMITED]
    router = start(
        lab, lab.path("ssd"), config="[ssd]\nthreads_per_drive = 2\nregister_files = true", wrapper=wrapper
    )
    serves_from_ssd(router)
    assert router.log.count("not registered") == 1 and "(ulimit -l) is 4" in router.log
    assert (locked_bytes(router), registered_files(router), drive_status(router)["io_uring"]) == (0, 2, True)


@pytest.mark.root
def test_locked_memory_that_runs_out_later_is_told_once(lab):
    router = start(lab, lab.path("ssd"), workers=1, config="ssd.queue_depth = 8", wrapper=LIMITED)
    assert "not registered" not in router.log
    resource.prlimit(router.process.pid, resource.RLIMIT_MEMLOCK, (4096, 4096))
    serves_from_ssd(router)
    eventually(lambda: "not registered" in router.log)
    router.stop()
    assert router.log.count("not registered") == 1


@pytest.mark.parametrize("backend", ["uring", "blocking"])
def test_threads_share_each_drive_and_any_number_finds_the_content(lab, backend):
    drives = lab.path("ssd"), lab.path("ssd")
    config = f'threads.poll = "sleep"\n[ssd]\nthreads_per_drive = 2\nbackend = "{backend}"'
    router = start(lab, *drives, workers=3, config=config)
    serves_from_ssd(router)
    status, flags = router.cli("status"), [flag for drive in drives for flag in ("--ssd", drive)]
    roles = [thread["roles"] for thread in status["threads"]]
    assert roles[4:] == [["ssd0.0"], ["ssd0.1"], ["ssd1.0"], ["ssd1.1"]]
    assert roles == [thread["roles"] for thread in check(router.config, "--workers", 3, *flags)["threads"]]
    assert all(thread["busy_us"] > 0 for thread in status["threads"])
    assert sum(drive["read_bytes"] for drive in status["drives"]) > 4096 * router.count("ssd_hits")
    assert all(drive["io_uring"] == (backend == "uring") for drive in status["drives"])
    router.stop()
    assert sum(ssd("verify", drive)["segments"] for drive in drives) >= 200
    assert start(lab, *drives, workers=4, config="ssd.threads_per_drive = 4").scan(200)["data"] == 1600


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("threads_per_drive = 0", "ssd.threads_per_drive"),
        ("threads_per_drive = 3", "2 worker(s)"),
        ("threads_per_drive = 2\nqueue_depth = 1", "share ssd.queue_depth"),
        ('polled = true\nbackend = "blocking"', "ssd.polled needs io_uring"),
    ],
)
def test_settings_that_cannot_work_are_refused(lab, keys, words):
    assert words in refused("config", "check", lab.write("toml", f"[ssd]\n{keys}"), "--workers", 2)


@pytest.mark.root
@pytest.mark.parametrize("kind", ["device", "file"])
def test_a_drive_that_cannot_be_polled_says_why_and_works(lab, kind):
    drive, _ = lab.loop_device(128 * MIB, sector=4096)
    if kind == "file":
        run("mkfs.ext4", "-q", drive)
        drive = lab.mount(drive) / "ssd"
    router = start(lab, drive, config="[ssd]\npolled = true\nthreads_per_drive = 2")
    serves_from_ssd(router)
    assert router.log.count("cannot be polled") == 1 and "has no poll queues" in router.log
    assert (drive_status(router)["io_uring"], drive_status(router)["polled"]) == (True, False)


# Each vectored read takes a while, and the file in $MOST grows to the most that were under way together.
SLOW = r"""
#define _GNU_SOURCE
#include <fcntl.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>
ssize_t preadv(int fd, const struct iovec *parts, int count, off_t at) {
    static _Atomic int under_way;
    int most = open(getenv("MOST"), O_WRONLY);
    pwrite(most, "x", 1, under_way++);
    close(most);
    usleep(20000);
    under_way--;
    return syscall(SYS_preadv, fd, parts, count, at, 0);
}
"""


@pytest.mark.parametrize(("threads", "depth"), [(1, 4), (2, 3)])
def test_blocking_calls_fill_the_queue_depth_and_no_more(lab, threads, depth):
    library, drive, most = lab.dir / "slow.so", lab.path("ssd"), lab.write("txt", "")
    run("cc", "-shared", "-fPIC", "-x", "c", "-o", library, "-", input=SLOW)
    router = start(lab, drive, size="32MiB")
    fill(router, 100)
    router.stop()
    config = f'[ssd]\nbackend = "blocking"\nthreads_per_drive = {threads}\nqueue_depth = {depth}'
    wrapper = ["env", f"LD_PRELOAD={library}", f"MOST={most}"]
    router = start(lab, drive, size="32MiB", config=config, wrapper=wrapper)
    assert router.count("ssd_recovered") == 100, "asking for the status during a slow recovery loses nothing"
    eventually(lambda: router.scan(100)["data"] == 800 and os.path.getsize(most) >= depth)
    assert os.path.getsize(most) == depth
