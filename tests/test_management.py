"""NFD's management protocol, held to what NFD itself answered."""

import os
import socket
import stat

import pytest
from conftest import eventually
from ndn import encoding as enc
from wire import (
    CONTENT,
    FIELDS,
    Peer,
    command,
    data,
    element,
    inside,
    integer,
    interest,
    is_no_route,
    name_value,
    recorded,
    response,
    split,
)

FACE, URI, FLAGS = FIELDS["face"], FIELDS["uri"], FIELDS["flags"]


def bare(frame):
    return inside(frame)[80] if frame[0] == 100 else frame


def faces(peer):
    return {
        integer(fields[FACE]): fields
        for fields in (dict(split(value)) for _, value in peer.dataset("faces/list"))
    }


def create(peer, uri, **fields):
    code, body = peer.command("faces/create", uri=uri, **fields)
    assert code == 200
    return integer(body[FACE])


def test_recorded_commands_get_the_recorded_answers(lab):
    peer = lab.router("--udp", "127.0.0.1:0").peer()
    own = peer.register("/own")
    # The recorded commands name face 272.
    while (face := create(peer, "udp4://127.0.0.1:9")) < 271:
        peer.command("faces/destroy", face=face)
    pairs = [
        (label, label)
        for label in (
            "rib-register-cxx",
            "rib-unregister-cxx",
            "rib-register-pyndn-legacy",
            "rib-register-pyndn-v2",
            "rib-register-ndnts",
            "face-create",
        )
    ]
    pairs += [("face-create-again", "face-create-409"), ("strategy-set-unknown", "strategy-set-404")]
    pairs += [
        (label, label)
        for label in (
            "face-update",
            "route-add",
            "route-remove",
            "face-destroy",
            "cs-config",
            "strategy-set",
            "strategy-unset",
        )
    ]
    for asked, answered in pairs:
        request, expected = recorded(f"{asked}-cmd"), recorded(f"{answered}-resp")
        reply = peer.ask(request)
        assert reply[0] == expected[0], "a token comes back, and otherwise the reply is bare"
        assert inside(bare(reply))[7] == inside(bare(request))[7]
        (code, body), (expected_code, expected_body) = response(bare(reply)), response(bare(expected))
        assert (code, list(body)) == (expected_code, list(expected_body)), asked
        varying = {129: body.get(129), **({FACE: own.to_bytes(2, "big")} if asked.startswith("rib") else {})}
        assert body == {field: varying.get(field, value) for field, value in expected_body.items()}, asked


@pytest.mark.parametrize(
    "label",
    [
        "status-general",
        "faces-list",
        "faces-query-id",
        "faces-query-empty",
        "faces-channels",
        "fib-list",
        "rib-list",
        "cs-info",
        "strategy-list",
    ],
)
def test_datasets_have_the_recorded_shape(router, label):
    peer = router.producer("/app")
    reply, expected = inside(peer.ask(recorded(f"{label}-interest"))), inside(recorded(f"{label}-data"))

    def shape(content):
        records = split(content)
        if label == "status-general" or not records:
            return [kind for kind, _ in records]
        return records[0][0], list(dict(split(records[0][1])))

    assert [kind for kind, _ in split(reply[7])] == [kind for kind, _ in split(expected[7])]
    assert (reply[20], shape(reply[CONTENT])) == (expected[20], shape(expected[CONTENT]))


@pytest.mark.parametrize(
    ("topic", "fields", "code"),
    [
        ("rib/register", {}, 400),
        ("rib/register", {"name": "/a", "mtu": 5}, 400),
        ("rib/register", {"name": "/a" * 33}, 414),
        ("rib/register", {"name": "/a", "face": 2**40}, 410),
        ("rib/renounce", {"name": "/a"}, 501),
        ("fib/add-nexthop", {"name": "/a", "face": 9999}, 410),
        ("fib/remove-nexthop", {"name": "/localhost/nfd", "face": 1}, 403),
        ("faces/create", {"uri": "nonsense"}, 400),
        ("faces/create", {"uri": "udp4://name.invalid:1"}, 400),
        ("faces/create", {"uri": "ws://127.0.0.1:1"}, 406),
        ("faces/create", {"uri": "udp4://127.0.0.1:9", "persistency": 1}, 406),
        ("faces/create", {"uri": "udp4://127.0.0.1:9", "flags": 1, "mask": 1}, 406),
        ("faces/create", {"uri": "udp4://127.0.0.1:9", "mtu": 63}, 406),
        ("faces/update", {"face": 9999}, 404),
        ("faces/update", {"flags": 1}, 400),
        ("faces/update", {"persistency": 2}, 409),
        ("faces/destroy", {"face": 9999}, 200),
        ("cs/erase", {"name": "/a", "count": 0}, 400),
        ("strategy-choice/set", {"name": "/a", "strategy": "/localhost/nfd/strategy/multicast/v=99"}, 404),
        ("strategy-choice/unset", {"name": "/"}, 400),
    ],
)
def test_a_bad_command_gets_its_status_and_a_body(lab, topic, fields, code):
    reply = lab.router().peer().ask(command(topic, **fields))
    assert response(reply)[0] == code and 104 in inside(inside(reply)[CONTENT])


def test_a_long_dataset_spans_segments_and_routes_go_with_their_face(router):
    owner, reader = router.peer(), router.peer()
    for number in range(700):
        owner.register(f"/many/{number}")
    assert (len(reader.dataset("rib/list")), len(reader.dataset("fib/list"))) == (701, 701)
    owner.close()
    eventually(lambda: len(reader.dataset("rib/list")) == 1)
    assert len(reader.dataset("fib/list")) == 1


def test_the_cheapest_origin_counts_and_a_route_expires(router):
    peer, consumer = router.peer(), router.peer()
    peer.register("/a", cost=30, origin=128)
    peer.register("/a", cost=20, origin=255, expiry=400)

    def cost():
        entry = next(
            dict(split(value)) for _, value in peer.dataset("fib/list") if name_value("/a") in value[:5]
        )
        return integer(dict(split(entry[129]))[FIELDS["cost"]])

    eventually(lambda: cost() == 30)
    peer.register("/a", cost=10, origin=65)
    assert cost() == 10
    for origin in (65, 128):
        peer.command("rib/unregister", name="/a", origin=origin)
    assert is_no_route(consumer.ask(interest("/a")))


def test_face_queries_and_events(router):
    watcher = router.peer()
    name, _, _, _ = enc.parse_data(
        watcher.ask(interest("/localhost/nfd/faces/events", can_be_prefix=True, must_be_fresh=True))
    )
    manager = router.peer()
    face = create(manager, "udp4://127.0.0.1:9", persistency=2)
    for field, value, expected in [
        (131, "udp4", 1),
        (URI, "udp4://127.0.0.1:9", 1),
        (133, 2, 4),
        (132, 0, 1),
        (FACE, 5, 0),
    ]:
        assert (
            len(
                manager.dataset(
                    [*enc.Name.from_str("/faces/query"), element(8, element(150, element(field, value)))]
                )
            )
            == expected
        )
    manager.command("faces/destroy", face=face)
    events = []
    while events[-1:] != [(2, face)]:
        following = [*name[:-1], enc.Component.from_sequence_num(enc.Component.to_number(name[-1]) + 1)]
        name, _, content, _ = enc.parse_data(watcher.ask(interest(following)))
        events.append((integer(inside(content)[193]), integer(inside(content)[FACE])))
    assert events[-2:] == [(1, face), (2, face)]


def test_only_local_faces_manage_and_tcp_can_be_shut_out(lab):
    flags = ["--udp", "127.0.0.1:0", "--tcp", "127.0.0.1:0"]
    assert lab.router(*flags).peer("tcp").command("rib/register", name="/a")[0] == 200
    router = lab.router(
        *flags, config=f'[listen]\ntcp_management = false\nunix_mode = "0640"\nunix_group = "{os.getgid()}"'
    )
    assert router.peer("tcp").command("rib/register", name="/a")[0] == 403
    remote = router.peer("udp")
    remote.send(recorded("rib-register-cxx-cmd"))
    assert is_no_route(remote.ask(interest("/example/a/1"))) and router.count("scope") == 1
    assert stat.S_IMODE(router.socket.stat().st_mode) == 0o640


def test_a_permanent_face_reconnects_and_a_persistent_one_does_not(router):
    manager = router.peer()
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(30)
        uri = f"tcp4://127.0.0.1:{server.getsockname()[1]}"
        face = create(manager, uri, persistency=2)
        manager.register("/far", face=face)
        upstream = Peer(server.accept()[0])
        for attempt in range(1, 3):
            upstream.close()
            eventually(lambda attempt=attempt: router.log.count("is up") == attempt)
            upstream = Peer(server.accept()[0])
            manager.fetch(upstream, f"/far/{attempt}", data(f"/far/{attempt}"))
        assert manager.command("faces/update", face=face, persistency=0)[0] == 200
        upstream.close()
        eventually(lambda: face not in faces(manager))
    assert manager.command("faces/create", uri=uri)[0] == 504


def test_idle_on_demand_faces_expire_and_others_stay(lab):
    router = lab.router("--udp", "127.0.0.1:0", config='limits.idle_timeout = "300ms"')
    manager = router.peer()
    kept = create(manager, "udp4://127.0.0.1:9")
    assert is_no_route(router.peer("udp").ask(interest("/a")))
    eventually(
        lambda: [face for face, fields in faces(manager).items() if fields[URI].startswith(b"udp")] == [kept]
    )


def test_the_cache_can_be_limited_switched_off_and_erased(router):
    producer, consumer = router.producer("/c"), router.peer()
    for number in range(40):
        consumer.fetch(producer, f"/c/{number}", data(f"/c/{number}"))
    assert integer(consumer.command("cs/erase", name="/c", count=15)[1][FIELDS["count"]]) == 15
    assert router.count("dram_chunks") == 25
    consumer.command("cs/config", capacity=8)
    eventually(lambda: router.count("dram_chunks") <= 8)
    for flags, name in [(2, "/c/not-admitted"), (1, "/c/not-served")]:
        assert integer(consumer.command("cs/config", flags=flags, mask=3)[1][FLAGS]) == flags
        consumer.fetch(producer, name, data(name))
        consumer.fetch(producer, name, data(name))
    consumer.command("cs/config", flags=3, mask=3)
    assert consumer.ask(interest("/c/not-served")) == data("/c/not-served")


def test_a_routing_daemon_gets_local_fields(router):
    daemon, other = router.producer("/daemon"), router.producer("/unrelated")
    assert daemon.command("faces/update", flags=0, mask=4)[0] == 200
    assert response(bare(daemon.ask(command("faces/update", flags=1, mask=1))))[1][FLAGS] == b"\x01"
    other.send(interest("/daemon/hello"))
    assert integer(inside(daemon.receive())[812]) == other.id
    steered = interest("/no/route")
    daemon.send(element(100, element(816, other.id) + element(80, steered)))
    assert other.receive() == steered
