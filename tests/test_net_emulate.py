"""`h2c net deploy` writes configs, and `h2c net emulate` runs them on real routers beside the simulator."""

import json
import os
import shutil
import signal
from pathlib import Path
from xml.sax.saxutils import quoteattr

import pytest
from conftest import H2C, eventually, refused, run

STRATEGIES = ["none", "lce", "lcd", "lcp", "edge", "hash-symmetric", "hash-asymmetric", "hash-multicast"]
WORKLOAD = ["--objects", 1000, "--alpha", 0.8]


def plan(lab, nodes, links):
    """`nodes` has each name's attributes, and `links` each link's ends and delay."""
    kinds = {"role": "string", "cache": "long", "ssd": "long"}
    lines = [f'<key id="{key}" for="node" attr.name="{key}" attr.type="{kinds[key]}"/>' for key in kinds]
    lines.append('<key id="d" for="edge" attr.name="delay_ms" attr.type="double"/>')
    lines.append('<graph edgedefault="undirected">')
    for name, attributes in nodes.items():
        data = "".join(f'<data key="{key}">{value}</data>' for key, value in attributes.items())
        lines.append(f"<node id={quoteattr(name)}>{data}</node>")
    for a, b, delay in links:
        lines.append(f'<edge source={quoteattr(a)} target={quoteattr(b)}><data key="d">{delay}</data></edge>')
    return lab.write("graphml", "\n".join(["<graphml>", *lines, "</graph></graphml>"]))


def ten_caches(lab):
    """A ring of unequal caches, with a chord. Of four consumers, one is itself a cache."""
    nodes = {f"r{at}": {"role": "router", "cache": 20 + 10 * (at % 3)} for at in range(10)}
    nodes["r6"]["role"] = "consumer"
    nodes |= {f"c{at}": {"role": "consumer"} for at in (2, 4, 8)}
    nodes |= {f"o{at}": {"role": "origin"} for at in (0, 3)}
    links = [(f"r{at}", f"r{(at + 1) % 10}", 2 + at / 8) for at in range(10)] + [("r1", "r7", 3)]
    return plan(lab, nodes, links + [(name, f"r{name[1]}", 1) for name in nodes if name[0] != "r"])


def line(lab, name="r", **cache):
    nodes = {
        "c": {"role": "consumer"},
        name: {"role": "router", "cache": 20, **cache},
        "o": {"role": "origin"},
    }
    return plan(lab, nodes, [("c", name, 1), (name, "o", 2)])


def emulate(*arguments, wrapper=(), binary=H2C):
    return json.loads(run(*wrapper, binary, "net", "emulate", *arguments, "--json", seconds=600).stdout)


def gap(pair):
    return abs(pair["measured"] - pair["predicted"])


def test_every_config_passes_the_check(lab):
    network = line(lab, '../$(x) "a"\n[[route]]', ssd=1000)
    for strategy in STRATEGIES:
        out = lab.path("out")
        flags = ["--hybrid", 0.2] if strategy.startswith("hash") else []
        done = run(H2C, "net", "deploy", network, "--strategy", strategy, *flags, "-o", out, "--json")
        routers = json.loads(done.stdout)
        assert sorted(Path(router["file"]) for router in routers) == sorted(out.iterdir())
        assert len(routers) == 3 and (routers[1]["ssd_bytes"] > 1000 * 4096) == (strategy != "none")
        for router in routers:
            run(H2C, "config", "check", "--config", router["file"])


def test_sites_go_into_the_configs_and_nothing_is_replaced_unasked(lab):
    deploy, out = ["net", "deploy", line(lab)], lab.path("out")
    sites = run(H2C, *deploy, "--print-sites").stdout.replace("198.18.0.", "192.0.2.")
    sites = lab.write("toml", sites.replace("/h2c/origin1", "/video"))
    out.mkdir()
    (out / "r.toml").write_text("mine")
    assert "--force" in refused(*deploy, "--sites", sites, "-o", out)
    assert [file.read_text() for file in out.iterdir()] == ["mine"]
    run(H2C, *deploy, "--sites", sites, "-o", out, "--force")
    assert 'prefix = "/video"\nvia = "udp://192.0.2.3:6363"' in (out / "r.toml").read_text()


def test_what_cannot_run_is_refused_with_the_reason(lab):
    network, out = line(lab), lab.path("out")
    for command in [["deploy", network, "-o", out], ["emulate", network]]:
        assert "oracle" in refused("net", *command, "--strategy", "nearest-replica")
        assert "no policy fifo" in refused("net", *command, "--policy", "fifo")
        assert "line 1" in refused("net", *command, "--sites", lab.write("toml", "[x]\naddress = '10.0.0.1'"))
    assert not out.exists()
    assert "one segment" in refused("net", "emulate", network, "--object-size", "1MiB")
    assert "free memory" in refused("net", "emulate", line(lab, cache=10**10))
    star = {"o": {"role": "origin"}} | {f"c{at}": {"role": "consumer"} for at in range(100)}
    star = plan(lab, star, [("o", name, 1) for name in star if name != "o"])
    assert "101 nodes" in refused("net", "emulate", star)


@pytest.mark.root
def test_ten_caches_come_within_two_points_of_the_simulation(lab):
    span = ["--warm-up", 1000, "--count", 2000]
    lce, hashed = emulate(ten_caches(lab), "--strategy", "lce,hash-symmetric", *WORKLOAD, *span)["runs"]
    assert 0.1 < lce["hit_ratio"]["measured"] < hashed["hit_ratio"]["measured"] - 0.1
    for result in (lce, hashed):
        assert gap(result["hit_ratio"]) < 0.02 and gap(result["origin_load"]) < 0.02, result
        assert not any(result["losses"].values()) and result["latency_ms"]["measured"] is None
        assert len(result["caches"]) == 10 and len(result["origins"]) == 2
        # The totals could agree though the requests took other paths, or went to other owners.
        for node in result["caches"] + result["origins"]:
            assert gap(node["requests"]) < 40 and gap(node.get("hits", node["requests"])) < 40, result


@pytest.mark.root
def test_front_caches_and_groups_are_of_the_simulated_sizes(lab):
    flags = ["--strategy", "hash-asymmetric,hash-multicast", "--hybrid", 0.5, "--replicas", 2]
    asymmetric, multicast = emulate(ten_caches(lab), *flags, *WORKLOAD, "--warm-up", 1500, "--count", 1000)[
        "runs"
    ]
    assert gap(asymmetric["hit_ratio"]) < 0.02 and gap(multicast["hit_ratio"]) < 0.01, (asymmetric, multicast)
    assert multicast["hit_ratio"]["measured"] > asymmetric["hit_ratio"]["measured"] + 0.02


@pytest.mark.root
def test_an_ordinary_user_gets_a_cache_of_just_the_planned_size(lab):
    """LRU answers all of a cycle of 20 objects, and none of a cycle of 21."""
    nobody = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"]
    trace = lab.write("txt", "".join(f"{key}\n" for key in [*range(20)] * 2 + [*range(100, 121)] * 2))
    flags = [line(lab), "--trace", trace, "--warm-up", 0, "--object-size", "10000"]
    binary = shutil.copy(H2C, lab.dir)
    run("chmod", "-R", "a+rX", lab.dir)
    if run(*nobody, "unshare", "--map-root-user", "--net", "--mount", "true", check=False).returncode:
        assert "user namespaces" in run(*nobody, binary, "net", "emulate", *flags, check=False).stderr
        nobody = []
    [cache] = emulate(*flags, wrapper=nobody, binary=binary)["runs"][0]["caches"]
    assert (cache["requests"]["measured"], cache["hits"]["measured"]) == (82, 20)


def is_running(pid):
    try:
        return "(zombie)" not in Path(f"/proc/{pid}/status").read_text()
    except OSError:
        return False


@pytest.mark.root
@pytest.mark.parametrize("ending", ["interrupt", "kill", "a router dies"])
def test_nothing_is_left_however_it_ends(lab, ending):
    temporary = lab.path("tmp")
    temporary.mkdir()
    # In a namespace of the test's own, whose interfaces nothing else changes.
    host = lab.namespaces(1500)[0]

    def surroundings():
        return run(*host, "ip", "-brief", "link").stdout, run(
            *host, "ip", "route", "show", "table", "all"
        ).stdout

    run(*host, "ip", "link", "set", "wire", "down")
    before = surroundings()
    # Tests that a shell started in the background inherit an ignored SIGINT.
    command = [*host, "env", "--default-signal=INT", H2C, "net", "emulate", line(lab), "--count", 2_000_000]
    process = lab.spawn(*command, env={**os.environ, "TMPDIR": str(temporary)})
    lab.await_output(process, "requests")
    routers = Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()
    assert len({os.readlink(f"/proc/{pid}/ns/net") for pid in routers}) == 3
    assert surroundings() == before and not Path("/dev/shm/0.toml").exists()
    if ending == "a router dies":
        os.kill(int(routers[1]), signal.SIGKILL)
        assert process.wait(60) == 1 and 'the router "r" ended' in process.log.read_text()
    else:
        process.send_signal(signal.SIGINT if ending == "interrupt" else signal.SIGKILL)
        process.wait(60)
    eventually(lambda: not any(map(is_running, routers)))
    assert surroundings() == before and not any(temporary.iterdir())
