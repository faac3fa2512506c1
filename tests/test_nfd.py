"""What NFD's operators and tools expect: nfd.conf, status codes, strategies and unsolicited Data."""

from pathlib import Path

import pytest
from conftest import H2C, eventually, refused, run
from keys import Key
from test_ccnx import ask, field, name, packet
from test_hosts import Host
from test_trust import exchange, register
from wire import Peer, data, interest, name_value, response, split

HUB = Path(__file__).parent / "vectors" / "nfd.conf"


@pytest.mark.root
@pytest.mark.parametrize("is_imported", [False, True])
def test_a_hub_starts_from_nfd_conf_or_from_its_import(lab, is_imported):
    hub, laptop = [Host(lab, prefix) for prefix in lab.namespaces(1500)]
    hub.add("10.0.0.1")
    laptop.add("10.0.0.2")
    config = lab.write("conf", HUB.read_text())
    if is_imported:
        done = run(H2C, "config", "import", config)
        assert "line 5" in done.stderr
        config = lab.write("toml", done.stdout)
    router = hub.router("--config", config)
    assert ("line 5, ndn.security.Validator" in router.log) != is_imported
    assert all(uri in router.log for uri in ["tcp4://0.0.0.0:6364", "ws://[::]:9696", "no certificates in"])
    assert router.cli("cs")["capacity_packets"] == 1000
    assert {"prefix": "/site", "strategy": "access"}.items() <= router.cli("strategy")[2].items()
    assert "rejected" in refused("cs", "erase", "/", "--connect", router.socket)

    root = Key("/ndn")
    user, rsa = Key("/ndn/user", root), Key("/ndn/rsa", root, "rsa")
    (lab.dir / "anchors").mkdir()
    root.save(lab)[0].rename(lab.dir / "anchors" / "root.ndncert")
    peer = Peer(laptop.socket("10.0.0.2"))
    peer.socket.connect(("10.0.0.1", 6363))
    eventually(lambda: response(exchange(peer, register(user.timed), user))[0] == 200, pause=0.2)
    assert response(exchange(peer, register(rsa.timed), rsa))[0] == 403
    faces = {face["remote"]: face["mtu"] for face in router.cli("face")}
    assert (faces["udp4://10.0.0.2:6363"], faces["udp4://224.0.23.170:56363"]) == (1452, 8800)


def test_a_fresh_route_list_has_managements_own_prefix(router):
    ((_, record),) = router.peer().dataset("rib/list")
    assert split(record)[0][1] == name_value("/localhost/nfd") and router.cli("route") == []


def test_a_command_that_would_change_nothing_is_refused(router):
    control, tcp = router.peer(), router.channel("tcp")
    cases = [
        ("faces/create", {"uri": tcp, "mtu": 1400}, 406),
        ("faces/create", {"uri": tcp, "local_uri": "tcp4://127.0.0.1:9"}, 406),
        ("faces/create", {"uri": "udp4://224.0.23.170:56363"}, 406),
        ("faces/create", {"uri": "ws://127.0.0.1:9696"}, 406),
        ("faces/create", {"uri": "udp4://127.0.0.1:9", "local_uri": "nonsense"}, 400),
        ("faces/update", {"face": 255, "flags": 2, "mask": 2}, 409),
        ("faces/destroy", {"face": 255}, 403),
        ("rib/register", {"name": "/localhost/nfd/faces"}, 403),
        ("fib/add-nexthop", {"name": "/a/sha256digest=" + "00" * 32}, 400),
    ]
    assert [control.command(topic, **fields)[0] for topic, fields, _ in cases] == [code for *_, code in cases]


def test_strategies_are_listed_set_and_unset(router):
    def choices():
        return {choice["prefix"]: choice["strategy"] for choice in router.cli("strategy")}

    stock = choices()
    chosen = router.cli("strategy", "set", "/a", "asf/max-timeouts~5")
    assert chosen["name"] == "/localhost/nfd/strategy/asf/v=5/max-timeouts~5"
    router.cli("strategy", "set", "/b", "/localhost/nfd/strategy/asf/%FD%04/probing-interval~2000")
    router.cli("strategy", "set", "ccnx:/c", "access")
    added = {"/a": "asf/max-timeouts~5", "/b": "asf/probing-interval~2000", "ccnx:/c": "access"}
    assert choices() == stock | added
    for arguments, cause in [
        (["set", "/a", "ncc"], "self-learning"),
        (["set", "/a", "asf/probing-interval~5"], "from 1000"),
        (["set", "/a", "access/x~1"], "has none"),
        (["unset", "/never"], "no strategy of its own"),
        (["unset", "/"], "cannot be unset"),
    ]:
        assert cause in refused("strategy", *arguments, "--connect", router.socket)
    for prefix in added:
        router.cli("strategy", "unset", prefix)
    assert choices() == stock


@pytest.mark.parametrize("workers", [1, 4])
def test_what_a_local_application_pushes_before_it_leaves_is_cached(lab, workers):
    config = 'forwarding.unsolicited_data = "admit-local"'
    router = lab.router("--workers", workers, "--udp", "127.0.0.1:0", config=config)
    objects = [packet(1, name(chunk) + field(1, bytes(1000))) for chunk in range(200)]
    pusher = router.peer()
    pusher.send(b"".join(objects) + data("/pushed") + b"/CLOSE:Face")
    pusher.close()
    router.peer("udp").send(data("/remote"))
    eventually(
        lambda: (router.count("unsolicited_data_cached"), router.count("unsolicited_data")) == (201, 1)
    )
    reader = router.peer()
    assert [reader.ask(ask(name(chunk))) for chunk in range(200)] == objects
    assert reader.ask(interest("/pushed")) == data("/pushed") and router.count("malformed_truncated") == 0
