"""WebSocket faces, by hand and from a real browser."""

import hashlib
import os
import queue
import random
import shutil
import signal
import socket
import struct
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
from conftest import eventually, run
from ndn.encoding import Component, MetaInfo, make_data
from ndn.security import DigestSha256Signer
from wire import command, data, interest, response

NDNTS = Path(__file__).parent / "ndnts"
# The example of RFC 6455.
REQUEST = (
    "GET /ws/ HTTP/1.1\r\nHost: hub\r\nupgrade: WebSocket\r\nConnection: keep-alive, Upgrade\r\n"
    "Sec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\nSec-WebSocket-Version: 13\r\n"
)


def connect(router):
    host, port = router.channel("ws:").removeprefix("ws://").split(":")
    router.lab.peers.append(socket.create_connection((host, int(port)), 30))
    return router.lab.peers[-1]


def frame(first, payload):
    size = (
        struct.pack("!B", 128 + len(payload)) if len(payload) < 126 else struct.pack("!BH", 254, len(payload))
    )
    return bytes([first]) + size + b"mask" + bytes(byte ^ b"mask"[at % 4] for at, byte in enumerate(payload))


class Client:
    def __init__(self, router, headers=""):
        self.socket = connect(router)
        self.socket.sendall(REQUEST[:50].encode())
        self.socket.sendall(f"{REQUEST[50:]}{headers}\r\n".encode())
        self.reader = self.socket.makefile("rb")
        head = list(iter(self.reader.readline, b"\r\n"))
        assert b" 101 " in head[0] and b"Sec-WebSocket-Accept: s3pPLMBiTxaQ9kYGzzhZRbK+xOo=\r\n" in head

    def next_frame(self):
        first, size = self.reader.read(2)
        return first, self.reader.read(int.from_bytes(self.reader.read(2)) if size == 126 else size)

    def receive(self):
        while (got := self.next_frame())[0] == 0x89:
            pass
        return got

    def ask(self, packet):
        self.socket.sendall(frame(0x82, packet))
        return self.receive()[1]


def test_messages_cross_whole_in_pieces_and_between_pings(lab):
    router = lab.router("--websocket", "127.0.0.1:0", "--workers", 2)
    client, producer = Client(router), router.producer("/p")
    request, reply = interest("/p/" + "long" * 50), data("/p/" + "long" * 50, bytes(8000))
    client.socket.sendall(frame(0x02, request[:9]) + frame(0x89, b"hello") + frame(0x80, request[9:]))
    assert producer.receive() == request and client.receive() == (0x8A, b"hello")
    producer.send(reply)
    assert client.receive() == (0x82, reply)
    client.socket.sendall(b"".join(frame(0x82, interest("/p/" + "long" * 50)) for _ in range(500)))
    # A reply may come in an LpPacket, with a congestion mark.
    assert all(client.receive()[1].endswith(reply) for _ in range(500))
    client.socket.sendall(frame(0x88, b""))
    assert client.receive() == (0x88, b"\x03\xe8") and client.reader.read() == b""
    eventually(lambda: not any("wsclient" in face["remote"] for face in router.cli("face")))


def test_what_breaks_the_protocol_is_closed_with_its_reason(lab):
    router = lab.router("--websocket", "127.0.0.1:0")
    cases = [
        (frame(0x81, b"text"), 1003),
        (b"\x82\x01x", 1002),
        (frame(0x80, b"no start"), 1002),
        (b"\x82\xff" + (1 << 40).to_bytes(8), 1009),
        (frame(0x02, bytes(5000)) + frame(0x80, bytes(5000)), 1009),
    ]
    for sent, status in cases:
        client = Client(router)
        client.socket.sendall(sent)
        assert client.receive() == (0x88, status.to_bytes(2))
    plain = connect(router)
    plain.sendall(b"GET / HTTP/1.1\r\nHost: hub\r\n\r\n")
    head, body = plain.makefile().read().split("\n\n")
    assert " 426 " in head and f"Content-Length: {len(body)}" in head
    assert (router.count("malformed_websocket"), router.count("malformed_handshake")) == (5, 1)


@pytest.mark.parametrize("is_allowed", [False, True])
def test_only_a_direct_client_can_be_local_and_only_by_a_setting(lab, is_allowed):
    config = f"listen.local_websockets = {str(is_allowed).lower()}"
    router = lab.router("--websocket", "127.0.0.1:0", config=config)
    direct, _ = Client(router), Client(router, "X-Forwarded-For: 127.0.0.1, 192.0.2.7\r\n")
    faces = eventually(lambda: [face for face in router.cli("face") if "wsclient" in face["remote"]][1:])
    assert faces[0]["remote"].startswith("wsclient://192.0.2.7:") and not faces[0]["is_local"]
    if is_allowed:
        assert response(direct.ask(command("rib/register", name="/p")))[0] == 200
    else:
        direct.socket.sendall(frame(0x82, command("cs/erase", name="/")))
        eventually(lambda: router.count("scope") == 1)


def test_ndnts_fetches_a_file_in_chromium(lab):
    router = lab.router("--websocket", "127.0.0.1:0", config='forwarding.unsolicited_data = "admit-local"')
    content = random.Random(1).randbytes(1_000_000)
    producer, meta = (
        router.peer(),
        MetaInfo(freshness_period=600_000, final_block_id=Component.from_segment(124)),
    )
    for number in range(125):
        chunk = content[8000 * number :][:8000]
        producer.send(bytes(make_data(f"/file/v=1/seg={number}", meta, chunk, DigestSha256Signer())))
    bundler = [NDNTS / "node_modules" / ".bin" / "esbuild", "--bundle", "--format=esm"]
    page = f'<script type="module">{run(*bundler, NDNTS / "browser.js").stdout}</script>'.encode()
    results = queue.Queue()

    class Site(BaseHTTPRequestHandler):
        def do_GET(self):
            self.wfile.write(b"HTTP/1.0 200 OK\r\nContent-Type: text/html\r\n\r\n" + page)

        def do_POST(self):
            results.put(self.rfile.read(int(self.headers["Content-Length"])).decode())

    eventually(lambda: router.count("unsolicited_data_cached") == 125)
    with ThreadingHTTPServer(("127.0.0.1", 0), Site) as site:
        threading.Thread(target=site.serve_forever, daemon=True).start()
        flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
        flags += [
            "--disable-background-networking",
            "--disable-component-update",
            "--remote-debugging-port=0",
        ]
        flags += ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        flags += [f"--user-data-dir={lab.path('profile')}", *["--no-sandbox"] * (os.geteuid() == 0)]
        address = f"http://127.0.0.1:{site.server_port}/#{router.channel('ws:')}"
        browser = lab.spawn(shutil.which("chromium"), *flags, address, env=router.env, start_new_session=True)
        try:
            assert results.get(timeout=90) == f"{len(content)} {hashlib.sha256(content).hexdigest()}"
        finally:
            os.killpg(browser.pid, signal.SIGKILL)
            site.shutdown()
