"""Many sessions on one server: latency, loss, processor time and memory.

The headsets and the subscriber share the machine with the server.
"""

import argparse
import gc
import time
from collections.abc import Sequence
from typing import NamedTuple

import msgpack
import numpy as np
import zmq

from rtinv.system.clocks import clock
from rtinv.transport import sockets
from tools.bench.fleet import CHUNK, PERIOD, SFREQ, Headset, serving
from tools.bench.rig import loopback_lsl
from tools.reproduce.offline import markdown

_SETTLE = 3.0  # s after the last session's first estimate
_TICK = 0.004  # s between turns of the headsets and the subscriber; it counts as latency
_GIVE_UP = 60.0


class Capacity(NamedTuple):
    median: float
    worst: float  # the 99th percentile
    lost: int
    load: float  # of one core
    memory: int
    threads: int


def measure(transport: str, count: int, seconds: float) -> Capacity:
    source = "push" if transport == "push" else "lsl"
    frames: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.SUB)
    with serving(f"rules = [{{ source = '{source}' }}]") as server, frames:
        frames.linger = 0
        frames.connect(server.publish)
        fleet = {
            f"s{k}/regions/".encode(): Headset(f"s{k}", transport, server.ingest, 0)
            for k in range(count)
        }
        order, start = list(fleet.values()), clock()
        for k, (topic, headset) in enumerate(fleet.items()):
            frames.subscribe(topic)
            headset.start = start + PERIOD * k / count
        expected: dict[bytes, int] = {}
        latencies: list[float] = []
        gc.freeze()
        turn, lost, begin, before = 0, 0, start + _GIVE_UP, None
        while (now := clock()) < begin + seconds:
            if before is None and now > begin:
                before = now, sum(server.process.cpu_times()[:2])
            for _ in range(count):
                if order[turn].due > now:
                    break
                order[turn].push()
                turn = (turn + 1) % count
            while parts := sockets.receive(frames):
                topic, header = parts[0].bytes, msgpack.unpackb(parts[1].bytes)
                rows = header["shape"][0]
                if before:  # from when each chunk was due, so a late generator counts against us
                    age = clock() - header["time"] - PERIOD
                    latencies += [age - k / SFREQ for k in range(0, rows - CHUNK + 1, CHUNK)]
                    lost += header["sample"] - expected.get(topic, header["sample"])
                if topic not in expected and len(expected) == count - 1:
                    begin = min(begin, now + _SETTLE)
                expected[topic] = header["sample"] + rows
            time.sleep(max(0, now + _TICK - clock()))
        assert before is not None
        load = (sum(server.process.cpu_times()[:2]) - before[1]) / (clock() - before[0])
        lost += (count - len(expected)) * round(seconds * SFREQ)
        median, worst = np.percentile(latencies or [np.nan], [50, 99])
        sizes = server.process.memory_info().rss, server.process.num_threads()
        for headset in order:
            headset.close(0)
    return Capacity(median, worst, lost, load, *sizes)


def report(loads: Sequence[tuple[str, int]], seconds: float) -> str:
    rows, least = [], dict[str, tuple[int, int]]()
    for transport, count in loads:
        got = measure(transport, count, seconds)
        fewest, base = least.setdefault(transport, (count, got.memory))
        added = f"{(got.memory - base) / (count - fewest) / 1e6:.2f}" if count > fewest else ""
        times = [f"{1e3 * value:.1f}" for value in (got.median, got.worst)]
        cost = [f"{got.load:.0%}", f"{got.load / count * PERIOD * 1e6:.0f}"]
        rows.append([transport, count, *times, got.lost, *cost, f"{got.memory / 1e6:.0f}", added])
    header = ["input", "sessions", "median, ms", "99th, ms", "samples lost", "of one core"]
    return markdown([*header, "µs a chunk", "MB", "MB an added session"], rows)


LOADS = [("push", count) for count in (20, 200, 300, 400)] + [("LSL", n) for n in (20, 200)]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("loads", nargs="*", metavar="push:N|LSL:N")
    parser.add_argument("--seconds", type=float, default=20)
    given = parser.parse_args()
    chosen = [(load.split(":")[0], int(load.split(":")[1])) for load in given.loads]
    with loopback_lsl(256):
        print(report(chosen or LOADS, given.seconds))
