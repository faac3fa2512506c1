"""Real NDN clients, unmodified."""

import random
import sys
from pathlib import Path

import pytest
from conftest import eventually, run

TOOLS = Path(sys.executable).parent
HERE = Path(__file__).parent


def test_a_file_four_times_the_dram_cache_comes_back_from_ssd(lab):
    router = lab.router(
        "--workers", 4, "--dram", "4MiB", "--ssd", lab.path("ssd"), "--ssd-size", "64MiB", "--r-min", 1
    )
    original = lab.write("bin", random.Random(1).randbytes((16 << 20) + 1234))
    producer = lab.spawn(TOOLS / "pyndntools", "putchunks", "-s", 4096, "/film", original, env=router.env)
    eventually(lambda: router.cli("route"))

    def download():
        copy = lab.path("bin")
        run(TOOLS / "pyndntools", "catchunks", "-o", copy, "/film", env=router.env)
        return copy.read_bytes()

    assert download() == original.read_bytes()
    lab.stop(producer)
    eventually(lambda: not router.cli("route"))
    before = router.cli("status")["counters"]
    assert download() == original.read_bytes()
    status = router.cli("status")
    assert status["counters"]["ssd_hit_bytes"] - before["ssd_hit_bytes"] > 15 << 20
    assert status["counters"]["data_in"] - before["data_in"] <= 3, "only the segments of the status"
    assert all(worker["counters"]["ssd_hits"] > 700 for worker in status["workers"])
    assert status["drives"][0]["io_uring"] and status["drives"][0]["direct_io"]


@pytest.mark.parametrize("api", ["app", "appv2"])
def test_python_ndn_produces_consumes_and_sees_nacks(router, api):
    output = run(sys.executable, HERE / "apps" / f"use_{api}.py", env=router.env).stdout
    assert output.splitlines() == ["/py/a/v=1 answer 1", "/py/a/v=1 answer 1", "nack 150", "nack 150"]


def test_pynfdc_manages_the_router(router):
    def pynfdc(*arguments):
        return run(TOOLS / "pynfdc", *arguments, env=router.env).stdout

    assert "h2c-" in pynfdc("status")
    # This makes the face, and then fails to read the reply's congestion fields, as it does with NFD.
    run(TOOLS / "pynfdc", "nf", "udp4://127.0.0.1:9", env=router.env, check=False)
    (face,) = [str(face["id"]) for face in router.cli("face") if face["remote"] == "udp4://127.0.0.1:9"]
    assert "udp4://127.0.0.1:9" in pynfdc("face") and "udp4://127.0.0.1:9" in pynfdc("face", face)
    assert "200" in pynfdc("nr", "/far", face) and "/far" in pynfdc("route")
    assert "200" in pynfdc("ss", "/far", "multicast") and "/far" in pynfdc("strategy")
    assert "404" in pynfdc("ss", "/far", "imaginary")
    assert "200" in pynfdc("rs", "/far") and "/far" not in pynfdc("strategy")
    assert "200" in pynfdc("rr", "/far", face) and router.cli("route") == []
    assert "200" in pynfdc("rf", "udp4://127.0.0.1:9") and "127.0.0.1:9" not in pynfdc("face")


@pytest.mark.parametrize("scheme", ["unix", "tcp", "udp"])
def test_ndnts_serves_fetches_and_reads_every_dataset(router, scheme):
    output = run("node", HERE / "ndnts" / "client.js", router.socket, router.channel(scheme)).stdout
    assert output.splitlines() == [
        "fetched 500000 bytes, identical: true",
        "route /ts origin 65",
        "datasets read",
    ]
