"""Helpers that start the real command, real outlets and real subscribers."""

import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
import uuid
from pathlib import Path

import numpy as np
import pylsl
import pytest

from rtinv.system.connections import CAN_HANG_UP
from tools.bench.rig import free_endpoint

ROOT = Path(__file__).parents[1]
SAMPLES = ROOT / "tests" / "data"
TEN_TWENTY = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2".split()  # noqa: SIM905
hangs_up = pytest.mark.skipif(not CAN_HANG_UP, reason="on Windows, rtinv cannot end a connection")
PATIENCE = 60  # s; only ever reached by a failing test


def start_rtinv(*arguments, **options):
    """The real command, which `ask_to_stop` can end on any system."""
    entry = [ROOT / "tests" / "stoppable.py"] if sys.platform == "win32" else ["-m", "rtinv"]
    stop_file = Path(tempfile.gettempdir(), unique("rtinv-stop"))
    environment = options.pop("env", os.environ) | {"RTINV_TEST_STOP": str(stop_file)}
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    command = [sys.executable, *entry, *map(str, arguments)]
    process = subprocess.Popen(command, env=environment, **options)
    process.stop_file = stop_file
    return process


def ask_to_stop(process, number=signal.SIGTERM):
    if sys.platform == "win32":
        process.stop_file.with_suffix(".part").write_text(str(int(number)))
        process.stop_file.with_suffix(".part").replace(process.stop_file)
    else:
        process.send_signal(number)


def shared(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the public test file {name} is not in ../shared/data")
    return path


def relative_error(actual, expected):
    assert np.shape(actual) == np.shape(expected)
    return np.linalg.norm(actual - expected) / np.linalg.norm(expected)


def unique(name="test"):
    return f"{name}-{uuid.uuid4().hex[:8]}"


def until(frames, condition):
    """The frames up to and including the first that meets the condition."""
    seen, deadline = [], time.monotonic() + PATIENCE
    while not seen or not condition(seen[-1]):
        assert time.monotonic() < deadline, f"never met; the last was {seen[-1].header}"
        seen.append(frames.receive(PATIENCE))
    return seen


def state(name):
    return lambda frame: frame.kind == "status" and frame["state"] == name


class Commands:
    """Runs `rtinv` in a scratch folder, and ends what it started."""

    def __init__(self, folder):
        self.folder = folder
        self._started = []

    def start(self, *arguments, **options):
        process = start_rtinv(*arguments, cwd=self.folder, **options)
        self._started.append(process)
        return process

    def ok(self, *arguments):
        process = self.start(*arguments)
        out, err = process.communicate(timeout=200)
        assert process.returncode == 0, err
        assert "Traceback" not in err
        return out + err

    def refused(self, *arguments):
        process = self.start(*arguments)
        _, err = process.communicate(timeout=200)
        assert process.returncode > 0
        assert "Traceback" not in err, err
        return err

    def engine(self, stream, *arguments):
        """Start `rtinv run` on the small grid; returns the process and its endpoint."""
        endpoint = free_endpoint()
        flags = ("--stream", stream, "--publish", endpoint, "--sources", 1284, "--wait", PATIENCE)
        return self.start("run", *flags, *arguments), endpoint

    def close(self):
        for process in self._started:
            process.kill()
            process.communicate()


def stream_info(name, labels, sfreq=250, unit="microvolts", kind="EEG", dtype="float32", sid=None):
    info = pylsl.StreamInfo(name, kind, len(labels), sfreq, dtype, sid or unique("id"))
    if any(labels):
        channels = info.desc().append_child("channels")
        for label in labels:
            channel = channels.append_child("channel")
            channel.append_child_value("label", label)
            channel.append_child_value("unit", unit)
            channel.append_child_value("type", kind)
    return info


class Device:
    """A real outlet on a thread. `signal(indices)` gives values and `stamps(indices)` stamps."""

    def __init__(self, info, signal=None, chunk=10, stamps=None, rate=None):
        self.name = info.name()
        self.paused = False
        self.lose = 0  # chunks to drop next
        self._rate = rate or info.nominal_srate()
        rng, count = np.random.default_rng(0), info.channel_count()
        self.signal = signal or (lambda rows: rng.normal(0, 20, (len(rows), count)))
        self._stamps = stamps or (lambda exact, rows: exact)
        self._chunk = chunk
        self._outlet = pylsl.StreamOutlet(info)
        self._stop = threading.Event()
        self.start = pylsl.local_clock()
        self._thread = threading.Thread(target=self._play, daemon=True)
        self._thread.start()

    def _play(self):
        for first in range(0, int(300 * self._rate), self._chunk):
            rows = np.arange(first, first + self._chunk)
            exact = self.start + rows / self._rate
            if self._stop.wait(max(0, exact[-1] - pylsl.local_clock())):
                break
            if self.lose:
                self.lose -= 1
            elif not self.paused:
                self._outlet.push_chunk(self.signal(rows), list(self._stamps(exact, rows)))

    def close(self):
        self._stop.set()
        self._thread.join()
        self._outlet = None

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()


class Collector:
    """A sink that keeps everything."""

    def __init__(self, *kinds):
        self.kinds = kinds
        self.messages = []
        self.infos = []

    def wants(self, kind):
        return kind in self.kinds

    def send(self, kind, header, data=None):
        self.messages.append((kind, header, data))

    def announce(self, operator, info):
        self.operator = operator
        self.infos.append(info)

    def headers(self, kind):
        return [header for name, header, _ in self.messages if name == kind]

    def rows(self, kind):
        return np.concatenate([data for name, _, data in self.messages if name == kind])
