"""`h2c ssd tune`, `record` and `replay`, on files and loop devices."""

import csv
import ctypes
import errno
import json
import os
import struct
import tomllib
from pathlib import Path

import pytest
from conftest import H2C, refused, run
from test_ssd import fill, ssd, start

MIB = 1 << 20
ONE_POINT = {"size": "16MiB", "segment_chunks": 8, "queue_depth": 4, "read_percent": 70}
BRIEF = {"time": "10ms", "repeats": 1, "max_rounds": 0}


def arguments(lab, drive, **flags):
    flags = ONE_POINT | BRIEF | {"output": lab.dir / "tune.json", "html": lab.dir / "tune.html"} | flags
    return ["ssd", "tune", drive, *(f"--{name.replace('_', '-')}={value}" for name, value in flags.items())]


def tune(lab, drive, before_exec=None, **flags):
    """The finished process, the JSON report and the page."""
    done = run(H2C, *arguments(lab, drive, **flags), preexec_fn=before_exec)
    return done, json.loads((lab.dir / "tune.json").read_text()), (lab.dir / "tune.html").read_text()


def test_tune_writes_its_results_and_prints_settings_that_start_a_router(lab):
    drive, page = lab.dir / "<b>drive", lab.path("html")
    sweep = ["ssd", "tune", drive, "--size=16MiB", "--segment-chunks=8,2", "--queue-depth=1,8", "--time=20ms"]
    settings = run(H2C, *sweep, "--output", table := lab.path("csv"), "--html", page).stdout
    assert table.read_text().startswith(
        "segment_chunks,queue_depth,read_percent,segment_bytes,operations_per_second,"
        "read_gbps,write_gbps,p50_us,p99_us,"
    )
    rows = list(csv.DictReader(table.open()))
    assert len(rows) == 12
    for row in rows:
        assert (float(row["write_gbps"]) > 0) == bool(row["write_p99_us"]) == (row["read_percent"] != "100")
        assert (float(row["read_gbps"]) > 0) == bool(row["read_p99_us"]) == (row["read_percent"] != "0")
    (chosen,) = [row for row in rows if row["recommended"] == "true"]
    assert tomllib.loads(settings) == {
        "cache": {"segment_chunks": int(chosen["segment_chunks"])},
        "ssd": {"layout": "log", "write_size": "1MiB", "spare_percent": 0}
        | {"queue_depth": int(chosen["queue_depth"])},
    }
    html = page.read_text()
    assert html.count("<svg") == 15 and "&lt;b&gt;drive" in html and not drive.exists()
    assert html.count('r="9"') == 6 and html.count("(recommended)") == 2
    start(lab, drive, config=settings).stop()
    ssd("format", drive)
    assert "holds an SSD store" in refused(*sweep, "--output", drive, "--html", page)
    run(H2C, *sweep, "--output", table := lab.path("json"), "--html", page)
    assert len(json.loads(table.read_text())["points"]) == 12 and ssd("verify", drive)["segments"] == 0


def test_every_layout_write_size_and_spare_is_tried_with_a_true_mix(lab):
    sweep = {"layout": "slots,log", "write_size": "64KiB,2MiB", "spare_percent": "0,25", "workers": 2}
    done, report, page = tune(lab, lab.path("ssd"), **sweep, repeats=3, max_rounds=6)
    stores = [("log", 64 << 10), ("log", 2 * MIB), ("slots", None)]
    for rows in (report["points"], report["trials"]):
        tried = [(row["layout"], row["write_bytes"], row["spare_percent"]) for row in rows]
        assert tried == [(*store, spare) for store in stores for spare in (0, 25)]
    for point in report["points"]:
        gbps, rate = point["read_gbps"] + point["write_gbps"], point["operations_per_second"]
        assert 0.7 <= round(point["read_gbps"] / gbps, 6) <= 0.75
        assert gbps == pytest.approx(rate * point["segment_bytes"] * 8e-9)
        assert point["content_gbps"] == pytest.approx(rate * 8 * 4096 * 8e-9)
        assert point["repeats"] == 3 and point["min_gbps"] < gbps < point["max_gbps"]
    for trial in report["trials"]:
        assert len(trial["rounds_gbps"]) in ((5, 6) if trial["steady"] else (6,))
    is_unsteady = not all(trial["steady"] for trial in report["trials"])
    assert ("no steady state" in done.stdout) == is_unsteady
    assert "could not be discarded" in done.stderr and "Layouts, write sizes and spare space" in page
    assert "wear: no counters, since it is a file" in done.stderr and report["wear"]["before"] is None


@pytest.mark.root
@pytest.mark.parametrize(("layout", "sector"), [("log", 512), ("log", 4096), ("slots", 512)])
def test_a_device_is_preconditioned_and_its_spare_space_is_discarded(lab, layout, sector):
    device, backing = lab.loop_device(64 * MIB, sector)
    tune(lab, device, layout=layout, size="1TiB", precondition=1)
    assert any(backing.read_bytes()[48 * MIB : 49 * MIB])

    def written():
        return int(Path(f"/sys/block/{Path(device).name}/stat").read_text().split()[6]) * 512

    before = written()
    flags = {"layout": layout, "size": "1TiB", "spare_percent": 50, "precondition": 3, "read_percent": 100}
    done, report, _ = tune(lab, device, **flags)
    assert 0.85 < (written() - before) / (3 * report["span_bytes"] / 2) < 1.02
    assert backing.read_bytes()[34 * MIB : 56 * MIB] == bytes(22 * MIB) and report["trials"][0]["discarded"]
    assert "wear: no counters, since it is not an NVMe drive" in done.stderr
    assert ssd("verify", device)["segments"] == 0


@pytest.mark.root
def test_a_large_device_is_used_only_if_all_of_it_is_blank(lab):
    device, backing = lab.loop_device((16 << 30) + 64 * MIB)
    with open(device, "r+b", buffering=0) as file:
        os.pwrite(file.fileno(), b"only copy", 100 * MIB + 12345)
        os.fsync(file.fileno())
    blocks = backing.stat().st_blocks
    assert "format --force" in refused(*arguments(lab, device))
    assert backing.stat().st_blocks == blocks
    run("blkdiscard", device)
    done, report, _ = tune(lab, device)
    assert report["span_bytes"] == 16 * MIB and "only 16MiB of 16.1GiB was used" in done.stdout


def refuse_io_uring():
    """Makes io_uring_setup fail in this process, as a container's default profile does."""
    load_number, jump_if_equal, answer, setup = 0x20, 0x15, 0x06, 425
    steps = [
        (load_number, 0, 0, 0),
        (jump_if_equal, 0, 1, setup),
        (answer, 0, 0, 0x50000 | errno.EPERM),
        (answer, 0, 0, 0x7FFF0000),
    ]
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
    prctl, word = ctypes.CDLL(None).prctl, ctypes.c_ulong
    no_new_privileges, set_seccomp, by_filter = 38, 22, 2
    assert prctl(no_new_privileges, word(1), word(0), word(0), word(0)) == 0
    assert prctl(set_seccomp, word(by_filter), struct.pack("HP", len(steps), ctypes.addressof(code))) == 0


@pytest.mark.parametrize("is_refused", [False, True])
def test_a_refusal_of_io_uring_goes_wherever_the_depth_does(lab, is_refused):
    done, report, page = tune(lab, lab.path("ssd"), refuse_io_uring if is_refused else None)
    assert report["io_uring"] != is_refused and tomllib.loads(done.stdout)["ssd"]["queue_depth"] == 4
    for text in (done.stderr, done.stdout, page, str(report["warnings"])):
        assert ("io_uring is refused" in text) == is_refused


def test_bad_settings_are_refused_with_their_cause(lab):
    for flags, words in [
        ({"layout": "tree"}, "log or slots"),
        ({"write_size": "60KiB"}, "from 64KiB to 4MiB"),
        ({"write_size": "1MB"}, "multiple of 4KiB"),
        ({"spare_percent": 91}, "--spare-percent"),
        ({"repeats": 0}, "--repeats"),
        ({"precondition": 0}, "--precondition"),
        ({"max_rounds": 4}, "at least the 5"),
        ({"round_time": "1ms"}, "--round-time"),
    ]:
        assert words in refused(*arguments(lab, drive := lab.path("ssd"), **flags)) and not drive.exists()
    cramped = {"write_size": "4MiB", "spare_percent": 90}
    size = refused(*arguments(lab, drive, **cramped)).split("needs a --size of ")[1].split()[0]
    tune(lab, drive, **cramped, size=size)


def test_a_replay_keeps_the_size_of_a_logs_writes(lab):
    rows = [f"{n},0,write,{n * 4 * MIB},{4 * MIB}\n{n},0,read,{n * MIB},{MIB}\n" for n in range(5)]
    recording = lab.write("csv", "time_us,drive,operation,offset,bytes\n" + "".join(rows))
    result = ssd("replay", lab.path("ssd"), "--size", "32MiB", "--recording", recording)
    assert result["write_gbps"] == pytest.approx(4 * result["read_gbps"]) and result["write_p50_us"] > 0


def test_a_recording_has_every_operation_and_replays(lab):
    router = start(lab, lab.path("ssd"))
    recorder = lab.spawn(
        H2C, "ssd", "record", recording := lab.path("csv"), "--duration", "1h", env=router.env
    )
    lab.await_output(recorder, "recording")
    fill(router, 100)
    router.scan(100)
    router.await_ssd()
    lab.stop(recorder)
    assert "not a recording" in refused(
        "ssd", "record", lab.write("img", "precious"), "--unix", router.socket
    )
    replay = ["replay", lab.path("ssd"), "--size", "16MiB", "--recording"]
    result = ssd(*replay, recording, "--speed", 0)
    assert (result["reads"], result["writes"]) == (router.count("ssd_reads"), router.count("ssd_writes"))
    saved = lab.write("csv", ("My drive\r\n" + recording.read_text().replace(",", ";")).encode("utf-16"))
    assert ssd(*replay, saved, "--speed", 10)["reads"] == result["reads"]
    assert "line 2: offset" in refused(
        "ssd", *replay, lab.write("csv", "time_us,drive,operation,offset,bytes\n1,0,read,x,512")
    )
