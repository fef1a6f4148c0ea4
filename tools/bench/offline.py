"""A long recording to region time courses: `rtinv invert` beside two ways in MNE-Python.

Each contender is a process that reads the EDF file, filters it and writes the result.
"""

import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import rtinv
from tools.bench.peers import mne_inverse
from tools.bench.rig import Load
from tools.reproduce.offline import markdown

_SOURCES, _BLOCK = 5124, 2000  # and samples that MNE-Python inverts at once
_PEERS = {
    "functions": "MNE-Python: `apply_inverse_raw` in blocks, then each region's mean",
    "kernel": "MNE-Python's filter, then a region kernel made by hand",
}


def _write_recording(path: Path, minutes: int) -> None:
    """A minute of cortex, sensor noise and blinks, over and over."""
    import edfio
    from scipy import signal

    load, rng = Load(), np.random.default_rng(0)
    head, times = rtinv.HeadModel.template(load.channels, 1284), np.arange(60_000) / load.sfreq
    moments = signal.lfilter([1], [1, -0.97], rng.normal(size=(len(times), 1284)), axis=0)
    eeg = moments @ head.oriented("fixed").leadfield.T
    eeg = 20 * eeg / eeg.std() + rng.normal(0, 4, eeg.shape)
    front = np.exp((np.asarray(head.electrodes)[:, 1] - 0.085) / 0.03)
    eeg += np.outer(150 * np.exp(-(((times % 5 - 2) / 0.08) ** 2)), front)
    options: dict[str, Any] = {"physical_dimension": "uV", "physical_range": (-1000, 1000)}
    edfio.Edf(
        [
            edfio.EdfSignal(np.tile(values, minutes), load.sfreq, label=label, **options)
            for label, values in zip(load.channels, eeg.T, strict=True)
        ]
    ).write(path)


def _peer(way: str, file: str, out: str) -> None:
    import mne

    mne.set_log_level("error")
    raw = mne.io.read_raw_edf(file, preload=True).filter(1, 40, method="iir", phase="forward")
    head = rtinv.HeadModel.template(raw.ch_names, _SOURCES)
    if way == "kernel":
        operator = rtinv.make_operator(head)
        kernel = operator.regions.time_courses(operator.modes(np.eye(len(head.channels)))).T
        np.save(out, (kernel @ raw.get_data()).astype(np.float32))
        return
    # One component for each source, and a sparse product for the regions, are its cheapest.
    from scipy import sparse

    info, inverse = mne_inverse(head, raw.info["sfreq"], fixed=True)
    raw, index = mne.io.RawArray(raw.get_data(), info), np.asarray(head.region_index)
    members = sparse.csr_array(index == np.arange(index.max() + 1)[:, None], dtype=float)
    parts = []
    for start in range(0, raw.n_times, _BLOCK):
        block = {"start": start, "stop": start + _BLOCK, "prepared": True}
        parts.append(
            members
            @ mne.minimum_norm.apply_inverse_raw(raw, inverse, 1 / 9, "sLORETA", **block).data
        )
    np.save(out, np.hstack(parts).astype(np.float32))


def _run(*arguments: object) -> tuple[float, float]:
    """Seconds, and the peak of its memory in MB."""
    began, peak = time.perf_counter(), 0
    with psutil.Popen([sys.executable, *map(str, arguments)], stderr=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, process.memory_info().rss)
            time.sleep(0.1)
    if process.returncode:
        raise RuntimeError(f"{arguments} has failed.")
    return time.perf_counter() - began, peak / 1e6


def report(minutes: int = 60) -> str:
    with tempfile.TemporaryDirectory() as name:
        short, whole, out = (Path(name, file) for file in ("short.edf", "whole.edf", "out.npz"))
        _write_recording(short, 2)
        _write_recording(whole, minutes)
        invert = "-m", "rtinv", "invert", "-o", out
        least = _run(*invert, short)[1]
        runs = {"`rtinv invert`": _run(*invert, whole)}
        runs["`rtinv invert --no-clean`"] = _run(*invert, whole, "--no-clean")
        for way, title in _PEERS.items():
            runs[title] = _run("-m", "tools.bench.offline", way, whole, out)
    ours = runs["`rtinv invert`"][0]
    rows = [
        [title, f"{s:.0f}", f"{s / ours:.2f}×", f"{mb:,.0f}"] for title, (s, mb) in runs.items()
    ]
    table = markdown([f"{minutes} minutes", "s", "over rtinv's", "peak memory, MB"], rows)
    return f"{table}\n\nFor 2 minutes, rtinv's peak is {least:,.0f} MB."


if __name__ == "__main__":
    _peer(*sys.argv[1:])
