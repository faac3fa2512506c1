"""Mixed traffic, with routes, faces and settings changing all the time. It is not part of CI. As root:

H2C=target/release/h2c H2C_DPDK=target/release/h2c target/venv/bin/pytest -s tests/soak.py
"""

import json
import os
import random
import re
import signal
import time
from pathlib import Path

from conftest import H2C, H2C_DPDK, eventually, run
from test_dpdk_udp import address_kernel, port
from wire import interest

SECONDS = int(os.environ.get("SOAK_SECONDS", 1200))


def test_memory_stays_flat_and_every_buffer_comes_back(lab):
    here, there = lab.namespaces(1500)
    address_kernel(there)
    config = (
        port("net_af_packet0,iface=wire,qpairs=3") + '[[route]]\nprefix = "/far"\nvia = "udp://10.9.0.2"\n'
    )
    listeners = [
        "--udp",
        "127.0.0.1:0",
        "--tcp",
        "127.0.0.1:0",
        "--memif",
        lab.path("memif"),
        "--metrics",
        "127.0.0.1:0",
    ]
    cache = [
        "--workers",
        2,
        "--dram",
        "32MiB",
        "--ssd",
        lab.path("ssd"),
        "--ssd-size",
        "256MiB",
        "--poll",
        "sleep",
    ]
    router = lab.router(
        *listeners, *cache, config='limits.idle_timeout = "5s"\n' + config, binary=H2C_DPDK, wrapper=here
    )
    lab.router("--udp", "10.9.0.2:6363", "--poll", "sleep", wrapper=there).generator("--prefix", "/far")
    router.generator("--prefix", "/small", "--chunk-size", 300, "--connect", router.channel("memif"))
    links = [(here, router.channel(scheme)) for scheme in ("unix", "tcp", "udp4://127", "memif")] + [
        (there, "udp://10.9.0.1")
    ]
    process, rng, began, samples, fetched = (
        Path(f"/proc/{router.process.pid}"),
        random.Random(1),
        time.monotonic(),
        [],
        0,
    )
    while time.monotonic() < began + SECONDS:
        (namespace, link), (prefix, chunk) = rng.choice(links), rng.choice([("/far", 4096), ("/small", 300)])
        flags = [
            "--prefix",
            prefix,
            "--chunk-size",
            chunk,
            "--object-size",
            8 * chunk,
            "--objects",
            50_000,
            "--seed",
            rng.getrandbits(30),
        ]
        consumer = [
            *namespace,
            H2C,
            "gen",
            "consumer",
            "--connect",
            link,
            *flags,
            "--rate",
            3000,
            "--verify",
            "--json",
        ]
        doomed = lab.spawn(*consumer, "--duration", "10s")
        result = json.loads(run(*consumer, "--duration", "1s", check=False).stdout)
        assert result["wrong"] == 0 < result["data"]
        fetched += result["data"]
        doomed.kill()
        doomed.wait()
        producer = router.producer(f"/brief/{len(samples)}")
        router.peer().send(interest(f"/brief/{len(samples)}", can_be_prefix=True))
        routes = "".join(
            f'[[route]]\nprefix = "/r/{n}"\nvia = "udp://127.0.0.1:{n}"\n'
            for n in rng.sample(range(1, 999), 20)
        )
        router.config.write_text('limits.idle_timeout = "5s"\n' + config + routes)
        router.process.send_signal(signal.SIGHUP)
        if len(samples) % 20 == 19:
            router.cli("cs", "erase", "/small")
            run(H2C, "capture", producer.id, "-w", lab.dir / "pcap", "--duration", "50ms", env=router.env)
            run(*there, "ip", "link", "set", "wire", "down")
            run(*there, "ip", "link", "set", "wire", "up")
            router.await_link(True)
        while lab.peers:
            lab.peers.pop().close()
        kib = int(re.search(r"VmRSS:\s+(\d+)", (process / "status").read_text())[1])
        samples.append((kib, len(list((process / "fd").iterdir()))))
    eventually(lambda: router.count("pit_entries") <= 1 and router.holds_only_its_cache())
    quarters = [max(samples[len(samples) * n // 4 : len(samples) * (n + 1) // 4]) for n in range(4)]
    print(f"{len(samples)} rounds, {fetched} Data; the most (KiB, descriptors) by quarter: {quarters}")
    print(run(H2C, "status", env=router.env).stdout)
    assert quarters[3][0] <= 1.02 * quarters[1][0] and samples[-1][1] <= samples[0][1] + 8
    router.stop()
