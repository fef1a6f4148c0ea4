"""Latency from LSL push to ZeroMQ receipt, against peers in the same run; start time; memory.

Run it from the checkout: python -m tools.bench
"""

import argparse
import os
import platform
import tempfile

from tools.bench.rig import Load, Result, loopback_lsl, measure, rtinv_command

PEERS = {
    "apply_inverse_raw": "MNE-LSL, prepared `apply_inverse_raw`",
    "kernel": "MNE-LSL, precomputed NumPy kernel, float64",
    "float64": "MNE-LSL, kernel rearranged for speed, float64",
    "float32": "MNE-LSL, kernel rearranged for speed, float32",
    "relay": "bare relay of the same payload",
}


def best_peer(peer: str, load: Load, seconds: float) -> tuple[int, Result]:
    """Each peer gets the number of BLAS threads that suits it best."""
    command = ["-m", "tools.bench.peers", peer, "--sources", str(load.sources)]
    counts = {1} if peer == "relay" else {1, os.cpu_count() or 1}
    runs = {n: measure(command, load, seconds, {"OPENBLAS_NUM_THREADS": str(n)}) for n in counts}
    return min(runs.items(), key=lambda run: run[1].percentile(50))


def row(name: str, threads: int, result: Result, ours: Result) -> str:
    median, worst = result.percentile(50), result.percentile(99)
    cells = [name, threads, f"{median * 1e3:.2f}", f"{worst * 1e3:.2f}", result.lost]
    cells.append(f"{median / ours.percentile(50):.2f}×")
    return f"| {' | '.join(map(str, cells))} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=10, help="timed seconds for each run")
    parser.add_argument("--no-peers", action="store_true")
    given = parser.parse_args()
    load = Load()
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    print(f"{len(load.channels)} channels, {load.sfreq} Hz, {load.chunk}-sample chunks, ", end="")
    print(f"{load.sources} free sources, sLORETA\n")
    with loopback_lsl(), tempfile.TemporaryDirectory() as cache:
        env = {"NUMBA_CACHE_DIR": cache}
        first = measure(rtinv_command(load), load, 1, env)
        ours = measure(rtinv_command(load), load, given.seconds, env)
        print(
            "| contender | threads | median, ms | 99th, ms | samples lost | median over rtinv's |"
        )
        print("|---|---|---|---|---|---|")
        print(row("rtinv, float32", 1, ours, ours), flush=True)
        for peer, name in () if given.no_peers else PEERS.items():
            print(row(name, *best_peer(peer, load, given.seconds), ours), flush=True)
    print("\n| rtinv's start | first estimate, s | peak memory, MB |\n|---|---|---|")
    for name, result in (("very first", first), ("later", ours)):
        print(f"| {name} | {result.first_estimate:.1f} | {result.peak_memory / 1e6:.0f} |")


main()
