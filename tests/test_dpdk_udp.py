"""NDN over UDP on DPDK ports, with the kernel's own stack as the peer."""

import json
import random
import signal
import sys
from pathlib import Path

import pytest
from conftest import H2C, H2C_DPDK, eventually, run
from test_hosts import Host
from wire import data, interest, is_no_route

pytestmark = pytest.mark.root
TOOLS = Path(sys.executable).parent
OURS = {4: "10.9.0.1", 6: "[fd09::1]"}
THEIRS = {4: "10.9.0.2", 6: "[fd09::2]"}


def port(device, mtu=1500, more=""):
    addresses = ["10.9.0.1/24", "fd09::1/64"]
    return f'[[dpdk.port]]\ndevice = "{device}"\nmtu = {mtu}\naddresses = {addresses}\n{more}\n'


def address_kernel(namespace, interface="wire"):
    run(*namespace, "ip", "address", "add", "10.9.0.2/24", "dev", interface)
    run(*namespace, "ip", "address", "add", "fd09::2/64", "dev", interface, "nodad")


def await_ping(namespace, family):
    ping = [*namespace, "ping", "-c", 1, "-W", 0.3, "-s", 999, OURS[family].strip("[]")]
    eventually(lambda: run(*ping, check=False).returncode == 0)


def joined(lab, mtu, family, device="net_af_packet0,iface=wire", flags=(), config=""):
    """A router on a DPDK port and one on a kernel socket, each with a route to the other."""
    here, there = lab.namespaces(mtu)
    address_kernel(there)
    flags = [*flags, "--route", f"/kernel=udp://{THEIRS[family]}"]
    fast = lab.router(*flags, config=config + port(device, mtu), binary=H2C_DPDK, wrapper=here)
    plain = lab.router(
        "--udp", f"{THEIRS[family]}:6363", "--route", f"/dpdk=udp://{OURS[family]}", wrapper=there
    )
    await_ping(there, family)
    return fast, plain, there


@pytest.mark.parametrize(
    ("driver", "mtu", "family"),
    [*(("af_packet", mtu, family) for mtu in (1500, 9000) for family in (4, 6)), ("af_xdp", 1500, 6)],
)
def test_python_ndn_fetches_a_file_each_way(lab, driver, mtu, family):
    fast, plain, _ = joined(lab, mtu, family, f"net_{driver}0,iface=wire")
    original = lab.write("bin", random.Random(mtu).randbytes(1_000_001))
    for name, source, sink in [("/kernel/film", plain, fast), ("/dpdk/film", fast, plain)]:
        lab.spawn(TOOLS / "pyndntools", "putchunks", "-s", 4097, name, original, env=source.env)
        eventually(lambda: any(route["prefix"] == name for route in source.cli("route")))  # noqa: B023
        copy = lab.path("bin")
        run(TOOLS / "pyndntools", "catchunks", "-o", copy, name, env=sink.env)
        assert copy.read_bytes() == original.read_bytes()
    status = fast.cli("status")
    assert (status["counters"]["packets_fragmented"] > 0) == (mtu == 1500)
    assert status["ports"][0]["rx_bytes"] > 1_000_000 < status["ports"][0]["tx_bytes"]
    assert [face["local"] for face in fast.cli("face") if "udp" in face["remote"]] == [
        f"udp{family}://{OURS[family]}:6363"
    ]
    assert {reason for reason, count in status["drops"].items() if count} <= {"foreign_frame"}


@pytest.mark.parametrize("family", [4, 6])
def test_a_link_that_goes_down_loses_only_what_was_in_flight(lab, family):
    fast, plain, there = joined(lab, 1500, family)
    plain.generator("--prefix", "/kernel")
    flags = [
        "--prefix",
        "/kernel",
        "--workload",
        "one-timers",
        "--window",
        16,
        "--lifetime",
        "4s",
        "--verify",
    ]
    consumer = lab.spawn(H2C, "gen", "consumer", *flags, "--duration", "60s", "--json", env=fast.env)
    eventually(lambda: fast.count("interests_satisfied") > 1000)
    # A cable that is pulled: the kernel keeps its addresses.
    run(*there, "sysctl", "-w", "net.ipv6.conf.wire.keep_addr_on_down=1")
    run(*there, "ip", "link", "set", "wire", "down")
    fast.await_link(False)
    lab.stop(consumer)
    log = consumer.log.read_text()
    result = json.loads(log[log.index("{") : log.rindex("}") + 1])
    assert result["timeouts"] <= 16 and result["wrong"] == 0
    assert fast.scan(1, "--prefix", "/kernel")["nacks"] == 8
    run(*there, "ip", "link", "set", "wire", "up")
    fast.await_link(True)
    await_ping(there, family)
    assert fast.scan(100, "--prefix", "/kernel")["data"] == 800
    eventually(fast.holds_only_its_cache)


def test_a_plain_socket_is_understood_when_the_kernel_fragments(lab):
    fast, _, there = joined(lab, 1500, 4)
    for family, kind in [(4, "AF_INET"), (6, "AF_INET6")]:
        name, reply = f"/big/{family}", data(f"/big/{family}", bytes(range(250)) * 32)
        script = (
            f"import socket; s = socket.socket(socket.{kind}, socket.SOCK_DGRAM); s.settimeout(30); "
            f"s.bind(('', 7000)); print('ready', flush=True); s.sendto({reply}, s.recvfrom(9000)[1])"
        )
        lab.await_output(lab.spawn(*there, "python3", "-c", script), "ready")
        fast.cli("route", "add", name, f"udp://{THEIRS[family]}:7000")
        assert fast.peer().ask(interest(name)) == reply


def test_neighbour_discovery_works_on_an_interface_that_filters_multicast(lab):
    here, there = lab.namespaces(1500)
    address_kernel(there)
    run(*here, "ip", "link", "add", "link", "wire", "name", "card", "up", "type", "macvlan")
    lab.router(config=port("net_af_packet0,iface=card"), binary=H2C_DPDK, wrapper=here)
    await_ping(there, 6)


def test_a_gateway_is_used_and_a_silent_neighbour_is_counted(lab):
    here, there = lab.namespaces(1500)
    address_kernel(there)
    run(*there, "ip", "address", "add", "192.0.2.7/32", "dev", "lo")
    run(*there, "sysctl", "-w", "net.ipv4.conf.all.arp_ignore=1")
    lab.router("--udp", "192.0.2.7:6363", wrapper=there).generator()
    routes = ["--route", "/h2c=udp://192.0.2.7", "--route", "/silent=udp://10.9.0.9"]
    config = port("net_af_packet0,iface=wire", more='gateways = ["10.9.0.2"]')
    fast = lab.router(*routes, config=config, binary=H2C_DPDK, wrapper=here)
    fast.peer().send(interest("/silent"))
    assert fast.scan(20)["data"] == 160
    eventually(lambda: fast.count("no_neighbour") == 1)


@pytest.mark.parametrize("offloads", [True, False])
def test_offloads_and_a_transmit_queue_for_each_worker(lab, offloads):
    """DPDK's tap driver reports what a card does, and does it in software. It sends no jumbo frames."""
    here, _ = lab.namespaces(1500)
    config = port("net_tap0,iface=tap", 1500, f"offloads = {str(offloads).lower()}")
    fast = lab.router("--workers", 3, config=config, binary=H2C_DPDK, wrapper=here)
    run(
        *here,
        "ip",
        "link",
        "set",
        "tap",
        "address",
        "02:00:00:00:00:07",
        "mtu",
        9000 if offloads else 1500,
        "up",
    )
    address_kernel(here, "tap")
    status = fast.cli("status")["ports"][0]
    assert status["offloads"] == (
        ["multi-segment", "scatter", "tx-checksum", "rx-checksum"] if offloads else []
    )
    assert status["tx_queues"] == 4
    for family in (4, 6):
        await_ping(here, family)
        plain = lab.router("--udp", f"{THEIRS[family]}:6363", wrapper=here)
        plain.generator("--prefix", f"/{family}", "--chunk-size", 8000)
        fast.cli("route", "add", f"/{family}", f"udp://{THEIRS[family]}")
        flags = ["--prefix", f"/{family}", "--chunk-size", 8000, "--connect", f"udp://{OURS[family]}"]
        assert [fast.scan(50, *flags, wrapper=here)["data"] for _ in range(2)] == [250, 250]
    assert (fast.count("dram_hits"), fast.count("packets_reassembled")) == (500, 0 if offloads else 500)
    eventually(fast.holds_only_its_cache)
    fast.stop()


def test_direct_mode_passes_on_what_reaches_the_wrong_queue(lab):
    """This driver spreads flows by a hash of its own, so most packets do."""
    direct = '[threads]\nlayout = "direct"\n'
    fast, plain, there = joined(lab, 9000, 4, "net_af_packet0,iface=wire,qpairs=3", ["--workers", 3], direct)
    plain.generator("--prefix", "/kernel")
    assert [thread["roles"] for thread in fast.cli("status")["threads"]] == [
        [f"receive{n}", f"worker{n}"] for n in range(3)
    ]
    flags = ["--prefix", "/kernel", "--connect", "udp://10.9.0.1", "--direct", 3]
    assert [fast.scan(200, *flags, wrapper=there)["data"] for _ in range(2)] == [1600, 1600]
    assert fast.count("dram_hits") == 1600 and fast.count("packets_passed_on") > 0
    consumers = [
        face for face in fast.cli("face") if face["persistency"] == "on-demand" and "udp" in face["remote"]
    ]
    assert [(face["received"]["interests"], face["sent"]["data"]) for face in consumers] == [(1600, 1600)] * 2
    assert fast.scan(200, "--prefix", "/kernel")["data"] == 1600, "sockets are served too"
    fast.stop()


@pytest.mark.parametrize(("family", "queues"), [(4, 1), (6, 3)])
def test_a_peer_has_one_face_whichever_workers_ports_it_asks(lab, family, queues):
    here, there = lab.namespaces(1500)
    address_kernel(there)
    config = '[threads]\nlayout = "direct"\n' + port(f"net_af_packet0,iface=wire,qpairs={queues}")
    fast = lab.router("--workers", 3, config=config, binary=H2C_DPDK, wrapper=here)
    await_ping(there, family)
    ours, theirs = OURS[family].strip("[]"), THEIRS[family].strip("[]")
    peer = Host(lab, there).socket(theirs, 7000)
    # While it is stopped, the Interests gather, so it meets every port before it has enrolled the peer.
    fast.process.send_signal(signal.SIGSTOP)
    for n in range(30):
        peer.sendto(interest(f"/{n}"), (ours, 6363 + n % 3))
    fast.process.send_signal(signal.SIGCONT)
    assert all(is_no_route(peer.recv(9000)) for _ in range(30))
    faces = [face for face in fast.cli("face") if "udp" in face["remote"]]
    assert [face["received"]["interests"] for face in faces] == [30]


def test_a_vlan_carries_udp_and_ethernet_and_nothing_else_gets_in(lab):
    here, there = lab.namespaces(1500)
    fast = lab.router(
        config=port("net_af_packet0,iface=wire", more="vlan = 100"), binary=H2C_DPDK, wrapper=here
    )
    fast.generator()
    for options, answered in [
        ("vlan=100", 40),
        ("vlan=100&address=10.9.0.2/24&peer=udp://10.9.0.1", 40),
        ("vlan=100&address=fd09::2/64&peer=udp://[fd09::1]", 40),
    ]:
        target = f"dpdk://net_af_packet0,iface=wire?{options}"
        assert fast.scan(5, "--connect", target, wrapper=there, binary=H2C_DPDK)["data"] == answered
    heard = fast.cli("status")["drops"]["foreign_frame"]
    frames = [
        bytes.fromhex(f"020000000001020000000002{tag}8624") + interest("/none")
        for tag in ("", "81000065", "81000064")
    ]
    script = (
        "import socket; s = socket.socket(socket.AF_PACKET, socket.SOCK_RAW); s.bind(('wire', 0)); "
        f"[s.send(frame) for frame in {frames}]"
    )
    run(*there, "python3", "-c", script)
    eventually(lambda: fast.count("no_route") > 0)
    assert fast.count("no_route") == 1 and fast.count("foreign_frame") >= heard + 2
