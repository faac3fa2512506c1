"""Link reliability, pacing, and faces on the kernel's interfaces."""

import signal
import socket
import time

import pytest
from conftest import eventually, refused, run
from test_hosts import Host, face_to
from wire import MARK, PAYLOAD, data, element, inside, integer, interest, link

SEQUENCE, ACK, TX_SEQUENCE, RELIABILITY = 81, 836, 840, 2
GROUP, THEIRS = "ether://[01:00:5e:00:17:aa]", "ether://[02:00:00:00:00:02]"


def number(kind, value):
    return element(kind, value.to_bytes(8))


def neighbour(router, *flags):
    """A UDP socket that has a face with a route for /p."""
    peer = router.peer("udp")
    face = router.cli("face", "create", "udp://{}:{}".format(*peer.socket.getsockname()), *flags)
    router.cli("route", "add", "/p", face["id"])
    return peer, face


@pytest.mark.parametrize("scheme", ["udp", "tcp"])
def test_a_peer_that_asks_is_acknowledged_and_its_repeats_are_dropped(router, scheme):
    producer, peer, request = router.producer("/p"), router.peer(scheme), interest("/p/1")
    for tx_sequence in (7, 8):
        peer.send(link(request, number(SEQUENCE, 1), number(TX_SEQUENCE, tx_sequence)))
        assert peer.receive() == element(100, number(ACK, tx_sequence))
    assert producer.receive() == request and router.count("link_duplicate") == 1


def test_a_reliable_face_sends_again_under_a_new_number_until_it_is_acknowledged(router):
    peer, face = neighbour(router, "--reliability", "on")
    assert face["reliability"]
    router.peer().send(request := interest("/p/1", lifetime=30_000))
    first, second = inside(peer.receive()), inside(peer.receive())
    assert (first[PAYLOAD], first[SEQUENCE]) == (request, second[SEQUENCE]) and second[PAYLOAD] == request
    assert integer(second[TX_SEQUENCE]) == integer(first[TX_SEQUENCE]) + 1
    assert list(first) == [SEQUENCE, TX_SEQUENCE, PAYLOAD], "ndn-cxx needs this order"
    peer.send(element(100, element(ACK, second[TX_SEQUENCE])))
    eventually(lambda: router.count("link_frames_acknowledged") + router.count("link_unacknowledged") == 1)
    assert not router.cli("face", "create", face["remote"], "--reliability", "off")["reliability"]
    router.peer().send(request := interest("/p/2"))
    assert peer.receive() == request


@pytest.mark.root
@pytest.mark.parametrize("workers", [1, 2])
def test_with_five_percent_loss_a_download_needs_no_retransmission(lab, workers):
    hosts, routers = [Host(lab, prefix) for prefix in lab.namespaces(1500)], []
    for own, host in enumerate(hosts, 1):
        host.add(f"10.0.0.{own}")
        rule = "add table inet t; add chain inet t c { type filter hook input priority 0; }; "
        run(*host.prefix, "nft", rule + "add rule inet t c udp dport 6363 numgen random mod 100 < 5 drop")
        config = f'[[face]]\nremote = "udp://10.0.0.{3 - own}"\nmtu = 1450\nreliability = true'
        routers.append(host.router("--udp", "0.0.0.0", "--workers", workers, config=config))
    near, far = routers
    near.cli("route", "add", "/", "udp://10.0.0.2")
    far.generator()
    # The generator asks for each chunk once, and without reliability would lose a fifth of them.
    assert near.scan(500)["data"] >= 0.99 * 4000
    assert far.count("link_frames_retransmitted") > 400 and near.count("link_duplicate") > 0


def test_faces_take_the_default_mtu_and_a_paced_one_queues_and_marks(lab):
    config = '[links]\nudp_mtu = 1000\nudp_rate = "8Mbps"'
    router = lab.router("--udp", "127.0.0.1:0", config=config)
    producer, peer = router.producer("/p"), router.peer("udp")
    router.peer().fetch(producer, "/p/1", data("/p/1", bytes(8000)))
    peer.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
    started, frames = time.monotonic(), []
    for request in [interest("/p/1") for _ in range(60)]:
        peer.send(request)
    while frame := peer.receive(1):
        frames.append(frame)
    # A slow machine can only make it later.
    assert time.monotonic() - started >= 1 + sum(map(len, frames)) / 1e6 - 0.01
    assert max(map(len, frames)) <= 1000 and any(MARK in inside(frame) for frame in frames)
    assert router.count("send_queue_full") == 0 and router.count("packets_fragmented") == 60


def test_a_reload_changes_reliability(lab):
    config = '[[face]]\nremote = "udp://127.0.0.1:9"\nreliability = true\nrate = "1Gbps"'
    router = lab.router(config=config)
    assert face_to(router, "udp4://127.0.0.1:9")["reliability"]
    router.config.write_text('[[face]]\nremote = "udp://127.0.0.1:9"')
    router.process.send_signal(signal.SIGHUP)
    eventually(lambda: not face_to(router, "udp4://127.0.0.1:9")["reliability"])
    assert "Mbps" in refused("config", "check", lab.write("toml", config.replace("1Gbps", "1GB")))


@pytest.fixture
def hosts(lab):
    return [Host(lab, prefix) for prefix in lab.namespaces(1500)]


def multicast_faces(router):
    groups = ("ether://[01", "udp4://224", "udp6://[ff")
    return {face["remote"]: face for face in router.cli("face") if face["remote"].startswith(groups)}


@pytest.mark.root
def test_ethernet_carries_both_protocols_and_outlasts_its_interface(hosts):
    near, far = hosts
    routes = "".join(
        f'[[route]]\nprefix = "{root}"\nvia = "{THEIRS}"\nport = "wire"\n' for root in ("/", "ccnx:/")
    )
    router, server = near.router(config=routes), far.router(config='listen.ethernet = ["wi*"]')
    server.generator()
    server.generator("--prefix", "ccnx:/c", "--chunk-size", 1000)
    assert router.scan(100)["data"] == 800 and not multicast_faces(router) and not multicast_faces(server)
    assert router.scan(10, "--prefix", "ccnx:/c", "--chunk-size", 1000, "--object-size", 8000)["data"] == 80
    face = face_to(router, THEIRS)
    assert (face["local"], face["mtu"]) == ("dev://wire", 1500)
    run(*near.prefix, "ip", "link", "delete", "wire")
    eventually(lambda: not any(face["remote"].startswith("ether") for face in server.cli("face")))
    ends = [
        ["wire", "netns", host.prefix[-1], "address", f"02:00:00:00:00:0{n}"]
        for n, host in enumerate(hosts, 1)
    ]
    run("ip", "link", "add", *ends[0], "type", "veth", "peer", "name", *ends[1])
    for host in hosts:
        run(*host.prefix, "ip", "link", "set", "wire", "up")
    producer, consumer = server.producer("/again"), router.peer()
    eventually(lambda: consumer.send(interest("/again/1")) or producer.receive(0.2))
    assert face_to(router, THEIRS)["id"] == face["id"]


@pytest.mark.root
def test_an_ethernet_face_is_refused_with_its_cause(lab, hosts):
    control = hosts[0].router().peer()
    cases = [({}, 406), ({"local_uri": "dev://none"}, 504), ({"local_uri": "dev://lo"}, 504)]
    for fields, code in [*cases, ({"local_uri": "dev://wire"}, 200), ({"local_uri": "dev://wire"}, 409)]:
        assert control.command("faces/create", uri=THEIRS, **fields)[0] == code
    assert control.command("faces/create", uri=GROUP, local_uri="dev://wire")[0] == 406
    weak = lab.router(wrapper=[*hosts[1].prefix, "setpriv", "--bounding-set=-net_raw"])
    assert "CAP_NET_RAW" in refused("face", "create", THEIRS, "--port", "wire", "--connect", weak.socket)


@pytest.mark.root
@pytest.mark.parametrize("group", [GROUP, "udp4://224.0.23.170:56363", "udp6://[ff02::1234%wire]:56363"])
def test_a_multicast_face_reaches_every_neighbour_and_keeps_its_routes_through_a_flap(lab, group):
    hosts = [Host(lab, prefix) for prefix in lab.network(3)]
    routers = [host.router(config='[multicast]\nudp = ["*"]\nethernet = ["10.0.0.0/24"]') for host in hosts]
    for router in routers:
        eventually(lambda: len(multicast_faces(router)) == 3)  # noqa: B023
    face = multicast_faces(routers[0])[group]["id"]
    routers[0].cli("route", "add", "/p", face)
    consumer, producers = routers[0].peer(), [router.producer("/p") for router in routers[1:]]

    def is_answered(name):
        """Multicast can be lost while a link comes up."""
        consumer.send(interest(name))
        producers[1].receive(0.2)
        producers[1].send(reply := data(name, bytes(8000)))
        return reply in iter(lambda: consumer.receive(0.3), None)

    for name in ("/p/before", "/p/after"):
        request = interest(name)
        eventually(lambda: consumer.send(interest(name)) or producers[0].receive(0.2))  # noqa: B023
        assert inside(eventually(lambda: producers[1].receive()))[7] == inside(request)[7]
        eventually(lambda: is_answered(name))  # noqa: B023
        for state in ("down", "up"):
            run(*hosts[0].prefix, "ip", "link", "set", "wire", state)
            time.sleep(0.7)
        for producer in producers:
            while producer.receive(0.05):
                pass
    assert consumer.command("faces/update", face=face, flags=RELIABILITY, mask=RELIABILITY)[0] == 409
    run(*hosts[0].prefix, "ip", "link", "delete", "wire")
    eventually(lambda: not multicast_faces(routers[0]))


@pytest.mark.root
def test_fragments_of_two_senders_to_one_group_are_never_mixed(hosts):
    near, far = hosts
    near.add("10.0.0.1")
    far.add("10.0.0.2", "10.0.0.3")
    router = near.router(config='multicast.udp = ["wire"]\nforwarding.unsolicited_data = "admit-all"')
    eventually(lambda: "udp4://224.0.23.170:56363" in multicast_faces(router))
    packets = {far.socket(f"10.0.0.{n}"): data(f"/from/{n}", bytes([n]) * 2000) for n in (2, 3)}
    for index in (0, 1):
        for sender, packet in list(packets.items())[:: -1 if index else 1]:
            piece = [number(SEQUENCE, index), element(82, index), element(83, 2)]
            sender.sendto(link(packet[1200 * index :][:1200], *piece), ("224.0.23.170", 56363))
    eventually(lambda: router.count("unsolicited_data_cached") == 2)
    assert [router.peer().ask(interest(f"/from/{n}")) for n in (2, 3)] == list(packets.values())
