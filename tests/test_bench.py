"""That the benchmarks run and report. Their figures are not judged here."""

import json
import os

import pytest
from conftest import H2C, refused, run

SMALL = 'chunk_size = "4KiB"\nworking_set = "8MiB"\n'
REAL = f'packets = "real"\n{SMALL}'
SCENARIOS = {
    "memif": f'[measure.hits]\ntransport = "memif"\n{SMALL}target = {{ at_least = 1000 }}',
    "unix": f'[measure.hits]\ntransport = "unix"\n{SMALL}target = {{ at_least = 1000 }}',
    "udp": f'[measure.hits]\ntransport = "udp"\nmtu = 1500\n{REAL}target = {{ at_least = 1000 }}',
    "faces": f'[measure.hits]\ntransport = "tcp"\nfaces = 20\n{REAL}target = {{ at_least = 1000 }}',
    "real": f'[measure.hits]\ntransport = "memif"\n{REAL}target = {{ at_least = 1000 }}',
    "misses": f"[measure.misses]\n{SMALL}target = {{ at_least = 1000 }}",
}


def bench(lab, *arguments):
    return run(H2C, "bench", "--duration", "2s", "--dir", lab.dir, *arguments, check=False)


@pytest.mark.parametrize("name", SCENARIOS)
def test_a_scenario_reports_both_sides_and_a_missed_target(lab, name):
    page = lab.path("html")
    scenario = lab.write("toml", f'description = "<script>mine</script>"\n{SCENARIOS[name]}')
    done = bench(lab, scenario, "--html", page)
    assert "router" in done.stdout and "bare" in done.stdout and "MISSED" in done.stdout.upper(), done
    assert "<svg" in page.read_text() and "&lt;script&gt;mine" in page.read_text()
    assert "<script>" not in page.read_text()


def test_the_copy_limit_and_the_polling_modes_are_reported(lab):
    cases = "".join(
        f'[[measure.copy-limit.cases]]\nlabel = "{label}"\n{REAL}{more}\n'
        for label, more in [("a", ""), ("b", "misses = true"), ("c", "prefix_share = 0.01")]
    )
    modes = '[measure.polling]\nworking_set = "8MiB"\nlight_rate = 1000'
    done = bench(lab, *(lab.write("toml", f'description = "x"\n{text}') for text in (cases, modes)), "--json")
    assert done.returncode == 0, done
    report = json.loads(done.stdout)
    figures = {
        figure["label"]: figure["median"] for each in report["scenarios"] for figure in each["figures"]
    }
    for label in ["a: router / copying", "b: router / copying", "c: router", "memif, adaptive: peak / busy"]:
        assert figures[label] > 0
    assert "family" in report["machine"]


def test_the_simulators_growth_is_reported(lab):
    sizes = "[measure.net-nodes]\nrouters = [20, 200]\nrequests_each = 500"
    done = bench(lab, lab.write("toml", f'description = "x"\n{sizes}'), "--json")
    figures = json.loads(done.stdout)["scenarios"][0]["figures"]
    assert [figure["label"] for figure in figures[::2]] == ["44 nodes: a request", "404 nodes: a request"]
    assert figures[2]["median"] > 0


def test_a_running_forwarder_is_measured_through_its_socket(lab):
    router = lab.router()
    done = bench(lab, "--forwarder", router.socket, "--pid", router.process.pid, "--json")
    assert done.returncode == 0 and "hits: CPU for each" in json.dumps(json.loads(done.stdout)), done
    assert router.count("dram_hits") > 0
    done = bench(lab, "--forwarder", router.socket, "--pid", lab.router().process.pid)
    assert done.returncode == 1 and "--pid" in done.stderr


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("working_set", "set", "working_set"),
        ('"8MiB"', "2", "8 chunks"),
        ("1000", "nan", "at_least = NUMBER"),
    ],
)
def test_a_bad_scenario_is_refused_with_its_cause(lab, old, new, words):
    scenario = lab.write("toml", 'description = "x"\n' + SCENARIOS["misses"].replace(old, new))
    assert words in refused("bench", scenario)


def test_one_core_is_refused_and_earlier_results_are_kept(lab):
    memory, hits = (
        lab.write("toml", f'description = "x"\n{text}')
        for text in (f"[measure.memory]\n{SMALL}", SCENARIOS["memif"])
    )
    done = run(
        "taskset", "-c", min(os.sched_getaffinity(0)), H2C, "bench", memory, hits, "--json", check=False
    )
    assert done.returncode == 1 and "two cores" in done.stderr and hits.name in done.stderr
    assert len(json.loads(done.stdout)["scenarios"]) == 1
    assert "overwrite" in refused("bench", hits, "--html", hits)
