"""CCNx through the real router, with packets recorded from Cefore and packets built here."""

import json
import struct
import time
from pathlib import Path

import pytest
from conftest import H2C, H2C_DPDK, eventually, refused, run
from test_dpdk_udp import THEIRS, joined
from wire import data, interest

CEFORE = Path(__file__).parent / "vectors" / "cefore.tsv"


def field(kind, value):
    return struct.pack("!HH", kind, len(value)) + value


def name(chunk, chunk_type=5):
    return field(0, field(1, b"video") + field(chunk_type, bytes([chunk])))


def packet(kind, message, hops=0):
    return struct.pack("!BBHBBBB", 1, kind, 12 + len(message), hops, 0, 0, 8) + field(1 + kind, message)


def ask(message):
    return packet(0, message, hops=32)


def one_hop_on(request):
    return request[:4] + bytes([request[4] - 1]) + request[5:]


def returned(request, code):
    return b"\x01\x02" + request[2:5] + bytes([code]) + request[6:]


def upstream(router, prefix="ccnx:/video"):
    """A Unix face with a CCNx route."""
    peer = router.producer("/placeholder")
    router.cli("route", "add", prefix, peer.id)
    return peer


def fetch(consumer, producer, request, reply):
    consumer.send(request)
    assert producer.receive() == one_hop_on(request)
    producer.send(reply)
    assert consumer.receive() == reply


@pytest.mark.parametrize("scheme", ["unix", "tcp", "udp"])
def test_one_face_carries_both_formats(router, scheme):
    producer, consumer, reply = (
        upstream(router),
        router.peer(scheme),
        packet(1, name(0) + field(1, bytes(8000))),
    )
    producer.register("/video")
    fetch(consumer, producer, ask(name(0)), reply)
    consumer.fetch(producer, "/video", data("/video"))
    assert (consumer.ask(ask(name(0))), consumer.ask(interest("/video"))) == (reply, data("/video"))
    unrouted, malformed = ask(field(0, field(1, b"other"))), ask(field(0, b"\0\1\0\x09"))
    assert (consumer.ask(unrouted), consumer.ask(malformed)) == (
        returned(unrouted, 1),
        returned(malformed, 9),
    )
    status = router.cli("status")
    assert (status["counters"]["ccnx_packets_in"], status["counters"]["ccnx_packets_out"]) == (4, 5)
    assert (status["counters"]["dram_hit_bytes"], status["drops"]["malformed_name"]) == (
        len(reply + data("/video")),
        1,
    )


def test_cefore_s_packets_pass_unchanged_and_are_cached_until_they_expire(router):
    rows = [line.split("\t") for line in CEFORE.read_text().splitlines() if not line.startswith("#")]
    recorded, consumer, producer = (
        {label: bytes.fromhex(text) for label, text in rows},
        router.peer("udp"),
        upstream(router, "ccnx:/"),
    )
    expiry = field(6, bytes(8))[:4]
    for which in ("first", "last"):
        request, reply = recorded[f"{which} interest"], recorded[f"{which} object"]
        fetch(consumer, producer, request, reply)
        # Only the two times are changed: first to the past, and then to the future.
        for seconds in (-1, 60):
            edited, when = bytearray(reply), struct.pack("!Q", int((time.time() + seconds) * 1000))
            for at in (reply.index(field(2, bytes(8))[:4]), reply.index(expiry)):
                edited[at + 4 : at + 12] = when
            router.cli("cs", "erase", "ccnx:/") if seconds < 0 else None
            fetch(consumer, producer, request, bytes(edited))
        assert consumer.ask(request) == edited


@pytest.mark.parametrize(("chunk_type", "end_field"), [(5, 8), (16, 7)], ids=["cefore", "ccnpy"])
def test_an_object_and_its_short_last_segment_survive_a_restart_until_erased(lab, chunk_type, end_field):
    def start(workers):
        flags = ["--workers", workers, "--r-min", 1, "--ssd", lab.dir / "ssd", "--ssd-size", "32MiB"]
        router = lab.router(*flags, config=f"ccnx.chunk_type = {chunk_type}")
        router.await_ssd()
        return router

    chunks = [
        (
            ask(name(n, chunk_type)),
            packet(1, name(n, chunk_type) + field(end_field, b"\x0a") + field(1, bytes([n]) * 900)),
        )
        for n in range(11)
    ]
    router = start(1)
    producer, consumer = upstream(router), router.peer()
    for request, reply in chunks:
        fetch(consumer, producer, request, reply)
    consumer.fetch(producer, "/placeholder", data("/placeholder"))
    router.stop()

    router = start(3)
    assert router.count("ssd_segments") == 3
    router.cli("cs", "erase", "/")
    consumer = router.peer()
    assert all(consumer.ask(request) == reply for request, reply in chunks) and router.count("ssd_hits") == 11
    assert consumer.ask(interest("/placeholder")) != data("/placeholder")
    assert router.cli("cs", "erase", "ccnx:/video") == {"prefix": "ccnx:/video", "dram_packets": 11}
    router.kill()
    assert start(1).peer().ask(chunks[9][0]) == returned(chunks[9][0], 1)


def test_routes_are_listed_but_kept_from_nfd_s_clients(lab):
    router = lab.router(
        "--route",
        "ccnx:/a%20b/0x1000=c=udp://127.0.0.1:9695",
        config='[[strategy]]\nprefix = "ccnx:/"\nname = "random"',
    )
    (route,) = router.cli("route")
    assert route["prefix"] == "ccnx:/a%20b/0x1000=c"
    datasets = [router.peer().dataset(topic) for topic in ("rib/list", "fib/list", "strategy-choice/list")]
    assert list(map(len, datasets)) == [1, 1, 4]
    assert (
        router.cli("route", "remove", route["prefix"], route["face"]) == [route] and router.cli("route") == []
    )


@pytest.mark.parametrize("scheme", ["unix", "memif", "udp", "tcp"])
def test_the_generator_speaks_ccnx_through_two_routers(lab, scheme):
    far = lab.router("--tcp", "127.0.0.1:0")
    far.generator("--prefix", "ccnx:/gen", "--chunk-size", 100)
    listeners = ["--udp", "127.0.0.1:0", "--tcp", "127.0.0.1:0", "--memif", lab.path("memif")]
    near = lab.router(*listeners, "--workers", 2, "--route", f"ccnx:/gen={far.channel('tcp')}")
    eventually(lambda: "is up" in near.log)
    flags = ["--prefix", "ccnx:/gen", "--chunk-size", 100, "--connect", near.channel(scheme)]
    assert [near.scan(3, *flags)["data"] for _ in range(2)] == [984, 984] and near.count("dram_hits") == 984
    assert near.scan(1, "--prefix", "ccnx:/none", "--connect", near.channel(scheme))["nacks"] == 8


@pytest.mark.root
def test_a_dpdk_port_carries_ccnx_over_udp_and_ethernet_within_its_mtu(lab):
    fast, plain, there = joined(lab, 1500, 4, flags=["--route", f"ccnx:/=udp://{THEIRS[4]}"])
    for size in (1024, 4096):
        plain.generator("--prefix", f"ccnx:/{size}", "--chunk-size", size)
        assert fast.scan(4, "--prefix", f"ccnx:/{size}", "--chunk-size", size)["data"] == 4 * 32768 // size
    link = ["--connect", "dpdk://net_af_packet0,iface=wire?peer=02:00:00:00:00:01"]
    assert (
        fast.scan(4, "--prefix", "ccnx:/1024", "--chunk-size", 1024, *link, wrapper=there, binary=H2C_DPDK)[
            "data"
        ]
        == 128
    )
    lab.spawn(
        *there,
        H2C,
        "gen",
        "consumer",
        "--prefix",
        "ccnx:/4096",
        "--workload",
        "scan",
        "--count",
        1,
        "--connect",
        "udp://10.9.0.1",
    )
    eventually(lambda: fast.count("mtu_too_small") == 1)


def test_the_benchmark_compares_the_formats(lab):
    text = (Path(__file__).parent.parent / "bench" / "ccnx.toml").read_text().replace("2GiB", "8MiB")
    done = run(H2C, "bench", lab.write("toml", text), "--duration", "1s", "--json")
    assert json.loads(done.stdout)["scenarios"][0]["figures"][-1]["label"] == "CCNx / NDN"


def test_a_name_that_no_packet_can_have_is_refused_with_its_cause(lab):
    router = lab.router()
    for name in ["ccnx:/v/0x0005=%07", "ccnx:/v/chunk:16=7"]:
        assert "chunk:5=N" in refused("cs", "erase", name, "--connect", router.socket)
        assert "chunk:5=N" in refused("config", "check", "--route", f"{name}=udp://127.0.0.1:9")
    assert "%3D" in refused("cs", "erase", "ccnx:/v/a=b")
