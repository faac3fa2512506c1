"""With each limit filled by one remote host, a local consumer and a second remote host lose nothing."""

import contextlib
import ctypes
import os
import socket
import threading

import pytest
from conftest import eventually, run
from wire import Peer, data, element, interest

pytestmark = pytest.mark.root

ROUTER, FLOODER, SECOND = "10.0.0.1", "10.0.0.2", "10.0.0.3"


class Site:
    """A router and its remote hosts, which are addresses of one namespace."""

    def __init__(self, lab, limits, workers=1):
        self.lab, self.wrapper = lab, lab.network(1)[0]
        for address in (FLOODER, SECOND):
            run(*self.wrapper, "ip", "address", "add", f"{address}/24", "dev", "wire")
        listen = ["--udp", f"{ROUTER}:6363", "--tcp", f"{ROUTER}:6363", "--workers", workers]
        self.router = lab.router(*listen, config=limits, wrapper=self.wrapper)
        self.producer = self.router.producer("/served")

    @contextlib.contextmanager
    def inside(self):
        setns = ctypes.CDLL(None).setns
        with open("/proc/thread-self/ns/net") as home, open(f"/run/netns/{self.wrapper[-1]}") as away:
            assert setns(away.fileno(), 0) == 0
            try:
                yield
            finally:
                setns(home.fileno(), 0)

    def peer(self, host, kind=socket.SOCK_DGRAM, port=0):
        with self.inside():
            sock = socket.socket(socket.AF_INET, kind)
        if kind == socket.SOCK_STREAM and host == FLOODER:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        sock.bind((host, port))
        sock.connect((ROUTER, 6363))
        self.lab.peers.append(Peer(sock))
        return self.lab.peers[-1]

    def others(self):
        return [self.router.peer(), self.peer(SECOND), self.peer(SECOND, socket.SOCK_STREAM)]

    def assert_others_are_served(self):
        """Each has 50 Interests pending at once."""
        for consumer in self.others():
            names = [f"/served/{os.urandom(4).hex()}" for _ in range(50)]
            for name in names:
                consumer.send(interest(name, lifetime=60_000))
                assert self.producer.receive()
            for name in names:
                self.producer.send(data(name))
                assert consumer.receive() == data(name)


@pytest.mark.parametrize("workers", [1, 4])
def test_the_pit(lab, workers):
    site = Site(lab, "[limits]\npit = 4096", workers)
    site.router.cli("route", "add", "/slow", 255)
    for port in range(24):
        flooder = site.peer(FLOODER)
        for n in range(250):
            flooder.send(interest(f"/slow/{port}/{n}", lifetime=600_000))
        site.router.cli("status")
    assert site.router.count("pit_full") > 0 and site.router.count("pit_entries") <= 2048
    site.assert_others_are_served()


@pytest.mark.parametrize("kind", [socket.SOCK_DGRAM, socket.SOCK_STREAM], ids=["udp", "tcp"])
def test_the_faces(lab, kind):
    site = Site(lab, "[limits]\nfaces = 128")
    for _ in range(200):
        with contextlib.suppress(ConnectionError):
            site.peer(FLOODER, kind).send(interest("/nowhere"))
    eventually(lambda: site.router.count("face_limit") >= 200 - 120)
    site.assert_others_are_served()


def test_only_a_crowding_hosts_silent_connections_expire(lab):
    site = Site(lab, '[limits]\nfaces = 64\nidle_timeout = "4s"')
    quiet = site.peer(SECOND, socket.SOCK_STREAM)
    first, *_ = [site.peer(FLOODER, socket.SOCK_STREAM) for _ in range(64)]
    assert first.receive() == b""
    quiet.fetch(site.producer, "/served/x", data("/served/x"))


def test_the_management_queue(lab):
    members = f'[[cluster.member]]\naddress = "udp://{ROUTER}:6363"'
    site = Site(lab, members)
    probe = interest("/localhop/h2c/member/ping/AAAAAAAA/BBBBBBBB")
    hinted = [interest(f"/x/{n}", forwarding_hint=["/localhost/nfd"]) for n in range(50)]
    flooder, is_over = site.peer(FLOODER, socket.SOCK_STREAM), threading.Event()

    def flood():
        for _ in range(2000):
            if is_over.is_set():
                return
            flooder.send(probe * 2000 + b"".join(hinted))

    thread = threading.Thread(target=flood)
    thread.start()
    try:
        eventually(lambda: site.router.count("management_busy") > 0)
        operator = site.router.peer()
        assert all(operator.register(f"/route/{n}") for n in range(100))
    finally:
        is_over.set()
        thread.join()
    site.assert_others_are_served()


def test_reassembly(lab):
    site = Site(lab, '[limits]\nreassembly = "1MiB"')

    def piece(sequence, index, payload):
        numbers = element(81, (sequence + index).to_bytes(8, "big")) + element(82, index) + element(83, 2)
        return element(100, numbers + element(80, payload))

    flooders, second = [site.peer(FLOODER) for _ in range(12)], site.peer(SECOND)
    request, flood = interest("/served/x"), [piece(2 * n, 0, b"x") for n in range(20)]

    def is_joined_through_a_flood():
        second.send(piece(0, 0, request[:5]))
        for flooder in flooders:
            for frame in flood:
                flooder.send(frame)
        second.send(piece(0, 1, request[5:]))
        # A slow machine can let the first piece time out, which is not displacement.
        return site.producer.receive(1) == request

    eventually(is_joined_through_a_flood)
    assert site.router.count("reassembly_full") > 0


def test_the_send_queues(lab):
    site = Site(lab, '[limits]\nsend_queue = "4MiB"\nsend_queues = "16MiB"')
    reply = data("/served/large", bytes(8000))
    site.router.peer().fetch(site.producer, "/served/large", reply)
    request = interest("/served/large")
    for _ in range(24):
        site.peer(FLOODER, socket.SOCK_STREAM).send(request * 1500)
    eventually(lambda: site.router.count("dram_hits") == 24 * 1500)
    dropped = site.router.count("send_queue_full")
    assert dropped > 0
    for consumer in (site.router.peer(), site.peer(SECOND, socket.SOCK_STREAM)):
        hits = site.router.count("dram_hits")
        consumer.send(request * 300)
        eventually(lambda hits=hits: site.router.count("dram_hits") == hits + 300)
        assert site.router.count("send_queue_full") == dropped
        assert all(consumer.receive().endswith(reply) for _ in range(300))


@pytest.mark.parametrize("listens", [True, False], ids=["listener", "outgoing-only"])
def test_a_next_hop_answers_from_its_other_address(lab, listens):
    site = Site(lab, "")
    router = site.router if listens else lab.router("--tcp", "127.0.0.1:0", wrapper=site.wrapper)
    with site.inside():
        asked, answers, stranger = (socket.socket(socket.AF_INET, socket.SOCK_DGRAM) for _ in range(3))
    lab.peers += [asked, answers, stranger]
    asked.bind((SECOND, 7000))
    answers.bind((FLOODER, 7000))
    stranger.bind((FLOODER, 7001))
    asked.settimeout(30)
    router.cli("route", "add", "/p", f"udp://{SECOND}:7000")
    consumer = router.peer()
    consumer.send(interest("/p/1", lifetime=30_000))
    _, source = asked.recvfrom(9000)
    stranger.sendto(data("/p/1", b"forged"), source)
    answers.sendto(data("/p/1"), source)
    assert consumer.receive() == data("/p/1")
    assert router.count("data_from_other_address") == 1
