"""Peers that are slow, broken or greedy, and links that are narrow."""

import array
import fcntl
import mmap
import os
import random
import socket
import struct
from pathlib import Path

import pytest
from conftest import eventually, run
from wire import MARK, NACK, PAYLOAD, data, element, inside, interest, is_no_route


class MemifClient:
    """A memif client with rings of eight 2,048-byte buffers, whose descriptors a test can spoil."""

    TO_SERVER, TO_CLIENT, BUFFERS, SIZE = 0, 1024, 4096, 4096 + 16 * 2048

    def __init__(self, path, announced=SIZE, sealable=True, ring_offset=TO_CLIENT):
        self.socket = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self.socket.settimeout(30)
        self.socket.connect(str(path))
        self.socket.recv(128)
        self.fds = [
            os.memfd_create("test", os.MFD_ALLOW_SEALING if sealable else 0),
            os.eventfd(0),
            os.eventfd(0),
        ]
        os.ftruncate(self.fds[0], self.SIZE)
        self.memory, self.sent, self.received = mmap.mmap(self.fds[0], self.SIZE), 0, 0
        for index, ring in enumerate((self.TO_SERVER, self.TO_CLIENT)):
            struct.pack_into("IHH", self.memory, ring, 0x3E31F20, 0, 8 * index)
            for slot in range(8):
                struct.pack_into(
                    "HHII",
                    self.memory,
                    ring + 128 + 16 * slot,
                    0,
                    0,
                    2048,
                    self.BUFFERS + (8 * index + slot) * 2048,
                )
        steps = [
            (struct.pack("=HH", 3, 0x200), []),
            (struct.pack("=HHQ", 4, 0, announced), self.fds[:1]),
            (struct.pack("=HHHHIB", 5, 1, 0, 0, self.TO_SERVER, 3), self.fds[1:2]),
            (struct.pack("=HHHHIB", 5, 0, 0, 0, ring_offset, 3), self.fds[2:]),
            (struct.pack("=H", 6), []),
        ]
        self.refusal = None
        for message, fds in steps:
            rights = [(socket.SOL_SOCKET, socket.SCM_RIGHTS, array.array("i", fds))] if fds else []
            self.socket.sendmsg([message.ljust(128, b"\0")], rights)
            if (reply := self.socket.recv(128))[0] == 8:
                self.refusal = reply[6:].rstrip(b"\0").decode()
                break

    def close(self):
        self.socket.close()
        self.memory.close()
        for fd in self.fds:
            os.close(fd)

    def set_head(self, head):
        # One store: pack_into would clear the field first, which the router may see.
        with memoryview(self.memory) as view, view.cast("H") as words:
            words[self.TO_SERVER // 2 + 3] = head
        os.eventfd_write(self.fds[1], 1)

    def send(self, packet, flags=0, region=0, length=None, offset=BUFFERS):
        self.memory[self.BUFFERS : self.BUFFERS + len(packet)] = packet
        struct.pack_into(
            "HHII",
            self.memory,
            self.TO_SERVER + 128 + 16 * (self.sent % 8),
            flags,
            region,
            length or len(packet),
            offset,
        )
        self.sent += 1
        self.set_head(self.sent)
        eventually(lambda: struct.unpack_from("H", self.memory, self.TO_SERVER + 64)[0] == self.sent, pause=0)

    def receive(self):
        eventually(
            lambda: struct.unpack_from("H", self.memory, self.TO_CLIENT + 64)[0] > self.received, pause=0
        )
        flags, _, length, offset = struct.unpack_from(
            "HHII", self.memory, self.TO_CLIENT + 128 + 16 * self.received
        )
        self.received += 1
        return self.memory[offset : offset + length] + (self.receive() if flags & 1 else b"")


def resident_kib(router):
    return int(Path(f"/proc/{router.process.pid}/statm").read_text().split()[1]) * 4


@pytest.mark.parametrize("workers", [1, 4])
def test_a_thousand_connections_leave_descriptors_and_buffers_where_they_began(lab, workers):
    router = lab.router("--workers", workers, "--memif", memif := lab.path("memif"))
    reply = data("/a", bytes(8000))
    router.peer().fetch(router.producer("/a"), "/a", reply)

    def holdings():
        process = Path(f"/proc/{router.process.pid}")
        return len(list((process / "fd").iterdir())), (process / "maps").read_text().count("memfd")

    before = holdings()
    for cycle in range(1000):
        stream, client = router.peer(), MemifClient(memif)
        for peer in (stream, client):
            peer.send(interest(f"/a/pending/{cycle}", lifetime=3_000_000))
            peer.send(interest("/a"))
            if cycle % 2:
                assert peer.receive() == reply
            peer.close()
    eventually(lambda: holdings() == before)
    eventually(router.holds_only_its_cache)
    assert router.cli("status")["faces"] == 3


def test_bad_memif_descriptors_are_counted_and_bad_clients_are_told_why(lab):
    router = lab.router("--memif", memif := lab.path("memif"))
    client = MemifClient(memif)
    for spoiled in [
        {"region": 1},
        {"offset": 2**32 - 1},
        {"length": 2**32 - 1},
        {"offset": client.SIZE - 1},
        {"flags": 1},
    ]:
        client.send(interest("/a"), **spoiled)
    client.send(interest("/a"), length=20_000)
    client.send(interest("/a"))
    assert is_no_route(client.receive())
    assert (router.count("malformed_descriptor"), router.count("malformed_too_large")) == (5, 1)
    with pytest.raises(PermissionError):
        os.ftruncate(client.fds[0], 0)
    assert fcntl.fcntl(client.fds[0], fcntl.F_GET_SEALS) & fcntl.F_SEAL_SHRINK
    client.set_head(5000)
    assert client.socket.recv(128)[0] == 8, "a corrupt ring ends the connection"
    assert "sealed" in MemifClient(memif, sealable=False).refusal
    assert "size announced" in MemifClient(memif, announced=2**31).refusal
    assert "outside its region" in MemifClient(memif, ring_offset=client.SIZE - 64).refusal


def test_a_memif_client_that_jams_its_interrupt_is_disconnected(lab):
    router = lab.router("--memif", memif := lab.path("memif"))
    client = MemifClient(memif)
    os.set_blocking(client.fds[2], True)
    os.eventfd_write(client.fds[2], 2**64 - 2)
    client.memory[client.BUFFERS : client.BUFFERS + 100] = interest("/a").ljust(100)
    client.set_head(1)
    assert client.socket.recv(128) == b""
    assert is_no_route(router.peer().ask(interest("/a"))) and router.count("malformed_handshake") == 1


def test_a_consumer_that_never_reads_is_marked_then_dropped_and_slows_nobody(lab):
    router = lab.router("--workers", 2, config='limits.send_queue = "1MiB"')
    deaf, other, producer, reply = (
        router.peer(),
        router.peer(),
        router.producer("/a"),
        data("/a", bytes(8000)),
    )
    other.fetch(producer, "/a", reply)
    for _ in range(20):
        deaf.send(interest("/a") * 1000)
        assert other.ask(interest("/a")) == reply
    eventually(lambda: router.count("dram_hits") == 20_020 and router.holds_only_its_cache())
    frames = [deaf.receive() for _ in range(20_000 - router.count("send_queue_full"))]
    marked = [inside(frame) for frame in frames if frame != reply]
    assert (
        130 < len(frames) < 400
        and marked
        and all(fields == {MARK: b"\1", PAYLOAD: reply} for fields in marked)
    )
    assert deaf.ask(interest("/a")) == reply, "the face is whole again once it has caught up"


def test_a_flooder_gets_nacks_and_others_still_get_through(lab):
    router = lab.router(config="[limits]\npit = 4000\npit_per_face = 1000")
    flooder, _sink = router.peer(), router.producer("/sink")
    flooder.send(b"".join(interest(f"/sink/{n}", lifetime=600_000) for n in range(1500)))
    assert all(inside(flooder.receive())[NACK] == element(801, 50) for _ in range(500))
    router.peer().fetch(router.producer("/a"), "/a", data("/a"))
    assert (router.count("pit_face_quota"), router.count("pit_entries")) == (500, 1001)


def test_remote_peers_cannot_take_the_last_faces_nor_anyone_too_many_routes(lab):
    router = lab.router("--udp", "127.0.0.1:0", config="[limits]\nfaces = 32\nroutes = 5")
    for _ in range(40):
        router.peer("udp").send(interest("/a"))

    def admitted():
        return sum(face["remote"].startswith("udp") for face in router.cli("face"))

    eventually(lambda: admitted() + router.count("face_limit") == 40)
    assert 15 <= admitted() <= 30
    manager = router.peer()
    assert [manager.command("rib/register", name=f"/{n}")[0] for n in range(6)] == [200] * 5 + [503]


def test_rubbish_is_counted_by_reason_and_costs_no_memory(router):
    peer, rng = router.peer("udp"), random.Random(1)
    millions = element(
        100, element(81, bytes(8)) + element(82, 0) + element(83, 5_000_000) + element(80, b"x")
    )
    cases = {
        "malformed_fragment": millions,
        "malformed_truncated": interest("/a")[:-1],
        "malformed_unknown_packet": element(9, b"x"),
        "malformed_name": element(5, element(7, b"")),
        "malformed_field": element(6, element(7, b"")),
        "malformed_too_large": data("/a", bytes(8800)),
        "malformed_link_header": element(100, element(957, b"") + element(80, interest("/a"))),
    }
    for packet in cases.values():
        peer.send(packet)
    eventually(lambda: router.count("malformed_link_header"))
    assert router.cli("status")["faces"] == 1, "rubbish gets no face"
    assert is_no_route(peer.ask(interest("/b")))
    assert {name: count for name, count in router.cli("status")["drops"].items() if count} == {
        **dict.fromkeys(cases, 1),
        "no_route": 1,
    }
    before = resident_kib(router)
    for _ in range(100):
        for packet in [millions, rng.randbytes(rng.randrange(300))] * 50:
            peer.send(packet)
        assert is_no_route(peer.ask(interest("/b")))
    assert resident_kib(router) - before < 4096


def test_a_stream_survives_a_bad_packet_but_not_an_endless_one(router):
    peer = router.peer()
    assert is_no_route(peer.ask(element(5, b"rubbish") + interest("/a")))
    assert peer.ask(b"\x06\xfe\x7f\xff\xff\xff") == b""


def test_a_peers_bytes_reach_no_log(router):
    peer = router.producer("/%1B%5B2J%0Aforged")
    peer.command("faces/create", uri="udp4://\x1b[2J\nforged")
    peer.command("cs/erase", name="/%1B%5B2J%0Aforged")
    router.stop()
    assert "forged" not in router.log and "\x1b" not in router.log


@pytest.mark.parametrize("scheme", ["unix", "tcp", "udp"])
def test_the_largest_packet_goes_whole_and_bare_on_loopback(router, scheme):
    reply = data("/a", bytes(8800 - len(data("/a", bytes(8000))) + 8000))
    assert len(reply) == 8800
    router.peer(scheme).fetch(router.producer("/a"), "/a", reply)


@pytest.mark.root
def test_a_wildcard_listener_answers_from_the_address_that_was_asked(lab):
    here, _ = lab.namespaces(1500)
    lab.router("--udp", "0.0.0.0:6363", wrapper=here)
    script = "import socket; s = socket.socket(type=socket.SOCK_DGRAM); s.settimeout(30); "
    script += f"s.sendto({interest('/a')}, ('127.0.0.9', 6363)); print(s.recvfrom(999)[1])"
    assert "127.0.0.9" in run(*here, "python3", "-c", script).stdout


@pytest.mark.root
@pytest.mark.parametrize(("near", "far"), [("10.0.0.1", "10.0.0.2"), ("[fd00::1]", "[fd00::2]")])
def test_udp_fragments_to_the_path_mtu_and_follows_it_down(lab, near, far):
    sides = lab.namespaces(9000)
    for side, host in zip(sides, (near, far), strict=True):
        run(
            *side,
            "ip",
            "address",
            "add",
            f"{host.strip('[]')}/{64 if ':' in host else 24}",
            "dev",
            "wire",
            *(["nodad"] if ":" in host else []),
        )
    origin = lab.router("--udp", f"{far}:6363", wrapper=sides[1])
    origin.generator("--chunk-size", 8000)
    cache = lab.router("--route", f"/=udp://{far}:6363", wrapper=sides[0])
    cache.cli("cs", "config", "--admit", "off")
    assert cache.scan(10, "--chunk-size", 8000)["data"] == 50 and origin.count("packets_fragmented") == 0
    (face,) = [face["id"] for face in origin.cli("face") if not face["is_local"]]
    for side in sides:
        run(*side, "ip", "link", "set", "wire", "mtu", 1400)

    def fragments_after_a_whole_download():
        assert cache.scan(10, "--chunk-size", 8000)["data"] == 50
        return cache.count("packets_reassembled")

    eventually(fragments_after_a_whole_download)
    faces = [(face["id"], face["mtu"]) for face in origin.cli("face") if not face["is_local"]]
    assert faces == [(face, 1352 if ":" in far else 1372)]
