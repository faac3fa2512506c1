"""The traffic generator: its counts, paces, workloads and traces."""

import gzip
import itertools
import json
import lzma
import re
import select
import signal
import socket
import threading
import time
from collections import Counter, defaultdict, deque
from contextlib import ExitStack, contextmanager

import pytest
from conftest import H2C, eventually, refused, run
from ndn import encoding as enc
from wire import NACK, PAYLOAD, data, element, integer

SMALL = ["--chunk-size", "100"]
OUTCOMES = ["interests", "data", "timeouts", "nacks", "wrong"]


def consume(router, *flags):
    command = [H2C, "gen", "consumer", *SMALL, "--lifetime", "30s", "--verify", "--json", *flags]
    return json.loads(run(*command, env=router.env).stdout)


def scan(objects, chunks=1):
    return ["--workload", "scan", "--objects", objects, "--object-size", 100 * chunks]


def outcomes(result):
    return {key: result[key] for key in OUTCOMES if result[key]}


def requests(*flags):
    return list(map(int, run(H2C, "gen", "requests", *flags).stdout.split()))


def chunk_of(packet):
    """The object and chunk numbers that an Interest asks for."""
    name = enc.parse_interest(packet)[0]
    return tuple(integer(enc.Component.get_value(component)) for component in name[-2:])


def other_data(packet):
    return data(enc.parse_interest(packet)[0], b"?" * 100)


def udp_socket(stack, port=0):
    peer = stack.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
    peer.bind(("127.0.0.1", port))
    return peer


def consecutive_sockets(stack, count):
    def attempt():
        first = udp_socket(stack)
        try:
            return [first, *(udp_socket(stack, first.getsockname()[1] + step) for step in range(1, count))]
        except (OSError, OverflowError):
            return None

    return eventually(attempt)


def play_forwarder(lab, answer, *flags, ports=1):
    """Runs a consumer against UDP sockets. Gives its exit code, its result and each (port, Interest) seen."""
    with ExitStack() as stack:
        peers, seen, output = consecutive_sockets(stack, ports), [], lab.path("json")
        address = f"udp://127.0.0.1:{peers[0].getsockname()[1]}"
        command = [H2C, "gen", "consumer", "--connect", address, *SMALL, "--window", 8, "--json", *flags]
        process = lab.spawn(*command, stdout=stack.enter_context(output.open("w")))

        def has_ended():
            ended = process.poll() is not None
            while ready := select.select(peers, [], [], 0.01)[0]:
                for peer in ready:
                    packet, sender = peer.recvfrom(9000)
                    seen.append((peers.index(peer), packet))
                    if reply := answer(packet):
                        peer.sendto(reply, sender)
            return ended

        eventually(has_ended, seconds=60, pause=0)
    assert output.read_text(), process.log.read_text()
    return process.returncode, json.loads(output.read_text()), seen


@pytest.fixture
def served(lab):
    router = lab.router()
    router.source = router.generator(*SMALL, "--json")
    return router


def answered(lab, producer):
    lab.stop(producer)
    log = producer.log.read_text()
    assert producer.returncode == 0, log
    return json.loads(log[log.index("{") :])


def test_two_threads_share_a_scan_and_fetch_each_chunk_once(lab):
    router = lab.router()
    producer = router.generator(*SMALL, "--threads", 2, "--json")
    assert outcomes(consume(router, *scan(101, 4), "--threads", 2)) == {"interests": 404, "data": 404}
    result = answered(lab, producer)
    assert result["answered"] == sum(result["by_thread"]) == 404
    assert len(result["by_thread"]) == 2 and all(result["by_thread"])


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("pace", [["--window", 16], ["--rate", 2000]], ids=["window", "rate"])
def test_a_count_is_exact_even_when_names_repeat(served, pace, threads):
    result = consume(
        served, *pace, "--threads", threads, "--count", 301, "--objects", 3, "--object-size", 200
    )
    assert outcomes(result) == {"interests": 301, "data": 301}
    assert result["rate"] == (2000 if "--rate" in pace else None)
    latency = result["latency_us"]
    assert 0 < latency["p50"] <= latency["p99"] <= latency["p999"]


def test_a_rate_is_never_exceeded(served):
    result = consume(served, "--rate", 500, "--count", 101, "--threads", 2)
    assert result["data"] == 101 and result["seconds"] >= 0.19


def test_a_search_ends_with_a_rate_that_it_tried(served):
    # It goes down to one Interest in a trial, so a slow machine finds a rate too.
    flags = [*SMALL, "--search", 0.5, "--duration", "20ms", "--objects", 10, "--json"]
    done = run(H2C, "gen", "consumer", *flags, env=served.env)
    result = json.loads(done.stdout)
    tried = list(map(int, re.findall(r"at (\d+) a second", done.stderr)))
    assert any(abs(rate - result["rate"]) <= 0.5 for rate in tried)
    assert sum(abs(rate - result["rate"]) <= 0.02 * result["rate"] + 1 for rate in tried) >= 2
    assert result["data"] >= result["interests"] / 2 > 0


def test_verify_counts_other_content_as_wrong(lab):
    code, result, _ = play_forwarder(lab, other_data, *scan(20), "--lifetime", "30s", "--verify")
    assert (code, outcomes(result)) == (1, {"interests": 20, "wrong": 20})
    code, result, _ = play_forwarder(lab, other_data, *scan(20), "--lifetime", "30s")
    assert (code, outcomes(result)) == (0, {"interests": 20, "data": 20})


def test_nacks_are_not_timeouts(lab):
    def nack(packet):
        return element(100, element(NACK, element(801, 150)) + element(PAYLOAD, packet))

    code, result, _ = play_forwarder(lab, nack, *scan(20), "--lifetime", "30s")
    assert (code, outcomes(result)) == (1, {"interests": 20, "nacks": 20})


def test_timeouts_are_not_nacks(lab):
    code, result, _ = play_forwarder(lab, lambda _: None, *scan(20), "--lifetime", "50ms")
    assert (code, outcomes(result)) == (1, {"interests": 20, "timeouts": 20})


def test_a_listening_producer_is_reached_by_a_route(lab):
    producer = lab.spawn(H2C, "gen", "producer", *SMALL, "--listen", "127.0.0.1:0", "--json")
    address = eventually(lambda: re.search(r"udp4?://\S+(?=\n)", producer.log.read_text()))[0]
    router = lab.router("--route", f"/h2c/gen={address}")
    assert outcomes(consume(router, *scan(25, 4), "--window", 8)) == {"interests": 100, "data": 100}
    assert answered(lab, producer)["answered"] == 100


@pytest.mark.parametrize(("workers", "segment_chunks"), [(4, 8), (3, 2)])
def test_direct_mode_keeps_a_segment_on_one_port_and_uses_them_all(lab, workers, segment_chunks):
    flags = [*scan(20, 16), "--direct", workers, "--segment-chunks", segment_chunks, "--lifetime", "30s"]
    code, result, seen = play_forwarder(lab, other_data, *flags, ports=workers)
    assert (code, outcomes(result)) == (0, {"interests": 320, "data": 320})
    ports = defaultdict(set)
    for port, packet in seen:
        number, chunk = chunk_of(packet)
        ports[number, chunk // segment_chunks].add(port)
    assert len(ports) == 320 // segment_chunks
    assert all(len(used) == 1 for used in ports.values())
    assert set().union(*ports.values()) == set(range(workers))


def test_chunks_go_in_order_and_objects_interleave(lab):
    _, _, seen = play_forwarder(lab, other_data, *scan(4, 3), "--interleave", 2, "--lifetime", "30s")
    expected = [(first + turn, chunk) for first in (0, 2) for chunk in range(3) for turn in range(2)]
    assert [chunk_of(packet) for _, packet in seen] == expected


@pytest.mark.parametrize("compress", [bytes, gzip.compress, lzma.compress], ids=["plain", "gzip", "xz"])
def test_compression_changes_neither_the_requests_nor_the_number_of_a_bad_line(lab, compress):
    keys = [number * number % 97 for number in range(3000)]
    text = "time,key\n" + "".join(f"{at},{key}\n" for at, key in enumerate(keys))
    assert requests("--trace", lab.write("trace", compress(text.encode()))) == keys
    broken = lab.write("trace", compress(f"{text}\n3000,\n3001,5\n".encode()))
    assert "line 3003: the key's column is empty" in refused("gen", "requests", "--trace", broken)


@pytest.mark.parametrize("threads", [1, 2])
def test_a_trace_is_replayed_through_a_router(lab, served, threads):
    trace = lab.write("trace", "".join(f"/video/{number % 7}\n" for number in range(51)))
    result = consume(served, "--trace", trace, "--object-size", 300, "--threads", threads)
    assert outcomes(result) == {"interests": 153, "data": 153}
    assert answered(lab, served.source)["answered"] >= 21


def test_a_bad_line_ends_a_replay(lab, served):
    trace = lab.write("trace", "time,key\n1,7\n2,8\n3,\n4,9\n")
    flags = [*SMALL, "--trace", trace, "--object-size", 100, "--lifetime", "30s", "--json"]
    done = run(H2C, "gen", "consumer", *flags, env=served.env, check=False)
    assert done.returncode == 1 and "line 4" in done.stderr
    assert outcomes(json.loads(done.stdout)) == {"interests": 2, "data": 2}


@pytest.mark.parametrize("workload", ["zipf", "uniform", "one-timers", "on-off"])
def test_a_seed_repeats_the_requests(workload):
    first, again, other = (requests("--workload", workload, "--seed", seed) for seed in (7, 7, 8))
    assert len(first) == 100 and first == again != other


def test_the_consumer_asks_for_what_requests_prints(lab):
    workload = ["--objects", 10**9, "--seed", 7, "--count", 100]
    _, _, seen = play_forwarder(lab, other_data, *workload, "--object-size", 100, "--lifetime", "30s")
    assert Counter(chunk_of(packet)[0] for _, packet in seen) == Counter(requests(*workload))


def test_a_slow_rate_is_measured_over_its_whole_schedule(lab):
    router = lab.router()
    router.generator(*SMALL)
    result = consume(router, "--rate", 4, "--count", 2)
    assert result["data"] == 2 and result["seconds"] >= 0.5


def test_requests_that_wait_for_the_same_name_are_reported(lab):
    router = lab.router()
    router.generator(*SMALL)
    flags = ["--objects", 1, "--object-size", 100, "--count", 20, "--lifetime", "30s", "--json"]
    done = run(H2C, "gen", "consumer", *SMALL, *flags, env=router.env)
    assert json.loads(done.stdout)["waited"] == 19 and "same name" in done.stderr


@contextmanager
def capped_producer(per_second, lose_every=None):
    """Queues Interests without limit, and answers them in order. Gives its address, and a list that has
    the object of each Interest with the one then at the head of the queue."""
    arrivals, is_over = [], threading.Event()

    def serve(peer):
        queue, free_at = deque(), 0
        while not is_over.is_set():
            if select.select([peer], [], [], 0.001)[0]:
                packet, sender = peer.recvfrom(9000)
                if packet[0] == 100:
                    packet = bytes(enc.parse_lp_packet(packet)[1])
                number = chunk_of(packet)[0]
                arrivals.append((number, queue[0][0] if queue else None))
                if not lose_every or len(arrivals) % lose_every:
                    queue.append((number, packet, sender))
            if queue and time.monotonic() >= free_at:
                _, packet, sender = queue.popleft()
                peer.sendto(other_data(packet), sender)
                free_at = time.monotonic() + 1 / per_second

    with ExitStack() as stack:
        peer = udp_socket(stack)
        thread = threading.Thread(target=serve, args=[peer])
        thread.start()
        stack.callback(thread.join)
        stack.callback(is_over.set)
        yield f"udp://127.0.0.1:{peer.getsockname()[1]}", arrivals


@pytest.mark.parametrize("threads", [1, 3])
def test_loss_does_not_lift_a_rate_above_the_producers(lab, threads):
    flags = ["--workload", "one-timers", "--rate", 200, "--duration", "1s", "--lifetime", "1s", "--json"]
    with capped_producer(100, lose_every=10) as (address, _):
        done = run(H2C, "gen", "consumer", "--connect", address, *flags, "--threads", threads)
    result = json.loads(done.stdout)
    assert result["timeouts"] > 0 and result["seconds"] >= 1
    assert 0 < result["packets_per_second"] <= 101


def test_a_search_lets_a_backlog_drain_that_the_router_hides(lab):
    workload = ["--workload", "one-timers", "--seed", 5]
    asked = set(requests(*workload, "--count", 5000))
    flags = [
        *workload,
        *SMALL,
        "--object-size",
        100,
        "--search",
        0,
        "--duration",
        "20ms",
        "--lifetime",
        "300ms",
    ]
    with capped_producer(100) as (address, arrivals):
        router = lab.router("--route", f"/h2c/gen={address}")
        consumer = lab.spawn(H2C, "gen", "consumer", *flags, env=router.env)

        def after_the_probes():
            from_the_first = itertools.dropwhile(lambda arrival: arrival[0] in asked, list(arrivals))
            return [arrival for arrival in from_the_first if arrival[0] in asked]

        # The first trial leaves two seconds of work, and its Interests expire long before that.
        _, head_of_queue = eventually(after_the_probes, seconds=60)[0]
        lab.stop(consumer)
    assert head_of_queue not in asked
    assert "interrupted" in consumer.log.read_text()


def test_a_listening_producer_answers_each_sender(lab):
    producer = lab.spawn(H2C, "gen", "producer", *SMALL, "--listen", "127.0.0.1:0")
    port = int(eventually(lambda: re.search(r"udp4?://\S+:(\d+)\n", producer.log.read_text()))[1])
    names = [f"/h2c/gen/{'%00' * 7}%0{number}/seg=0" for number in range(3)]
    with ExitStack() as stack:
        peers = [udp_socket(stack) for _ in names]
        # While it is stopped, the Interests gather into one burst.
        producer.send_signal(signal.SIGSTOP)
        for peer, name in zip(peers, names, strict=True):
            peer.sendto(enc.make_interest(name, enc.InterestParam(nonce=1)), ("127.0.0.1", port))
        producer.send_signal(signal.SIGCONT)
        for peer, name in zip(peers, names, strict=True):
            peer.settimeout(30)
            assert enc.Name.to_bytes(enc.parse_data(peer.recv(9000))[0]) == enc.Name.to_bytes(name)


@pytest.mark.parametrize("workload", ["zipf", "uniform", "scan", "on-off", "one-timers"])
def test_only_the_one_timers_differ_between_runs_without_a_seed(workload):
    flags = ["--workload", workload, "--objects", 500, "--one-timers", 0.5, "--count", 200]
    runs = [requests(*flags), requests(*flags), requests(*flags, "--seed", 1)]
    catalogued = [[number if number < 500 else None for number in numbers] for numbers in runs]
    assert catalogued[0] == catalogued[1] == catalogued[2]
    new = [number for numbers in runs for number in numbers if number >= 500]
    assert len(set(new)) == len(new) > 200
    assert requests(*flags, "--seed", 1) == runs[2]


def test_one_timers_hit_only_when_a_seed_repeats_them(served):
    flags = ["--workload", "one-timers", "--count", 100, "--threads", 2]
    for seed in [[], [], ["--seed", 3]]:
        consume(served, *flags, *seed)
    assert served.count("dram_hits") == 0
    consume(served, *flags, "--seed", 3)
    assert served.count("dram_hits") == 100


def test_the_planner_repeats_its_one_timers_without_a_seed():
    flags = ["--one-timers", 0.3, "--count", 20_000, "--dram-items", 100, "--ssd-items", 1000, "--json"]
    results = [json.loads(run(H2C, "plan", "replay", *flags, *seed).stdout) for seed in ([], ["--seed", 1])]
    assert len({(result["dram_hits"], result["ssd_hits"]) for result in results}) == 1


@pytest.mark.parametrize("prefix", ["/h2c/gen", "ccnx:/h2c/gen"])
def test_real_packets_miss_and_then_hit_through_fragments(lab, prefix):
    mtu = "" if prefix.startswith("ccnx") else "[links]\nudp_mtu = 1472\n"
    router = lab.router("--udp", "127.0.0.1:0", config=mtu)
    flags = ["--packets", "real", "--prefix", prefix]
    router.generator(*flags)
    results = [router.scan(40, *flags, "--connect", router.channel("udp4")) for _ in range(2)]
    assert [result["data"] for result in results] == [320, 320]
    assert results[0]["data_bytes"] / 320 > 4096 + 90 + 71
    assert (router.count("dram_hits"), router.count("packets_fragmented")) == (320, 640 if mtu else 0)
