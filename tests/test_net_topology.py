"""`h2c net topology`, from the command line."""

import collections
import configparser
import csv
import gzip
import json
from pathlib import Path
from xml.etree import ElementTree

import pytest
from conftest import H2C, refused, run

MAPS = Path(__file__).parent / "vectors" / "maps"
TREE = ["--shape", "tree:4", "--add-origins", "r1", "--add-consumers", "leaves", "--cache", "1e6"]


def topology(*arguments):
    return run(H2C, "net", "topology", *arguments)


def graph(*arguments):
    """The attributes of the nodes and of the links, as another XML parser finds them."""
    root = ElementTree.fromstring(topology(*arguments, "--to", "graphml").stdout)
    names = {key.get("id"): key.get("attr.name") for key in root.findall("{*}key")}

    def data(element):
        return {names[data.get("key")]: data.text for data in element}

    nodes = {node.get("id"): data(node) for node in root.findall(".//{*}node")}
    return nodes, {
        (edge.get("source"), edge.get("target")): data(edge) for edge in root.findall(".//{*}edge")
    }


def test_a_tree_is_ready_to_run_and_reads_back_the_same(lab):
    path = lab.path("graphml")
    summary = json.loads(topology(*TREE, "-o", path, "--json").stdout)
    counts = [summary[key] for key in ("consumers", "routers", "origins", "links", "cache_total", "missing")]
    assert counts == [8, 15, 1, 23, 15_000_000, []]
    again = topology(path, "--to", "graphml")
    assert (again.stdout, again.stderr) == (path.read_text(), "")


def test_an_isp_in_pieces_is_refused_and_then_made_into_a_scenario():
    path = MAPS / "latencies.intra"
    assert '2 nodes ("Bodo4"' in refused("net", "topology", path)
    flags = ["--largest-component", "--weights-from", MAPS / "weights.intra"]
    flags += ["--add-consumers", "routers", "--access-delay", 0, "--add-origins", "top:10%"]
    flags += ["--external-delay", 34, "--cache-total", 1000, "--cache-at", "Oslo, Norway", "--policy", "fifo"]
    nodes, links = graph(path, *flags)
    caches = {name: (node["cache"], node["policy"]) for name, node in nodes.items() if "cache" in node}
    assert caches == {"Oslo,+Norway1": ("500", "fifo"), "Oslo,+Norway3": ("500", "fifo")}
    assert links["Oslo,+Norway1", "Bergen,+Norway2"] == {"delay_ms": "3", "weight": "2.5"}
    assert links["Oslo,+Norway1", "o-Oslo,+Norway1"]["delay_ms"] == "34"
    assert [link["delay_ms"] for (_, end), link in links.items() if nodes[end]["role"] == "consumer"] == [
        "0"
    ] * 3


def test_a_map_from_the_zoo_is_completed_and_nothing_is_assumed_in_silence():
    flags = [MAPS / "zoo.graphml", "--delay", "distance"]
    assert '"3" has no position' in refused("net", "topology", *flags)
    flags += ["--default-delay", "2ms", "--default-capacity", "0.1Gbps", "--weight", "inverse-capacity"]
    notes = topology(*flags).stderr
    assert all(note in notes for note in ("merged parallel", "to itself", "gave 2 ms", "gave 100 Mbit/s"))
    links = graph(*flags, "--buffer", "12ms")[1]
    assert float(links["0", "1"]["delay_ms"]) == pytest.approx(224 / 200, rel=0.01)
    assert links["2", "3"] == {
        "delay_ms": "2",
        "weight": "125",
        "capacity_mbps": "100",
        "buffer_packets": "100",
    }


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "iso-8859-1"])
def test_encodings_line_ends_and_compression_change_nothing(lab, encoding):
    text = (MAPS / "zoo.graphml").read_text("utf-8").replace("utf-8", encoding.removesuffix("-sig"))
    path = lab.write("gz", gzip.compress(text.replace("\n", "\r\n").encode(encoding)))
    assert graph(path) == graph(MAPS / "zoo.graphml")


def test_the_extension_chooses_the_format(lab):
    paths = [lab.path(extension) for extension in ("conf", "txt", "dot")]
    for path in paths:
        topology(*TREE, "--capacity", 100, "-o", path)
    # Mini-NDN reads its files with these settings.
    config = configparser.ConfigParser(delimiters=" ", allow_no_value=True)
    config.read(paths[0])
    assert (config["nodes"]["r1:"], config["links"]["r1:o-r1"]) == ("_ cache=1000000", "delay=1ms bw=100")
    assert "r1\tr2\t100Mbps\t1\t1ms\n" in paths[1].read_text()
    assert paths[2].read_text().count(" -- ") == 23


def test_a_week_of_traffic_fills_the_origins_link_as_asked(lab):
    path = lab.path("csv")
    flags = ["--capacity", "1Gbps", "--traffic", path, "--sources", "origins", "--sinks", "consumers"]
    topology(*TREE, *flags, "--samples", 24, "--periods", 7, "--swing", 0.2, "--noise", "abilene")
    rows, totals = list(csv.DictReader(path.read_text().splitlines())), collections.Counter()
    for row in rows:
        totals[row["sample"]] += float(row["mbps"])
    assert (len(rows), max(totals.values())) == (8 * 24 * 7, pytest.approx(900))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--consumers", "r9"], 'no node is called "r9"'),
        (["--capacity", "1,10"], "--capacity-by"),
        (["--capacity", "1GB/s"], "a rate in bits"),
        (["--buffer", "rtt"], "has no capacity"),
        (["--policy", "lru"], "--cache gives them one"),
        (["--samples", 24], "--traffic"),
        (["-o", "map.png"], "--to must name its format"),
    ],
)
def test_flags_that_cannot_work_are_refused(flags, message):
    assert message in refused("net", "topology", "--shape", "ring:4", *flags)
