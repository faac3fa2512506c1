"""memif with several rings, and with the router as the client."""

import mmap
import os
import socket
import struct

from conftest import H2C_DPDK, eventually, refused
from test_dpdk import control_socket
from wire import data, interest

ACK, HELLO, INIT, ADD_REGION, ADD_RING, CONNECT, CONNECTED, DISCONNECT = range(1, 9)
SLOTS, RING_BYTES, BUFFER_BYTES = 8, 4096, 2048


def tell(control, layout, *fields, descriptor=None):
    socket.send_fds(
        control, [struct.pack(f"=H{layout}", *fields).ljust(128, b"\0")], [descriptor] if descriptor else []
    )
    return control.recv(128)


def greeted(lab, path):
    """A connection, and the number of pairs of rings that gomemif would take the hello to allow."""
    control = control_socket(lab)
    control.connect(str(path))
    return control, min(struct.unpack_from("=HH", control.recv(128), 40))


def test_a_client_is_served_on_each_of_its_rings(lab):
    router = lab.router("--memif", path := lab.path("memif"), "--poll", "sleep")
    producer, (control, pairs) = router.producer("/p"), greeted(lab, path)
    assert pairs >= 3
    size, file = 6 * (RING_BYTES + SLOTS * BUFFER_BYTES), os.memfd_create("memif", os.MFD_ALLOW_SEALING)
    os.ftruncate(file, size)
    memory, interrupts = mmap.mmap(file, size), [os.eventfd(0) for _ in range(6)]

    def buffer(ring, slot):
        return 6 * RING_BYTES + (ring * SLOTS + slot) * BUFFER_BYTES

    assert (
        tell(control, "H", INIT, 0x200)[0]
        == tell(control, "HQ", ADD_REGION, 0, size, descriptor=file)[0]
        == ACK
    )
    # The first three go to the server.
    for ring in range(6):
        struct.pack_into("=IHH", memory, ring * RING_BYTES, 0x03E31F20, 0, SLOTS * (ring >= 3))
        for slot in range(SLOTS):
            struct.pack_into(
                "=HHII", memory, ring * RING_BYTES + 128 + 16 * slot, 0, 0, BUFFER_BYTES, buffer(ring, slot)
            )
        fields = (ADD_RING, ring < 3, ring % 3, 0, ring * RING_BYTES, 3)
        assert tell(control, "HHHIB", *fields, descriptor=interrupts[ring])[0] == ACK
    assert tell(control, "", CONNECT)[0] == CONNECTED
    for turn, ring in enumerate([2, 0, 1]):
        request, reply = interest(f"/p/{ring}"), data(f"/p/{ring}")
        memory[buffer(ring, 0) : buffer(ring, 0) + len(request)] = request
        struct.pack_into("=I", memory, ring * RING_BYTES + 132, len(request))
        struct.pack_into("=H", memory, ring * RING_BYTES + 6, 1)
        os.eventfd_write(interrupts[ring], 1)
        assert producer.receive() == request
        producer.send(reply)
        eventually(lambda: memory[3 * RING_BYTES + 64] == turn + 1)  # noqa: B023
        assert memory[buffer(3, turn) :][: len(reply)] == reply
    for descriptor in [file, *interrupts]:
        os.close(descriptor)


def test_a_failed_handshake_is_logged_with_its_cause(lab):
    router = lab.router("--memif", path := lab.path("memif"))
    assert tell(greeted(lab, path)[0], "H", INIT, 0x100)[0] == DISCONNECT
    tell(greeted(lab, path)[0], "I20s", DISCONNECT, 0, b"no rings\nfor me")
    for cause in ["only memif version 2.0", r"it gave up, saying: no rings\nfor me"]:
        lab.await_output(router.process, f"handshake at memif://{path} failed: {cause}")


def test_the_router_joins_a_server_whenever_there_is_one(lab):
    path = lab.path("memif")
    client = lab.router("--route", f"/h2c=memif://{path}?id=0")
    assert "Cannot connect" in refused("face", "create", f"memif://{path}?id=1", "--connect", client.socket)
    assert "?id=NUMBER" in refused(
        "face", "create", f"memif://{path}?role=client", "--connect", client.socket
    )
    for turn in (1, 2):
        server = lab.router("--memif", path)
        server.generator("--chunk-size", 8000)
        eventually(lambda: client.log.count(f"is up: memif://{path}?id=0") == turn)  # noqa: B023
        assert client.scan(100 * turn, "--chunk-size", 8000)["data"] == 500 * turn
        server.kill()
        eventually(lambda: client.log.count("is down, and will reconnect") == turn)  # noqa: B023


def test_dpdks_server_takes_the_router_on_the_interface_that_it_names(lab):
    path = lab.path("memif")
    device = f"net_memif0,role=server,id=7,socket-abstract=no,socket={path}"
    server, client = lab.router(config=f'[[dpdk.port]]\ndevice = "{device}"', binary=H2C_DPDK), lab.router()
    assert "ID not found" in refused("face", "create", f"memif://{path}", "--connect", client.socket)
    face = client.cli("face", "create", f"memif://{path}?id=7")
    client.cli("route", "add", "/p", face["id"])
    server.await_link(True)
    client.peer().send(interest("/p/with/no/Ethernet/header"))
    eventually(lambda: server.cli("status")["ports"][0]["rx_packets"] == 1)
    server.kill()
    eventually(lambda: not any("memif" in face["remote"] for face in client.cli("face")))
