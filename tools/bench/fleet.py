"""A real `rtinv serve` process, and headsets to load it with."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil
import pylsl

import rtinv
from rtinv.transport.keys import generate
from tools.bench.rig import free_endpoint

CHANNELS = ("Fp1", "Fp2", "C3", "C4", "P7", "P8", "O1", "O2")
SFREQ, CHUNK = 250, 10
PERIOD = CHUNK / SFREQ


def _eeg(chunks: int = 997) -> np.ndarray:
    """Microvolts with a falling spectrum, alpha at the back, and a blink every 4 s."""
    rng, times = np.random.default_rng(0), np.arange(chunks * CHUNK) / SFREQ
    spectrum = np.fft.rfft(rng.normal(size=(len(times), len(CHANNELS))), axis=0)
    eeg = np.fft.irfft(
        spectrum / np.sqrt(1 + np.fft.rfftfreq(len(times), 1 / SFREQ))[:, None], axis=0
    )
    eeg = 15 * eeg / eeg.std() + np.outer(
        np.sin(2 * np.pi * 10 * times), [2, 2, 5, 5, 10, 10, 20, 20]
    )
    eeg += np.outer(np.exp(-(((times % 4 - 2) / 0.08) ** 2)), [150, 150, 15, 15, 4, 4, 0, 0])
    return np.asarray(eeg, np.float32).reshape(chunks, CHUNK, -1)


EEG = _eeg()


class Server(NamedTuple):
    process: psutil.Process
    publish: str
    ingest: str
    control: str
    log: Path
    keys: dict[str, Any]  # a client's

    def events(self, name: str) -> list[dict[str, Any]]:
        lines = self.log.read_text().split("\n")[:-1]
        return [event for event in map(json.loads, lines) if event["event"] == name]


@contextlib.contextmanager
def serving(config: str, keyed: bool = False, checkout: Path | None = None) -> Iterator[Server]:
    """With `checkout`, that one's server and not this one's."""
    publish, ingest, control, http = (free_endpoint() for _ in range(4))
    with tempfile.TemporaryDirectory() as folder, Path(folder, "log").open("w") as log:
        own = {}
        if keyed:
            own = {
                "key": generate(Path(folder, "me"))[1],
                "server_key": generate(Path(folder, "it"))[0],
            }
            config += (
                '\nserver.key = "it.key_secret"\nclients.me = { key = "me.key", sessions = "*" }'
            )
        Path(folder, "server.toml").write_text(config)
        command = [sys.executable, "-P", "-m", "rtinv", "serve", f"{folder}/server.toml"]
        command += ["--publish", publish, "--ingest", ingest, "--control", control]
        command += ["--http", http.removeprefix("tcp://")]
        paths = {"PYTHONPATH": f"{checkout}{os.pathsep}{checkout}/plugins"} if checkout else {}
        with subprocess.Popen(command, stderr=log, env=os.environ | paths) as process:
            try:
                endpoints = publish, ingest, control
                server = Server(psutil.Process(process.pid), *endpoints, Path(log.name), own)
                while not server.events("listening") and process.poll() is None:
                    time.sleep(0.1)
                yield server
            finally:
                process.kill()


class Headset:
    """Chunk k holds the samples up to `start + (k + 1) * PERIOD`, and is pushed then."""

    def __init__(self, name: str, transport: str, ingest: str, start: float) -> None:
        self.name, self.start, self.chunks = name, start, 0
        self.sender, self._outlet = None, None
        if transport == "push":
            self.sender = rtinv.Sender(ingest, name, CHANNELS, SFREQ, unit="uV")
        else:
            info = pylsl.StreamInfo(name, "EEG", len(CHANNELS), SFREQ, "float32", name)
            info.set_channel_labels(list(CHANNELS))
            info.set_channel_units("microvolts")
            self._outlet = pylsl.StreamOutlet(info, max_buffered=10)

    @property
    def due(self) -> float:
        return self.start + (self.chunks + 1) * PERIOD

    def push(self, lose: bool = False) -> None:
        eeg = EEG[self.chunks % len(EEG)]
        if self.sender and lose:
            self.sender.push(eeg[:0], self.due, CHUNK)
        elif self.sender:
            self.sender.push(eeg, self.due - PERIOD)
        elif self._outlet and not lose:
            self._outlet.push_chunk(eeg, self.due - 1 / SFREQ)
        self.chunks += 1

    def close(self, timeout: float = 0.0) -> None:
        self._outlet = None
        if self.sender:
            with contextlib.suppress(TimeoutError):
                self.sender.close(timeout)
