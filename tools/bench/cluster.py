"""A front and three Ray workers, each on a host of its own, beside three lone servers.

Every sample must reach its subscriber once or lie in a gap. It exits with 1 if not.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import psutil

import rtinv
from rtinv.cli.sessions import ask
from rtinv.system.clocks import clock
from rtinv.system.processes import allow_many_files
from rtinv.transport.keys import generate
from tools.bench.fleet import CHANNELS, CHUNK, EEG, PERIOD, SFREQ, Server, serving
from tools.bench.network import Network, isolate, quiet_ray
from tools.reproduce.offline import markdown

_WORKERS, _LOADS, _IN_FAULTS = 3, (30, 120), 30
_SETTLE, _TIMED, _AFTER_A_FAULT, _PATIENCE = 13.0, 8.0, 16.0, 90.0  # s
_RULES = 'rules = [{ source = "push" }]'
_CONFIG = f"""{_RULES}
output.publish = "tcp://10.77.0.2:5566"
clients.me = {{ key = "me.key", sessions = "*", may = ["push", "subscribe", "control"] }}
[server]
key = "it.key_secret"
ingest = "tcp://10.77.0.2:5567"
control = "tcp://10.77.0.2:5568"
link = "tcp://10.77.0.2:5570"
"""


class Person:
    """A real sender, and a real subscriber that checks each frame against the last."""

    def __init__(self, name: str, server: Server, totals: Counter[str]) -> None:
        self.sent = self.reached = 0
        self.longest_wait, self._heard, self._totals = 0.0, clock(), totals
        self._frames = rtinv.Subscriber(server.publish, session=name, **server.keys)
        self._sender = rtinv.Sender(server.ingest, name, CHANNELS, SFREQ, unit="uV", **server.keys)

    def step(self, count: int = CHUNK) -> None:
        self._sender.push(EEG[self.sent // CHUNK % len(EEG), :count])
        self.sent += count
        with suppress(TimeoutError):
            while frame := self._frames.receive(0):
                self._totals["unaccounted"] += abs(frame["sample"] - frame["gap"] - self.reached)
                self._totals.update(delivered=len(frame.data), in_gaps=frame["gap"])
                self.reached = frame["sample"] + len(frame.data)
                self.longest_wait, self._heard = (
                    max(self.longest_wait, clock() - self._heard),
                    clock(),
                )

    def close(self) -> None:
        self._sender.close()
        self._frames.close()


def play(people: Sequence[Person], seconds: float) -> None:
    """Their chunks are spread over each period."""
    start, turns = clock(), 8
    for turn in range(round(seconds / PERIOD) * turns):
        time.sleep(max(0, start + turn * PERIOD / turns - clock()))
        for person in people[turn % turns :: turns]:
            person.step()


def settle(people: Sequence[Person]) -> int:
    """Wait for all that was sent. Returns the samples that never came."""
    deadline = clock() + _PATIENCE
    while (missing := sum(p.sent - p.reached for p in people)) and clock() < deadline:
        for person in people:
            person.step(0)
        time.sleep(0.02)
    return missing


def loads(people: Sequence[Person], processes: Sequence[psutil.Process]) -> list[float]:
    """The share of a core that each process takes."""
    play(people, 1)
    settle(people)
    play(people, _SETTLE)
    began, before = clock(), [sum(process.cpu_times()[:2]) for process in processes]
    play(people, _TIMED)
    after = [sum(process.cpu_times()[:2]) for process in processes]
    return [(b - a) / (clock() - began) for a, b in zip(before, after, strict=True)]


class Cluster:
    def __init__(self, stack: ExitStack) -> None:
        self._folder = folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self.network, self._options = (
            Network(1 + _WORKERS, stack),
            {"env": os.environ | quiet_ray(folder)},
        )
        self._keys = {"key": generate(folder / "me")[1], "server_key": generate(folder / "it")[0]}
        (folder / "server.toml").write_text(_CONFIG)
        self._ray(0, "get-auth-token", "--generate").wait()
        small = "--block", "--object-store-memory=80000000"
        for host, address in enumerate(self.network.addresses):
            own = ["--address=10.77.0.2:6379", "--num-cpus=1"]
            if host == 0:
                own = ["--head", "--num-cpus=0", "--include-dashboard=false"]
            self._ray(host, "start", f"--node-ip-address={address}", *small, *own)
            _wait(lambda host=host: "runtime started" in (folder / f"ray{host}.log").read_text())  # type: ignore[misc]
        self.start_front()

    def start_front(self) -> None:
        command = [sys.executable, "-m", "rtinv", "serve", self._folder / "server.toml"]
        with (log := self._folder / "front.log").open("w") as file:
            front = self.network.start(
                0,
                [*command, "--ray", "10.77.0.2:6379"],
                stdout=subprocess.DEVNULL,
                stderr=file,
                **self._options,
            )
        endpoints = (f"tcp://10.77.0.2:{port}" for port in (5566, 5567, 5568))
        self.front = Server(psutil.Process(front.pid), *endpoints, log, self._keys)  # type: ignore[call-arg, arg-type]

    def ask(self, command: str, **arguments: Any) -> dict[str, Any]:
        key, server_key = self._keys.values()
        return ask(self.front.control, key, server_key, "server", command, **arguments)

    def busiest(self) -> tuple[str, int]:
        """A worker's name, and its host."""
        name = Counter(each["host"] for each in self.ask("list")["sessions"]).most_common(1)[0][0]
        joined = {event["host"]: event["ingest"] for event in self.front.events("worker_joined")}
        return name, self.network.addresses.index(joined[name][6:].partition(":")[0])

    def _ray(self, host: int, *arguments: str) -> "subprocess.Popen[bytes]":
        with (self._folder / f"ray{host}.log").open("w") as log:
            return self.network.start(
                host, ["ray", *arguments], stdout=log, stderr=log, **self._options
            )


def faults(cluster: Cluster, people: list[Person]) -> dict[str, Callable[[], object]]:
    def kill_front() -> None:
        cluster.front.process.kill()
        play(people, 5)
        cluster.start_front()

    def cut_off() -> None:
        cluster.network.plug(host := cluster.busiest()[1], False)
        play(people, 10)
        cluster.network.plug(host, True)

    return {
        "a worker is drained and restarted": lambda: cluster.ask(
            "drain", worker=cluster.busiest()[0], restart=True
        ),
        "a worker is killed": lambda: _process(cluster.busiest()[0]).kill(),
        "the front is killed, and started 5 s later": kill_front,
        "a worker is cut off for 10 s": cut_off,
    }


def report() -> tuple[str, bool]:
    allow_many_files()
    totals, costs, outcomes, people = Counter[str](), [], [], list[Person]()
    with ExitStack() as stack:
        cluster = Cluster(stack)
        _wait(lambda: len(cluster.front.events("worker_joined")) == _WORKERS)
        workers = [_process(event["host"]) for event in cluster.front.events("worker_joined")]
        for count in _LOADS:
            people += [Person(f"s{k}", cluster.front, totals) for k in range(len(people), count)]
            front, *each = loads(people, [cluster.front.process, *workers])
            costs.append([count, f"{front:.1%}", sum(each) / count * PERIOD * 1e6])
        while len(people) > _IN_FAULTS:
            people.pop().close()
        for name, fault in faults(cluster, people).items():
            play(people, 2)
            totals["unaccounted"] += settle(people)
            play(people, 1)
            before = totals.copy()
            for person in people:
                person.longest_wait = 0.0
            fault()
            play(people, _AFTER_A_FAULT)
            wait = max(person.longest_wait for person in people)
            totals["unaccounted"] += settle(people)
            counts = (f"{totals[k] - before[k]:,}" for k in ("delivered", "in_gaps", "unaccounted"))
            outcomes.append([name, *counts, f"{wait:.1f}"])
        for person in people:
            person.close()
        problems = cluster.front.events("fault")
    for row, lone in zip(costs, _lone_costs(), strict=True):
        row[2:] = f"{row[2]:.0f}", f"{lone:.0f}", f"{row[2] / lone:.2f}×"  # type: ignore[operator]
    first = ["sessions", "the front, of one core", "a worker, µs a chunk", "a lone server", "ratio"]
    second = ["fault", "samples delivered", "in gaps", "unaccounted for", "longest wait, s"]
    text = f"{markdown(first, costs)}\n\n{markdown(second, outcomes)}"
    is_sound = not totals["unaccounted"] and not problems
    return text + "".join(f"\n{problem}" for problem in problems[:5]), is_sound


def _lone_costs() -> list[float]:
    with ExitStack() as stack:
        servers = [stack.enter_context(serving(_RULES, keyed=True)) for _ in range(_WORKERS)]
        costs, people = [], list[Person]()
        for count in _LOADS:
            people += [
                Person(f"s{k}", servers[k % _WORKERS], Counter()) for k in range(len(people), count)
            ]
            costs.append(sum(loads(people, [s.process for s in servers])) / count * PERIOD * 1e6)
        for person in people:
            person.close()
    return costs


def _process(worker: str) -> psutil.Process:
    return psutil.Process(int(worker.partition("/")[2]))


def _wait(condition: Callable[[], object]) -> None:
    deadline = clock() + _PATIENCE
    while not condition():
        if clock() > deadline:
            raise TimeoutError("The cluster did not come up.")
        time.sleep(0.1)


if __name__ == "__main__":
    isolate()
    tables, is_sound = report()
    print(tables)
    sys.exit(not is_sound)
