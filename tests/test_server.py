"""DPDK's PCI drivers, VFIO and NVMe, in an emulated server."""

import pytest
from conftest import Lab, eventually
from server import CARDS, Server, address_of
from test_hosts import Host
from wire import interest

pytestmark = pytest.mark.root


@pytest.fixture(scope="module")
def booted():
    lab = Lab()
    try:
        server = Server(lab)
        server.boot()
        yield server
    finally:
        lab.close()


@pytest.fixture
def server(booted):
    yield booted
    print(booted.sh("kill -9 $router; wait; cat /log; rm /log", check=False))


def erase(server):
    server.sh("h2c cs erase /")


@pytest.mark.parametrize("card", CARDS)
def test_a_card_serves_both_tiers_with_no_copy_and_through_a_link_flap(server, card):
    server.serve(card)
    erase(server)
    assert [server.scan(card, 10) for _ in range(2)] == [80, 80]
    assert server.status()["counters"]["dram_hits"] == 80
    assert server.scan(card, 250) == 2000
    server.set_link(card, "off")
    server.await_port(is_up=False)
    server.set_link(card, "on")
    server.await_port(is_up=True)
    eventually(lambda: server.status()["gauges"]["ssd_jobs"] == 0)
    assert server.scan(card, 80) == 640
    status = server.status()
    (port,) = status["ports"]
    assert status["counters"]["ssd_hits"] >= 320 and status["counters"]["packets_fragmented"] == 0
    assert port["sends_from_cache"] and port["tx_queues"] == {"e1000e": 2, "virtio": 3, "vmxnet3": 3}[card]
    assert {reason for reason, count in status["drops"].items() if count} <= {"foreign_frame", "link_down"}
    assert "is copied" not in server.stop_router()


def test_a_card_that_is_taken_away_is_started_again_when_it_is_back(server):
    server.serve("virtio")
    assert server.scan("virtio", 10) == 80
    # This returns only once the router has let go.
    server.sh(f"echo {address_of('virtio')} >/sys/bus/pci/drivers/vfio-pci/unbind")
    server.await_port(is_up=False, restarts=1)
    assert "RECOVERING (it was removed" in server.sh("h2c status")
    server.bind("virtio")
    server.await_port(is_up=True, fault=None, sends_from_cache=True)
    hits = server.status()["counters"]["dram_hits"]
    assert server.scan("virtio", 10) == 80 and server.status()["counters"]["dram_hits"] == hits + 80
    server.stop_router()


def test_direct_mode_spreads_ordinary_peers_and_steers_for_a_sender_that_picks_its_ports(server):
    server.serve("virtio", 'workers = 2\nlayout = "direct"')
    peers = [Host(server.lab, server.host).socket("10.9.3.1", port) for port in range(7000, 7032)]

    def passed_on():
        return server.status()["counters"]["packets_passed_on"]

    # One name belongs to one worker. Were every peer on one queue, all or none would be passed on.
    before = passed_on()
    for peer in peers:
        peer.sendto(interest("/localhost/refused"), ("10.9.3.2", 6363))
        peer.sendto(interest("/h2c/unanswered"), ("10.9.3.2", 6363))
    eventually(lambda: server.status()["drops"]["scope"] == 32)
    assert 6 < passed_on() - before < 30
    assert server.scan("virtio", 20, "--direct", 2) == 160
    server.await_port(is_steering=True)
    before = passed_on()
    assert server.scan("virtio", 20, "--direct", 2) == 160
    assert passed_on() - before < 10, "only the requests for the status"
    server.stop_router()


def test_ethernet_peers_get_queues_by_the_devices_own_rules(server):
    """DPDK's tap driver has rules where the kernel has tc's flower, as the guest's does."""
    server.run_router('[threads]\nreceivers = 2\npin = false\n[[dpdk.port]]\ndevice = "net_tap0"\nqueues = 2')
    for peer in range(1, 4):
        server.sh(f"h2c face create 'ether://[02:00:00:00:00:0{peer}]'")
    assert server.status()["ports"][0]["placed_peers"] == 3
    server.stop_router()


def test_a_power_cut_under_load_leaves_no_wrong_data_and_a_machine_with_no_iommu_copies(server):
    server.serve("virtio")
    erase(server)
    load = server.lab.spawn(
        *server.consumer("virtio", "--workload", "scan", "--objects", 100_000, "--duration", "200s")
    )
    eventually(lambda: server.status()["drives"][0]["write_bytes"] > 12 << 20, 180, 0.2)
    server.kill()
    load.kill()
    server.boot(iommu_bits=None)
    server.serve("e1000e")
    eventually(lambda: server.status()["drives"][0]["state"] != "recovering", 90)
    assert server.scan("e1000e", 400) == 3200
    status = server.status()
    assert status["counters"]["ssd_hits"] > 1000 and not status["ports"][0]["sends_from_cache"]
    assert "so it can reach all memory" in server.sh("h2c-dpdk doctor /h2c.toml", check=False)
    assert "the card has no IOMMU" in server.stop_router()
