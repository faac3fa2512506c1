"""The status page in a real browser, `h2c top` on a terminal, and tables."""

import fcntl
import json
import os
import pty
import re
import select
import shutil
import struct
import termios
import urllib.request

import pyte
import pytest
from conftest import H2C, eventually, run
from playwright.sync_api import expect, sync_playwright
from wire import interest

MARKUP = "<img src=x onerror=document.title='hacked'>"


def under_traffic(lab, listen="127.0.0.1:0", config=None):
    drive = lab.dir / MARKUP
    router = lab.router("--metrics", listen, "--ssd", drive, "--ssd-size", "64MiB", config=config)
    router.url = "http://127.0.0.1:" + re.search(r"status page at http://.*:(\d+)/", router.log)[1]
    router.cli("route", "add", "/private", "udp://127.0.0.9:9")
    router.peer().ask(interest("/nowhere"))
    router.generator()
    flags = [
        "--objects",
        2,
        "--object-size",
        "32KiB",
        "--one-timers",
        0.25,
        "--rate",
        2000,
        "--duration",
        "10m",
    ]
    lab.spawn(H2C, "gen", "consumer", *flags, env=router.env)
    eventually(lambda: router.count("dram_hits") > 100)
    return router


@pytest.fixture
def browser():
    flags = ["--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=flags)


def test_the_page_follows_the_traffic_on_a_desk_and_on_a_phone(lab, browser):
    router, page, asked, errors = under_traffic(lab), browser.new_page(), [], []
    expect.set_options(timeout=30_000)
    page.on("request", lambda request: asked.append(request.url))
    page.on("pageerror", errors.append)
    page.goto(router.url)
    # 2,000 chunks of 4 KiB a second are 66 Mbps, and a quarter of them miss.
    expect(page.locator("#throughput")).to_have_text(re.compile(r"^[67]\d(\.\d)? Mbps"))
    expect(page.locator("#split-key")).to_have_text(re.compile(r"DRAM [67]\d.*SSD 0.0%Miss [23]\d"))
    expect(page.locator("#faces")).to_contain_text(re.compile(r"[67]\d(\.\d)? Mbps"))
    expect(page.locator("#routes")).to_contain_text(re.compile(r"/private\d+udp4://127.0.0.9:9"))
    expect(page.locator("#drops")).to_contain_text("no_routeAn Interest has no usable next hop")
    expect(page.locator("#drives")).to_contain_text(MARKUP + "ready")
    assert page.locator("img").count() == 0 and page.title() == "H2C status"
    assert all(url.startswith(router.url) for url in asked) and not errors

    def brightness():
        return int(re.search(r"\d+", page.evaluate("getComputedStyle(document.body).backgroundColor"))[0])

    assert brightness() > 200
    page.emulate_media(color_scheme="dark")
    page.set_viewport_size({"width": 360, "height": 700})
    assert brightness() < 50 and page.evaluate("document.documentElement.scrollWidth") <= 360
    router.stop()
    expect(page.locator("#state")).to_contain_text("not answering")


@pytest.mark.parametrize(
    ("listen", "setting", "host", "is_shown"),
    [
        ("127.0.0.1:0", None, "localhost:1", True),
        ("127.0.0.1:0", None, "rebound.example", False),
        ("127.0.0.1:0", "false", "localhost", False),
        ("0.0.0.0:0", None, "localhost", False),
        ("0.0.0.0:0", "true", "router.example", True),
    ],
)
def test_names_are_shown_only_on_loopback_or_by_the_setting(lab, listen, setting, host, is_shown):
    router = under_traffic(lab, listen, setting and f"metrics.show_names = {setting}")
    request = urllib.request.Request(router.url + "/page.json", headers={"Host": host})
    text = urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request).read().decode()
    assert [word in text for word in ("private", "127.0.0.9", router.socket.name)] == [is_shown] * 3
    assert len(json.loads(text)["routes"]) == 2


def test_top_draws_in_colour_sorts_and_quits(lab):
    router, (ours, theirs), screen = under_traffic(lab), pty.openpty(), pyte.Screen(80, 24)
    fcntl.ioctl(ours, termios.TIOCSWINSZ, struct.pack("4H", 24, 80, 0, 0))
    before, stream = termios.tcgetattr(theirs), pyte.ByteStream(screen)
    options = {"stdin": theirs, "stdout": theirs, "start_new_session": True}
    top = lab.spawn(H2C, "top", "--interval", "200ms", env={**router.env, "NO_COLOR": ""}, **options)

    def shows(pattern):
        while select.select([ours], [], [], 0.02)[0]:
            stream.feed(os.read(ours, 65536))
        return re.search(pattern, "\n".join(screen.display), re.S)

    # The busiest face is first.
    eventually(lambda: shows(r"DRAM [67]\d.*█.*OUT MBPS *\n\d+ +fd://\d+ +[12]\d\d\d "))
    assert len({cell.fg for row in screen.buffer.values() for cell in row.values()}) >= 4
    os.write(ours, b"sr")

    def shows_newest_first():
        is_redrawn = shows(r"OUT MBPS *\n\d+ +fd://\d+ +\d\d? ")
        ids = [int(found[0]) for line in screen.display[10:] if (found := re.match(r"\d+", line))]
        return is_redrawn and len(ids) >= 5 and ids == sorted(ids, reverse=True)

    # A screen may be read when only its first rows have been drawn.
    eventually(shows_newest_first)
    os.write(ours, b"\t" * 5)
    eventually(lambda: shows(r"no_route +0 +1 +An Interest has no usable"))
    os.write(ours, b"q")
    assert top.wait(30) == 0 and termios.tcgetattr(theirs) == before
    orphan = lab.spawn(H2C, "top", env=router.env, **options)
    eventually(lambda: termios.tcgetattr(theirs) != before)
    os.close(ours)
    os.close(theirs)
    assert orphan.wait(30) == 1


def test_management_is_neither_hit_nor_miss_and_tables_fit(router):
    router.cli("route", "add", "/" + "long/" * 30 + "name", "udp://127.0.0.1:9")
    texts = {
        command: run(H2C, *command.split(), env=router.env).stdout
        for command in ("face", "route", "strategy", "cs", "top -n 1 --interval 100ms", "status")
    }
    assert max(len(line) for text in texts.values() for line in text.splitlines()) <= 80
    assert "udp4://127.0.0.1:9" in texts["route"] and "no requests yet" in texts["status"]
    assert re.search(r"^all +0 +- +- +- ", texts["top -n 1 --interval 100ms"], re.M)
    assert (router.count("misses"), router.count("miss_bytes"), router.cli("status")["hit_ratio"]) == (
        0,
        0,
        None,
    )
    router.generator()
    first = [router.scan(10) for _ in range(4)][0]
    assert (router.cli("status")["hit_ratio"], router.count("miss_bytes")) == (0.75, first["data_bytes"])
    assert "75.0% of 320 requests" in run(H2C, "status", env=router.env).stdout
