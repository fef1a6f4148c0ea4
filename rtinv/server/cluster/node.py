"""A worker's side of the link: a `Host` whose commands and results travel over ZeroMQ."""

import asyncio
import os
import socket
import time
from typing import Any

import numpy as np
import zmq

from rtinv.inputs.stream import Chunk, Marker
from rtinv.inverse.operator import Operator
from rtinv.live.threads import call_from_thread
from rtinv.server.cluster import link
from rtinv.server.directory import Directory
from rtinv.server.host import Host
from rtinv.system.clocks import clock
from rtinv.transport import sockets, wire
from rtinv.transport.channel import wire_expansion


class Node:
    """`keys` are the server's public key, and the workers' public and secret ones."""

    def __init__(
        self, slot: int, place: str, endpoint: str, keys: tuple[bytes, bytes, bytes]
    ) -> None:
        self.prefixes: set[bytes] = set()
        self._about = {"slot": slot, "name": f"{place or socket.gethostname()}/{os.getpid()}"}
        self._socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.DEALER)
        options = zmq.CURVE_SERVERKEY, zmq.CURVE_PUBLICKEY, zmq.CURVE_SECRETKEY
        for option, key in zip(options, keys, strict=True):
            self._socket.set(option, key)
        self._socket.set_hwm(256)
        self._socket.connect(endpoint)
        self._sinks: dict[int, _Sink] = {}
        self._calibrations: dict[int, object] = {}
        self.outbox = link.Outbox(self._send)
        loop = asyncio.get_running_loop()
        self._host = Host(
            Directory(),
            self._ended,
            lambda *said: call_from_thread(loop, self.outbox.put, "tell", *said),
        )
        self._reader = sockets.Reader(self._socket, self._receive, 8)

    async def run(self) -> None:
        while True:
            self.outbox.put("beat", self._about | {"clock": clock() - time.time()})
            await asyncio.sleep(link.BEAT)

    def checkpoint(self, ticket: int) -> None:
        """The server keeps each calibration, to hand it on if this process dies."""
        session = self._host.sessions.get(ticket)
        calibration = session and session.calibration
        if calibration is not None and calibration is not self._calibrations.get(ticket):
            self._calibrations[ticket] = calibration
            self.outbox.put("calibration", ticket, vars(calibration))

    def _send(self, frame: bytes) -> None:
        # If the server falls behind this waits, and the sessions shed by their usual rule.
        sockets.send(self._socket, [frame], wait=True)
        self._reader.poke()

    def _receive(self, frames: list[zmq.Frame]) -> None:
        host = self._host
        for command, ticket, *rest in link.messages(frames[0].buffer):
            if command == "put":
                host.put(ticket, Chunk(*rest))
            elif command == "mark":
                host.mark(ticket, Marker(*rest))
            elif command == "start":
                self._sinks[ticket] = _Sink(self, ticket, rest[0]["name"])
                host.start(ticket, rest[0], self._sinks[ticket])
            elif command == "watched":
                self.prefixes = set(rest[0])
                for sink in self._sinks.values():
                    sink.wanted = {}
            elif command == "reset":  # it was taken for dead, and its sessions have moved
                for old in self._sinks:
                    host.stop(old)
            else:
                actions: dict[str, Any] = {
                    "stop": host.stop,
                    "end": host.end,
                    "reconfigure": host.reconfigure,
                }
                actions[command](ticket, *rest)

    def _ended(self, ticket: int, problem: str | None) -> None:
        del self._sinks[ticket]
        self._calibrations.pop(ticket, None)
        self.outbox.put("ended", ticket, problem)


class _Sink:
    def __init__(self, node: Node, ticket: int, session: str) -> None:
        self.wanted: dict[str, bool] = {}
        self._node = node
        self._ticket = ticket
        self._session = session

    def wants(self, kind: str) -> bool:
        wanted = self.wanted
        if kind not in wanted:
            wanted[kind] = wire.subscribed(wire.topic(self._session, kind), self._node.prefixes)
        return wanted[kind]

    def send(self, kind: str, header: wire.Header, data: np.ndarray | None = None) -> None:
        if kind in ("status", "alarm") or self.wants(kind):
            array = None if data is None else data.astype(wire.DTYPE, copy=False)
            self._node.outbox.put("send", self._ticket, kind, header, array)

    def announce(self, operator: Operator, info: wire.Header) -> None:
        self._node.checkpoint(self._ticket)
        self._node.outbox.put("announce", self._ticket, info, wire_expansion(operator))
