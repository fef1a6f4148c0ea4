"""Many sessions on one server: latency, loss, processor time and memory.

The headsets and the subscriber share the machine with the server.
"""

import argparse
import gc
import heapq
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import msgpack
import numpy as np
import zmq
import zmq.backend

from rtinv.system.clocks import clock
from rtinv.system.processes import allow_many_files
from rtinv.transport.keys import client_socket, connect
from tools.bench.fleet import CHUNK, PERIOD, SFREQ, Headset, Server, serving
from tools.bench.light_sender import LightSender
from tools.bench.rig import loopback_lsl
from tools.reproduce.offline import markdown

_FIRST = 8  # sessions that begin alone, while the server builds and compiles
_JOINING = 50  # sessions a second after those
_SETTLE = 3.0  # s after the last session's first estimate
_TICK = 0.004  # s between turns of the headsets and the subscriber; it counts as latency
_GIVE_UP = 90.0
_receive: Any = zmq.backend.Socket.recv


class Load(NamedTuple):
    transport: str  # push, keys or LSL
    sessions: int
    checkout: Path | None = None


class Capacity(NamedTuple):
    median: float
    worst: float  # the 99th percentile
    lost: int
    load: float  # of one core
    memory: int
    own_load: float  # of the headsets and the subscriber


class Listener:
    """It takes each session's `regions`, and notes how late each chunk's came."""

    def __init__(self, server: Server, count: int) -> None:
        self.expected: dict[bytes, int] = {}
        self.latencies: list[float] = []
        self.lost = 0
        self.socket = client_socket(zmq.SUB)
        self.socket.rcvhwm = 0
        connect(self.socket, server.publish, server.keys.get("key"), server.keys.get("server_key"))
        for k in range(count):
            self.socket.subscribe(f"s{k}/regions/")

    def read(self) -> None:
        socket, expected = self.socket, self.expected
        try:
            while True:
                topic, header = _receive(socket, 1), msgpack.unpackb(_receive(socket, 1))
                _receive(socket, 1)
                rows, sample = header["shape"][0], header["sample"]
                # From when each chunk was due, so that a late generator counts against the server.
                self.latencies.append(age := clock() - header["time"] - PERIOD)
                if rows > CHUNK:
                    self.latencies += [
                        age - k / SFREQ for k in range(CHUNK, rows - CHUNK + 1, CHUNK)
                    ]
                self.lost += sample - expected.get(topic, sample)
                expected[topic] = sample + rows
        except zmq.Again:
            return


def measure(load: Load, seconds: float) -> Capacity:
    transport, count, checkout = load
    config = f"rules = [{{ source = '{'lsl' if transport == 'LSL' else 'push'}' }}]"
    with serving(config, transport == "keys", checkout) as server:
        listener, fleet = Listener(server, count), list[Any]()
        turns: list[tuple[float, int]] = []
        rng, ramp, begin, before = np.random.default_rng(0), np.inf, clock() + _GIVE_UP, None
        gc.disable()
        while (now := clock()) < begin + seconds:
            if len(listener.expected) >= min(_FIRST, count):
                ramp = min(ramp, now + _SETTLE)
            if len(listener.expected) == count:
                begin = min(begin, now + _SETTLE)
            while len(fleet) < min(count, _FIRST + max(0, now - ramp) * _JOINING):
                name, start = f"s{len(fleet)}", now + PERIOD * rng.random()
                if transport == "LSL":
                    fleet.append(Headset(name, transport, server.ingest, start))
                else:
                    fleet.append(LightSender(name, server.ingest, start, server.keys))
                heapq.heappush(turns, (fleet[-1].due, len(fleet) - 1))
            if before is None and now > begin:
                before = now, sum(server.process.cpu_times()[:2]), time.process_time()
                listener.latencies, listener.lost = [], 0
            while turns[0][0] <= now:
                (headset := fleet[turns[0][1]]).push()
                heapq.heapreplace(turns, (headset.due, turns[0][1]))
            listener.read()
            time.sleep(max(0, now + _TICK - clock()))
        gc.enable()
        assert before is not None
        span, memory = clock() - before[0], server.process.memory_info().rss
        used = sum(server.process.cpu_times()[:2]) - before[1], time.process_time() - before[2]
        lost = listener.lost + (count - len(listener.expected)) * round(seconds * SFREQ)
        median, worst = np.percentile(listener.latencies or [np.nan], [50, 99])
        listener.socket.close()
        for headset in fleet:
            headset.close()
    return Capacity(median, worst, lost, used[0] / span, memory, used[1] / span)


def report(loads: Sequence[Load], seconds: float) -> str:
    allow_many_files()
    rows, least = [], dict[str, tuple[int, int]]()
    for load in loads:
        got, count = measure(load, seconds), load.sessions
        name = load.transport.replace("keys", "push, with keys")
        if load.checkout:
            name += ", version 0.1"
        fewest, base = least.setdefault(name, (count, got.memory))
        added = f"{(got.memory - base) / (count - fewest) / 1e6:.2f}" if count > fewest else ""
        times = [f"{1e3 * value:.1f}" for value in (got.median, got.worst)]
        cost = [f"{got.load:.0%}", f"{got.load / count * PERIOD * 1e6:.0f}"]
        rows.append([name, count, *times, got.lost, *cost, added, f"{got.own_load:.0%}"])
    header = ["input", "sessions", "median, ms", "99th, ms", "samples lost", "of one core"]
    return markdown([*header, "µs a chunk", "MB an added session", "load generator"], rows)


def usual_loads(released: Path | None) -> list[Load]:
    loads = [Load("push", count, released) for count in (20, 300) if released]
    loads += [Load("push", count) for count in (20, 300, 1000)]
    return [*loads, Load("keys", 300), Load("keys", 700), Load("LSL", 100)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("loads", nargs="*", metavar="push:N|keys:N|LSL:N")
    parser.add_argument("--seconds", type=float, default=20)
    parser.add_argument("--checkout", type=Path, help="serve these loads from another checkout")
    given = parser.parse_args()
    named = (load.split(":") for load in given.loads)
    chosen = [Load(kind, int(count), given.checkout) for kind, count in named]
    with loopback_lsl(256):
        print(report(chosen or usual_loads(given.checkout), given.seconds))
