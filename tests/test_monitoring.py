"""Metrics, alerts, the dashboard, `h2c top` and `h2c capture`, read by Prometheus's tools and tshark."""

import json
import re
import socket
import urllib.error
import urllib.request
from pathlib import Path

import pytest
from conftest import H2C, H2C_DPDK, eventually, refused, run
from wire import data, interest

MONITORING = Path(__file__).parent.parent / "monitoring"


def scrape(router, path="/metrics"):
    url = router.channel("http").removesuffix("/metrics") + path
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=30) as response:
        return response.read().decode()


def total(page, name, label=""):
    return sum(
        float(value) for value in re.findall(rf"^h2c_{name}\b.*{re.escape(label)}.* (\S+)$", page, re.M)
    )


@pytest.mark.root
def test_metrics_agree_with_status_and_serve_every_alert_and_panel(lab):
    drive = lab.path('a"b\\c\nd.ssd')
    flags = [
        "--metrics",
        "127.0.0.1:0",
        "--workers",
        2,
        "--dram",
        "1MiB",
        "--r-min",
        1,
        "--ssd",
        drive,
        "--ssd-size",
        "32MiB",
    ]
    memif = f"net_memif0,role=server,socket-abstract=no,socket={lab.path('memif')}"
    router = lab.router(*flags, config=f'[[dpdk.port]]\ndevice = "{memif}"\n', binary=H2C_DPDK)
    series = len(scrape(router).splitlines())
    router.generator()
    router.scan(100)
    router.await_ssd()
    router.scan(100)
    router.await_ssd()
    router.peer().ask(interest("/nowhere"))
    page, status = scrape(router), router.cli("status")
    run("promtool", "check", "metrics", input=page)
    assert len(page.splitlines()) == series, "traffic and faces add no series"
    assert total(page, "hits_total", 'tier="ssd"') == status["counters"]["ssd_hits"] > 0
    assert total(page, "drive_write_bytes_total", r"a\"b\\c\nd") >= status["counters"]["ssd_write_bytes"] > 0
    assert total(page, "drops_total", 'reason="no_route"') == 1 and total(page, "port_up") == 0
    assert total(page, "thread_busy_seconds_total", 'roles="worker1"') > 0

    panels = json.loads((MONITORING / "dashboard.json").read_text())["panels"]
    queries = [
        target["expr"].replace("$__rate_interval", "1m") for panel in panels for target in panel["targets"]
    ]
    rules = {
        "groups": [
            {"name": "panels", "rules": [{"record": f"q{n}", "expr": q} for n, q in enumerate(queries)]}
        ]
    }
    run("promtool", "check", "rules", MONITORING / "alerts.yml", lab.write("yml", json.dumps(rules)))
    run("promtool", "test", "rules", MONITORING / "alerts-test.yml")
    alerts = (MONITORING / "alerts.yml").read_text()
    assert set(re.findall(r"h2c_\w+", alerts + " ".join(queries))) <= set(re.findall(r"# TYPE (\w+)", page))
    for reason in re.search('reason=~"(.*?)"', alerts)[1].split("|"):
        assert re.search(f'reason="{reason}"', page)


def test_idle_and_rude_clients_do_not_keep_prometheus_out(lab):
    router = lab.router("--metrics", "127.0.0.1:0")
    address = re.search(r"//(.*):(\d+)", router.channel("http")).groups()
    lab.peers += [socket.create_connection(address) for _ in range(100)]
    lab.peers[-1].sendall(b"\0 not http\r\n\r\n")
    assert lab.peers[-1].recv(12) == b"HTTP/1.1 400"
    assert "h2c_build_info" in scrape(router)
    with pytest.raises(urllib.error.HTTPError, match="404"):
        scrape(router, "/other")
    assert "--metrics" in refused("run", "--unix", lab.path("sock"), "--metrics", ":".join(address))


def test_top_shows_rates_load_and_drops(router):
    router.generator()
    router.peer().ask(interest("/nowhere"))
    router.lab.spawn(
        H2C, "gen", "consumer", "--objects", 2, "--rate", 1000, "--duration", "60s", env=router.env
    )
    eventually(lambda: router.count("dram_hits") > 100)
    screen = run(H2C, "top", "--count", 1, env=router.env).stdout
    assert int(re.search(r"^all +(\d+)", screen, re.M)[1]) > 50
    assert re.search(r"worker0 .*\d%", screen) and re.search(r"no_route +0 +1", screen)


def start_capture(router, face, *flags):
    path = router.lab.path("pcap")
    process = router.lab.spawn(H2C, "capture", face, "-w", path, *flags, env=router.env)
    router.lab.await_output(process, "capturing")
    return process, path


def frames(path):
    fields = [word for field in ("eth.src", "eth.type", "data.data") for word in ("-e", field)]
    lines = run("tshark", "-n", "-r", path, "-T", "fields", *fields).stdout.splitlines()
    return [
        (source != "02:00:00:00:00:00", kind, bytes.fromhex(frame))
        for source, kind, frame in map(str.split, lines)
    ]


def test_tshark_reads_exactly_what_crossed_a_face(router):
    producer, other, consumer = router.producer("/a"), router.producer("/b"), router.peer()
    consumer.fetch(producer, "/a/before", data("/a/before"))
    (first, first_path), (second, second_path) = (
        start_capture(router, producer.id, *flags) for flags in (["-c", 1], [])
    )
    request, reply = interest("/a/1"), data("/a/1", bytes(8000))
    consumer.send(request)
    assert producer.receive() == request and first.wait(30) == 0
    consumer.fetch(other, "/b/1", data("/b/1"))
    producer.send(reply)
    assert consumer.receive() == reply
    producer.close()
    assert second.wait(30) == 0
    assert frames(second_path) == [(False, "0x8624", request), (True, "0x8624", reply)]
    assert frames(first_path) == frames(second_path)[:1]
    assert "no face" in refused("capture", 999, "-w", second_path, "--unix", router.socket) and frames(
        second_path
    )


def test_a_capture_of_memif_under_load_accounts_for_every_frame(lab):
    router = lab.router("--memif", lab.path("memif"))
    router.generator("--connect", router.channel("memif"))
    capture, path = start_capture(router, router.cli("route")[0]["face"])
    assert router.scan(500)["data"] == 4000
    lab.stop(capture)
    kept, lost = map(int, re.search(r"(\d+) frames captured, (\d+) left", capture.log.read_text()).groups())
    assert kept + lost == 8000 and kept > 1000
    assert len(run("tshark", "-n", "-r", path).stdout.splitlines()) == kept
