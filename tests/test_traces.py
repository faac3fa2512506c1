"""Traces as the commands read them: the report, sizes, several files, pipes and captures."""

import json
import lzma
import random
import struct

import pytest
from conftest import H2C, refused, run
from wire import data, element, interest

RUN = random.Random(5).choices(range(60), [1 / (rank + 1) for rank in range(60)], k=400)
GOAL = ["--line-rate", "1Gbps", "--hit-ratio", "50%", "--dram-price", 4, "--ssd-price", 0.1]
MARK_NANOSECONDS = 0xA1B23C4D


def log_line(at, key, request="GET", status=200):
    time = f"[03/Mar/2026:10:{at // 60:02}:{at % 60:02} +0000]"
    return f'192.0.2.1 - - {time} "{request} /f/{key} HTTP/1.1" {status} {100 + 50 * key}\n'


LOG = [log_line(at, key) for at, key in enumerate(RUN)]


def plan(*arguments, **options):
    return json.loads(run(H2C, "plan", *arguments, "--json", **options).stdout)


def objects(path, *flags):
    return run(H2C, "gen", "requests", "--trace", path, *flags).stdout.split()


@pytest.mark.parametrize(
    "command", [["replay", "--dram", "64KiB"], ["fit"], ["size", *GOAL]], ids=lambda c: c[0]
)
def test_each_command_says_what_it_read_from_a_file_or_a_pipe(lab, command):
    text = "".join(LOG) + log_line(400, 1, "POST") + log_line(400, 1, status=404)
    done = run(H2C, "plan", *command, lab.write("log", text), "--json")
    trace = json.loads(done.stdout)["trace"]
    assert (trace["format"], trace["requests"], trace["objects"]) == ("web", len(RUN), len(set(RUN)))
    assert trace["sample_keys"] == [f"/f/{key}" for key in dict.fromkeys(RUN)][:3]
    assert trace["left_out"] == {"method POST": 1, "status 404": 1}
    for fact in [trace["key_field"], trace["size_field"], *trace["sample_keys"], "1 (status 404)"]:
        assert fact in done.stderr
    assert done.stderr.count(f"{len(RUN)} requests for {len(set(RUN))} objects") == 1
    assert plan(*command, "-", input=text)["trace"] == trace


def test_sizes_are_used_when_the_cache_is_in_bytes(lab):
    log = lab.write("log", "".join(LOG))
    by_default = plan("replay", log, "--dram", "64KiB")
    assert by_default["request_bytes"] == sum(200 + 50 * key for key in RUN)
    assert by_default["runs"] == plan("replay", log, "--dram", "64KiB", "--object-size", "trace")["runs"]
    for flags in (["--dram-items", 9], ["--dram", "64KiB", "--object-size", "32KiB"]):
        result = plan("replay", log, *flags)
        assert not result["trace"]["uses_sizes"] and result["request_bytes"] == len(RUN) * 8 * 4196
    assert "no sizes" in run(H2C, "plan", "replay", lab.write("txt", "a\nb\n"), "--dram", "1MiB").stderr


def test_several_files_are_one_trace(lab):
    old, new = (
        lab.write("xz", lzma.compress("".join(LOG[:150]).encode())),
        lab.write("log", "".join(LOG[150:])),
    )
    flags = ["--dram-items", 9, "--warm-up", "10%"]
    whole = plan("replay", lab.write("log", "".join(LOG)), *flags)
    parts = plan("replay", old, "-", *flags, input="".join(LOG[150:]))
    assert (parts["runs"], parts["trace"]["files"], parts["trace"]["warnings"]) == (whole["runs"], 2, [])
    assert "oldest first" in plan("replay", new, old, *flags)["trace"]["warnings"][0]
    assert plan("fit", old, new, "--count", 200)["trace"]["requests"] == 200
    assert "overwrite" in refused("plan", "replay", old, new, *flags, "--html", new)
    cut = lab.write("xz", old.read_bytes()[:-20])
    assert "cut short" in refused("plan", "replay", new, cut, *flags)


def ip(protocol, payload, source=1, destination=2):
    addresses = bytes([10, 0, 0, source, 10, 0, 0, destination])
    return struct.pack(">BBHIBBH", 0x45, 0, 20 + len(payload), 0, 64, protocol, 0) + addresses + payload


def udp(payload):
    return struct.pack(">4H", 50000, 7000, 8 + len(payload), 0) + payload


def ipv6(payload):
    return struct.pack(">IHBB", 6 << 28, len(payload), 17, 64) + bytes(32) + payload


def pcap(link_type, packets, order="<", mark=0xA1B2C3D4):
    records = (struct.pack(order + "4I", 0, at, len(p), len(p)) + p for at, p in enumerate(packets))
    return struct.pack(order + "I2H4I", mark, 2, 4, 0, 0, 65535, link_type) + b"".join(records)


def pcapng(link_type, packets):
    def block(kind, body):
        body += bytes(-len(body) % 4)
        return struct.pack("<2I", kind, len(body) + 12) + body + struct.pack("<I", len(body) + 12)

    head = block(0x0A0D0D0A, struct.pack("<I2Hq", 0x1A2B3C4D, 1, 0, -1)) + block(
        1, struct.pack("<2I", link_type, 0)
    )
    return head + b"".join(
        block(6, struct.pack("<5I", 0, 0, at, len(p), len(p)) + p) for at, p in enumerate(packets)
    )


def test_a_capture_counts_each_interest_once_on_any_link(lab):
    names = [f"/f/{key}" for key in RUN[:40]]
    expected = objects(lab.write("txt", "\n".join(names)))
    asked = [interest(name) for name in names]
    frames = []
    for name, packet in zip(names, asked, strict=True):
        nack = element(100, element(800, b"") + element(80, packet))
        frames += [element(100, element(98, b"token") + element(80, packet)), data(name), nack]
    forwarded = [ip(17, udp(packet), hop, hop + 1) for packet in asked for hop in (1, 2)]

    stream = b"".join(frames)
    header = struct.Struct(">2H2I2B3H")
    segments = [
        ip(6, header.pack(50000, 6363, (at - 999) % 2**32, 0, 0x50, 16, 0, 0, 0) + stream[at : at + 70])
        for at in range(0, len(stream), 70)
    ]
    segments[5:7] = [segments[6], segments[5], segments[4]]

    captures = [
        pcap(1, [bytes(12) + b"\x81\x00\x00\x07\x86\x24" + frame + bytes(9) for frame in frames], ">"),
        pcap(113, [bytes(14) + b"\x08\x00" + packet for packet in forwarded], mark=MARK_NANOSECONDS),
        pcap(0, [bytes(4) + ipv6(udp(frame)) for frame in [b"\x05\x03dns", *frames]], ">", MARK_NANOSECONDS),
        pcapng(276, [b"\x08\x00" + bytes(18) + ip(17, udp(frame)) for frame in frames]),
        pcap(101, segments),
    ]
    for capture in captures:
        assert objects(lab.write("pcap", capture)) == expected
        assert "cut short" in refused("gen", "requests", "--trace", lab.write("pcap", capture[:-3]))
    assert "link type is 105" in refused("gen", "requests", "--trace", lab.write("pcap", pcap(105, frames)))


def test_ccnx_interests_are_grouped_and_count_once(lab):
    def field(kind, value):
        return struct.pack(">2H", kind, len(value)) + value

    def packet(kind, chunk, hops):
        message = field(1, field(0, field(1, b"film") + field(5, bytes([chunk]))))
        return struct.pack(">2BH4B", 1, kind, 8 + len(message), hops, kind, 0, 8) + message

    sent = [(0, 9, 1), (0, 8, 2), (2, 8, 3)]
    packets = [
        ip(17, udp(packet(kind, chunk, hops)), host) for chunk in range(12) for kind, hops, host in sent
    ]
    trace = plan("fit", lab.write("pcap", pcap(101, packets * 2)))["trace"]
    assert (trace["chunks"], trace["requests"], trace["objects"]) == (24, 4, 2)
    assert trace["left_out"] == {"forwarded copies": 24, "Nacks": 24}


def test_the_routers_own_capture_gives_what_consumers_asked_for(lab, router):
    producer, consumer, path = router.producer("/f"), router.producer("/unused"), lab.path("pcap")
    names = [f"/f/{key}" for key in (1, 2, 1, 3, 2, 1)]
    # Three misses take four frames each, and three hits two.
    capture = lab.spawn(H2C, "capture", consumer.id, producer.id, "-w", path, "--count", 18, env=router.env)
    lab.await_output(capture, "capturing")
    for at, name in enumerate(names):
        if name in names[:at]:
            consumer.ask(interest(name))
        else:
            consumer.fetch(producer, name, data(name))
    assert capture.wait(60) == 0
    assert objects(path) == objects(lab.write("txt", "\n".join(names)))
    assert plan("fit", path)["trace"]["left_out"] == {"Data": 9, "Interests that the router sent": 3}
