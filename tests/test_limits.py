"""Descriptors, memory, and who may see management's replies."""

import array
import json
import os
import re
import shutil
import signal
import socket
import struct
import urllib.request
from pathlib import Path

import pytest
from conftest import H2C, eventually, run
from ndn import encoding as enc
from wire import Peer, data, element, interest, response

FEW_FILES = ["prlimit", "--nofile=128:128"]
NOBODY, GROUP = 65534, 4242


def tcp_from(lab, router, address):
    port = int(router.channel("tcp").rpartition(":")[2])
    lab.peers.append(Peer(socket.create_connection(("127.0.0.1", port), source_address=(address, 0))))
    return lab.peers[-1]


def dataset_request(topic):
    return interest(f"/localhost/nfd/{topic}", can_be_prefix=True, must_be_fresh=True, lifetime=30_000)


@pytest.mark.parametrize("crowd", ["one host", "many hosts", "one process"])
def test_tools_and_reloads_work_when_descriptors_run_out(lab, crowd):
    flags = ["--tcp", "127.0.0.1:0", "--metrics", "127.0.0.1:0"]
    router = lab.router(*flags, config="[limits]\n", wrapper=FEW_FILES)
    assert "limit on open files" in router.log
    url = router.channel("http")
    for n in range(200):
        if crowd == "one process":
            router.peer()
        else:
            tcp_from(lab, router, f"127.0.1.{1 if crowd == 'one host' else 1 + n}")
        lab.peers.append(Peer("tcp4://" + url.split("/")[2]))
    eventually(lambda: router.count("face_limit") >= 200 - 128)
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=30) as page:
        assert b"face_limit" in page.read()
    router.config.write_text('[[strategy]]\nprefix = "/new"\nname = "random"\n')
    router.process.send_signal(signal.SIGHUP)
    lab.await_output(router.process, "reloaded the faces")
    if crowd == "one host":
        assert tcp_from(lab, router, "127.0.2.1").register("/second")


def test_doctor_advises_only_on_a_limit_that_is_too_low(lab):
    def verdict(faces):
        config = lab.write("toml", f"[limits]\nfaces = {faces}")
        done = run("prlimit", "--nofile=64:1024", H2C, "doctor", "--config", config, "--json", check=False)
        return re.search(r'"open files",\s*"verdict": ?"(\w+)"', done.stdout)[1]

    assert [verdict(4096), verdict(100)] == ["advice", "ok"]


def test_long_names_stay_within_the_predicted_memory(lab):
    limits = "[limits]\nroutes = 2000\npit = 1024\naliases = 256\ndead_nonces = 1024\nfaces = 8\n"
    router = lab.router("--dram", "16MiB", config=limits + 'send_queues = "8MiB"')
    check = run(H2C, "config", "check", "--dram", "16MiB", "--config", router.config, "--json")
    peer = router.peer()

    def fill(topic, length, **fields):
        for n in range(2001):
            if (code := peer.command(topic, name=[element(8, f"{n:0{length}}")], **fields)[0]) != 200:
                assert code == 503
                return n

    held = fill("rib/register", 4000)
    assert held == (2**20 + 128 * 2001) // 4004
    for n in range(held):
        assert peer.command("rib/unregister", name=[element(8, f"{n:04000}")])[0] == 200
    assert fill("rib/register", 120) == 2000
    # Each takes four copies of its prefix and about 64 bytes for the strategy, out of 22 MiB.
    choices = fill("strategy-choice/set", 4000, strategy="/localhost/nfd/strategy/random")
    assert choices == (22 << 20) // (4 * 4004 + 64)
    for _ in range(100):
        assert peer.ask(dataset_request("strategy-choice/list"))
    status = Path(f"/proc/{router.process.pid}/status").read_text()
    assert int(re.search(r"VmHWM:\s*(\d+)", status)[1]) * 1024 < json.loads(check.stdout)["bytes_at_most"]


def test_memif_regions_are_charged_until_their_client_leaves(lab):
    path = lab.path("memif")
    lab.router("--memif", path, config='[limits]\nmemif = "64MiB"')

    def offer(mib):
        """The connection, if the region was accepted."""
        client = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        lab.peers.append(client)
        client.settimeout(30)
        client.connect(str(path))
        client.recv(128)
        client.send(struct.pack("=HH124x", 3, 0x200))
        client.recv(128)
        region = os.memfd_create("region", os.MFD_ALLOW_SEALING)
        os.ftruncate(region, mib << 20)
        rights = (socket.SOL_SOCKET, socket.SCM_RIGHTS, array.array("i", [region]))
        client.sendmsg([struct.pack("=HHQ116x", 4, 0, mib << 20)], [rights])
        os.close(region)
        reply = client.recv(128)
        assert reply[0] == 1 or b"limits.memif" in reply
        return client if reply[0] == 1 else None

    assert not offer(4096) and not offer(33)
    first = offer(32)
    assert first and not offer(17) and offer(1)
    first.close()
    eventually(lambda: offer(31))


@pytest.mark.root
@pytest.mark.parametrize(
    ("setting", "group", "others", "is_allowed"),
    [
        ("", GROUP, [], False),
        (f'unix_group = "{GROUP}"', NOBODY, [1, 2], False),
        (f'unix_group = "{GROUP}"', GROUP, [], True),
        (f'unix_group = "{GROUP}"', NOBODY, [*range(1, 300), GROUP], True),
        ("capture_by_anyone = true", NOBODY, [], True),
    ],
)
def test_who_may_capture(lab, setting, group, others, is_allowed):
    lab.dir.chmod(0o755)
    router = lab.router(config=f"[listen]\n{setting}")
    command = ["capture", router.producer("/app").id, "-w", "-", "--count", 0, "--connect", router.socket]
    identity = {"user": NOBODY, "group": group, "extra_groups": others}
    done = run(shutil.copy(H2C, lab.dir), *command, check=False, errors="replace", **identity)
    assert (done.returncode == 0, "listen.unix_group" in done.stderr) == (is_allowed, not is_allowed)


def test_a_captures_segments_reach_only_its_reader(router):
    producer, consumer, reader = router.producer("/app"), router.peer(), router.peer()
    topic, other = f"h2c/capture/{producer.id}", router.peer("tcp")
    assert response(other.ask(dataset_request(topic)))[0] == 403
    reader.ask(dataset_request(topic))
    for n in range(4):
        consumer.fetch(producer, f"/app/{n}", data(f"/app/{n}", b"secret" * 1000))
    name, meta, _, _ = enc.parse_data(reader.ask(dataset_request(topic)))
    assert meta.final_block_id is None
    following = [*name[:-1], enc.Component.from_segment(1)]
    other.send(interest(following, lifetime=30_000))
    assert other.register("/in-order")
    assert b"secret" in reader.ask(interest(following))
    assert other.receive(0.3) is None


@pytest.mark.parametrize("workers", [1, 4])
def test_replies_reach_only_the_face_that_asked(lab, workers):
    router = lab.router(
        "--tcp", "127.0.0.1:0", "--workers", workers, config="[listen]\ntcp_management = false"
    )
    router.cli("route", "add", "/localhost", 255)
    barred, watchers = router.peer("tcp"), [router.peer(), router.peer()]
    barred.send(interest("/localhost", can_be_prefix=True, lifetime=60_000))
    assert response(barred.ask(dataset_request("status/general")))[0] == 403
    # Five events have happened: four faces opened, and that of the command closed.
    event = "/localhost/nfd/faces/events/seq=7"
    for watcher in watchers:
        watcher.send(interest(event, lifetime=60_000))
        assert watcher.dataset("status/general")
    assert response(barred.ask(interest(event)))[0] == 403
    for _ in range(4):
        router.peer()
    for watcher in watchers:
        name, meta, _, _ = enc.parse_data(watcher.receive())
        assert (enc.Name.to_str(name), meta.content_type or 0) == (event, 0)
    assert barred.receive(0.3) is None


def test_an_application_cannot_stand_in_for_management(router):
    app, operator = router.producer("/localhost"), router.peer()
    assert app.command("rib/register", name="/localhost/nfd/status")[0] == 403
    event = "/localhost/nfd/faces/events/seq=1000"
    operator.send(interest(event, lifetime=60_000))
    assert operator.dataset("status/general")
    app.send(data(event))
    assert app.register("/in-order")
    assert operator.receive(0.3) is None and app.receive(0.1) is None
