"""A peer that sends exactly the bytes a test asks for. Packets are encoded by python-ndn."""

import os
import socket
from pathlib import Path

from ndn import encoding as enc
from ndn.security import DigestSha256Signer

FIELDS = {
    "name": 7, "face": 105, "cost": 106, "strategy": 107, "flags": 108, "expiry": 109, "origin": 111,
    "mask": 112, "uri": 114, "capacity": 131, "count": 132, "persistency": 133, "interval": 135,
    "threshold": 136, "mtu": 137, "local_uri": 129,
}  # fmt: skip
PAYLOAD, NACK, MARK, CONTENT = 80, 800, 832, 21


def recorded(label):
    lines = (Path(__file__).parent / "vectors" / "ndn.tsv").read_text().splitlines()
    return bytes.fromhex(dict(line.split("\t") for line in lines[1:])[label])


def element(kind, value):
    if isinstance(value, int):
        value = enc.pack_uint_bytes(value)
    head = bytearray(18)
    size = enc.write_tl_num(kind, head)
    size += enc.write_tl_num(len(value), head, size)
    return bytes(head[:size]) + (value.encode() if isinstance(value, str) else bytes(value))


def split(data):
    """The (type, value) pairs in a run of elements."""
    pairs, at = [], 0
    while at < len(data):
        kind, used = enc.parse_tl_num(data, at)
        length, more = enc.parse_tl_num(data, at + used)
        at += used + more + length
        pairs.append((kind, bytes(data[at - length : at])))
    return pairs


def inside(data):
    return dict(split(split(data)[0][1]))


def integer(value):
    return int.from_bytes(value, "big")


def name_value(name):
    return b"".join(map(bytes, enc.Name.normalize(name)))


def interest(name, **options):
    return bytes(enc.make_interest(name, enc.InterestParam(nonce=integer(os.urandom(4)), **options)))


def data(name, content=b"x", fresh_ms=None):
    return bytes(enc.make_data(name, enc.MetaInfo(freshness_period=fresh_ms), content, DigestSha256Signer()))


def command(topic, signer=None, under="/localhost/nfd", **fields):
    convert = {"name": name_value, "strategy": lambda name: element(7, name_value(name))}
    body = b"".join(
        element(FIELDS[key], convert.get(key, lambda v: v)(value)) for key, value in fields.items()
    )
    return signed([*enc.Name.from_str(f"{under}/{topic}"), element(8, element(104, body))], b"", signer)


def signed(name, parameters, signer=None):
    options = enc.InterestParam(nonce=integer(os.urandom(4)), must_be_fresh=True, lifetime=30_000)
    return bytes(enc.make_interest(name, options, parameters, signer=signer or DigestSha256Signer(True)))


def link(packet, *headers):
    return element(100, b"".join(headers) + element(PAYLOAD, packet))


def name_of(packet):
    return enc.Name.to_str(element(7, inside(packet)[7]))


def status_text(reply):
    return inside(inside(reply)[CONTENT])[103].decode()


def response(reply):
    """The status code, and the body's fields in order."""
    fields = inside(inside(reply)[CONTENT])
    return integer(fields[102]), dict(split(fields.get(104, b"")))


class Peer:
    def __init__(self, uri_or_socket):
        self.buffer, self.socket = b"", uri_or_socket
        if isinstance(uri_or_socket, str):
            scheme, address = uri_or_socket.split("://")
            family = {"unix": socket.AF_UNIX}.get(
                scheme, socket.AF_INET6 if "6" in scheme else socket.AF_INET
            )
            self.socket = socket.socket(family, socket.SOCK_DGRAM if "udp" in scheme else socket.SOCK_STREAM)
            host, _, port = address.rpartition(":")
            self.socket.connect(address if scheme == "unix" else (host.strip("[]"), int(port)))

    def close(self):
        self.socket.close()

    def send(self, packet):
        self.socket.settimeout(30)
        self.socket.sendall(packet)

    def frame_size(self):
        if self.buffer[:1] == b"\x01":
            return integer(self.buffer[2:4]) if len(self.buffer) >= 4 else None
        if len(self.buffer) < 2 or (self.buffer[1] == 253 and len(self.buffer) < 4):
            return None
        length, used = enc.parse_tl_num(self.buffer, 1)
        return 1 + used + length

    def receive(self, seconds=30):
        """One frame, None after a silence, or empty once the router has closed the connection."""
        self.socket.settimeout(seconds)
        while not (size := self.frame_size()) or len(self.buffer) < size:
            try:
                more = self.socket.recv(65536)
            except TimeoutError:
                return None
            except ConnectionResetError:
                return b""
            if not more:
                return b""
            self.buffer += more
        frame, self.buffer = self.buffer[:size], self.buffer[size:]
        return frame

    def ask(self, packet):
        self.send(packet)
        return self.receive()

    def fetch(self, producer, name, reply, **options):
        """One miss, which the producer answers."""
        request = interest(name, **options)
        self.send(request)
        assert producer.receive() == request
        producer.send(reply)
        assert self.receive() == reply

    def command(self, topic, **fields):
        return response(self.ask(command(topic, **fields)))

    def register(self, prefix, **fields):
        code, body = self.command("rib/register", name=prefix, **fields)
        assert code == 200
        return integer(body[FIELDS["face"]])

    def dataset(self, topic):
        name = [*enc.Name.from_str("/localhost/nfd"), *enc.Name.normalize(topic)]
        request, content = interest(name, can_be_prefix=True, must_be_fresh=True), b""
        while True:
            name, meta, segment, _ = enc.parse_data(self.ask(request))
            content += bytes(segment)
            if meta.final_block_id == name[-1]:
                return split(content)
            request = interest(
                [*name[:-1], enc.Component.from_segment(enc.Component.to_number(name[-1]) + 1)]
            )


def is_no_route(frame):
    return frame[0] == 100 and inside(frame).get(NACK) == element(801, 150)
