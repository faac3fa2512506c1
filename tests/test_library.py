"""The examples that build on H2C's crates: a strategy in the simulator, and a router with additions."""

import json
import re
from pathlib import Path

from conftest import BIN, H2C, refused, run
from wire import data, interest, name_value

CUSTOM = BIN / "custom_router"
FAILOVER = "/localhost/nfd/strategy/failover"


def test_the_example_strategy_is_short_and_leaves_a_path_that_slows():
    source = Path(__file__).parent.parent / "crates/core/examples/strategy.rs"
    assert len(source.read_text().splitlines()) < 80
    lines = run(BIN / "strategy").stdout.splitlines()
    best_route, fastest = ([float(ms) for ms in re.findall(r"([\d.]+)ms", line)] for line in lines)
    assert best_route == [4.0, 80.0]
    assert fastest[0] < 6 and 20 < fastest[1] < 26


def test_a_strategy_of_ones_own_runs_its_timers_on_real_workers(lab):
    config = '[[strategy]]\nprefix = "/a"\nname = "failover/after-ms~20"'
    router = lab.router("--workers", 2, config=config, binary=CUSTOM)
    consumer, silent, backup = router.peer(), router.producer("/", cost=1), router.producer("/", cost=2)
    code, body = consumer.command("strategy-choice/set", name="/b", strategy=f"{FAILOVER}/v=1/after-ms~30")
    assert code == 200 and body[107].endswith(name_value("/after-ms~30"))
    for name in ("/a/x", "/b/x"):
        request = interest(name, lifetime=60_000)
        consumer.send(request)
        assert (silent.receive(), backup.receive()) == (request, request)
        backup.send(data(name))
        assert consumer.receive() == data(name)
    for wrong in ("after-ms~0", "after~1"):
        assert (
            consumer.command("strategy-choice/set", name="/c", strategy=f"{FAILOVER}/v=1/{wrong}")[0] == 409
        )
    assert "is not a strategy" in refused("config", "check", router.config)


def test_a_policy_of_ones_own_is_used_by_the_planner_and_by_the_router(lab):
    replay = [
        "plan",
        "replay",
        "--objects",
        5000,
        "--count",
        50_000,
        "--dram-items",
        100,
        "--ssd-items",
        1000,
    ]
    ours = json.loads(run(CUSTOM, *replay, "--admission", "thrice", "--json").stdout)
    same = json.loads(run(H2C, *replay, "--admission", "probation", "--r-min", 3, "--json").stdout)
    assert (ours["ssd_hits"], ours["ssd_writes"]) == (same["ssd_hits"], same["ssd_writes"])
    assert ours["ssd_writes"] > 0

    store = ["--dram", "1MiB", "--ssd", lab.path("ssd"), "--ssd-size", "64MiB", "--admission", "thrice"]
    router = lab.router(*store, binary=CUSTOM)
    router.generator()
    for objects in (2, 4, 100):
        router.scan(objects)
    router.await_ssd()
    assert router.count("ssd_writes") == 2
