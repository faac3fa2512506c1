"""DPDK ports that share an interface with the kernel, or reach it through a tunnel or a virtual device."""

import signal
import socket

import pytest
from conftest import H2C_DPDK, eventually, run
from test_dpdk import start_testpmd
from test_dpdk_udp import OURS, address_kernel, await_ping, joined, port
from test_hosts import Host
from wire import data, interest, is_no_route

pytestmark = pytest.mark.root
XDP = "net_af_xdp0,iface=wire"


def port_of(router):
    return router.cli("status")["ports"][0]


def test_af_xdp_goes_on_sending_after_a_backlog_and_a_link_flap(lab):
    here, there = lab.namespaces(1500)
    address_kernel(there)
    run(*there, "sysctl", "-w", "net.ipv4.conf.all.arp_ignore=8")
    upstream = Host(lab, there).socket("10.9.0.2")
    upstream.setsockopt(socket.SOL_SOCKET, 33, 8 << 20)  # SO_RCVBUFFORCE
    fast = lab.router("--route", "/=udp://10.9.0.2", config=port(XDP), binary=H2C_DPDK, wrapper=here)
    consumer = fast.peer()
    for turn in range(3):
        consumer.send(b"".join(interest(f"/{turn}/{number}") for number in range(1000)))
        eventually(lambda: fast.count("interests_out") >= 1000 * (turn + 1))  # noqa: B023
        run(*there, "sysctl", "-w", "net.ipv4.conf.all.arp_ignore=0")
        assert len({upstream.recv(9000) for _ in range(1000)}) == 1000
        for state in ("down", "up") if turn == 1 else ():
            run(*there, "ip", "link", "set", "wire", state)
            fast.await_link(state == "up")
    assert port_of(fast)["tx_errors"] == 0


@pytest.mark.parametrize("driver", ["af_xdp", "af_packet"])
def test_what_the_kernel_drops_for_a_stopped_router_is_counted(lab, driver):
    fast, _, there = joined(lab, 1500, 4, f"net_{driver}0,iface=wire")
    peer, before = Host(lab, there).socket("10.9.0.2", 7000), port_of(fast)
    fast.process.send_signal(signal.SIGSTOP)
    for _ in range(5000):
        peer.sendto(b"junk", ("10.9.0.1", 6363))
    fast.process.send_signal(signal.SIGCONT)
    eventually(lambda: (now := port_of(fast))["rx_packets"] + now["rx_missed"] >= before["rx_packets"] + 5000)
    assert 3000 < port_of(fast)["rx_missed"] < 5000 and before["has_interrupts"]


@pytest.mark.parametrize("family", [4, 6])
def test_an_xdp_port_shares_its_interface_and_address_with_the_kernel(lab, family):
    here, there = [Host(lab, prefix) for prefix in lab.namespaces(1500)]
    ours, theirs = ("10.9.0.1", "10.9.0.2") if family == 4 else ("fd09::1", "fd09::2")
    here.add(ours)
    address_kernel(there.prefix)
    login, other = here.socket(ours, 22, socket.SOCK_STREAM), here.socket(ours, 6364)
    login.listen()
    there.router("--udp", f"[{theirs}]:6363" if family == 6 else theirs).generator()
    route = f"/h2c=udp://{OURS[family].replace('1]', '2]').replace('.1', '.2')}"
    for has_crashed in (False, True):
        fast = here.router("--route", route, config=port(XDP), binary=H2C_DPDK)
        assert port_of(fast)["has_xdp_filter"] and fast.scan(20)["data"] == 160
        there.socket(theirs, 0, socket.SOCK_STREAM).connect((ours, 22))
        peer = there.socket(theirs, 0)
        peer.sendto(b"for the kernel", (ours, 6364))
        peer.sendto(interest("/none"), (ours, 6363))
        assert other.recv(100) == b"for the kernel" and is_no_route(peer.recv(9000))
        assert "DUP" not in run(*there.prefix, "ping", "-c", 3, "-i", 0.1, ours).stdout
        fast.stop() if has_crashed else fast.kill()
    assert "xdp" not in run(*here.prefix, "ip", "link", "show", "wire").stdout


@pytest.mark.parametrize("driver", ["af_xdp", "af_packet"])
def test_a_port_starts_again_when_its_interface_is_made_anew(lab, driver):
    fast, plain, there = joined(lab, 1500, 4, f"net_{driver}0,iface=wire")
    plain.generator("--prefix", "/kernel")
    here = lab.undo[0][-1]
    for restarts in (1, 2):
        run(*there, "ip", "link", "delete", "wire")
        eventually(lambda: "no interface" in (port_of(fast)["fault"] or ""))
        run(
            *there,
            "ip",
            "link",
            "add",
            "wire",
            "gso_max_segs",
            1,
            "up",
            "type",
            "veth",
            "peer",
            "wire",
            "netns",
            here,
        )
        run("ip", "-n", here, "link", "set", "wire", "up")
        address_kernel(there)
        fast.await_link(True)
        await_ping(there, 4)
        assert fast.scan(50 * restarts, "--prefix", "/kernel")["data"] == 400 * restarts
        assert (port_of(fast)["restarts"], port_of(fast)["fault"]) == (restarts, None)
    fast.stop()


@pytest.mark.parametrize(
    ("driver", "remote", "local"), [("af_packet", "10.9.0.2", "10.9.0.1"), ("af_xdp", "fd09::2", "fd09::1")]
)
def test_a_vxlan_face_reaches_the_kernels_own_tunnel(lab, driver, remote, local):
    here, there = lab.namespaces(1500)
    address_kernel(there)
    inner = "02:00:00:00:01:02"
    for name, vni in [("tunnel", 0xABCDEF), ("other", 7)]:
        settings = ["type", "vxlan", "id", vni, "remote", local, "dstport", 4789, "dev", "wire"]
        run(*there, "ip", "link", "add", name, "address", inner, "up", *settings)
    tunnel = f'[[dpdk.port.vxlan]]\nremote = "{remote}"\nvni = 0xABCDEF\ninner_remote = "{inner}"'
    config = port(f"net_{driver}0,iface=wire", more=tunnel)
    fast = lab.router("--route", f"/h2c=ether://[{inner}]", config=config, binary=H2C_DPDK, wrapper=here)
    plain = lab.router(config='listen.ethernet = ["tunnel"]', wrapper=there)
    plain.generator()
    assert fast.scan(20)["data"] == 160
    producer = fast.producer("/p")
    plain.cli("route", "add", "/p", "ether://[02:00:00:00:00:01]")
    plain.peer().fetch(producer, "/p/1", data("/p/1", bytes(8000)))
    stray = plain.cli("face", "create", "ether://[02:00:00:00:00:01]", "--port", "other")
    plain.cli("route", "add", "/stray", stray["id"])
    foreign, producer = fast.count("foreign_frame"), fast.producer("/stray")
    plain.peer().send(interest("/stray"))
    # The filter leaves another VNI to the kernel.
    eventually(lambda: driver == "af_xdp" or fast.count("foreign_frame") > foreign)
    assert producer.receive(0.2) is None


def test_virtio_user_is_given_copies_since_its_peer_cannot_see_the_cache(lab):
    here, there = lab.namespaces(1500)
    address_kernel(there)
    run(*there, "ethtool", "-K", "wire", "tx", "off")
    run(*here, "ip", "link", "set", "wire", "promisc", "on")
    path = lab.path("vhost")
    start_testpmd(lab, f"--vdev=net_vhost0,iface={path}", "--vdev=net_af_packet0,iface=wire", wrapper=here)
    fast = lab.router(config=port(f"net_virtio_user0,path={path}"), binary=H2C_DPDK, wrapper=here)
    await_ping(there, 4)
    fast.generator("--chunk-size", 1200)
    flags = ["--chunk-size", 1200, "--connect", "udp://10.9.0.1"]
    assert [fast.scan(5, *flags, wrapper=there)["data"] for _ in range(2)] == [140, 140]
    assert fast.count("dram_hits") == 140 and not port_of(fast)["sends_from_cache"]
