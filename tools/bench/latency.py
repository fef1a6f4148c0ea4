"""Latency from LSL push to ZeroMQ receipt, against peers in the same run."""

import os
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from tools.bench import machine
from tools.bench.rig import Load, Result, measure, rtinv_command
from tools.reproduce.offline import markdown

ROUNDS = 2  # the contenders take turns, because a shared machine's speed drifts
TAU = ("--plugin", "consistency", "--set", "plugins.consistency.baseline=3")
_LEARNT = 4.0  # s by which that baseline is over
_THREADS = min(2, os.cpu_count() or 1)

Contender = Callable[[float], Result]


def ours(load: Load, *flags: str, env: Mapping[str, str] | None = None) -> Contender:
    load = replace(load, warm_up=_LEARNT) if "consistency" in flags else load
    return partial(measure, rtinv_command(load, *flags), load, env=env)


def earlier(checkout: Path | None, name: str, load: Load, *flags: str) -> dict[str, Contender]:
    """The same contender from another checkout of rtinv, if there is one."""
    if checkout is None:
        return {}
    paths = os.pathsep.join(map(str, (checkout, checkout / "plugins")))
    return {f"{name}, from {checkout.name}": ours(load, *flags, env={"PYTHONPATH": paths})}


def peer(name: str, load: Load, threads: int = 1) -> Contender:
    command = ["-m", "tools.bench.peers", name, "--sources", str(load.sources), "--kind", load.kind]
    return partial(measure, command, load, env={"OPENBLAS_NUM_THREADS": str(threads)})


def race(
    contenders: dict[str, Contender], seconds: float, rounds: int = ROUNDS
) -> dict[str, Result]:
    runs = [[run(seconds / rounds) for run in contenders.values()] for _ in range(rounds)]
    return {
        name: replace(
            own[0],
            latencies=np.concatenate([r.latencies for r in own]),
            lost=sum(r.lost for r in own),
        )
        for name, own in zip(contenders, zip(*runs, strict=True), strict=True)
    }


def table(results: dict[str, Result], base: str, against: str) -> str:
    rows = [
        [
            name,
            *times(result),
            result.lost,
            f"{result.percentile(50) / results[base].percentile(50):.2f}×",
        ]
        for name, result in results.items()
    ]
    return markdown(["", "median, ms", "99th, ms", "samples lost", f"median over {against}"], rows)


def times(result: Result) -> list[str]:
    return [f"{result.percentile(q) * 1e3:.2f}" for q in (50, 99)]


def sources_report(seconds: float, against: Path | None = None) -> str:
    load = Load()
    contenders = {
        "rtinv": ours(load),
        **earlier(against, "rtinv", load),
        "rtinv, with τ² on": ours(load, *TAU),
        "rtinv, one thread": ours(load, "--set", "engine.threads=1"),
        "bare relay of the same payload": peer("relay", load),
    }
    peers = {
        "apply_inverse_raw": "A: prepared `apply_inverse_raw`, float64",
        "kernel": "B: NumPy kernel in MNE-Python's layout, float64",
        "float64": "B: kernel rearranged for speed, float64",
        "float32": "B: kernel rearranged for speed, float32",
    }
    for key, name in peers.items():  # each gets the number of BLAS threads that suits it
        tried = {n: peer(key, load, n)(1.0).percentile(50) for n in {1, _THREADS}}
        best = min(tried, key=tried.__getitem__)
        contenders[f"{name}, {best} {'threads' if best > 1 else 'thread'}"] = peer(key, load, best)
    results = race(contenders, seconds)
    weights = 3 * load.sources * (load.n_channels - 1)
    flops, bandwidth = machine.peak_flops(_THREADS), machine.bandwidth(_THREADS)
    arithmetic, reading = 2 * weights * load.chunk / flops, 4 * weights / bandwidth
    floor = results["bare relay of the same payload"].percentile(50) + max(arithmetic, reading)
    median, worst = (results["rtinv"].percentile(q) for q in (50, 99))
    return table(results, "rtinv", "rtinv's") + (
        f"\n\nThe floor is {floor * 1e3:.2f} ms: the relay, plus the larger of "
        f"{arithmetic * 1e3:.2f} ms of arithmetic at {flops / 1e9:.0f} GFLOPS and\n"
        f"{reading * 1e3:.2f} ms to read the operator at {bandwidth / 1e9:.0f} GB/s, both "
        f"measured on {_THREADS} threads. rtinv's median is\n{median / floor:.2f}× the floor, and "
        f"its 99th percentile is {worst / median:.1f}× its median."
    )


def regions_report(seconds: float, against: Path | None = None) -> str:
    regions, modes = Load(kind="regions"), Load(kind="modes")
    contenders = {
        "bare relay": peer("relay", regions),
        "rtinv `regions`, with τ² on": ours(regions, *TAU),
        **earlier(against, "`regions`", regions, *TAU),
        "rtinv `modes`, with τ² on": ours(modes, *TAU),
        "C: mne-rt's region kernel on MNE-LSL, float64": peer("regions", regions),
    }
    return table(race(contenders, seconds), "bare relay", "the relay's")


def trigger_report(seconds: float) -> str:
    load = Load(kind="trigger", rhythm=True, warm_up=0)
    own = ("baseline=3", "threshold=1e-9", "spatial=personal", "trigger={refractory=0}")
    sets = [part for setting in own for part in ("--set", f"plugins.feedback.{setting}")]
    contenders = {
        "bare relay": peer("relay", Load(kind="regions")),
        "rtinv `trigger`": ours(load, *sets),
        "rtinv `trigger`, with `--no-clean`": ours(load, *sets, "--no-clean"),
    }
    return table(race(contenders, 2 * seconds), "bare relay", "the relay's")


def start_report(seconds: float) -> str:
    with tempfile.TemporaryDirectory() as cache:
        runs = [measure(rtinv_command(Load()), Load(), 1, {"NUMBA_CACHE_DIR": cache}) for _ in "12"]
    rows = [
        [name, f"{run.first_estimate:.1f}", f"{run.peak_memory / 1e6:.0f}"]
        for name, run in zip(("the very first, which compiles", "later ones"), runs, strict=True)
    ]
    return markdown(["start", "first estimate, s", "peak memory, MB"], rows)


def fitting_report(seconds: float) -> str:
    load = Load(sources=5124, evoked=True, warm_up=6)
    contenders = {"no plugin": ours(load)}
    for name in ("conductivity", "sofomore"):
        contenders[name] = ours(load, "--plugin", name, "--set", f"plugins.{name}.tmax=0.15")
    results = race(contenders, 2 * seconds, rounds=1)
    base = results["no plugin"].percentile(99)
    rows = [
        [name, f"{r.worker_seconds:.0f}", *times(r), r.lost, f"{r.percentile(99) / base:.2f}×"]
        for name, r in results.items()
    ]
    return markdown(
        ["", "worker's time, s", "median, ms", "99th, ms", "samples lost", "99th over none's"], rows
    )
