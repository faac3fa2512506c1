"""DPDK's own drivers, on veth pairs and memif sockets that the tests make."""

import os
import re
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
from conftest import H2C_DPDK, eventually, refused, run
from wire import data, interest

pytestmark = pytest.mark.root


def port(device, mtu):
    return f'[[dpdk.port]]\ndevice = "{device}"\nmtu = {mtu}\n'


@pytest.mark.parametrize(
    ("driver", "mtu", "peer", "workers"),
    [("af_packet", 9000, "&peer=02:00:00:00:00:01", 1), ("af_packet", 9000, "", 4), ("af_xdp", 1500, "", 2)],
)
def test_both_tiers_serve_through_a_port(lab, driver, mtu, peer, workers):
    here, there = lab.namespaces(mtu)
    flags = [
        "--workers",
        workers,
        "--dram",
        "4MiB",
        "--ssd",
        lab.path("ssd"),
        "--ssd-size",
        "64MiB",
        "--r-min",
        1,
    ]
    router = lab.router(*flags, config=port(f"net_{driver}0,iface=wire", mtu), binary=H2C_DPDK, wrapper=here)

    def scan(objects):
        target = f"dpdk://net_af_packet0,iface=wire?mtu={mtu}{peer}"
        return router.scan(objects, "--connect", target, wrapper=there, binary=H2C_DPDK)["data"]

    producer = router.generator()
    assert scan(512) == 4096
    lab.stop(producer)
    router.await_ssd()
    assert (scan(16), router.count("ssd_hits"), router.count("dram_hits")) == (128, 128, 0)
    assert (scan(16), router.count("ssd_hits"), router.count("dram_hits")) == (128, 128, 128)
    assert scan(512) == 4096 and router.count("ssd_hits") > 3000
    assert (router.count("packets_fragmented") > 0) == (mtu == 1500)
    eventually(router.holds_only_its_cache)
    router.stop()


def test_a_route_over_ethernet_survives_its_link_going_down(lab):
    here, there = lab.namespaces(9000)
    device = port("net_af_packet0,iface=wire", 9000)
    route = '[[route]]\nprefix = "/"\nvia = "ether://[02:00:00:00:00:02]"\n'
    near = lab.router(config=device + route, binary=H2C_DPDK, wrapper=here)
    far = lab.router(config=device, binary=H2C_DPDK, wrapper=there)
    far.generator()
    assert near.scan(10)["data"] == 80
    run(*here, "ip", "link", "set", "wire", "down")
    near.await_link(False)
    assert near.scan(20)["nacks"] == 80, "the cache still answers, and the rest are refused at once"
    run(*here, "ip", "link", "set", "wire", "up")
    for router in (near, far):
        router.await_link(True)
    assert near.scan(20)["data"] == 160
    near.stop()


def test_a_kernel_packet_socket_is_understood_with_its_padding(lab):
    here, there = lab.namespaces(1500)
    router = lab.router(config=port("net_af_packet0,iface=wire", 1500), binary=H2C_DPDK, wrapper=here)
    reply = data("/a")
    router.peer().fetch(router.producer("/a"), "/a", reply)
    ours, theirs, ndn = "020000000002", "020000000001", "8624"
    padded = (bytes.fromhex(theirs + ours + ndn) + interest("/a")).ljust(60, b"\xee")
    script = (
        "import socket; s = socket.socket(socket.AF_PACKET, socket.SOCK_RAW); s.bind(('wire', 0x8624)); "
        f"s.settimeout(30); s.send({padded}); "
        "print(s.recv(2000).hex())"
    )
    assert run(*there, "python3", "-c", script).stdout.strip() == ours + theirs + ndn + reply.hex()


def memif_device(number, path, role="client"):
    return f"--vdev=net_memif{number},role={role},socket={path},socket-abstract=no"


def start_testpmd(lab, *devices, wrapper=()):
    """DPDK's own forwarder, passing frames unchanged between two ports with 2,048-byte buffers."""
    eal = ["--no-huge", "-m", 256, "--no-pci", "--no-shconf", "--no-telemetry", "--lcores", "0@0,1@0"]
    options = ["--total-num-mbufs=8192", "--forward-mode=io", "--disable-link-check"]
    process = lab.spawn(
        "stdbuf", "-oL", *wrapper, "dpdk-testpmd", *eal, *devices, "--", *options, stdin=subprocess.PIPE
    )
    lab.await_output(process, "Press enter to exit")
    return process


def control_socket(lab):
    made = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    made.settimeout(30)
    lab.peers.append(made)
    return made


def relay_handshake(listener, server):
    """Passes one client's handshake on unchanged, and leaves the connection to the server open.

    When a peer leaves, DPDK's driver unmaps the rings without waiting for the core that polls them, which can
    then crash. This way, it never hears that the client has left."""
    connected = 7
    with listener.accept()[0] as client:
        source, sink = server, client
        while True:
            message, descriptors, _, _ = socket.recv_fds(source, 128, 1)
            socket.send_fds(sink, [message], descriptors)
            for descriptor in descriptors:
                os.close(descriptor)
            if message[0] == connected:
                # The client would take a closed socket for the server's end.
                client.recv(128)
                return
            source, sink = sink, source


@pytest.mark.parametrize("chunk", [100, 8000])
def test_the_native_memif_exchanges_packets_with_dpdk_in_both_roles(lab, chunk):
    ours, theirs = lab.path("memif"), lab.path("memif")
    router = lab.router("--memif", ours)
    router.generator("--chunk-size", chunk)
    testpmd = start_testpmd(lab, memif_device(0, ours), memif_device(1, theirs, "server"))
    eventually(lambda: any(face["local"].startswith("memif") for face in router.cli("face")))
    listener, server = control_socket(lab), control_socket(lab)
    listener.bind(str(relay := lab.path("memif")))
    listener.listen()
    server.connect(str(theirs))
    with ThreadPoolExecutor(1) as thread:
        relayed = thread.submit(relay_handshake, listener, server)
        result = router.scan(20, "--connect", f"memif://{relay}", "--chunk-size", chunk)
        relayed.result()
    assert result["data"] == result["interests"] == 20 * -(-32768 // chunk)
    testpmd.communicate(b"\n", timeout=30)
    counts = re.search(r"for port 0.*?RX-packets: +(\d+).*?TX-packets: +(\d+)", testpmd.log.read_text(), re.S)
    assert counts.groups() == (str(result["data"]),) * 2


def test_a_port_that_cannot_work_is_refused(lab):
    here, _ = lab.namespaces(1500)
    config = lab.write("toml", port("net_af_packet0,iface=absent", 1500))
    assert "--features dpdk" in refused("run", "--config", config)
    done = run(*here, H2C_DPDK, "run", "--unix", lab.path("sock"), "--config", config, check=False)
    assert done.returncode == 1 and "iface=absent" in done.stderr
    config = lab.write("toml", port("net_af_packet0,iface=wire", 9000))
    done = run(*here, H2C_DPDK, "run", "--unix", lab.path("sock"), "--config", config, check=False)
    assert done.returncode == 1 and "at most 1500" in done.stderr
