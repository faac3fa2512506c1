"""Faces on hosts whose addresses, routes, peers and names come and go."""

import ctypes
import itertools
import os
import signal
import socket
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from conftest import H2C, eventually, run
from wire import MARK, Peer, data, element, inside, interest

pytestmark = pytest.mark.root
CLONE_NEWNET = 0x40000000
serial = itertools.count()

# By family: the prefix of two subnets, their length, and the address of any host.
FAMILIES = {4: ("10.0.0.", "10.0.1.", 24, "0.0.0.0"), 6: ("fd00::", "fd01::", 64, "::")}


def endpoint(ip, port=6363):
    return f"[{ip}]:{port}" if ":" in ip else f"{ip}:{port}"


def uri(ip, port=6363):
    return f"udp{6 if ':' in ip else 4}://{endpoint(ip, port)}"


class Host:
    def __init__(self, lab, prefix):
        self.lab, self.prefix = lab, prefix

    def add(self, *ips, link="wire"):
        for ip in ips:
            address = [f"{ip}/64", "nodad"] if ":" in ip else [f"{ip}/24"]
            run(*self.prefix, "ip", "address", "add", *address, "dev", link)

    def remove(self, ip):
        run(*self.prefix, "ip", "address", "del", f"{ip}/{64 if ':' in ip else 24}", "dev", "wire")

    def router(self, *flags, **options):
        return self.lab.router(*flags, wrapper=self.prefix, **options)

    def socket(self, ip, port=6363, kind=socket.SOCK_DGRAM):
        def make():
            with open(f"/run/netns/{self.prefix[-1]}") as namespace:
                assert ctypes.CDLL(None).setns(namespace.fileno(), CLONE_NEWNET) == 0
            made = socket.socket(socket.AF_INET6 if ":" in ip else socket.AF_INET, kind)
            made.bind((ip, port))
            return made

        # Only that thread enters the namespace.
        with ThreadPoolExecutor(1) as thread:
            made = thread.submit(make).result()
        made.settimeout(30)
        self.lab.peers.append(made)
        return made


@pytest.fixture
def hosts(lab):
    return [Host(lab, prefix) for prefix in lab.namespaces(1500)]


def face_to(router, remote):
    return next((face for face in router.cli("face") if face["remote"] == remote), None)


def local_uris(router, remote):
    return [face["local"] for face in router.cli("face") if face["remote"] == remote]


def route(router, prefix, remote, *flags, cost=0):
    face = router.cli("face", "create", remote, *flags)
    router.cli("route", "add", prefix, face["id"], "--cost", cost)
    return face


def source_of_next(consumer, hop, prefix="/p"):
    """Where the next hop sees an Interest come from, or None if it does not arrive soon."""
    request = interest(f"{prefix}/{next(serial)}")
    consumer.send(request)
    hop.settimeout(0.3)
    try:
        while (got := hop.recvfrom(9000))[0] != request:
            pass
    except TimeoutError:
        return None
    finally:
        hop.settimeout(30)
    return got[1][:2]


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("is_ours", [False, True])
def test_a_reply_comes_from_the_address_that_was_asked(hosts, family, is_ours):
    (near, far), (net, _, _, anywhere) = hosts, FAMILIES[family]
    near.add(net + "1", net + "3")
    far.add(net + "2")
    router, peer = near.router("--udp", endpoint(anywhere)), far.socket(net + "2")
    if is_ours:
        router.cli("face", "create", uri(net + "2"))
    app = router.peer()
    app.register("/p")

    def ask(ip):
        name = f"/p/{next(serial)}"
        peer.sendto(request := interest(name, lifetime=30_000), (ip, 6363))
        # Nacks for the application's own Interests may come first.
        eventually(lambda: app.receive() == request)
        app.send(data(name))
        reply, source = peer.recvfrom(9000)
        assert (reply, source[0]) == (data(name), ip)
        eventually(lambda: uri(ip) in local_uris(router, uri(net + "2")))

    for last in "1313":
        ask(net + last)
    assert len(local_uris(router, uri(net + "2"))) == (1 if is_ours else 2)
    near.remove(net + "3")
    router.cli("route", "add", "/q", uri(net + "2"))
    assert eventually(lambda: source_of_next(app, peer, "/q")) == (net + "1", 6363)
    near.add(net + "9")
    ask(net + "9")


@pytest.mark.parametrize("family", FAMILIES)
def test_a_face_uses_the_listener_that_its_peer_can_reach_and_outlives_it(hosts, family):
    (near, far), (net, other, _, _) = hosts, FAMILIES[family]
    near.add(other + "1", net + "1")
    far.add(net + "2")
    listeners = ["--udp", endpoint(other + "1"), "--udp", endpoint(net + "1")]
    router, hop = near.router(*listeners, "--route", f"/p={uri(net + '2')}"), far.socket(net + "2")
    app = router.peer()
    assert eventually(lambda: source_of_next(app, hop)) == (net + "1", 6363)
    near.remove(net + "1")
    near.add(net + "9")
    eventually(lambda: (source_of_next(app, hop) or [None])[0] == net + "9")
    source = eventually(lambda: source_of_next(app, hop))
    eventually(lambda: face_to(router, uri(net + "2"))["local"] == uri(*source))
    near.add(net + "1")
    eventually(lambda: source_of_next(app, hop) == (net + "1", 6363))


def test_the_listed_address_and_mtu_are_true_and_can_be_asked_for(hosts):
    near, far = hosts
    near.add("10.0.0.1", "10.0.0.3")
    far.add("10.0.0.2")
    router, hop = near.router("--udp", "0.0.0.0:6363"), far.socket("10.0.0.2", 7000)
    face = router.cli("face", "create", uri("10.0.0.2"))
    assert (face["local"], face["mtu"]) == (uri("10.0.0.1"), 1472)
    run(*near.prefix, "ip", "link", "set", "wire", "mtu", 1400)
    eventually(lambda: face_to(router, uri("10.0.0.2"))["mtu"] == 1372)
    app = router.peer()
    for local, code in (("10.0.0.77", 406), ("10.0.0.3", 200), ("10.0.0.3", 409), ("0.0.0.0", 409)):
        assert app.command("faces/create", uri=uri("10.0.0.2", 7000), local_uri=uri(local))[0] == code
    router.cli("route", "add", "/p", uri("10.0.0.2", 7000))
    assert eventually(lambda: source_of_next(app, hop)) == ("10.0.0.3", 6363)
    for local, count in (("10.0.0.3", 1), ("0.0.0.0", 2), ("10.0.0.77", 0)):
        wanted = element(8, element(150, element(129, uri(local).encode())))
        assert len(app.dataset(["faces", "query", wanted])) == count


def test_link_local_addresses_take_and_show_interface_names(hosts):
    near, far = hosts
    near.add("fe80::1")
    far.add("fe80::2")
    upstream = far.router("--udp", "[fe80::2%wire]:6363", "--tcp", "fe80::2%wire")
    producer = upstream.peer()
    producer.register("/")
    flags = ["--udp", "[fe80::1%wire]:6363", "--route", "/udp=udp://[fe80::2%wire]"]
    router = near.router(*flags)
    assert route(router, "/tcp", "tcp://[fe80::2%wire]")["remote"] == "tcp6://[fe80::2%wire]:6363"
    assert face_to(router, uri("fe80::2%wire"))["local"] == uri("fe80::1%wire")
    app = router.peer()
    for name in ("/udp/1", "/tcp/1"):
        app.fetch(producer, name, data(name))
    assert face_to(upstream, uri("fe80::1%wire"))
    assert app.command("faces/create", uri=uri("fe80::2%wire"))[0] == 409
    check = [*near.prefix, H2C, "config", "check"]
    run(*check, "--udp", "[::]:6363", "--member", uri("fe80::2%wire"))
    assert 'no interface "gone"' in run(*check, "--route", "/=" + uri("fe80::2%gone")).stderr
    for bad in ("fe80::2%a/b", "fe80::2%", "fe80::x%gone", "fd00::2%gone", "fe80::2%" + "long" * 4):
        for flag, value in (("--member", uri(bad)), ("--route", "/=" + uri(bad))):
            assert run(*check, flag, value, check=False).returncode


@pytest.mark.parametrize("family", FAMILIES)
def test_errors_close_a_persistent_face_and_cost_other_peers_nothing(hosts, family):
    (near, far), (net, other, _, anywhere) = hosts, FAMILIES[family]
    near.add(net + "1")
    far.add(net + "2")
    router, hop = near.router("--udp", endpoint(anywhere)), far.socket(net + "2")
    app = router.peer()
    for scheme in ("udp", "tcp"):
        assert app.command("faces/create", uri=uri(other + "2").replace("udp", scheme))[0] == 504
    route(router, "/p", uri(net + "2"), cost=10)
    for dead in (uri(net + "2", 7001), uri(net + "77")):
        route(router, "/p", dead)
        eventually(lambda: source_of_next(app, hop))
        assert not face_to(router, dead)
    # On loopback the error is there before the next datagram of the batch is sent.
    closed = uri("127.0.0.1" if family == 4 else "::1", 7001)
    route(router, "/dead", closed, "--persistency", "permanent")
    for batch in range(20):
        wanted = [interest(f"/p/mixed/{batch}/{n}") for n in range(20)]
        app.send(b"".join(interest(f"/dead/{next(serial)}") + request for request in wanted))
        arrived = set()
        while not arrived.issuperset(wanted):
            arrived.add(hop.recv(9000))
    assert face_to(router, closed) and face_to(router, uri(net + "2"))
    assert router.count("unreachable") > 100
    near.remove(net + "1")
    eventually(lambda: source_of_next(app, hop) or not face_to(router, uri(net + "2")))
    assert not face_to(router, uri(net + "2"))


def with_own_names(lab, host):
    """An empty hosts file, and a command prefix under which names are looked up only there."""
    names, switch = lab.write("hosts", ""), lab.write("conf", "hosts: files\n")
    mounts = 'mount --bind "$0" /etc/hosts && mount --bind "$1" /etc/nsswitch.conf && shift && exec "$@"'
    return names, [*host.prefix, "sh", "-c", mounts, names, switch]


def test_a_next_hop_is_used_once_its_name_resolves(lab, hosts):
    near, far = hosts
    near.add("10.0.0.1")
    far.add("10.0.0.2")
    names, wrapper = with_own_names(lab, near)
    config = '[[route]]\nprefix = "/p"\nvia = "udp://up.test"\n'
    router, hop = lab.router(config=config, wrapper=wrapper), far.socket("10.0.0.2")
    assert "udp://up.test has no address" in router.log
    assert "udp://up.test has no address" in run(*wrapper, H2C, "config", "check", router.config).stderr
    assert "udp://up.test has no address" in run(*wrapper, H2C, "doctor", router.config, check=False).stdout
    for bad in ("udp://up.test:99999", "udp://up test", "udp://10.0.0.999"):
        assert run(*wrapper, H2C, "config", "check", "--route", f"/p={bad}", check=False).returncode
    names.write_text("10.0.0.2 up.test\n")
    app = router.peer()
    eventually(lambda: source_of_next(app, hop))
    names.write_text("")
    router.process.send_signal(signal.SIGHUP)
    eventually(lambda: "stays at udp4://10.0.0.2:6363" in router.log)
    eventually(lambda: source_of_next(app, hop))
    router.config.write_text("")
    router.process.send_signal(signal.SIGHUP)
    eventually(lambda: not face_to(router, uri("10.0.0.2")))


def test_many_unresolved_next_hops_share_a_few_threads(lab, hosts):
    near, far = hosts
    near.add("10.0.0.1")
    far.add("10.0.0.2")
    names, wrapper = with_own_names(lab, near)
    config = "".join(f'[[route]]\nprefix = "/p{n}"\nvia = "udp://up{n}.test"\n' for n in range(200))
    router, hop = lab.router(config=config, wrapper=wrapper), far.socket("10.0.0.2")
    assert len(os.listdir(f"/proc/{router.process.pid}/task")) < 30
    names.write_text("10.0.0.2 up199.test\n")
    app = router.peer()
    eventually(lambda: source_of_next(app, hop, "/p199"))


@pytest.mark.parametrize("family", FAMILIES)
def test_replies_that_are_pending_together_each_leave_from_the_address_asked(hosts, family):
    (near, far), (net, _, _, anywhere) = hosts, FAMILIES[family]
    near.add(net + "1", net + "3")
    far.add(net + "2")
    router, peer = near.router("--udp", endpoint(anywhere)), far.socket(net + "2")
    app = router.peer()
    app.register("/p")
    for last in "13":
        peer.sendto(interest(f"/p/{last}", lifetime=30_000), (net + last, 6363))
        assert app.receive()
    for last in "13":
        app.send(data(f"/p/{last}"))
        reply, source = peer.recvfrom(9000)
        assert (reply, source[0]) == (data(f"/p/{last}"), net + last)
    # One ICMP error closes both faces.
    peer.sendto(interest("/p/late", lifetime=30_000), (net + "3", 6363))
    assert app.receive()
    peer.close()
    app.send(data("/p/late"))
    eventually(lambda: not face_to(router, uri(net + "2")))


def fragments(packet, sequence):
    """In two, the last one first."""
    for index, part in ((1, packet[4:]), (0, packet[:4])):
        numbers = element(81, (sequence + index).to_bytes(8, "big")) + element(82, bytes([index]))
        yield element(100, numbers + element(83, b"\2") + element(80, part))


def test_without_a_listener_a_next_hops_other_address_may_answer_but_not_ask(hosts):
    near, far = hosts
    near.add("10.0.0.1")
    far.add("10.0.0.2", "10.0.0.77")
    router = near.router("--tcp", "127.0.0.1:0", "--route", f"/up={uri('10.0.0.2')}")
    hop, other = far.socket("10.0.0.2"), far.socket("10.0.0.77")
    app, consumer = router.peer(), router.peer()
    app.register("/private")
    consumer.send(interest("/up/1", lifetime=30_000))
    _, source = hop.recvfrom(9000)
    other.sendto(interest("/private/0"), source)
    eventually(lambda: router.count("unknown_peer") == 1)
    assert not face_to(router, uri("10.0.0.77"))
    for frame in fragments(data("/up/1"), 10):
        other.sendto(frame, source)
    assert consumer.receive() == data("/up/1")
    # Now it has a face.
    ccnx = bytes.fromhex("01000015 20000008 00010009 00000005 00010001 61")
    wrapped = element(100, element(80, interest("/private/2")))
    for frame in (interest("/private/1"), wrapped, ccnx, *fragments(interest("/private/3"), 20)):
        other.sendto(frame, source)
    eventually(lambda: router.count("unknown_peer") == 5)
    request = interest("/private/4")
    hop.sendto(request, source)
    assert app.receive() == request
    # The operator may choose it too.
    face = face_to(router, uri("10.0.0.77"))["id"]
    assert app.command("faces/update", face=face, persistency=2)[0] == 200
    eventually(lambda: other.sendto(interest(f"/private/{next(serial)}/x"), source) and app.receive(0.3))


@pytest.mark.parametrize("scheme", ["udp", "tcp"])
def test_a_link_local_next_hop_waits_for_its_interface_and_outlives_it(hosts, scheme):
    near, far = hosts
    upstream = far.router("--udp", "[::]:6363", "--tcp", "[::]:6363")
    producer = upstream.peer()
    producer.register("/p")
    remote = f"{scheme}6://[fe80::2%late]:6363"
    router = near.router("--route", f"/p={remote}", config="")
    assert 'no interface "late"' in router.log
    app = router.peer()

    def is_reached():
        app.send(interest(f"/p/{next(serial)}"))
        return producer.receive(0.3)

    def plug():
        other_end = ["peer", "name", "late", "netns", far.prefix[-1]]
        run(*near.prefix, "ip", "link", "add", "late", "type", "veth", *other_end)
        for host, ip in ((near, "fe80::1"), (far, "fe80::2")):
            run(*host.prefix, "ip", "link", "set", "late", "addrgenmode", "none")
            run(*host.prefix, "ip", "link", "set", "late", "up")
            host.add(ip, link="late")
        eventually(is_reached)

    def unplug():
        losses = router.log.count("until its interface is back")
        run(*near.prefix, "ip", "link", "del", "late")
        eventually(lambda: router.log.count("until its interface is back") > losses)
        while producer.receive(0.1):
            pass

    plug()
    face = face_to(router, remote)["id"]
    unplug()
    plug()
    router.process.send_signal(signal.SIGHUP)
    eventually(lambda: "reloaded" in router.log)
    assert [hop["id"] for hop in router.cli("face") if "fe80" in hop["remote"]] == [face]
    # This one's flag is read while the interface is there, and goes stale.
    second = near.router("--route", f"/p={remote}", config="")
    unplug()
    router.process.send_signal(signal.SIGHUP)
    eventually(lambda: router.log.count("has no address yet") == 2)
    plug()
    second.process.send_signal(signal.SIGHUP)
    eventually(lambda: "reloaded" in second.log)
    assert [hop["remote"] for hop in second.cli("face") if "fe80" in hop["remote"]] == [remote]
    app = second.peer()
    eventually(is_reached)


def test_a_link_local_member_waits_for_its_interface(hosts):
    near, far = hosts
    members = "".join(f'[[cluster.member]]\naddress = "{uri(f"fe80::{n}%late")}"\n' for n in (1, 2))
    config = '[cluster]\nrefresh = "100ms"\n' + members
    routers = [host.router("--udp", "[::]:6363", config=config) for host in hosts]
    for host, ip in ((near, "fe80::1"), (far, "fe80::2")):
        for change in (["down"], ["name", "late"], ["addrgenmode", "none"], ["up"]):
            run(
                *host.prefix,
                "ip",
                "link",
                "set",
                "wire" if change[0] in ("down", "name") else "late",
                *change,
            )
        host.add(ip, link="late")
    for router in routers:
        eventually(lambda r=router: [m["is_up"] for m in r.cli("status")["members"]] == [True, True])


@pytest.mark.parametrize("transport", ["unix", "tcp", "udp"])
def test_what_waits_in_the_kernel_brings_congestion_marks(hosts, transport):
    near, far = hosts
    near.add("10.0.0.1")
    far.add("10.0.0.2")
    router = near.router("--udp", "0.0.0.0:6363", "--tcp", "0.0.0.0:6363")
    app, reply = router.peer(), data("/p/1", bytes(1000))
    app.register("/p")
    router.peer().fetch(app, "/p/1", reply)
    if transport == "unix":
        consumer = router.peer()
    else:
        link = far.socket("10.0.0.2", 0, socket.SOCK_STREAM if transport == "tcp" else socket.SOCK_DGRAM)
        if transport == "tcp":
            link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        link.connect(("10.0.0.1", 6363))
        consumer = Peer(link)
    assert consumer.ask(interest("/p/1")) == reply
    if transport == "udp":
        shaper = ["tbf", "rate", "8kbit", "burst", "4k", "limit", "4m"]
        run(*near.prefix, "tc", "qdisc", "add", "dev", "wire", "root", *shaper)
    # At most 60 kB, so the router's own queue cannot pass its threshold.
    face = max(
        face["id"]
        for face in router.cli("face")
        if face["received"]["interests"] == 1 and face["sent"]["data"]
    )
    assert app.command("faces/update", face=face, threshold=10_000)[0] == 200
    for hits in range(2, 60):
        consumer.send(interest("/p/1"))
        # A mark needs time between packets, so a slow router must not take them all at once.
        eventually(lambda hits=hits: router.count("dram_hits") == hits)
        if router.count("congestion_marks"):
            break
        time.sleep(0.02)
    assert router.count("congestion_marks")
    if transport == "udp":
        run(*near.prefix, "tc", "qdisc", "change", "dev", "wire", "root", "tbf", "rate", "1gbit", *shaper[3:])
    eventually(lambda: (frame := consumer.receive()) != reply and MARK in inside(frame))
