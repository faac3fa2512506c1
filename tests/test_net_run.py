"""`h2c net run` as scripts use it. The simulator's own tests check each strategy and policy."""

import json
import os
import re
from pathlib import Path
from xml.sax.saxutils import quoteattr

import pytest
from conftest import H2C, refused, run

HOSTILE = "<script>&\"'"
FLAGS = ["--objects", 1000, "--alpha", 0.8, "--warm-up", 20000, "--count", 40000]


def graphml(nodes, links):
    """As the least that a script might write: only `role`, `cache` and `delay_ms`."""
    keys = [("role", "node", "string"), ("cache", "node", "long"), ("delay_ms", "edge", "double")]
    lines = [f'<key id="{key}" for="{on}" attr.name="{key}" attr.type="{kind}"/>' for key, on, kind in keys]
    lines.append('<graph edgedefault="undirected">')
    for name, role, cache in nodes:
        size = f'<data key="cache">{cache}</data>' if cache else ""
        lines.append(f'<node id={quoteattr(name)}><data key="role">{role}</data>{size}</node>')
    for a, b, delay in links:
        ends = f"source={quoteattr(a)} target={quoteattr(b)}"
        lines.append(f'<edge {ends}><data key="delay_ms">{delay}</data></edge>')
    return f'<graphml xmlns="http://graphml.graphdrawing.org/xmlns">{"".join(lines)}</graph></graphml>'


@pytest.fixture
def line(lab):
    nodes = [("c", "consumer", 0), (HOSTILE, "router", 100), ("o", "origin", 0)]
    return lab.write("graphml", graphml(nodes, [("c", HOSTILE, 1), (HOSTILE, "o", 10)]))


@pytest.fixture
def ring(lab):
    path = lab.path("graphml")
    roles = ["--add-origins", "r1", "--add-consumers", "routers", "--cache", 20]
    run(H2C, "net", "topology", "--shape", "ring:8", *roles, "-o", path)
    return path


def simulate(*arguments, **options):
    return json.loads(run(H2C, "net", "run", *arguments, "--json", **options).stdout)


def test_one_cache_has_ches_hit_ratio_and_a_seed_repeats_it(line):
    found = simulate(line, "--strategy", "lce", *FLAGS, "--nodes")
    assert found["hit_ratio"] == pytest.approx(0.3778, abs=0.01)
    assert found["latency_ms"] == pytest.approx(2 + 20 * found["origin_load"])
    assert found["stretch"] == pytest.approx(1 - found["hit_ratio"] / 2)
    assert [node["answered"] for node in found["nodes"]] == [0, found["hit_ratio"], found["origin_load"]]
    assert found["links"][1] == {"ends": [HOSTILE, "o"], "load_to": [found["origin_load"], 0]}
    assert (found["hit_ratio_ci95"], found["simulated_only"], found["notes"]) == (None, None, [])
    assert found == simulate(line, *FLAGS, "--nodes") != simulate(line, *FLAGS, "--nodes", "--seed", 2)


def test_lists_run_every_combination_with_confidence_intervals(line):
    lists = ["--strategy", "none,lcp", "--chance", "0.1,1", "--cache", "100,1000"]
    rows = simulate(line, *lists, *FLAGS)
    assert [(row["cache"], row["strategy"], row["chance"]) for row in rows] == [
        (cache, *way) for cache in (100, 1000) for way in [("none", None), ("lcp", 0.1), ("lcp", 1)]
    ]
    assert [row["hit_ratio"] for row in rows[:3]] == pytest.approx([0, 0.4468, 0.3778], abs=0.01)
    seeds = [
        simulate(line, "--strategy", "lcp", "--chance", 1, *FLAGS, "--seed", seed) for seed in range(1, 6)
    ]
    assert rows[2]["hit_ratio"] == pytest.approx(sum(seed["hit_ratio"] for seed in seeds) / 5)
    assert 0 < rows[2]["hit_ratio_ci95"] < 0.01
    # A large cache that takes one object in ten is far from full by then.
    assert "--warm-up is too short" in rows[4]["notes"][0] and not rows[2]["notes"]


def test_more_replicas_give_fewer_hits_and_shorter_trips_to_them(ring):
    rows = simulate(ring, "--strategy", "hash-symmetric", "--replicas", "1,2,8", *FLAGS, "--repeats", 1)
    assert rows[0]["hit_ratio"] > rows[1]["hit_ratio"] + 0.05 > rows[2]["hit_ratio"] + 0.1
    assert rows[0]["stretch"] > rows[1]["stretch"] > rows[2]["stretch"]


def test_skew_sends_more_requests_from_the_first_consumers(ring):
    found = simulate(ring, "--strategy", "edge", "--skew", 1, *FLAGS, "--nodes")
    asked = [node["asked"] for node in found["nodes"] if node["cache"]]
    assert asked == pytest.approx([1 / rank / 2.717857 for rank in range(1, 9)], abs=0.01)


def test_a_trace_is_warmed_by_its_first_quarter_also_from_a_pipe(lab, line):
    keys = "".join(f"key{at % 60}\n" for at in range(200))
    for found in [
        simulate(line, "--trace", lab.write("txt", keys)),
        simulate(line, "--trace", "-", input=keys),
    ]:
        assert (found["warm_up"], found["count"], found["hit_ratio"]) == (50, 150, 140 / 150)
    assert "leaves none to count" in refused(
        "net", "run", line, "--trace", lab.write("txt", keys), "--warm-up", 200
    )


def test_shot_noise_misses_only_an_objects_first_request_in_a_large_cache(line):
    noise = ["--workload", "shot-noise", "--on", 500, "--volume", 10, "--volume-shape", 5]
    assert simulate(line, *noise, "--count", 10)["workload"] == "shot-noise"
    assert simulate(line, *noise, "--cache", 1000, "--count", 100000)["hit_ratio"] == pytest.approx(
        0.9, abs=0.005
    )


def test_a_node_with_an_ssd_has_the_routers_policy_unless_another_is_named(lab):
    path = lab.path("graphml")
    roles = ["--add-origins", "r2", "--add-consumers", "r1", "--cache", 10, "--ssd", 90, "--cache-at", "r1"]
    run(H2C, "net", "topology", "--shape", "line:2", *roles, "-o", path)
    tiers, lru = simulate(path, *FLAGS), simulate(path, *FLAGS, "--policy", "lru")
    assert lru["hit_ratio"] == pytest.approx(0.3778, abs=0.01) and "as one cache" in lru["notes"][0]
    assert tiers["hit_ratio"] > 0.42 and "of their own: h2c" in tiers["notes"][0]
    assert "has an ssd" in refused("net", "graft", path, "--objects", "1e6")


def test_the_default_warm_up_is_longer_for_caches_that_fill_slowly(line):
    found = simulate(
        line, "--strategy", "lcp", "--chance", 0.01, "--objects", 1000, "--alpha", 0.8, "--count", 20000
    )
    assert found["warm_up"] == 200000 and found["hit_ratio"] == pytest.approx(0.492, abs=0.015)


def test_the_page_draws_each_strategy_and_keeps_names_as_text(lab, line):
    page = lab.path("html")
    done = run(H2C, "net", "run", line, "--strategy", "lce,nearest-replica", *FLAGS, "--html", page)
    assert "oracle that sees into every cache: nearest-replica" in done.stdout
    html = page.read_text()
    assert html.count("<svg") == 5 and html.count("<line x1") >= 4 and "oracle" in html
    assert "<script" not in html and "&lt;script&gt;&amp;" in html


def test_bad_input_is_refused_with_its_cause(lab, line):
    def network(nodes, links=(("c", "r", 1), ("r", "o", 1))):
        return lab.write("graphml", graphml(nodes, links))

    bare = [("c", "consumer", 0), ("r", "router", 0), ("o", "origin", 0)]
    for arguments, cause in [
        ([network(bare)], "no node has a cache"),
        ([network([*bare[:2], ("o", "router", 5)])], "no node has the role origin"),
        ([network(bare, [("c", "r", 1)]), "--cache", 5], '"o"'),
        ([line, "--strategy", "lru"], "hash-symmetric"),
        ([line, "--policy", "lfu"], "perfect-lfu"),
        ([line, "--chance", 0.5], "--chance is for lcp"),
        ([line, "--strategy", "hash-symmetric", "--hybrid", 1], "--hybrid must be"),
        ([line, "--workload", "uniform", "--alpha", "0.5,1"], "no use of --alpha"),
        ([line, "--cache", "1e12", "--count", "1e12"], "h2c net graft"),
        ([line, "--html", line], "is an input"),
        ([line, "--volume", 5], "for --workload shot-noise"),
    ]:
        done = run(H2C, "net", "run", *arguments, check=False)
        assert done.returncode in (1, 2) and cause in done.stderr and not done.stdout, done


@pytest.mark.root
def test_the_example_goes_from_a_map_to_running_routers_as_written(lab):
    text = (Path(__file__).parent.parent / "docs/networks.md").read_text()
    home = lab.path("home")
    home.mkdir()
    (home / "h2c").symlink_to(H2C)
    script = "".join(re.findall(r"```sh\n(.*?)```", text, re.S))
    output = run(
        "bash", "-ec", script, cwd=home, env={**os.environ, "PATH": f"{home}:{os.environ['PATH']}"}
    ).stdout
    simulated, placed, emulated = re.findall(r"```text\n(.*?)\n```", text, re.S)
    assert simulated in output and placed in output
    # On a machine that stalls, real routers may give each other up for a moment.
    real, quoted = (
        re.search(r"hash-symmetric +([\d.]+)% +([\d.]+)%", each).groups() for each in (output, emulated)
    )
    assert float(real[0]) == pytest.approx(float(quoted[0]), abs=2) and real[1] == quoted[1]
    assert (home / "report.html").read_text().count("<svg") == 7
