"""`h2c put`, `get`, `peek` and `ping`. H2C_FILE_MIB sets the size of the large file."""

import filecmp
import hashlib
import os
import random
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from conftest import H2C, eventually, refused, run
from ndn.encoding import Component, MetaInfo, make_data
from ndn.security import DigestSha256Signer

TOOLS, NDNTS = Path(sys.executable).parent, Path(__file__).parent / "ndnts" / "files.js"
FORMATS = pytest.mark.parametrize("root", ["/", "ccnx:/"])
STOPS = [signal.SIGINT, signal.SIGTERM, signal.SIGHUP]


def put(router, name, path, *flags, **options):
    process = router.lab.spawn(H2C, "put", name, path, *flags, env=router.env, **options)
    router.lab.await_output(process, "serving")
    return process


def heed_hangups():
    """For a child, since the tests themselves may be running under nohup."""
    signal.signal(signal.SIGHUP, signal.SIG_DFL)


def get(router, name, *flags, check=True):
    return run(H2C, "get", name, *flags, env=router.env, check=check, seconds=900)


def noise(lab, size):
    path, rng = lab.path("bin"), random.Random(size)
    with path.open("wb") as file:
        for start in range(0, size, 1 << 20):
            file.write(rng.randbytes(min(1 << 20, size - start)))
    return path


def withdraw(router, producer):
    router.lab.stop(producer)
    eventually(lambda: not router.cli("route"))


def arrives(router, name, original):
    copy = router.lab.path("copy")
    done = get(router, name, "-o", copy)
    assert filecmp.cmp(original, copy, shallow=False)
    copy.unlink()
    return done.stderr


@FORMATS
def test_every_size_arrives_from_the_producer_and_then_from_the_cache(router, root):
    files = {f"{root}f/{size}": noise(router.lab, size) for size in (0, 1, 7999, 8000, 8001, 3_000_000)}
    producers = [put(router, name, path) for name, path in files.items()]
    for name, path in files.items():
        said = arrives(router, name, path)
        assert "all checked" in said and "no producer" not in said
    for producer in producers:
        router.lab.stop(producer)
        assert producer.returncode == 0
    for name, path in files.items():
        assert "newest version in the cache" in arrives(router, name, path)


@pytest.mark.root
@FORMATS
@pytest.mark.parametrize("percent", [0, 2])
def test_a_large_file_and_an_empty_one_cross_a_lossy_link(lab, root, percent):
    routers = []
    for own, here in enumerate(lab.namespaces(9000), 1):
        run(*here, "ip", "address", "add", f"10.0.0.{own}/24", "dev", "wire")
        rule = "add table inet t; add chain inet t c { type filter hook input priority 0; }; "
        run(*here, "nft", rule + f"add rule inet t c udp dport 6363 numgen random mod 100 < {percent} drop")
        routers.append(lab.router("--udp", "0.0.0.0", wrapper=here))
    near, far = routers
    near.cli("route", "add", root, "udp://10.0.0.2")
    for size in (0, int(os.environ.get("H2C_FILE_MIB", 16)) << 20):
        original = noise(lab, size)
        put(far, f"{root}f{size}", original)
        said = arrives(near, f"{root}f{size}", original)
    print(said)
    assert percent == 0 or int(said.split()[-1]) > 20


@FORMATS
def test_the_newest_version_is_taken_whatever_was_fetched_last_and_after_a_restart(lab, root):
    flags = ["--ssd", lab.path("ssd"), "--ssd-size", "64MiB", "--workers", 2]
    router, path = lab.router(*flags), lab.write("txt", "first")
    producer, names = put(router, f"{root}f", path), []
    for text in ("first", "other", "third"):
        if text != "first":
            path.write_text(text)
        time.sleep(0.05)
        done = get(router, f"{root}f")
        assert done.stdout == text
        names.append(done.stderr.split()[1].rstrip(":"))
    withdraw(router, producer)
    for _ in range(2):
        assert get(router, names[0]).stdout == "first"
        assert get(router, f"{root}f").stdout == "third"
        router.stop()
        router = lab.router(*flags)
        router.await_ssd()


@FORMATS
def test_a_folder_serves_its_files_and_nothing_else(router, root):
    folder, secret = router.lab.path("dir"), router.lab.write("txt", "secret")
    (folder / "a b").mkdir(parents=True)
    (folder / "a b" / "é.txt").write_text("inner")
    (folder / ".env").write_text("secret")
    (folder / "out").symlink_to(secret)
    (folder / "dot").symlink_to(".env")
    (folder / "in").symlink_to("a b/é.txt")
    os.mkfifo(folder / "pipe")
    put(router, f"{root}site", folder)
    (folder / "later").write_text("new")
    fetched = [get(router, f"{root}site{path}").stdout for path in ("/a%20b/é.txt", "/in", "/later", "")]
    assert fetched == ["inner", "inner", "new", "a%20b/\ndot\nin\nlater\nout\npipe\n"]
    (folder / "later").unlink()
    assert "the producer refused discovery" in get(router, f"{root}site/later").stderr
    for path in (".env", "out", "dot", "pipe", "absent", "later/x", f"...../{secret.name}", "a%20b%2Fé.txt"):
        done = get(router, f"{root}site/{path}", check=False)
        assert (done.returncode, done.stdout) == (1, "") and "cannot find" in done.stderr, path


def test_pipes_carry_a_file_in_and_out_however_slow_the_reader(router):
    original = noise(router.lab, 6_000_000)
    put(router, "/piped", "-", stdin=original.open("rb"))
    command = [H2C, "get", "/piped", "-o", "-", "--timeout", "2s"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=router.env) as reader:
        time.sleep(2.5)
        assert reader.stdout.read() == original.read_bytes()
    assert reader.returncode == 0


def test_a_file_that_changes_is_never_mixed_with_its_old_version(router):
    path = noise(router.lab, 100_000)
    producer = put(router, "/f/v=7", path)
    run(H2C, "peek", "/f/v=7/seg=0", "-o", router.lab.path("bin"), env=router.env)
    path.write_bytes(bytes(100_000))
    done = get(router, "/f/v=7", "-o", router.lab.path("bin"), check=False)
    assert done.returncode == 1 and "/f/v=7/seg=1" in done.stderr
    assert "has changed" in producer.log.read_text()


def test_one_version_in_two_chunk_sizes_is_refused(lab):
    router, path = lab.router(), noise(lab, 100_000)
    first = put(router, "/f/v=7", path)
    run(H2C, "peek", "/f/v=7/seg=0", "-o", lab.path("bin"), env=router.env)
    withdraw(router, first)
    put(router, "/f/v=7", path, "--chunk-size", 4000)
    assert "published twice" in refused("get", "/f", "-o", lab.path("bin"), "--connect", router.socket)


def test_a_link_is_followed_anew_and_a_folder_cannot_take_a_files_place(lab):
    router, link, folder = lab.router(), lab.path("link"), lab.path("dir")
    folder.mkdir()
    (folder / "inner").write_text("secret")
    link.symlink_to(lab.write("txt", "old"))
    put(router, "/f", link)
    for target, name, text in [(lab.write("txt", "new"), "/f", "new"), (folder, "/f/inner", "")]:
        link.unlink()
        link.symlink_to(target)
        assert get(router, name, check=False).stdout == text


def test_an_output_keeps_its_plain_permissions_and_a_descriptor_is_not_replaced(lab):
    router, old, log = lab.router(), lab.write("txt", "old"), lab.write("txt", "before ")
    put(router, "/f", lab.write("txt", "new"))
    old.chmod(0o6777)
    get(router, "/f", "-o", old)
    with log.open("a") as out:
        subprocess.run([H2C, "get", "/f", "-o", "/dev/stdout"], stdout=out, env=router.env, check=True)
    assert (old.stat().st_mode & 0o7777, log.read_text()) == (0o777, "before new")


@pytest.mark.parametrize(
    ("fault", "stop"),
    [("does not match its digest", None), ("no answer in", None), *(("interrupted", stop) for stop in STOPS)],
)
def test_a_failed_download_leaves_the_old_file_and_no_other(lab, fault, stop):
    router = lab.router(config='forwarding.unsolicited_data = "admit-local"')
    peer, meta = router.producer("/f"), MetaInfo(final_block_id=Component.from_segment(99))
    for number in range(100):
        packet = bytes(make_data(f"/f/v=1/seg={number}", meta, b"content", DigestSha256Signer()))
        if number != 80 or "digest" in fault:
            peer.send(packet.replace(b"content", b"damaged") if number == 80 else packet)
    eventually(lambda: router.count("unsolicited_data_cached") >= 99)
    folder = lab.path("dir")
    folder.mkdir()
    (folder / "copy").write_text("old")
    flags = ["-o", folder / "copy", "--timeout", "2s" if fault == "no answer in" else "60s"]
    process = lab.spawn(H2C, "get", "/f/v=1", *flags, env=router.env, preexec_fn=heed_hangups)
    if stop:
        assert peer.receive()
        process.send_signal(stop)
    assert process.wait(30) == 1 and fault in process.log.read_text()
    assert [(path.name, path.read_text()) for path in folder.iterdir()] == [("copy", "old")]


@pytest.mark.parametrize("stop", STOPS)
def test_put_stops_in_good_order(lab, stop):
    producer = put(lab.router(), "/f", lab.write("txt", "x"), preexec_fn=heed_hangups)
    producer.send_signal(stop)
    assert producer.wait(30) == 0 and "answered 0 Interests" in producer.log.read_text()


def test_under_nohup_put_and_get_outlive_a_hangup(lab):
    router, copy = lab.router(), lab.path("copy")
    producer = lab.spawn("nohup", H2C, "put", "/f", lab.write("txt", "x"), env=router.env)
    lab.await_output(producer, "serving")
    producer.send_signal(signal.SIGHUP)
    assert get(router, "/f").stdout == "x" and producer.poll() is None

    peer = router.producer("/g")
    consumer = lab.spawn("nohup", H2C, "get", "/g/v=1", "-o", copy, "--timeout", "60s", env=router.env)
    assert peer.receive()
    consumer.send_signal(signal.SIGHUP)
    # It looks for signals between one try and the next.
    assert peer.receive() and peer.receive()
    meta = MetaInfo(final_block_id=Component.from_segment(0))
    peer.send(bytes(make_data("/g/v=1/seg=0", meta, b"y", DigestSha256Signer())))
    assert consumer.wait(30) == 0 and copy.read_text() == "y"


@pytest.mark.parametrize("tool", ["python-ndn", "NDNts"])
@pytest.mark.parametrize("is_cached", [False, True])
def test_other_libraries_fetch_from_put_and_serve_get(lab, tool, is_cached):
    router = lab.router()
    original, copy = noise(router.lab, 500_000), router.lab.path("bin")
    fetch, serve = {
        "python-ndn": (
            [TOOLS / "pyndntools", "catchunks", "/ours", "-o"],
            [TOOLS / "pyndntools", "putchunks"],
        ),
        "NDNts": (["node", NDNTS, "fetch", "/ours"], ["node", NDNTS, "serve"]),
    }[tool]
    put(router, "/ours", original)
    if is_cached:
        arrives(router, "/ours", original)
    run(*fetch, copy, env=router.env)
    assert copy.read_bytes() == original.read_bytes()
    router.lab.spawn(*serve, "/theirs", original, env=router.env)
    eventually(lambda: len(router.cli("route")) == 2)
    arrives(router, "/theirs", original)


@FORMATS
def test_ping_and_peek(router, root):
    put(router, f"{root}f", router.lab.write("txt", "hello"))
    answered = run(H2C, "ping", f"{root}f", "-c", 3, "-i", "10ms", "--timeout", "60s", env=router.env).stdout
    assert "3 sent, 3 answered" in answered and router.count("dram_hits") == 0
    unanswered = run(H2C, "ping", f"{root}g", "-c", 1, env=router.env, check=False)
    assert unanswered.returncode == 1 and "no route" in unanswered.stdout
    version = get(router, f"{root}f").stderr.split()[1].rstrip(":")
    asked = ["/f", "--prefix", "--fresh"] if root == "/" else [f"{version}/chunk=0"]
    assert run(H2C, "peek", *asked, env=router.env).stdout == "hello"
    if root == "/":
        run(H2C, "peek", *asked, "--raw", "-o", raw := router.lab.path("bin"), env=router.env)
        full_name = f"{version}/seg=0/sha256digest={hashlib.sha256(raw.read_bytes()).hexdigest()}"
        assert run(H2C, "peek", full_name, env=router.env).stdout == "hello"
    assert "does not offer" in refused("peek", f"{root}f", "--connect", router.socket)


def test_bad_arguments_are_refused_with_their_cause(lab):
    router, file = (
        lab.router("--udp", "127.0.0.1:0", "--ssd", store := lab.path("ssd"), "--ssd-size", "64MiB"),
        lab.write("txt", "x"),
    )
    cases = {
        ("put", "/a", lab.dir / "absent"): "No such file",
        ("put", "/a", "/dev/null"): "not a file",
        ("put", "/a", file, "--chunk-size", 8800): "--chunk-size must be",
        ("put", "/a/v=1", lab.dir): "cannot have a version",
        ("get", "a"): "slash",
        ("get", "/" + "a" * 4000): "too long",
        ("get", "/a", "-o", lab.dir): "not a file",
        ("get", "/a", "-o", lab.dir / "absent" / "copy"): "cannot write",
        ("get", "/a", "-o", store): "SSD store",
        ("peek", "ccnx:/a", "--prefix"): "whole names",
    }
    for arguments, words in cases.items():
        assert words in refused(*arguments, "--connect", router.socket), arguments
    assert "no registration" in refused("put", "/a", file, "--connect", router.channel("udp4"))
