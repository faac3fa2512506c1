"""Routers in namespaces, pooled into one cache."""

import json
import signal

import pytest
from conftest import H2C, eventually, refused, run

ORIGIN = "10.0.0.6"
SMALL = ["--chunk-size", 1000, "--object-size", 1000]
FOUR = [flag for host in range(1, 5) for flag in ("--member", f"udp://10.0.0.{host}:6363")]
root = pytest.mark.root


class Site:
    """Five hosts for routers, and a sixth with the origin, which caches next to nothing."""

    def __init__(self, lab):
        self.lab, self.hosts, self.status_requests = lab, lab.network(6), 0
        self.origin = lab.router("--udp", ORIGIN, "--dram", "64KiB", "--poll", "sleep", wrapper=self.hosts[5])
        self.origin.generator("--chunk-size", 1000)
        self.origin.generator("--chunk-size", 1000, "--prefix", "ccnx:/h2c")

    def router(self, at, *flags, dram="16MiB", port=6363, via=ORIGIN, inside=(), config=None):
        routes = [flag for root in ("/", "ccnx:/") for flag in ("--route", f"{root}=udp://{via}")]
        flags = ["--udp", f"0.0.0.0:{port}", "--dram", dram, "--poll", "sleep", *routes, *flags]
        return self.lab.router(*flags, wrapper=[*self.hosts[at], *inside], config=config)

    def fetched(self):
        """How many chunks the origin has been asked for."""
        self.status_requests += 1
        return self.origin.count("interests_in") - self.status_requests

    def load(self, router, *flags):
        flags = [*SMALL, "--window", 4, "--lifetime", "30s", "--verify", "--json", *flags]
        results = self.lab.path("json")
        with results.open("w") as out:
            process = self.lab.spawn(H2C, "gen", "consumer", *flags, env=router.env, stdout=out)
        process.results = results
        return process


@pytest.fixture
def site(lab):
    return Site(lab)


def finish(loads, interrupt=True):
    """Every request of every load must have had the right Data."""
    for load in loads if interrupt else []:
        load.send_signal(signal.SIGINT)
    for load in loads:
        load.wait(120)
        result = json.loads(load.results.read_text())
        assert result["data"] == result["interests"] > 0 and result["wrong"] == 0, result


def members(router):
    return router.cli("status")["members"]


def await_up(routers, count):
    def is_settled(router):
        up = [member for member in members(router) if member["is_up"] and not member["disagrees"]]
        return len(up) == count and sum(member["share"] for member in up) == pytest.approx(1)

    eventually(lambda: all(map(is_settled, routers)))


def await_more(routers, counter, more=200):
    before = [router.count(counter) for router in routers]
    eventually(lambda: all(r.count(counter) > was + more for r, was in zip(routers, before, strict=True)))


@root
def test_four_routers_hit_as_often_as_one_of_four_times_the_size(site):
    def hit_ratio(entries):
        for seed in (0, 4):
            before, zipf = site.fetched(), ["--objects", 20_000, "--alpha", 0.9, "--count", 4000]
            loads = [site.load(router, *zipf, "--seed", seed + at) for at, router in enumerate(entries)]
            finish(loads, interrupt=False)
        return 100 - (site.fetched() - before) / 160

    pooled = [site.router(at, *FOUR, dram="512KiB") for at in range(4)]
    await_up(pooled, 4)
    large = hit_ratio([site.router(4, dram="2MiB")] * 4)
    apart = hit_ratio([site.router(at, dram="512KiB", port=7000) for at in range(4)])
    assert abs(hit_ratio(pooled) - large) < 2 and apart < large - 10


@root
@pytest.mark.parametrize("prefix", ["/h2c/gen", "ccnx:/h2c"])
def test_one_copy_is_kept_when_the_origin_is_behind_one_member(site, prefix):
    routers = [site.router(at, *FOUR, "--workers", 2, via="10.0.0.1" if at else ORIGIN) for at in range(4)]
    await_up(routers, 4)
    before, scan = site.fetched(), ["--workload", "scan", "--objects", 400, "--prefix", prefix]
    finish([site.load(router, *scan) for router in routers], interrupt=False)
    held = [router.count("dram_chunks") for router in routers]
    assert sum(held) == 400 and min(held) > 60, held
    again = site.fetched()
    finish([site.load(routers[2], *scan)], interrupt=False)
    assert site.fetched() == again >= before + 400


@root
def test_downloads_outlast_a_killed_member_and_one_that_is_cut_off(site):
    routers = [site.router(at, *FOUR) for at in range(4)]
    await_up(routers, 4)
    flags = ["--objects", 100_000, "--duration", "10m"]
    loads = [site.load(router, *flags, "--seed", at) for at, router in enumerate(routers[:3])]
    await_more(routers[:3], "interests_redirected")

    routers.pop().kill()
    await_up(routers, 3)
    await_more(routers, "data_out")
    assert all(router.count("redirects_abandoned") > 0 for router in routers)
    assert "10.0.0.4:6363, weight 1, owns 0.0%, SILENT" in run(H2C, "status", env=routers[0].env).stdout
    routers.append(site.router(3, *FOUR))
    await_up(routers, 4)
    await_more(routers[3:], "dram_chunks", 20)

    hook = "type filter hook input priority 0; ip saddr 10.0.0.1-10.0.0.4 drop"
    run(*site.hosts[2], "nft", "-f", "-", input=f"table ip cut {{\nchain in {{\n{hook}\n}}\n}}\n")
    await_up([routers[0], routers[1], routers[3]], 3)
    await_up([routers[2]], 1)
    await_more(routers[:3], "data_out")
    run(*site.hosts[2], "nft", "delete", "table", "ip", "cut")
    await_up(routers, 4)
    finish(loads)


@root
def test_a_fifth_member_from_dns_takes_a_fifth_and_a_failed_lookup_changes_nothing(site):
    lab, names = site.lab, site.lab.path("hosts")

    def publish(count):
        names.write_text("".join(f"10.0.0.{host + 1} pool.h2c.test\n" for host in range(count)))

    publish(4)
    flags = ["--no-daemon", "--conf-file=/dev/null", "--no-resolv", "--no-hosts", "--local=/test/"]
    dns = lab.spawn(*site.hosts[5], "dnsmasq", *flags, f"--addn-hosts={names}")
    lab.await_output(dns, str(names))
    resolver = lab.write("conf", f"nameserver {ORIGIN}\noptions timeout:1 attempts:1\n")
    inside = ["sh", "-c", 'mount --bind "$0" /etc/resolv.conf && exec "$@"', resolver]

    def member(at):
        config = '[cluster]\nrefresh = "300ms"'
        return site.router(at, "--member", "udp://pool.h2c.test", inside=inside, config=config)

    routers, scan = [member(at) for at in range(4)], ["--workload", "scan", "--objects", 2000]
    await_up(routers, 4)
    finish([site.load(routers[0], *scan)], interrupt=False)
    before, flags = site.fetched(), ["--workload", "uniform", "--objects", 2000, "--duration", "10m"]
    loads = [site.load(router, *flags, "--seed", at) for at, router in enumerate(routers[:2])]
    await_more(routers[:2], "interests_redirected")
    publish(5)
    routers.append(member(4))
    dns.send_signal(signal.SIGHUP)
    await_up(routers, 5)
    finish([site.load(routers[4], *scan)], interrupt=False)
    assert 340 < routers[4].count("dram_chunks") < 460
    assert site.fetched() - before >= 340 and routers[0].count("dram_chunks") < 600
    settled = site.fetched()

    publish(0)
    dns.send_signal(signal.SIGHUP)
    for router in routers:
        lab.await_output(router.process, "cannot look up the members at pool.h2c.test")
    await_up(routers, 5)
    finish(loads)
    assert site.fetched() == settled


@root
def test_groups_weights_and_the_front_cache_come_from_the_file_and_members_reload(site):
    def settings(weight):
        rows = [(1, "east", 1), (2, "east", weight), (3, "west", 1)]
        entry = '[[cluster.member]]\naddress = "udp://10.0.0.{}"\ngroup = "{}"\nweight = {}\n'
        return "[cluster]\nfront_cache = 0.25\n" + "".join(entry.format(*row) for row in rows)

    first, second, west = (
        site.router(at, "--metrics", "127.0.0.1:9363", config=settings(3)) for at in range(3)
    )
    await_up([first, second], 2)
    assert [round(member["share"], 1) for member in members(first)] in ([0.2, 0.8], [0.3, 0.7])
    assert [(member["is_self"], member["share"]) for member in members(west)] == [(True, 1)]
    for router in (first, first, west):
        finish([site.load(router, "--workload", "scan", "--objects", 400)], interrupt=False)
    assert (first.count("dram_hits"), west.count("dram_chunks")) == (400, 400)
    assert first.count("front_cache_bytes") == second.count("dram_bytes") > 0

    first.config.write_text(settings(1))
    first.process.send_signal(signal.SIGHUP)
    eventually(lambda: members(second)[0]["disagrees"])
    fetch = "import http.client as h; c = h.HTTPConnection('127.0.0.1:9363'); c.request('GET', '/metrics')"
    page = run(*site.hosts[1], "python3", "-c", f"{fetch}; print(c.getresponse().read().decode())").stdout
    for line in ["up{%s} 1", "disagrees{%s} 1", "share_ratio{%s} 0.2"]:
        assert "h2c_member_" + line % 'member="udp4://10.0.0.1:6363"' in page
    first.config.write_text("")
    first.process.send_signal(signal.SIGHUP)
    await_up([second], 1)
    assert members(first) == []


@root
def test_a_router_finds_an_address_that_it_gets_late_and_forgets_a_member_that_has_left(site):
    pair = ["--member", "udp://10.0.0.1", "--member", "udp://10.0.0.22"]
    first, second = site.router(0, *pair), site.router(1, *pair)
    for change, host in [("delete", 2), ("add", 22)]:
        run(*site.hosts[1], "ip", "address", change, f"10.0.0.{host}/24", "dev", "wire")
    eventually(lambda: members(second)[1]["is_self"])
    await_up([first, second], 2)

    proxy = site.router(2, *pair)
    await_up([proxy], 2)
    proxy.stop()
    edge, seeds = site.router(2, via="10.0.0.1"), iter(range(1000))

    def is_redirected():
        flags = ["--workload", "one-timers", "--count", 20, "--seed", next(seeds)]
        finish([site.load(edge, *flags)], interrupt=False)
        return first.count("interests_redirected") > 0

    eventually(is_redirected, pause=0.5)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--member", "tcp://127.0.0.1:1"], "udp://HOST:PORT"),
        (["--member", "udp://0.0.0.0"], "one host"),
        (["--member", "udp://a:99999"], "port"),
        (["--member", "udp://a,b"], "once for each"),
        (["--member", "udp://127.0.0.1", "--member", "udp4://127.0.0.1:6363"], "same address"),
        (["--front-cache", "10"], "0.9"),
        (["--front-cache", "nan"], "0.9"),
    ],
)
def test_bad_settings_are_refused_with_their_cause(flags, words):
    assert words in refused("config", "check", *flags)
