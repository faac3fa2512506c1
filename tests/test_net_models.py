"""`h2c net model` and `h2c net place`, and the simulator against them."""

import json
from xml.sax.saxutils import quoteattr

import pytest
from conftest import H2C, refused, run

WORKLOAD = ["--objects", 2000, "--alpha", 0.6]
ODD_NAME = 'r="<é>", &'
RATES = ["--rates", "c1=0.35,0.55,0.10", "--rates", "c2=0.05,0.15,0.80"]


def net(*arguments):
    return json.loads(run(H2C, "net", *arguments, "--json").stdout)


def write_map(lab, links, cache=0):
    """A name that starts with c is a consumer's, and one with o an origin's."""
    text = '<graphml xmlns="http://graphml.graphdrawing.org/xmlns">'
    for name, owner in [("role", "node"), ("cache", "node"), ("delay_ms", "edge")]:
        text += f'<key id="{name}" for="{owner}" attr.name="{name}"/>'
    text += '<graph edgedefault="undirected">'
    for name in dict.fromkeys(name for link in links for name in link[:2]):
        role = {"c": "consumer", "o": "origin"}.get(name[0], "router")
        text += f'<node id={quoteattr(name)}><data key="role">{role}</data>'
        text += f'<data key="cache">{cache if role == "router" else 0}</data></node>'
    for a, b, delay in links:
        text += (
            f'<edge source={quoteattr(a)} target={quoteattr(b)}><data key="delay_ms">{delay}</data></edge>'
        )
    return lab.write("graphml", text + "</graph></graphml>")


@pytest.fixture
def ring(lab):
    links = [(f"r{at}", f"r{(at + 1) % 8}", 2) for at in range(8)]
    return write_map(lab, [*links, *((f"c{at}", f"r{at}", 1) for at in range(8)), ("r0", "o", 20)], 100)


@pytest.fixture
def pair(lab):
    return write_map(lab, [("c1", "a", 1), ("c2", "b", 1), ("a", "b", 1), ("b", "o", 1)], 2)


def test_the_ring_has_its_closed_form(ring):
    answer = net("model", ring, "--strategy", "hash-symmetric", "--objects", 1600, "--alpha", 0)
    assert (answer["hit_ratio"], answer["latency_ms"]) == pytest.approx((0.5, 34))


@pytest.mark.parametrize(
    ("goal", "sizes"),
    [
        (["--max-cache", 250], [100, 250, 250]),
        (["--peak-rate", 1e6, "--node-rate", 3e5], [150] * 4),
        (["--replicas", 2, "--sites", 2], [300] * 2),
        (["--strategy", "hash-multicast", "--sites", 3], [200] * 3),
        (["--strategy", "edge", "--sites", 3, "--policy", "fifo"], [200] * 3),
    ],
)
def test_a_plan_does_what_it_predicts(lab, ring, goal, sizes):
    path = lab.path("graphml")
    plan = net("place", ring, "--budget", 600, *goal, *WORKLOAD, "-o", path)
    assert sorted(cache["size"] for cache in plan["caches"]) == sizes
    flags = [path, *plan["flags"].split(), *WORKLOAD]
    assert net("model", *flags)["latency_ms"] == pytest.approx(plan["latency_ms"])
    simulated = net("run", *flags, "--warm-up", 10_000, "--count", 50_000)
    assert simulated["hit_ratio"] == pytest.approx(plan["hit_ratio"], abs=0.02)
    assert simulated["latency_ms"] == pytest.approx(plan["latency_ms"], rel=0.03)


@pytest.mark.parametrize(
    ("start", "held"), [("1,2", [0.46651, 0.63134, 0.90214]), ("1,3", [0.33054, 0.76861, 0.90083])]
)
def test_two_fifo_caches_remember_their_start(pair, start, held):
    answer = net("model", pair, "--policy", "fifo", *RATES, "--start", f"a={start}", "--start", f"b={start}")
    assert answer["start_matters"] is True
    assert answer["caches"][1]["holds"] == pytest.approx(held, abs=2e-5)
    assert net("model", pair, *RATES, "--start", f"a={start}")["start_matters"] is False


def test_the_simulator_stays_within_the_worst_case(ring):
    workload = ["--objects", 2000, "--alpha", 1.2]
    bound = net("model", ring, "--worst-case", *workload)
    simulated = net("run", ring, "--strategy", "lce", *workload, "--warm-up", 5000, "--count", 20_000)
    assert 0.5 < bound["hit_ratio"] < simulated["hit_ratio"]
    assert bound["latency_ms"] > simulated["latency_ms"]


@pytest.mark.parametrize(
    "command",
    [
        ["model"],
        ["model", "--strategy", "hash-symmetric"],
        ["model", "--worst-case", "--span", 100, "--burst", 1],
        ["model", "--start", f"{ODD_NAME}=1"],
        ["place", "--budget", 2],
    ],
)
def test_every_answer_states_its_bias_and_keeps_names_as_text(lab, command):
    command = [*command, write_map(lab, [("c", ODD_NAME, 1), (ODD_NAME, "o", 1)], 2), "--objects", 4]
    answer, text = net(*command), run(H2C, "net", *command).stdout
    assert answer["caches"][0]["name"] == ODD_NAME
    assert answer["bias"] in " ".join(text.split())
    assert ODD_NAME in text


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        (["model", "--strategy", "lcd"], "lcd has no model"),
        (["model", "--policy", "clock"], "clock has no model"),
        (["model", "--alpha", "nan"], "--alpha must be"),
        (["model", "--chance", 0.5], "--chance is for"),
        (["model", "--start", "x=1"], 'no node "x"'),
        (["model", "--start", "a=1"], "at most 64 objects"),
        (["model", *RATES[:2]], '"c2" has none'),
        (["place", "--budget", 9, "--sites", 3], "only 2 nodes"),
        (["place", "--budget", 9, "-o", "/"], "not a file"),
    ],
)
def test_bad_input_is_refused_with_its_cause(pair, command, cause):
    assert cause in refused("net", *command, pair)
