"""Starting, configuring and stopping the router, and the commands around it."""

import grp
import json
import os
import shutil
import socket
from pathlib import Path

import pytest
from conftest import H2C, eventually, refused, run
from wire import data, interest

EXAMPLE = Path(__file__).parent.parent / "docs" / "h2c.toml"


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--dram", "lots"], ["--dram", "16MiB"]),
        (["--dram", "0"], ["--dram", "at least 64KiB"]),
        (["--dram", "900TiB"], ["--dram", "has room for"]),
        (["--workers", "0"], ["--workers", "from 1 to 256"]),
        (["--r-min", "0"], ["--r-min", "from 1 to 255"]),
        (["--poll", "fast"], ["--poll", "adaptive"]),
        (["--udp", "nowhere"], ["--udp", "127.0.0.1:6363"]),
        (["--route", "/a"], ["--route", "PREFIX=udp://HOST:PORT"]),
        (["--route", "a=udp://127.0.0.1:1"], ["--route", "start with a slash"]),
        (["--route", "/a=ftp://127.0.0.1:1"], ["--route", "udp://HOST:PORT"]),
        (["--ssd-size", "4095"], ["--ssd-size", "at least"]),
        (["--ssd-size", "900TiB"], ["--ssd-size"]),
        (["--memif", "/" + "long" * 30], ["--memif", "107 bytes"]),
        (["--config", "/absent.toml"], ["absent.toml"]),
    ],
)
def test_a_bad_flag_is_refused_with_what_would_work_and_leaves_nothing(lab, flags, words):
    message = refused("run", "--unix", lab.path("sock"), "--ssd", lab.path("ssd"), *flags)
    assert all(word in message for word in words), message
    assert list(lab.dir.iterdir()) == []


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[cache]\n\nr_mim = 2", ["line 3", "r_mim", 'nearest known key here is "r_min"']),
        ("\ufeff[cache]\r\nworkers = 2\r\n", ["line 2", "a key of [threads]"]),
        ("[[dpdk.port]]\nadress = []", ["line 2", '"addresses"']),
        ("[cache]\ndram = 16GB", ["line 2", 'quotes, as in "16GB"']),
        ('[[route]]\nprefix = "/"\nvia = "udp://127.0.0.1"\nport = "3b:00.0"', ["needs a [[dpdk.port]]"]),
        ('[cache]\ndram = "1,5GiB"', ["line 2", "not a size"]),
        ("[cache]\nsegment_chunks = 65", ["cache.segment_chunks", "from 1 to 64"]),
        ("[limits]\npit = 268435456", ["limits.pit", "has memory for"]),
        ("[threads]\ncores = [999]", ["threads.cores", "999"]),
        ('[listen]\nunix_group = "no-such-group"', ["listen.unix_group"]),
        ('[[strategy]]\nprefix = "/"\nname = "ncc"', ["line 3", "multicast"]),
    ],
)
def test_a_bad_file_is_refused(lab, text, words):
    message = refused("run", "--unix", lab.path("sock"), "--config", lab.write("toml", text))
    assert all(word in message for word in words), message


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_flags_override_the_file_however_it_was_saved(lab, encoding):
    text = '[cache]\r\ndram = "16 MB"\r\n[threads]\r\nworkers = 3\r\n'.encode(encoding)
    status = lab.router("--workers", 2, config=text).cli("status")
    assert (len(status["workers"]), status["dram_capacity_bytes"]) == (2, 16_000_000)


def test_the_example_file_starts_with_every_setting_in_it_turned_on(lab):
    lines = EXAMPLE.read_text().split("[dpdk]")[0].splitlines()
    text = "\n".join(line.removeprefix("#") if line[:2] not in ("# ", "#") else line for line in lines)
    text = text.replace('"0.0.0.0:6363", "[::]:6363"', '"127.0.0.1:0"').replace("192.0.2.1", "127.0.0.1")
    text = text.replace(":9363", ":0").replace(":9696", ":0")
    text = text.replace('"ndn"', f'"{grp.getgrgid(os.getgid()).gr_name}"').replace("[2, 4, 6]", "[]")
    router = lab.router(
        "--memif", lab.path("memif"), "--ssd", lab.path("ssd"), "--ssd-size", "16MiB", config=text
    )
    assert [route["prefix"] for route in router.cli("route")] == ["/video", "ccnx:/video"]


def test_a_socket_in_use_is_left_alone_and_a_stale_one_is_replaced(lab):
    first, precious = lab.router("--udp", "127.0.0.1:0"), lab.write("txt", "precious")
    assert "another program" in refused("run", "--unix", first.socket)
    assert "not a socket" in refused("run", "--unix", precious) and precious.read_text() == "precious"
    assert "--udp" in refused("run", "--unix", lab.path("sock"), "--udp", first.channel("udp").split("//")[1])
    first.kill()
    second = lab.spawn(H2C, "run", "--unix", first.socket)
    lab.await_output(second, f"NDN_CLIENT_TRANSPORT=unix://{first.socket}")
    lab.stop(second)
    assert second.returncode == 0 and not first.socket.exists()


@pytest.mark.root
def test_an_ordinary_user_needs_no_flags(lab):
    here, _ = lab.namespaces(1500)
    home = lab.path("home")
    home.mkdir()
    os.chown(home, 65534, 65534)
    lab.dir.chmod(0o755)
    binary = shutil.copy(H2C, home)
    # A /run of its own, so that no forwarder of this machine is in the way.
    private = ["unshare", "--mount", "sh", "-c", 'mount -t tmpfs -o mode=755 none /run && exec "$@"', "sh"]
    user = [
        *private,
        "setpriv",
        "--reuid=65534",
        "--regid=65534",
        "--clear-groups",
        "env",
        "-i",
        f"TMPDIR={home}",
    ]
    lab.await_output(lab.spawn(*here, *user, binary, "run"), f"TRANSPORT=unix://{home}/h2c-65534/h2c.sock")
    assert json.loads(run(*user, binary, "status", "--json").stdout)["dram_capacity_bytes"] == 128 << 20
    listening = {line.split()[4] for line in run(*here, "ss", "-Hltun").stdout.splitlines()}
    assert listening == {"127.0.0.1:6363", "[::1]:6363"}
    lab.await_output(lab.spawn(*here, *private, binary, "run"), "TRANSPORT=unix:///run/nfd/nfd.sock")


@pytest.mark.parametrize("poll", ["sleep", "adaptive", "busy"])
@pytest.mark.parametrize("remote", ["udp://127.0.0.1", "udp://[::1]", "tcp://127.0.0.1"])
def test_two_routers_forward_over_a_static_route(lab, poll, remote):
    scheme, host = remote.split("://")
    far = lab.router(f"--{scheme}", f"{host}:0")
    far.generator()
    near = lab.router(
        "--poll", poll, "--route", f"/h2c={far.channel(scheme)}", config="threads.receivers = 2"
    )
    eventually(lambda: scheme == "udp" or "is up" in near.log)
    assert near.scan(50)["data"] == 400 and far.count("misses") >= 400


def test_faces_routes_and_the_cache_are_managed_from_the_command_line(router):
    with socket.socket(type=socket.SOCK_DGRAM) as upstream:
        upstream.bind(("127.0.0.1", 0))
        upstream.settimeout(30)
        address = f"127.0.0.1:{upstream.getsockname()[1]}"
        route = router.cli("route", "add", "/a b/%1B[2J", f"udp://{address}", "--cost", 7, "--capture")
        assert router.cli("route") == [route] and (route["cost"], route["capture"]) == (7, True)
        assert "/a%20b/%1B%5B2J" in run(H2C, "route", env=router.env).stdout
        face = router.cli("face", "create", f"udp://{address}", "--mtu", 1200)
        assert (face["id"], face["mtu"], face["remote"]) == (route["face"], 1200, f"udp4://{address}")
        consumer, name = router.peer(), "/a%20b/%1B%5B2J/1"
        consumer.send(interest(name))
        upstream.sendto(data(name), upstream.recvfrom(9000)[1])
        assert consumer.receive() == data(name)
    assert router.cli("cs")["dram_packets"] == router.cli("cs", "erase", "/a%20b")["dram_packets"] == 1
    assert router.cli("cs", "config", "--serve", "off")["serve"] is False
    assert "no such route" in refused("route", "remove", "/other", face["id"], "--unix", router.socket)
    assert router.cli("route", "remove", route["prefix"], face["id"]) == [route]
    assert router.cli("face", "destroy", f"udp://{address}") == {"id": face["id"]}
    assert "no face" in refused("face", "destroy", face["id"], "--unix", router.socket)
    router.stop()
    assert "is the router running" in refused("status", "--unix", router.socket)


def test_the_tour_reports_every_tier_and_leaves_nothing(lab):
    phases = json.loads(run(H2C, "bench", "--duration", "8s", "--dir", lab.dir, "--json").stdout)["phases"]
    assert all(phase["gbps"] > 0 and sum(phase["split"].values()) == pytest.approx(1) for phase in phases)
    assert phases[0]["split"]["dram"] > 0 and phases[0]["split"]["miss"] > 0
    assert list(lab.dir.iterdir()) == []
