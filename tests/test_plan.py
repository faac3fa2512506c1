"""The planner's commands, and the live router against them."""

import gzip
import json
import random
import re
import struct

import pytest
from conftest import H2C, refused, run

KEYS = [1, 2, 1, 3, 4, 1, 2, 2, 5, 6, 2, 1]
SIZES = ["--dram-items", 2, "--ssd-items", 2]
GOAL = ["--line-rate", "20Gbps", "--dram-price", 4, "--ssd-price", 0.1]
TITLES = "segment_chunks,queue_depth,read_percent,read_gbps,write_gbps\n"


def plan(*arguments, **options):
    return json.loads(run(H2C, "plan", *arguments, "--json", **options).stdout)


def counts(result):
    return [result[key] for key in ("requests", "dram_hits", "ssd_hits", "ssd_writes")]


@pytest.fixture
def trace(lab):
    return lab.write("trace", gzip.compress(struct.pack(">12I", *KEYS)))


@pytest.fixture
def bursts(lab):
    """Zipf's law in its counts, but a third of the requests repeat one of the last few."""
    rng, keys = random.Random(1), []
    for key in rng.choices(range(1500), [rank**-0.8 for rank in range(1, 1501)], k=6000):
        keys.append(rng.choice(keys[-10:]) if keys and rng.random() < 1 / 3 else key)
    return lab.write("txt", "".join(f"/video/{key}\n" for key in keys))


def replay_config(trace, config, *flags):
    """Replays just what a printed config says."""
    names = {"size": "ssd-size", "layout": "ssd-layout"}
    settings = re.findall(r'^(?!path)(\w+) = ["\[]?([\w-]+)', config, re.MULTILINE)
    cache = [f"--{names.get(key, key.replace('_', '-'))}={value}" for key, value in settings]
    return plan("replay", trace, *cache, "--warm-up", 0.25, *flags)


@pytest.mark.parametrize(
    ("policy", "r_min", "workers"),
    [("probation", 2, 1), ("history", 3, 2), ("second-hit", 2, 1), ("k-lru", 1, 1)],
)
def test_the_live_router_is_within_a_point_of_replay(lab, policy, r_min, workers):
    cache = ["--dram", "4MiB", "--ssd-size", "24MiB", "--admission", policy, "--r-min", r_min]
    cache += ["--workers", workers]
    router = lab.router(*cache, "--ssd", lab.path("ssd"), "--poll", "sleep")
    router.generator()
    router.await_ssd()
    workload = ["--objects", 3000, "--alpha", 0.8]
    flags = [
        "--object-size",
        "32KiB",
        "--interleave",
        1,
        "--window",
        4,
        "--lifetime",
        "30s",
        "--count",
        32_000,
    ]
    live = json.loads(
        run(H2C, "gen", "consumer", *workload, *flags, "--verify", "--json", env=router.env).stdout
    )
    router.await_ssd()
    # The planner allows 100 bytes around each chunk's content, and the generator uses 50.
    replay = plan("replay", *workload, *cache, "--count", 4000, "--chunk-size", 4046)
    tiers = [router.count(tier) / live["data"] for tier in ("dram_hits", "ssd_hits")]
    assert tiers == pytest.approx([replay["dram_hits"] / 4000, replay["ssd_hits"] / 4000], abs=0.01)
    assert sum(tiers) == pytest.approx(replay["hit_ratio"], abs=0.01) and tiers[1] > 0.015
    assert router.count("ssd_writes") == pytest.approx(replay["ssd_writes"], abs=40)
    assert (router.count("admission_bytes") > 0) == (policy != "probation")


def test_a_sweep_gives_what_each_run_gives_alone_and_a_pipe_does_too(trace):
    assert counts(plan("replay", trace, *SIZES, "--r-min", 2)) == [12, 2, 3, 2]
    sweep = ["--r-min", "1,2", "--admission", "probation,lru,S3FIFO,arc,sieve,belady"]
    runs = plan("replay", trace, *SIZES, *sweep)["runs"]
    assert [row["admission"] for row in runs] == [
        "probation",
        "probation",
        "lru",
        "s3-fifo",
        "arc",
        "sieve",
        "belady",
    ]
    for row in runs:
        alone = plan("replay", trace, *SIZES, "--admission", row["admission"], "--r-min", row["r_min"] or 9)
        assert counts(alone) == counts(row)
    assert plan("replay", "/dev/stdin", *SIZES, *sweep, input="\n".join(map(str, KEYS)))["runs"] == runs
    assert counts(plan("replay", trace, *SIZES, "--r-min", 2, "--warm-up", "50%")) == [6, 1, 2, 1]


@pytest.mark.parametrize(
    "line",
    [
        "{name};{size}",
        "1.5 9 192.0.2.1 TCP_MISS/200 {size} GET {name} - DIRECT/- -",
        '192.0.2.1 - - [1/Jan/2026:00:00:00 +0000] "GET {name} HTTP/1.1" 200 {size} "-" "a b"',
    ],
)
def test_objects_take_their_sizes_from_the_trace(lab, line):
    rows = [("/small", 100), ("/large", 100_000), ("/small", 100), ("/large", 100_000)]
    text = "URL;Size\n" * (";" in line) + "".join(line.format(name=n, size=s) + "\n" for n, s in rows)
    small, large = plan("replay", lab.write("log", text), "--object-size", "trace", "--dram", "64KiB,1MiB")[
        "runs"
    ]
    assert (counts(small), counts(large)) == ([10, 0, 0, 0], [10, 5, 0, 0])
    assert large["dram_hit_bytes"] == 100_100 + 26 * 100


def test_fit_and_model_answer_and_every_command_writes_a_page(lab, trace):
    fit = plan("fit", "--objects", 1000, "--alpha", 0.8, "--count", 300_000)
    assert (fit["objects"], fit["one_timer_share"]) == (1000, 0) and fit["alpha"] == pytest.approx(
        0.8, abs=0.01
    )
    assert plan("fit", trace)["one_timer_share"] == pytest.approx(4 / 6)
    model = ["--objects", "1e12", "--alpha", 1, "--shards", 16, "--front-items", "1e6", "--ssd-items", "1e11"]
    result = plan("model", *model)
    assert result["best_front"]["share"] == pytest.approx(0.2032, abs=1e-4)
    assert result["hit_ratio"]["fifo"] < result["hit_ratio"]["lru"] < result["hit_ratio"]["k_lru"] < 1
    odd = trace.rename(lab.dir / "<script>")
    for command in [
        ["replay", odd, "--dram-items", "1,2,4", "--ssd-items", 4, "--r-min", "1,2"],
        ["replay", odd, *SIZES, "--admission", "probation,fifo"],
        ["fit", odd],
        ["curve", odd, "--hit-ratio", 0.3],
        ["model", *model],
        ["size", odd, *GOAL, "--hit-ratio", 0.3, "--admission", "frequency"],
    ]:
        page = lab.path("html")
        run(H2C, "plan", *command, "--html", page)
        assert page.read_text().count("<svg") >= 2 and "<script>" not in page.read_text()


def test_sizes_reach_their_target_in_replay_and_keep_within_the_drives(lab):
    workload = ["--objects", 4000, "--alpha", 0.8]
    # The line carries 750,000 of these objects in that time.
    goal = [*GOAL, "--hit-ratio", 0.6, "--fill-time", "10s"]
    free = plan("size", *workload, *goal)
    tune = lab.write("csv", TITLES + "8,32,100,8,0\n8,32,0,0,2\n4,32,100,99,0\n")
    bound = plan("size", *workload, *goal, "--tune", tune)
    assert bound["is_reached"] and bound["cost"] > free["cost"]
    assert bound["drive_load"] <= 1 < free["ssd_read_gbps"] / 8 + free["ssd_write_gbps"] / 2
    assert bound["drive_load"] == pytest.approx(bound["ssd_read_gbps"] / 8 + bound["ssd_write_gbps"] / 2)
    writes_per_day = bound["ssd_write_gbps"] / 8 * 1e9 * 86_400 / bound["ssd_bytes"]
    assert bound["drive_writes_per_day"] == pytest.approx(writes_per_day)
    cache = ["--dram", bound["dram_bytes"], "--ssd-size", bound["ssd_bytes"], "--r-min", bound["r_min"]]
    replay = plan("replay", *workload, *cache, "--count", 800_000, "--warm-up", 0.875)
    assert replay["byte_hit_ratio"] == pytest.approx(0.6, abs=0.02)
    run(H2C, "config", "check", lab.write("toml", bound["config"]), cwd=lab.dir)

    hopeless = ["size", *workload, *GOAL, "--one-timers", 0.5, "--hit-ratio", 0.6]
    assert not plan(*hopeless)["is_reached"] and plan(*hopeless)["hit_ratio"] == pytest.approx(0.5, abs=0.01)
    near = plan(*hopeless[:-1], plan(*hopeless)["hit_ratio"] - 0.0001)
    assert near["is_reached"] and plan(*hopeless)["cost"] < 1.1 * near["cost"]
    assert "cannot be reached" in run(H2C, "plan", *hopeless).stdout


def test_sizes_heed_endurance_the_time_to_fill_and_the_limit_on_small_segments():
    large = ["size", "--objects", "1e8", "--alpha", 0.9, *GOAL, "--hit-ratio", 0.7]
    assert "WEARS OUT" in run(H2C, "plan", *large).stdout
    lasting = plan(*large, "--max-dwpd", 1)
    assert lasting["is_reached"] and lasting["drive_life_years"] >= 5
    assert not plan(*large, "--fill-time", "1s")["is_reached"]
    tiny = ["--objects", 100_000, "--alpha", 0.8, "--object-size", 50]
    dram = plan("size", *tiny, *GOAL, "--hit-ratio", 0.6, "--max-ssd", 0)["dram_bytes"]
    ratios = [
        plan("replay", *tiny, *size, "--warm-up", 0.5)["hit_ratio"]
        for size in (["--dram", dram], ["--dram-items", dram // 512])
    ]
    assert ratios[0] == ratios[1] > 0.595


def test_the_curve_agrees_with_replay_and_says_when_it_samples(bursts):
    curve = plan("curve", bursts, "--items", "3,77", "--sizes", "5MiB", "--warm-up", 0.2, "--hit-ratio", 0.5)
    lru = ["replay", bursts, "--admission", "lru", "--warm-up", 0.2]
    runs = [*plan(*lru, "--dram-items", "3,77")["runs"], plan(*lru, "--dram", "5MiB")]
    assert [point["hit_ratio"] for point in curve["in_items"] + curve["in_bytes"]] == [
        row["hit_ratio"] for row in runs
    ]
    less, enough = plan(*lru, "--dram-items", f"{curve['target_items'] - 1},{curve['target_items']}")["runs"]
    assert curve["is_exact"] and less["hit_ratio"] < 0.5 <= enough["hit_ratio"]
    assert "sample of 1 segment in 2" in run(H2C, "plan", "curve", bursts, "--max-segments", 1000).stdout


def test_fit_tells_how_far_the_model_is_and_whatever_rests_on_it_says_so(bursts):
    far, close = plan("fit", bursts), plan("fit", "--objects", 3000, "--alpha", 0.8, "--count", 40_000)
    assert far["model_error"] > 0.15 and not far["is_close_to_model"] and close["is_close_to_model"]
    assert "FAR FROM THE MODEL" in far["advice"][0] and "h2c plan size TRACE" in far["advice"][-1]
    law = ["--objects", far["objects"], "--alpha", far["alpha"]]
    for command in (["model", *law], ["size", *law, *GOAL, "--hit-ratio", 0.3, "--r-min", 2]):
        text = run(H2C, "plan", *command).stdout
        assert text.startswith("Warning") and all(
            words in text for words in ("plan size TRACE", "R_min backwards", "not of the default")
        )


def test_size_compares_policies_and_layouts_and_its_config_keeps_the_promise(lab, bursts):
    goal, page = ["size", bursts, *GOAL, "--hit-ratio", 0.7], lab.path("html")
    result = plan(*goal, "--html", page)
    rivals = {(row["admission"], row["ssd_layout"]): row for row in result["compared"] if row["ssd_bytes"]}
    assert len(rivals) == 8 and result["cost"] <= 1.02 * min(row["cost"] for row in result["compared"])
    for (_, layout), row in rivals.items():
        times = row["flash_writes_per_day"] / row["drive_writes_per_day"]
        assert times == pytest.approx({"log": 1, "slots": 5.95}[layout], rel=0.01)
    assert replay_config(bursts, result["config"])["byte_hit_ratio"] == pytest.approx(result["hit_ratio"])
    assert result["hit_ratio"] >= 0.7 and not result["warnings"]
    assert all(words in page.read_text() for words in ("target: 70.00%", "chosen: ", "history, log, R_min"))

    # The router expects larger segments, so the config must tell it how many names to remember.
    small = ["--object-size", "9KiB"]
    named = plan(*goal, *small, "--admission", "history", "--r-min", 2)
    assert (named["ssd_layout"], named["r_min"]) == ("slots", 2) and "admission_names" in named["config"]
    assert replay_config(bursts, named["config"], *small)["byte_hit_ratio"] == pytest.approx(
        named["hit_ratio"]
    )
    for config in (result["config"], named["config"]):
        run(H2C, "config", "check", lab.write("toml", config), cwd=lab.dir)


def test_endurance_takes_as_large_an_ssd_as_it_needs_and_a_miss_names_its_cause(bursts):
    goal = ["size", bursts, *GOAL, "--hit-ratio", 0.7, "--r-min", 1, "--max-dram", "4MiB", "--max-dwpd", 1]
    result = plan(*goal)
    assert result["is_reached"] and result["ssd_bytes"] > 100e12 and "never fill" in result["warnings"][0]
    assert 0.97 < result["flash_writes_per_day"] <= 1 and f"workers = {result['workers']}" in result["config"]
    assert "--max-ssd 1TiB" in plan(*goal, "--max-ssd", "1TiB")["limited_by"]


def test_what_is_too_large_for_memory_is_refused_and_a_sweep_takes_turns():
    def limited(*arguments):
        return run("sh", "-c", 'ulimit -v 200000 && exec "$@"', "sh", H2C, "plan", *arguments, check=False)

    endless = ["--workload", "one-timers", "--count", "1e9"]
    for arguments in [
        ["replay", "--dram-items", "1e7", "--admission", "lru"],
        ["replay", "--dram-items", 10, "--ssd-items", "1e7"],
        ["replay", "--dram", "1MiB", "--ssd-size", "100GiB", "--r-min", 1],
        ["replay", *SIZES, "--admission", "history", "--admission-names", "1e7"],
        ["replay", *endless, "--dram-items", "1e9", "--admission", "arc"],
        ["replay", *endless, "--dram-items", 10, "--admission", "belady"],
        ["fit", *endless],
    ]:
        done = limited(*arguments)
        assert done.returncode == 1 and "too large for memory" in done.stderr, (arguments, done)
    sweep = ["replay", "--count", 5000, "--dram-items", "1,2,3,4,5,6,7,8", "--ssd-items", "3e5"]
    assert json.loads(limited(*sweep, "--json").stdout)["runs"] == plan(*sweep)["runs"]


def test_a_short_reply_does_not_stand_in_for_the_content(lab):
    sizes = ["-", 300, 30_000, 30_000]
    log = lab.write(
        "csv", "name,size\n" + "".join(f"/{name},{size}\n" for size in sizes for name in range(100))
    )
    assert counts(plan("replay", log, "--object-size", "trace", "--dram", "1MiB")) == [300, 0, 0, 0]


def test_size_reads_what_the_tuner_writes(lab):
    for output in (lab.path("csv"), lab.path("json")):
        sweep = ["--size", "16MiB", "--segment-chunks", 8, "--queue-depth", 4, "--time", "20ms"]
        run(H2C, "ssd", "tune", lab.path("ssd"), *sweep, "--output", output, cwd=lab.dir)
        result = plan("size", *GOAL[2:], "--line-rate", "10Mbps", "--hit-ratio", 0.8, "--tune", output)
        assert result["drive_load"] > 0 and "queue_depth = 4" in result["config"]


def test_bad_input_is_refused_with_its_cause(lab, trace):
    for arguments, words in [
        (["replay", trace], "--dram-items"),
        (["replay", trace, "--dram", 100], "in bytes"),
        (["replay", trace, *SIZES, "--workers", 3], "--workers"),
        (["replay", trace, *SIZES, "--admission", "lirs"], "second-hit"),
        (["curve", trace, "--sizes", 100], "--items"),
        (["size", *GOAL, "--hit-ratio", 0.5, "--admission", "frequency", "--r-min", 2], "--r-min is for"),
        (["replay", trace, *SIZES, "--r-min", 2, "--admission-names", 5], "probation"),
        (["replay", trace, *SIZES, "--object-size", "trace"], "no sizes"),
        (["replay", trace, *SIZES, "--html", trace], "overwrite"),
        (["replay", trace, "--dram-items", "1e12"], "plan model"),
        (["replay", lab.write("csv", "name,size\n/a,1\n/b,x\n"), *SIZES, "--object-size", "trace"], "line 3"),
        (["fit", lab.write("txt", "")], "no requests"),
        (["model", "--objects", 100, "--alpha", "nan"], "--alpha"),
        (["size", *GOAL, "--hit-ratio", 70], "70%"),
        (["size", *GOAL, "--hit-ratio", 0.5, "--tune", lab.write("csv", TITLES + "4,1,100,1,0")], "8 chunks"),
        (
            ["size", *GOAL, "--hit-ratio", 0.5, "--tune", lab.write("csv", TITLES + "8,1,100,1,0")],
            "with writes",
        ),
    ]:
        assert words in refused("plan", *arguments)
    assert "at most" in refused("config", "check", "--admission", "history", "--admission-names", "1,2")
