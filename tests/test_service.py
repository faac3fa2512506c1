"""What operators and service managers rely on: reloads, the watchdog, the log and the checks."""

import ctypes
import json
import os
import signal
import socket
from pathlib import Path

import pytest
from conftest import H2C, H2C_DPDK, eventually, refused, run
from wire import data, interest, is_no_route


def route(prefix, port, cost=0):
    return f'[[route]]\nprefix = "{prefix}"\nvia = "udp://127.0.0.1:{port}"\ncost = {cost}\n'


def reload(router, text, outcome="reloaded the faces"):
    seen = router.log.count(outcome)
    router.config.write_text(text)
    router.process.send_signal(signal.SIGHUP)
    eventually(lambda: router.log.count(outcome) > seen)


def state(router):
    faces = {
        face["id"]: (face["remote"][-2:], face["mtu"])
        for face in router.cli("face")
        if "udp" in face["remote"]
    }
    routes = {(route["prefix"], faces[route["face"]][0], route["cost"]) for route in router.cli("route")}
    return faces, routes, router.peer().dataset("strategy-choice/list")


def test_a_reload_changes_what_the_file_says_and_nothing_else(lab):
    strategy = '[[strategy]]\nprefix = "/localhost"\nname = "random"\n'
    router = lab.router("--route", "/flag=udp://127.0.0.1:10", config="[log]\n")
    stock = state(router)[2]
    router.cli("route", "add", "/first", "udp://127.0.0.1:15")
    router.cli("face", "add", "udp://127.0.0.1:16")
    borrowing = route("/first", 15) + route("/second", 16)
    reload(router, route("/kept", 11) + route("/gone", 12) + route("/shared", 13) + borrowing + strategy)
    router.cli("route", "add", "/by-hand", "udp://127.0.0.1:13")
    router.peer().fetch(producer := router.producer("/cached"), "/cached", data("/cached"))
    producer.close()
    eventually(lambda: len(router.cli("route")) == 7)
    before, _, strategies = state(router)
    assert strategies != stock and "DEBUG" not in router.log

    face = '[[face]]\nremote = "udp://127.0.0.1:14"\nmtu = 1200\n'
    reload(router, route("/kept", 11, cost=5) + face + '[log]\nlevel = "debug"\n[cache]\ndram = "1g"\n')
    faces, routes, strategies = state(router)
    assert (
        routes == {("/flag", "10", 0), ("/kept", "11", 5), ("/by-hand", "13", 0), ("/first", "15", 0)}
        and strategies == stock
    )
    assert [face for id, face in faces.items() if id not in before] == [("14", 1200)]
    assert [face[0] for id, face in before.items() if id not in faces] == ["12"]
    assert "only at a restart: cache" in router.log and "DEBUG" in router.log
    assert router.cli("status")["needs_restart"] == ["cache"]
    assert "wait for a restart: cache" in run(H2C, "status", env=router.env).stdout
    assert is_no_route(router.peer().ask(interest("/gone"))) and router.peer().ask(
        interest("/cached")
    ) == data("/cached")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (route("/new", 12) + "[log]\nlevle = 1\n", "line 6"),
        # Sound in itself, but over the running router's limit, which shows only part of the way through.
        (route("/kept", 11, cost=9) + "".join(route(f"/{n}", 20 + n) for n in range(5)), "limits.routes"),
    ],
)
def test_a_bad_file_leaves_the_running_state_alone(lab, text, cause):
    router = lab.router(config=route("/kept", 11) + "[limits]\nroutes = 3\n")
    before = state(router)
    reload(router, text, "nothing has changed")
    assert cause in router.log and state(router) == before and router.cli("status")["is_config_refused"]
    reload(router, route("/kept", 11))
    assert state(router) == before and not router.cli("status")["is_config_refused"]


@pytest.mark.root
@pytest.mark.parametrize("role", ["worker1", "control"])
def test_the_watchdog_falls_silent_while_one_thread_is_stuck(lab, role):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(path := lab.path("notify")))
        manager.settimeout(30)
        router = lab.router("--workers", 2, wrapper=["env", f"NOTIFY_SOCKET={path}", "WATCHDOG_USEC=1000000"])
        assert b"READY=1" in manager.recv(99) and manager.recv(99) == b"WATCHDOG=1\n"
        tasks = Path(f"/proc/{router.process.pid}/task").iterdir()
        (thread,) = [int(task.name) for task in tasks if (task / "comm").read_text() == f"h2c-{role}\n"]
        ptrace, seize, interrupt, detach = ctypes.CDLL(None).ptrace, 0x4206, 0x4207, 17
        assert ptrace(seize, thread, None, None) == ptrace(interrupt, thread, None, None) == 0
        os.waitpid(thread, 0x40000000)
        try:
            eventually(lambda: any("stuck" in line and role in line for line in router.log.splitlines()))
            manager.settimeout(1)
            with pytest.raises(TimeoutError):
                for _ in range(12):
                    manager.recv(99)
        finally:
            ptrace(detach, thread, None, None)
        manager.settimeout(30)
        assert manager.recv(99) == b"WATCHDOG=1\n"
        router.process.terminate()
        eventually(lambda: manager.recv(99) == b"STOPPING=1\n")
        assert router.process.wait(60) == 0


def test_each_line_has_its_priority_in_the_journal_and_only_there(lab):
    as_systemd = ["sh", "-c", 'JOURNAL_STREAM=$(stat -L -c %d:%i /proc/$$/fd/2) exec "$@"', "sh"]
    flags = ["--route", "/=tcp://127.0.0.1:9"]
    router, child = (
        lab.router(*flags, wrapper=as_systemd),
        lab.router(*flags, wrapper=["env", "JOURNAL_STREAM=1:1"]),
    )
    lab.await_output(router.process, "cannot connect")
    assert {line[:3] for line in router.log.splitlines()} == {"<6>", "<4>", "exp"} and "<6>" not in child.log
    failure = run(*as_systemd, H2C, "run", "--config", lab.write("toml", "[lisen]"), check=False).stderr
    assert failure.startswith("<3>h2c: ") and all(line.startswith("<3>") for line in failure.splitlines())


def test_a_json_log_stays_json_and_a_flood_of_one_message_is_cut(lab):
    router = lab.router(
        "--log-format", "json", "--log-level", "debug", "--ssd", lab.path('"\n.ssd'), "--ssd-size", "16m"
    )
    for _ in range(3):
        peers = [router.peer() for _ in range(200)]
        assert is_no_route(peers[-1].ask(interest("/a")))
        for peer in peers:
            peer.close()
    eventually(lambda: "messages were left out" in router.log)
    router.stop()
    messages = [
        json.loads(line)["message"] for line in router.log.splitlines() if not line.startswith("export")
    ]
    assert 100 <= sum("opened" in message for message in messages) < 600
    failure = refused("run", "--log-format", "json", "--unix", lab.write("txt", "not a socket"))
    assert json.loads(failure)["level"] == "ERROR"


@pytest.mark.parametrize(("size", "value"), [("16GB", 16 * 10**9), ("16 GiB", 16 << 30), ("16g", 16 << 30)])
def test_config_check_prints_the_plan_and_starts_nothing(lab, size, value):
    text = f'\ufeff[cache]\r\ndram = "{size}"\r\n[[ssd.drive]]\r\npath = "{lab.dir}/new"\r\nsize = "1TB"\r\n'
    config = lab.write("toml", text)
    plan = json.loads(run(H2C, "config", "check", config, "--workers", 2, "--json").stdout)
    assert [thread["roles"] for thread in plan["threads"]] == [
        ["receive0"],
        ["worker0"],
        ["worker1"],
        ["ssd0"],
    ]
    assert plan["memory"][0]["bytes"] == value < plan["bytes_at_start"] < plan["bytes_at_most"]
    assert "SSD index" in run(H2C, "config", "check", "--config", config).stdout
    assert list(lab.dir.iterdir()) == [config]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ('addresses = ["10.0.0.1"]', "prefix length"),
        ('addresses = ["10.0.0.0/24"]', "one host"),
        ('addresses = ["10.0.0.1/24", "10.0.1.1/24"]', "one IPv4"),
        ('addresses = ["10.0.0.1/24"]\ngateways = ["10.0.1.1"]', "subnet"),
        ("queues = 2", "threads.receivers"),
        ("vlan = 4095", "from 1 to 4094"),
        ('[[dpdk.port]]\ndevice = "eth1"', "iface=eth1"),
        ('[[ssd.drive]]\npath = "/tmp"\n[[ssd.drive]]\npath = "/tmp/."', "given twice"),
        ('[ssd.drive]\npath = "a"', "write [[ssd.drive]]"),
    ],
)
def test_config_check_refuses_what_cannot_work(lab, keys, words):
    done = run(
        H2C_DPDK,
        "config",
        "check",
        lab.write("toml", f'[[dpdk.port]]\ndevice = "net_null0"\n{keys}'),
        check=False,
    )
    assert done.returncode == 1 and words in done.stderr


@pytest.mark.root
def test_the_doctor_finds_what_is_wrong_and_changes_nothing(lab):
    here, _ = lab.namespaces(1500)
    blank, backing = lab.loop_device(32 << 20, sector=4096)
    precious = lab.write("db", b"precious" * 4_000_000)
    drives = "".join(f'[[ssd.drive]]\npath = "{path}"\n' for path in (blank, precious, lab.dir / "new"))
    devices = ["net_af_packet0,iface=wire", "ffff:ff:1f.7"]
    ports = "".join(f'[[dpdk.port]]\ndevice = "{device}"\nmtu = 9000\n' for device in devices)
    config = lab.write("toml", drives + ports)
    files = {path: path.read_bytes() for path in lab.dir.iterdir()}
    done = run(*here, H2C_DPDK, "doctor", config, "--json", check=False)
    findings = json.loads(done.stdout)
    problems = {found["subject"]: found for found in findings if found["verdict"] == "problem"}
    assert done.returncode == 1 and set(problems) - {"huge pages"} == {"MTU", "port", "drive"}
    assert (
        problems["MTU"]["remedy"] == "sudo ip link set wire mtu 9000"
        and str(precious) in problems["drive"]["text"]
    )
    assert any(f'"{blank}" has sectors of 4096' in found["text"] for found in findings)
    assert {path: path.read_bytes() for path in lab.dir.iterdir()} == files and backing in files
    assert "io_uring" in run(H2C, "doctor", lab.write("toml", "")).stdout
