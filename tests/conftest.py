"""Fixtures that start real routers and tools, and clean up after them."""

import json
import os
import shutil
import signal
import subprocess
import tempfile
import time
from pathlib import Path

import pytest
from wire import Peer

BIN = Path(__file__).parent.parent / "target" / "test-bin"
H2C = os.environ.get("H2C", str(BIN / "h2c-plain"))
H2C_DPDK = os.environ.get("H2C_DPDK", str(BIN / "h2c-dpdk"))


def pytest_runtest_setup(item):
    if item.get_closest_marker("root") and os.geteuid() != 0:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("this test needs root")


def eventually(condition, seconds=30, pause=0.02):
    """Waits for something that must happen, however slow the machine."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(pause)
    return result


def run(*command, check=True, seconds=120, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=seconds, **options)
    assert not check or done.returncode == 0, f"{command}: {done.stdout}{done.stderr}"
    return done


def refused(*arguments):
    """The message of an h2c command that must fail, without a panic."""
    done = run(H2C, *arguments, check=False)
    assert done.returncode in (1, 2), done
    return done.stderr


class Router:
    def __init__(self, lab, flags, config, binary, wrapper):
        self.lab, self.binary = lab, binary
        self.socket = lab.path("sock")
        if config:
            self.config = lab.write("toml", config)
            flags = [*flags, "--config", self.config]
        self.process = lab.spawn(*wrapper, binary, "run", "--unix", self.socket, *flags)
        self.env = {**os.environ, "HOME": str(lab.dir), "NDN_CLIENT_TRANSPORT": f"unix://{self.socket}"}
        lab.await_output(self.process, "NDN_CLIENT_TRANSPORT")

    @property
    def log(self):
        return self.process.log.read_text()

    def channel(self, scheme):
        """The first address that it listens on with this scheme, as a URI."""
        return next(
            word for word in self.log.replace('"', " ").split() if word.startswith(scheme) and "://" in word
        )

    def cli(self, *arguments):
        return json.loads(run(H2C, *arguments, "--json", env=self.env).stdout)

    def count(self, name):
        status = self.cli("status")
        return {**status["counters"], **status["drops"], **status["gauges"]}[name]

    def holds_only_its_cache(self):
        gauges = self.cli("status")["gauges"]
        # The one more is the Interest that asked for the status.
        return gauges["buffers"] == gauges["dram_chunks"] + 1

    def await_ssd(self):
        """Until recovery, writes and sweeps are over."""

        def is_idle():
            status = self.cli("status")
            drives = [drive for drive in status["drives"] if drive["state"] != "out"]
            busy = any(drive["state"] == "recovering" or drive["pending_erases"] for drive in drives)
            return not busy and status["gauges"]["ssd_jobs"] == 0

        eventually(is_idle)

    def await_link(self, is_up):
        eventually(lambda: self.cli("status")["ports"][0]["is_up"] == is_up)

    def peer(self, scheme="unix"):
        self.lab.peers.append(Peer(self.channel(scheme)))
        return self.lab.peers[-1]

    def producer(self, prefix, **fields):
        peer = self.peer()
        peer.id = peer.register(prefix, **fields)
        return peer

    def generator(self, *flags):
        """A generated-traffic producer, once it has registered."""
        process = self.lab.spawn(H2C, "gen", "producer", *flags, env=self.env)
        self.lab.await_output(process, "serving")
        return process

    def scan(self, objects, *flags, wrapper=(), binary=H2C):
        """Fetches objects of 32 KiB once each, checking every byte. None may be wrong."""
        command = ["gen", "consumer", "--workload", "scan", "--objects", objects]
        command += [] if "--object-size" in flags else ["--object-size", "32KiB"]
        flags = ["--window", 32, "--lifetime", "10s", "--verify", "--json", *flags]
        done = run(*wrapper, binary, *command, *flags, env=self.env, check=False)
        assert done.stdout, done.stderr
        result = json.loads(done.stdout)
        assert result["wrong"] == 0
        return result

    def stop(self):
        self.lab.stop(self.process)
        assert self.process.returncode == 0, self.log

    def kill(self):
        self.process.kill()
        self.process.wait()


class Lab:
    """Owns everything that one test makes."""

    def __init__(self):
        # Short, for socket paths, and on a disk, for O_DIRECT.
        self.dir = Path(tempfile.mkdtemp(prefix="h2c-test-", dir="/var/tmp"))
        self.processes, self.routers, self.peers, self.undo, self.serial = [], [], [], [], 0

    def path(self, suffix):
        self.serial += 1
        return self.dir / f"{self.serial}.{suffix}"

    def write(self, suffix, content):
        path = self.path(suffix)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    def spawn(self, *command, **options):
        log = self.path("log")
        with log.open("w") as out:
            options = {"stdin": subprocess.DEVNULL, "stdout": out, "stderr": out, **options}
            process = subprocess.Popen(list(map(str, command)), **options)
        process.log = log
        self.processes.append(process)
        return process

    def await_output(self, process, text):
        eventually(lambda: text in process.log.read_text() or process.poll() is not None)
        assert text in process.log.read_text(), process.log.read_text()

    def stop(self, process):
        process.send_signal(signal.SIGTERM)
        process.wait(60)

    def router(self, *flags, config=None, binary=H2C, wrapper=()):
        self.routers.append(Router(self, flags, config, binary, wrapper))
        return self.routers[-1]

    def namespaces(self, mtu):
        """Two network namespaces joined by a veth pair, `wire` in each, as command prefixes."""
        names = [f"{self.dir.name}-{self.path('ns').name}" for _ in range(2)]
        for name in names:
            run("ip", "netns", "add", name)
            self.undo.append(["ip", "netns", "delete", name])
        ends = [["wire", "netns", name, "mtu", mtu] for name in names]
        run("ip", "link", "add", *ends[0], "type", "veth", "peer", "name", *ends[1])
        for host, name in enumerate(names, 1):
            run("ip", "-n", name, "link", "set", "wire", "address", f"02:00:00:00:00:0{host}", "up")
            # Otherwise a veth carries a whole batch of datagrams as one frame, which no wire would.
            run("ip", "-n", name, "link", "set", "wire", "gso_max_segs", 1)
            run("ip", "-n", name, "link", "set", "lo", "up")
        return [["ip", "netns", "exec", name] for name in names]

    def network(self, hosts):
        """Namespaces on one bridge, as command prefixes. Host N has the address 10.0.0.N."""
        names = [f"{self.dir.name}-{self.path('ns').name}" for _ in range(hosts + 1)]
        for name in names:
            run("ip", "netns", "add", name)
            self.undo.append(["ip", "netns", "delete", name])
        switch = ["ip", "-n", names[0], "link"]
        run(*switch, "add", "switch", "up", "type", "bridge")
        for host, name in enumerate(names[1:], 1):
            end = ["peer", "name", "wire", "netns", name]
            run(*switch, "add", f"port{host}", "up", "master", "switch", "type", "veth", *end)
            run("ip", "-n", name, "address", "add", f"10.0.0.{host}/24", "dev", "wire")
            for link in ("wire", "lo"):
                run("ip", "-n", name, "link", "set", link, "up")
        return [["ip", "netns", "exec", name] for name in names[1:]]

    def loop_device(self, size, sector=512, backing=None):
        backing = backing or self.path("img")
        backing.touch()
        os.truncate(backing, size)
        device = run("losetup", "--find", "--show", "--sector-size", sector, backing).stdout.strip()
        self.undo.append(["losetup", "--detach", device])
        return device, backing

    def mount(self, *arguments):
        target = self.path("mnt")
        target.mkdir()
        run("mount", *arguments, target)
        self.undo.append(["umount", target])
        return target

    def close(self):
        crashed = [r.log for r in self.routers if r.process.poll() not in (None, 0, -signal.SIGKILL)]
        for peer in self.peers:
            peer.close()
        for process in self.processes:
            process.kill()
            process.wait()
        failures = [
            done for command in reversed(self.undo) if (done := run(*command, check=False)).returncode
        ]
        shutil.rmtree(self.dir)
        assert not crashed and not failures


@pytest.fixture
def lab(monkeypatch):
    lab = Lab()
    monkeypatch.setenv("XDG_STATE_HOME", str(lab.dir / "state"))
    yield lab
    lab.close()


@pytest.fixture(params=[1, 4], ids=["1-worker", "4-workers"])
def router(request, lab):
    return lab.router("--workers", request.param, "--udp", "127.0.0.1:0", "--tcp", "127.0.0.1:0")
