"""`h2c net graft`, and sharing it and sweeps between the ranks of a real mpirun."""

import json
import os

import pytest
from conftest import H2C, H2C_DPDK, refused, run

# One test binary has both optional features, which saves a build.
H2C_MPI = os.environ.get("H2C_MPI", H2C_DPDK)
ROOT = 'the "root"\n<b>'
GRAFT = ["--objects", "1e12", "--alpha", 1, "--count", "2e9", "--slices", 5]


def tree(lab):
    """A root cache under the origin, and two caches under that where requests start."""
    root = "the &quot;root&quot;&#10;&lt;b&gt;"
    keys = [("node", "role", "string"), ("node", "cache", "long"), ("edge", "delay_ms", "double")]
    nodes = [("o", "origin", 0), (root, "router", 10**6), ("a", "consumer", 10**6), ("b", "consumer", 10**6)]
    lines = ['<graphml xmlns="http://graphml.graphdrawing.org/xmlns">']
    lines += [f'<key id="{key}" for="{on}" attr.name="{key}" attr.type="{kind}"/>' for on, key, kind in keys]
    lines += ['<graph edgedefault="undirected">']
    for name, role, cache in nodes:
        lines += [f'<node id="{name}"><data key="role">{role}</data><data key="cache">{cache}</data></node>']
    for name in "oab":
        lines += [f'<edge source="{name}" target="{root}"><data key="delay_ms">1.3</data></edge>']
    return lab.write("graphml", "\n".join([*lines, "</graph></graphml>"]))


@pytest.fixture
def mpirun(lab):
    """Runs a command on each rank. mpirun listens on every address, so it gets its own network namespace."""
    launcher = [*lab.namespaces(1500)[0], "mpirun", "--allow-run-as-root", "--oversubscribe", "--quiet"]
    launcher += ["--mca", "pml", "ob1", "--mca", "btl", "self,vader", "--mca", "orte_tmpdir_base", lab.dir]

    def start(*commands):
        words = [word for command in commands for word in [":", "-n", 1, *command]]
        return run(*launcher, *words[1:], check=False, seconds=60)

    return start


def test_a_trillion_objects_have_the_leaf_hit_ratio_of_the_model(lab):
    command = [H2C, "net", "graft", tree(lab), *GRAFT]
    result = json.loads(run(*command, "--json").stdout)
    model = run(H2C, "plan", "model", "--objects", "1e12", "--alpha", 1, "--dram-items", "1e6", "--json")
    root, *leaves = result["nodes"]
    for leaf in leaves:
        assert leaf["hit_ratio"] == pytest.approx(json.loads(model.stdout)["hit_ratio"]["lru"], abs=0.01)
    assert result["latency_ms"] == pytest.approx(2.6 * (root["load"] + result["origin_load"]))
    assert (root["name"], result["scale"], result["warnings"]) == (ROOT, 10_000, [])

    text = run(*command, "--scale", "1e5").stdout
    assert 'the "root"\\n<b>' in text and "Known bias" in text and "A lower --scale" in text


def test_what_cannot_be_modelled_is_refused(lab):
    command = ["net", "graft", tree(lab), *GRAFT]
    assert "but not for clock" in refused(*command, "--policy", "clock")
    assert "--strategy lcp" in refused(*command, "--chance", 0.1)
    assert "the most is 100000" in refused(*command, "--scale", "1e6")


@pytest.mark.root
@pytest.mark.parametrize(
    "command",
    [
        ["graft", *GRAFT],
        ["graft", *GRAFT, "--binning", "pre"],
        ["run", "--strategy", "lce,lcd", "--repeats", 2, "--warm-up", 1000, "--count", 20_000],
    ],
    ids=["post", "pre", "sweep"],
)
def test_two_ranks_print_exactly_what_threads_do(lab, mpirun, command):
    arguments = ["net", *command, tree(lab), "--json"]
    done = mpirun(*[[H2C_MPI, *arguments]] * 2)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == json.loads(run(H2C, *arguments).stdout)


@pytest.mark.root
def test_the_second_rank_does_a_share_of_the_work(lab, mpirun):
    command = [H2C_MPI, "net", "graft", tree(lab), *GRAFT, "--json"]
    mixed = json.loads(mpirun(command, [*command, "--seed", 2]).stdout)
    assert mixed["hit_ratio"] != json.loads(run(*command).stdout)["hit_ratio"]


@pytest.mark.root
@pytest.mark.parametrize("lost", [[0], [1], [0, 1]], ids=["first", "second", "both"])
def test_an_error_on_any_rank_ends_all_with_one_message(lab, mpirun, lost):
    paths = [lab.dir / "absent.graphml" if rank in lost else tree(lab) for rank in range(2)]
    done = mpirun(*[[H2C_MPI, "net", "graft", path, *GRAFT] for path in paths])
    assert (done.returncode, done.stdout, done.stderr.count("absent.graphml")) == (1, "", 1), done.stderr
    assert ("on MPI rank 1" in done.stderr) == (lost == [1])


@pytest.mark.root
def test_work_that_cannot_be_shared_is_refused_and_not_done_twice(lab, mpirun):
    for command, cause in [
        ([H2C, "net", "graft", tree(lab), *GRAFT], "without `--features mpi`"),
        ([H2C_MPI, "net", "topology", tree(lab)], "can share their work"),
    ]:
        done = mpirun(command, command)
        assert (done.returncode, done.stdout, done.stderr.count(cause)) == (1, "", 1), done.stderr
