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
    """The same contender from another checkout of rtinv, if there is one. It is that of 0.1."""
    if checkout is None:
        return {}
    paths = os.pathsep.join(map(str, (checkout, checkout / "plugins")))
    return {f"{name}, version 0.1": ours(load, *flags, env={"PYTHONPATH": paths})}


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
    load, own, sent = Load(), "rtinv, to a `Subscriber`", "rtinv, sent whole"
    contenders = {
        own: ours(replace(load, by_subscriber=True, warm_up=3)),
        sent: ours(load),
        **earlier(against, "sent whole", load),
        "rtinv, sent whole over `ipc://`": ours(replace(load, ipc=True)),
        "bare relay of the same payload": peer("relay", load),
    }
    peers = {
        "apply_inverse_raw": "A: prepared `apply_inverse_raw`, float64",
        "kernel": "B: NumPy kernel in MNE-Python's layout, float64",
        "float64": "B: kernel rearranged for speed, float64",
        "float32": "B: kernel rearranged for speed, float32",
        "asr": "E: ASR, then that float32 kernel",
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
    medians = [results[name].percentile(50) for name in (own, sent)]
    tails = [results[name].percentile(99) / results[name].percentile(50) for name in (own, sent)]
    return table(results, own, "the first") + (
        f"\n\nThe floor is {floor * 1e3:.2f} ms: the relay, plus the larger of "
        f"{arithmetic * 1e3:.2f} ms of arithmetic at {flops / 1e9:.0f} GFLOPS and\n"
        f"{reading * 1e3:.2f} ms to read the operator at {bandwidth / 1e9:.0f} GB/s, both "
        f"measured on {_THREADS} threads. To a `Subscriber`\n"
        f"rtinv's median is {medians[0] / floor:.2f}× the floor, "
        f"and its 99th percentile is {tails[0]:.1f}× its median.\nSent whole, they are "
        f"{medians[1] / floor:.2f}× and {tails[1]:.1f}×."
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


def start_report(seconds: float, against: Path | None = None) -> str:
    load = Load(warm_up=0)
    with tempfile.TemporaryDirectory() as cache:
        own = ours(load, env={"NUMBA_CACHE_DIR": cache, "XDG_CACHE_HOME": cache})
        runs = {"the very first, which compiles": [own(0.2)]}
        contenders = {"later ones": own, **earlier(against, "later ones", load)}
        for name, run in [*contenders.items()] * 5:
            runs.setdefault(name, []).append(run(0.2))
    rows = [
        [
            name,
            f"{np.median([r.first_estimate for r in each]):.2f}",
            f"{each[-1].peak_memory / 1e6:.0f}",
        ]
        for name, each in runs.items()
    ]
    return markdown(["start", "first estimate, s", "peak memory, MB"], rows)


def dense_report(seconds: float) -> str:
    load = Load(n_channels=256, sfreq=2000, warm_up=4)
    results = race({"256 channels, 2,000 Hz, 20,484 sources": ours(load)}, 2 * seconds, rounds=1)
    rows = [[name, *times(r), r.lost, f"{r.peak_memory / 1e6:.0f}"] for name, r in results.items()]
    return markdown(["", "median, ms", "99th, ms", "samples lost", "MB"], rows)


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
