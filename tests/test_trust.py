"""Signed commands: registration by neighbours, authorizations, announcements and passing routes on."""

import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from conftest import H2C, eventually, refused, run
from keys import KINDS, Key, Timed
from ndn import encoding as enc
from wire import (
    CONTENT,
    FIELDS,
    command,
    data,
    element,
    inside,
    integer,
    interest,
    is_no_route,
    name_of,
    name_value,
    response,
    signed,
    split,
    status_text,
)

HERE = Path(__file__).parent
HOP = "/localhop/nfd"


def hub(lab, anchor, *flags, more=""):
    config = f'[rib.remote]\nanchors = ["{anchor.save(lab)[0]}"]\n{more}'
    return lab.router("--udp", "127.0.0.1:0", *flags, config=config)


def exchange(peer, request, *keys):
    """The reply to a command. Meanwhile the peer supplies the certificates of these keys."""
    peer.send(request)
    while (frame := peer.receive())[0] == 5:
        for key in keys:
            if name_of(frame) == key.name:
                peer.send(key.certificate)
    return frame


def register(signer, prefix="/p", **fields):
    return command("rib/register", signer, HOP, name=prefix, **fields)


def prefixes(router):
    return {route["prefix"]: route["origin"] for route in router.cli("route")}


def test_neighbours_cannot_register_unless_the_settings_allow_it(router):
    assert is_no_route(router.peer("udp").ask(register(Key("/a").timed)))


@pytest.mark.parametrize("kind", KINDS)
def test_a_neighbour_registers_through_a_chain_that_it_supplies(lab, kind):
    root = Key("/ndn", kind=kind)
    site = Key("/ndn/site", root)
    user = Key("/ndn/site/user", site, kind)
    router = hub(lab, root, "--workers", 4)
    laptop = router.peer("udp")
    assert response(exchange(laptop, register(user.timed, origin=65), site, user))[0] == 200
    assert prefixes(router) == {"/p": 65} and router.cli("status")["routes"] == 1
    router.peer().fetch(laptop, "/p/1", data("/p/1"))
    assert response(laptop.ask(command("rib/unregister", user.timed, HOP, name="/p", origin=65)))[0] == 200
    assert prefixes(router) == {} and router.count("dram_chunks") == 1, "a sender's certificate was cached"


def test_wrong_expired_and_replayed_signatures_are_refused_with_their_cause(lab):
    root = Key("/ndn")
    user, lapsed = Key("/ndn/user", root), Key("/ndn/lapsed", root, days=(-9, -1))
    forged, outsider = Key("/ndn/forged", Key("/ndn")), Key("/other", root)
    router = hub(lab, root)
    laptop, thief = router.peer("udp"), router.peer("udp")
    first = register(user.timed, "/mine")
    assert response(exchange(laptop, first, user))[0] == 200
    cases = [
        (first, "replay"),
        (register(Key("/ndn/user").timed), "signature is wrong"),
        (register(forged.timed), "signature is wrong"),
        (register(lapsed.timed), "has expired"),
        (register(outsider.timed), "does not let"),
        (register(Timed(user.signer, -300)), "from the router's time"),
        (register(None), "must be signed with a key"),
        (register(Key("/ndn/unknown", root).timed), "nobody has supplied"),
    ]
    # A router that has just answered a name takes its nonce for a loop.
    cases[0] = (first.replace(element(10, inside(first)[10]), element(10, b"anew")), "replay")
    for request, cause in cases:
        reply = exchange(thief, request, lapsed, forged, outsider)
        assert response(reply)[0] == 403 and cause in status_text(reply)
    assert prefixes(router) == {"/mine": 0} and router.count("unauthorized") == len(cases)


def test_a_neighbour_reaches_only_its_own_routes(lab):
    root = Key("/ndn")
    router = hub(lab, root)
    laptop, victim = router.peer("udp"), router.producer("/victim")

    def code(topic, **fields):
        return response(laptop.ask(command(topic, root.timed, HOP, **fields)))[0]

    assert code("rib/unregister", name="/victim", face=victim.id) == 403
    assert [code("rib/register", name=name) for name in ("/localhost/x", f"{HOP}/rib/register")] == [403] * 2
    assert code("rib/list") == 501
    assert is_no_route(laptop.ask(command("cs/erase", root.timed, HOP, name="/")))
    codes = [code("rib/register", name=f"/many/{number}") for number in range(1025)]
    assert codes == [200] * 1024 + [503]


def test_commands_that_wait_for_certificates_are_bounded(lab):
    root = Key("/ndn")
    router = hub(lab, root, "--tcp", "127.0.0.1:0", more="[listen]\nlocal_subnets = []")
    flooder, unknown = router.peer("tcp"), Key("/ndn/unknown", root)
    flooder.send(b"".join([register(unknown.timed) for _ in range(40)]))
    causes = []
    while len(causes) < 40:
        if (frame := flooder.receive())[0] == 6:
            causes.append(status_text(frame))
    assert ["too many" in cause for cause in causes] == [True] * 8 + [False] * 32


def test_anchors_are_read_again_at_a_reload_and_a_bad_one_changes_nothing(lab):
    old, new = Key("/old"), Key("/new")
    router = hub(lab, old)
    laptop, (anchor,) = router.peer("udp"), lab.dir.glob("1.key")
    anchor.write_text("not a certificate")
    router.process.send_signal(signal.SIGHUP)
    lab.await_output(router.process, "not an NDN certificate")
    assert "1.key" in refused("config", "check", router.config)
    assert response(laptop.ask(register(old.timed)))[0] == 200
    anchor.write_bytes(new.certificate)
    router.process.send_signal(signal.SIGHUP)
    lab.await_output(router.process, "reloaded the faces")
    assert [response(exchange(laptop, register(key.timed), key))[0] for key in (old, new)] == [403, 200]


def announcement(prefix, signer, ms=60_000):
    meta = enc.MetaInfo(content_type=5)
    return bytes(enc.make_data(f"{prefix}/32=PA/v=1/seg=0", meta, element(109, ms), signer))


def test_an_announcement_is_checked_apart_from_its_command(lab):
    root = Key("/ndn")
    router = lab.router(config=f'[rib.announcements]\nanchors = ["{root.save(lab)[0]}"]')
    app = router.peer()

    def announce(packet):
        return response(app.ask(signed("/localhost/nfd/rib/announce", packet)))

    code, body = announce(announcement("/ndn/app", root.signer))
    assert (code, [integer(body[FIELDS[key]]) for key in ("origin", "cost", "expiry")]) == (
        200,
        [129, 2048, 60_000],
    )
    assert announce(announcement("/elsewhere", root.signer))[0] == 403
    assert announce(data("/ndn/plain"))[0] == 400
    assert prefixes(router) == {"/ndn/app": 129}


def test_authorizations_go_by_certificate_and_module(lab):
    operator, other = Key("/operator", kind="rsa"), Key("/other")
    certificate, key = operator.save(lab)
    config = f"""authorize = [
        {{ certificate = "any", modules = ["faces"] }},
        {{ certificate = "{certificate.name}", modules = ["cs"] }},
        {{ certificate = "{other.save(lab)[0]}", modules = ["strategy-choice"] }},
    ]"""
    router = lab.router(config=config)
    app = router.producer("/p")
    router.peer().fetch(app, "/p/1", data("/p/1"))
    assert [app.command("cs/erase", signer=by, name="/")[0] for by in (None, other.timed)] == [403, 403]
    assert app.command("fib/add-nexthop", signer=operator.timed, name="/q")[0] == 403
    assert app.command("faces/create", uri="udp4://127.0.0.1:9")[0] == 200
    assert "must be signed" in refused("cs", "erase", "/", "--connect", router.socket)
    assert router.count("dram_chunks") == 1
    router.cli("cs", "erase", "/", "--certificate", certificate, "--key", key)
    assert router.count("dram_chunks") == 0


def test_commands_in_the_older_signed_format_are_checked_too(lab):
    key = Key("/operator")
    router = lab.router(config=f'[rib.local]\nanchors = ["{key.save(lab)[0]}"]')

    def old_style(signer):
        info = element(22, element(27, 3) + element(28, element(7, name_value(key.name))))
        parts = [element(104, element(7, name_value("/p"))), int(time.time() * 1000), b"random", info]
        name = name_value("/localhost/nfd/rib/register") + b"".join(element(8, part) for part in parts)
        signature = bytearray(80)
        size = signer.write_signature_value(signature, [name])
        return interest(element(7, name + element(8, element(23, signature[:size]))))

    assert [response(router.peer().ask(old_style(by.signer)))[0] for by in (Key("/operator"), key)] == [
        403,
        200,
    ]


def next_command(peer):
    """Obeys a command, and gives its verb, prefix and cost."""
    name = enc.parse_interest(peer.receive())[0]
    fields = dict(split(split(enc.Component.get_value(name[4]))[0][1]))
    peer.send(data(name, element(101, element(102, 200) + element(103, "OK"))))
    cost = integer(fields[106]) if 106 in fields else None
    return enc.Component.to_str(name[3]), enc.Name.to_str(element(7, fields[7])), cost


def test_what_neighbours_register_is_readvertised_to_nlsr_even_after_its_restart(lab):
    router = lab.router(config="rib.readvertise_nlsr = true")
    client = router.peer()
    client.register("/local-only")
    client.register("/early", origin=65, cost=7)
    nlsr = router.producer("/localhost/nlsr")
    assert next_command(nlsr) == ("register", "/early", 7)
    late = router.producer("/late", origin=65)
    assert next_command(nlsr) == ("register", "/late", 0)
    late.close()
    assert next_command(nlsr) == ("unregister", "/late", None)
    eventually(lambda: router.count("prefixes_readvertised") == 3)
    nlsr.close()
    assert next_command(router.producer("/localhost/nlsr")) == ("register", "/early", 7)


def test_an_anchor_whose_file_is_deleted_is_no_longer_trusted(lab):
    gone, kept = Key("/gone"), Key("/kept")
    files = [str(key.save(lab)[0]) for key in (gone, kept)]
    router = lab.router("--udp", "127.0.0.1:0", config=f'[rib.remote]\nanchors = {files}\nrefresh = "1s"')
    peer = router.peer("udp")
    assert response(exchange(peer, register(gone.timed), gone))[0] == 200
    Path(files[0]).unlink()
    lab.await_output(router.process, "so it is not trusted")
    assert [response(exchange(peer, register(key.timed), key))[0] for key in (gone, kept)] == [403, 200]


@pytest.mark.parametrize("kind", ["ecdsa", "ed25519"])
def test_a_laptop_propagates_its_identity_while_it_has_a_route_under_it(lab, kind):
    root = Key("/ndn")
    user = Key("/ndn/user", root, kind)
    gateway = hub(lab, root)
    certificate, key = user.save(lab)
    config = f'[[rib.propagate.identity]]\ncertificate = "{certificate}"\nkey = "{key}"'
    laptop = lab.router("--route", f"{HOP}={gateway.channel('udp')}", config=config)
    laptop.producer("/unrelated")
    app = laptop.producer("/ndn/user")
    eventually(lambda: prefixes(gateway) == {"/ndn/user": 65})
    gateway.peer().fetch(app, "/ndn/user/a", data("/ndn/user/a"))
    app.close()
    eventually(lambda: prefixes(gateway) == {})
    wrong = lab.write("toml", config.replace(str(key), str(root.save(lab)[1])))
    assert "private key" in refused("config", "check", wrong)


def test_self_learning_finds_a_producer_two_routers_away_and_forgets_it(lab):
    config = '[[strategy]]\nprefix = "/"\nname = "self-learning"\n[links]\nudp_mtu = 1000'
    near, middle, far, aside = [
        lab.router("--udp", "127.0.0.1:0", "--workers", 2, config=config) for _ in range(4)
    ]
    for one, other in [(near, middle), (middle, far), (middle, aside)]:
        one.cli("face", "create", other.channel("udp"))
    producer, consumer = far.producer("/far"), near.peer()
    consumer.send(interest("/far/file", can_be_prefix=True))
    assert name_of(producer.receive()) == "/far/file"
    producer.send(reply := data("/far/file/v=1/seg=0", bytes(5000)))
    assert consumer.receive() == reply
    eventually(lambda: prefixes(near) == prefixes(middle) == {"/far": 129})
    consumer.fetch(producer, "/far/next", data("/far/next"))
    assert [face["received"]["interests"] for face in aside.cli("face") if "udp" in face["remote"]] == [1]
    producer.close()
    eventually(lambda: prefixes(far) == {})
    assert is_no_route(consumer.ask(interest("/far/gone")))
    eventually(lambda: prefixes(near) == prefixes(middle) == {})


@pytest.mark.root
def test_ndnts_and_python_ndn_register_from_another_namespace(lab):
    here, there = lab.namespaces(1500)
    for number, host in enumerate((here, there), 1):
        run(*host, "ip", "address", "add", f"10.9.0.{number}/24", "dev", "wire")
    root, anchor = Key("/ndn/site"), lab.path("cert")
    ndnts = lab.spawn(*there, "node", HERE / "ndnts" / "remote.js", anchor, stdin=subprocess.PIPE)
    lab.await_output(ndnts, "anchor written")
    anchors = f'anchors = ["{anchor}", "{root.save(lab)[0]}"]'
    config = f"[rib.remote]\n{anchors}\n[rib.announcements]\n{anchors}"
    router = lab.router("--udp", "0.0.0.0", "--tcp", "0.0.0.0", config=config, wrapper=here)
    ndnts.stdin.write(b"go\n")
    ndnts.stdin.close()
    for key, code in [(Key("/ndn/site/py"), 403), (Key("/ndn/site/py", root), 200)]:
        arguments = [key.name, key.private.hex(), key.certificate.hex()]
        app = lab.spawn(*there, sys.executable, HERE / "apps" / "register_remotely.py", *arguments)
        lab.await_output(app, f"status {code}")
    expected = {"/ndn/site/py": 65, "/ndn/site/ts/registered": 65, "/ndn/site/ts/announced": 129}
    eventually(lambda: prefixes(router) == expected)
    replies = [inside(router.peer().ask(interest(f"{prefix}/1")))[CONTENT] for prefix in expected]
    assert replies == [b"python", b"ndnts", b"ndnts"]


@pytest.mark.root
def test_a_subnet_can_count_as_local_for_containers(lab):
    here, there = lab.namespaces(1500)
    for number, host in enumerate((here, there), 1):
        run(*host, "ip", "address", "add", f"10.9.0.{number}/24", "dev", "wire")
    for subnets, code in [('"10.9.0.0/24"', 0), ('"10.9.0.0/24", "!10.9.0.2/32"', 1)]:
        router = lab.router("--tcp", "0.0.0.0", config=f"listen.local_subnets = [{subnets}]", wrapper=here)
        status = lab.spawn(*there, H2C, "status", "--connect", "tcp://10.9.0.1")
        if code == 0:
            assert status.wait(60) == 0
        else:
            eventually(lambda: router.count("scope") == 1)  # noqa: B023
        router.stop()
