"""Push paced EEG into a real outlet, and time what a real subscriber gets back."""

import contextlib
import os
import socket
import subprocess
import sys
import tempfile
import time
import uuid
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import msgpack
import numpy as np
import psutil
import pylsl
import zmq

from rtinv.inputs.lsl import LOOPBACK_CONFIG
from rtinv.inputs.simulator import CAP_64

WARM_UP = 2.0  # s after the first estimate that are not timed
_GIVE_UP = 120.0


@dataclass(frozen=True)
class Load:
    channels: Sequence[str] = tuple(CAP_64)
    sfreq: int = 1000
    chunk: int = 8
    sources: int = 20484
    kind: str = "sources"


@dataclass(frozen=True)
class Result:
    latencies: np.ndarray  # s, from the push of each chunk to the receipt of its last sample
    lost: int  # samples
    first_estimate: float  # s from the start of the process
    peak_memory: int  # bytes

    def percentile(self, q: float) -> float:
        return float(np.percentile(self.latencies, q))


@contextlib.contextmanager
def loopback_lsl(outlets: int = 32) -> Iterator[None]:
    """Keep this process and its children on this machine, in an LSL session of their own."""
    with tempfile.TemporaryDirectory() as folder:
        config = LOOPBACK_CONFIG.replace("[ports]", f"[ports]\nPortRange = {outlets}")
        path = Path(folder, "lsl_api.cfg")
        path.write_text(f"{config}SessionID = {uuid.uuid4().hex}\n")
        os.environ["LSLAPICFG"] = str(path)
        yield


def rtinv_command(load: Load, *flags: str) -> list[str]:
    return ["-m", "rtinv", "run", "--sources", str(load.sources), *flags]


def measure(
    command: Sequence[str], load: Load, seconds: float, env: Mapping[str, str] | None = None
) -> Result:
    """Run `python COMMAND --stream NAME --publish ENDPOINT` under the load."""
    name = f"bench-{uuid.uuid4().hex[:8]}"
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        endpoint = f"tcp://127.0.0.1:{probe.getsockname()[1]}"
    outlet = _outlet(name, load)
    frames: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.SUB)
    with frames, tempfile.TemporaryFile() as log:
        frames.linger = 0
        frames.subscribe(f"main/{load.kind}/")
        frames.connect(endpoint)
        launched = pylsl.local_clock()
        process = subprocess.Popen(
            [sys.executable, *command, "--stream", name, "--publish", endpoint],
            env=os.environ | dict(env or {}),
            stdout=log,
            stderr=log,
        )
        try:
            latencies, lost, first = _exchange(outlet, frames, load, seconds, process)
            return Result(latencies, lost, first - launched, _peak_memory(process.pid))
        except RuntimeError as error:
            log.seek(0)
            raise RuntimeError(f"{error}\n{log.read().decode()}") from None
        finally:
            process.kill()
            process.wait()


def _outlet(name: str, load: Load) -> pylsl.StreamOutlet:
    info = pylsl.StreamInfo(name, "EEG", len(load.channels), load.sfreq, "float32", name)
    info.set_channel_labels(list(load.channels))
    info.set_channel_types("eeg")
    info.set_channel_units("microvolts")
    return pylsl.StreamOutlet(info)


def _exchange(
    outlet: pylsl.StreamOutlet,
    frames: "zmq.Socket[bytes]",
    load: Load,
    seconds: float,
    process: "subprocess.Popen[bytes]",
) -> tuple[np.ndarray, int, float]:
    """One thread both pushes and receives, so that the rig takes little from the contender."""
    eeg = np.random.default_rng(0).normal(0, 20, (997, load.chunk, len(load.channels))).astype("f4")
    start, period = pylsl.local_clock(), load.chunk / load.sfreq
    pushed: list[float] = []
    latencies: list[float] = []
    first, lost, expected = np.inf, 0, 0
    while (now := pylsl.local_clock()) < first + WARM_UP + seconds:
        due = start + (len(pushed) + 1) * period
        if now >= due:
            pushed.append(pylsl.local_clock())
            outlet.push_chunk(eeg[len(pushed) % len(eeg)], due - 1 / load.sfreq)
            if first == np.inf and (now - start > _GIVE_UP or process.poll() is not None):
                raise RuntimeError("The contender sent no estimate.")
        elif frames.poll(int((due - now) * 1000)):
            header = msgpack.unpackb(frames.recv_multipart(copy=False)[1].bytes)
            received = pylsl.local_clock()
            first = min(first, received)
            row = round((header["time"] - start) * load.sfreq)
            end = row + header["shape"][0]
            if received > first + WARM_UP:
                lost += max(0, row - expected)
                latencies += [received - at for at in pushed[row // load.chunk : end // load.chunk]]
            expected = end
        else:
            time.sleep(0.0001)
    return np.array(latencies), lost, first


def _peak_memory(pid: int) -> int:
    status = Path(f"/proc/{pid}/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024
    return int(psutil.Process(pid).memory_info().rss)
