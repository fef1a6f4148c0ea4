"""Clients come, go and stall and their network fails, while the server's resources are watched.

Every sample must reach a steady subscriber or be counted in a gap. It exits with 1 if not.
"""

import argparse
import random
import sys
import threading
import time
from collections import Counter
from contextlib import closing

import msgpack
import numpy as np
import zmq

from rtinv.system.clocks import clock
from rtinv.transport import sockets
from tools.bench.fleet import CHUNK, Headset, Server, serving
from tools.bench.relay import Relay
from tools.bench.rig import loopback_lsl
from tools.reproduce.offline import markdown

CONFIG = """
server.linger = 2
plugins.consistency.baseline = 5
rules = [{ name = "*7", config.calibration.seconds = 4 }, {}]
"""
_OUTAGE_EVERY, _OUTAGE = 100, 16  # s: how often the senders' network stands still, and for how long
_KINDS = ("sources", "modes", "power", "info", "consistency")


class Ledger:
    """What the steady subscriber has seen of each session."""

    def __init__(self, endpoint: str) -> None:
        self.socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.SUB)
        self.socket.set(zmq.RCVHWM, 100_000)
        self.socket.connect(endpoint)
        self.next: Counter[str] = Counter()
        self.totals: Counter[str] = Counter()
        self.sent: dict[str, int] = {}  # by the senders that have closed
        self._delivered: Counter[str] = Counter()

    def watch(self, name: str, on: bool = True) -> None:
        for kind in ("regions", "status"):
            (self.socket.subscribe if on else self.socket.unsubscribe)(f"{name}/{kind}/")

    def read(self) -> None:
        while parts := sockets.receive(self.socket):
            name, kind, _ = parts[0].bytes.decode().split("/")
            header = msgpack.unpackb(parts[1].bytes)
            if kind == "regions":
                skipped = header["sample"] - self.next[name] - header["gap"]
                self._miss(name, f"before its sample {header['sample']}", skipped)
                self._delivered[name] += header["shape"][0]
                self.totals.update(delivered=header["shape"][0], in_gaps=header["gap"])
                self.next[name] = header["sample"] + header["shape"][0]
            elif header["state"] == "stopped":
                self._close(name, header["received"], header["lost"], header["shed"])

    def _close(self, name: str, received: int, lost: int, shed: int) -> None:
        """Samples that were shed at the very end are in no frame's gap, only in `status`."""
        self._miss(name, "after their receipt", received - shed - self._delivered.pop(name, 0))
        self._miss(name, "in gaps", max(0, self.next.pop(name, 0) - received - lost))
        if name in self.sent:
            self._miss(name, "from its sender", self.sent.pop(name) - received - lost)
        self.totals.update(sessions=1, lost=lost, shed=shed)
        self.watch(name, on=False)

    def _miss(self, name: str, where: str, count: int) -> None:
        self.totals["unaccounted"] += abs(count)
        if count:
            print(f"{name}: {count} samples are unaccounted for {where}.", file=sys.stderr)


def visit(server: Server, running: Counter[str], over: threading.Event, rng: random.Random) -> None:
    """Subscribers that take a few sessions' heavy kinds for a while. Half never read."""
    while not over.is_set():
        visitor: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.SUB)
        with visitor:
            visitor.linger = 0
            visitor.set_hwm(8)
            for name in rng.sample(names := list(running), min(4, len(names))):
                for kind in rng.sample(_KINDS, 3):
                    visitor.subscribe(f"{name}/{kind}/")
            visitor.connect(server.publish)
            stalls, leave = rng.random() < 0.5, clock() + rng.uniform(1, 12)
            while clock() < leave and not over.wait(0.05):
                while not stalls and sockets.receive(visitor):
                    pass


def soak(minutes: float, count: int) -> tuple[str, bool]:
    rng, over = random.Random(0), threading.Event()
    with serving(CONFIG) as server, closing(Relay(server.ingest)) as relay:
        ledger, born = Ledger(server.publish), 0
        visitors = [
            threading.Thread(target=visit, args=(server, ledger.next, over, random.Random(k)))
            for k in (1, 2)
        ]
        for visitor in visitors:
            visitor.start()
        fleet: dict[Headset, float] = {}  # and when each leaves
        silent: dict[Headset, float] = {}
        start, samples = clock(), list[tuple[float, int, int]]()
        end = start + 60 * minutes
        while (now := clock()) < end or fleet:
            if len(fleet) < count and now < end:
                born += 1
                ledger.watch(f"s{born}")
                headset = Headset(f"s{born}", "push" if born % 2 else "LSL", relay.endpoint, now)
                fleet[headset] = now + rng.uniform(10, 50)
            for headset, leave in list(fleet.items()):
                while headset.due <= now:
                    if rng.random() < 0.001 and headset.chunks > 150 and now < leave - 5:
                        silent[headset] = now + rng.uniform(0.1, 3)
                    headset.push(lose=headset.due < silent.get(headset, 0))
                if now > leave:
                    if headset.sender:
                        ledger.sent[headset.name] = headset.chunks * CHUNK
                    threading.Thread(target=headset.close, args=(60,)).start()
                    del fleet[headset]
                    silent.pop(headset, None)
            if (now - start) % _OUTAGE_EVERY > _OUTAGE_EVERY - _OUTAGE and now < end:
                relay.flowing.clear()
            else:
                relay.flowing.set()
            ledger.read()
            if len(samples) < min(now - start, 60 * minutes):
                process = server.process
                samples.append(
                    (process.memory_info().rss / 1e6, process.num_threads(), process.num_fds())
                )
            time.sleep(0.005)
        over.set()
        relay.flowing.set()
        while ledger.next and clock() < now + 30:
            ledger.read()
            time.sleep(0.05)
        time.sleep(3)
        idle = server.process.num_threads(), server.process.num_fds()
        faults = server.events("fault") + [
            e for e in server.events("session_ended") if e["message"]
        ]
    totals, parts = ledger.totals, np.array_split(np.array(samples), 5)
    rows = [
        [
            f"{k * minutes / 5:g}–{(k + 1) * minutes / 5:g}",
            *np.median(part, axis=0).round().astype(int),
        ]
        for k, part in enumerate(parts)
    ]
    summary = (
        f"{totals['sessions']} of {born} sessions ended in order, with {len(faults)} faults. "
        f"{totals['delivered']:,} samples were delivered and {totals['in_gaps']:,} were in gaps, "
        f"which `status` counted as {totals['lost']:,} lost and {totals['shed']:,} shed. "
        f"{totals['unaccounted']} were unaccounted for. Afterwards the idle server had {idle[0]} "
        f"threads and {idle[1]} descriptors."
    )
    sound = not faults and not totals["unaccounted"] and totals["sessions"] == born
    table = markdown(["minutes", "median MB", "threads", "file descriptors"], rows)
    return f"{table}\n\n{summary}" + "".join(f"\n{fault}" for fault in faults[:5]), sound


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=20)
    parser.add_argument("--sessions", type=int, default=20, help="at a time")
    given = parser.parse_args()
    with loopback_lsl(64):
        text, sound = soak(given.minutes, given.sessions)
    print(text)
    sys.exit(not sound)
