"""A headset for load tests: the messages of `rtinv.Sender`, for a fraction of its time.

It never sends anything again, so what a server drops shows as a loss.
"""

import contextlib
import socket
import struct
from typing import Any

import msgpack
import zmq

from rtinv.transport import sockets, wire
from rtinv.transport.keys import client_socket, connect
from tools.bench.fleet import CHANNELS, CHUNK, EEG, PERIOD, SFREQ

_PAYLOADS = [chunk.tobytes() for chunk in EEG]
_PLACE = struct.Struct(">5sI8sI6sd")
_HELLO_EVERY = round(1 / PERIOD)  # chunks
# ZMTP 3.0 without encryption: the greeting, and the command that names the kind of socket.
GREETING = b"\xff" + bytes(8) + b"\x7f\x03\x00NULL".ljust(55, b"\0")
READY = b"\x04\x1c\x05READY\x0bSocket-Type\x00\x00\x00\x06DEALER"


class LightSender:
    """Chunk k holds the samples up to `start + (k + 1) * PERIOD`, and is pushed when `due`."""

    def __init__(self, name: str, ingest: str, start: float, keys: dict[str, Any]) -> None:
        self.due, self._chunks, self._name = start + PERIOD, 0, name
        self._topic, self._shift = wire.topic(name, "eeg"), hash(name) % len(_PAYLOADS)
        fixed = {"v": 1, "dtype": wire.DTYPE, "shape": EEG.shape[1:], "link": "0123456789abcdef"}
        fixed |= {"sfreq": 0.0, "unit": "", "model": "", "gap": 0}
        self._header = bytes([0x80 + len(fixed) + 3]) + msgpack.packb(fixed)[1:]
        self._link = fixed["link"]
        self._plain: socket.socket | None = None
        if keys:
            self._socket = client_socket(zmq.DEALER)
            connect(self._socket, ingest, **keys)
        else:  # ZeroMQ's own threads would take as long as the server's
            host, _, port = ingest.removeprefix("tcp://").rpartition(":")
            self._plain = socket.create_connection((host, int(port)))
            self._plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._plain.sendall(GREETING + READY)
            self._plain.recv(len(GREETING) + 2, socket.MSG_WAITALL)

    def push(self) -> None:
        count = self._chunks
        if count == 0 or (count + self._shift) % _HELLO_EVERY == 0:
            self._hello()
        place = b"\xa3seq\xce", count, b"\xa6sample\xce", count * CHUNK, b"\xa4time\xcb"
        header = self._header + _PLACE.pack(*place, self.due - PERIOD)
        self._send(self._topic, header, _PAYLOADS[(count + self._shift) % len(_PAYLOADS)])
        self._chunks, self.due = count + 1, self.due + PERIOD

    def close(self) -> None:
        (self._plain or self._socket).close()

    def _hello(self) -> None:
        if self._plain:
            with contextlib.suppress(BlockingIOError):
                self._plain.recv(1 << 16, socket.MSG_DONTWAIT)
        while not self._plain and sockets.receive(self._socket):
            pass
        about = {"channels": CHANNELS, "sfreq": SFREQ, "unit": "uV", "link": self._link}
        about |= {"poll": self._chunks + 1, "clock": self.due}
        self._send(*wire.encode(wire.topic(self._name, "hello"), self._chunks, about))

    def _send(self, topic: bytes, header: bytes, payload: bytes) -> None:
        if self._plain is None:
            sockets.send_each(self._socket, [(topic, header, payload)])
            return
        last = b"\2" + len(payload).to_bytes(8)
        self._plain.sendall(
            b"\1%c%b\1%c%b%b%b" % (len(topic), topic, len(header), header, last, payload)
        )
