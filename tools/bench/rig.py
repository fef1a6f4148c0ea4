"""Push paced EEG into a real outlet, and time what a real subscriber gets back."""

import contextlib
import os
import socket
import subprocess
import sys
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import msgpack
import numpy as np
import psutil
import pylsl
import zmq

import rtinv
from rtinv.head import fsaverage
from rtinv.head.labels import label_key
from rtinv.inputs.channels import purpose
from rtinv.inputs.lsl.streams import LOOPBACK_CONFIG
from rtinv.inputs.simulated.moving import CAP_64
from rtinv.inputs.stream import Channel
from rtinv.transport import wire

Receive = Callable[[float], wire.Header | None]  # the next header, within so many seconds

_GIVE_UP = 120.0
_BETWEEN_EVENTS = 62  # chunks


@dataclass(frozen=True)
class Load:
    n_channels: int = 64
    sfreq: int = 1000
    chunk: int = 8
    sources: int = 20484
    kind: str = "sources"
    subscribers: int = 1  # the timed one, and others that take the same
    evoked: bool = False  # a dipole's response to a marker, twice a second
    rhythm: bool = False  # occipital alpha
    by_subscriber: bool = False  # `rtinv.Subscriber` with its defaults, and not a bare socket
    ipc: bool = False
    warm_up: float = 2.0  # s after the first estimate that are not timed

    @property
    def channels(self) -> list[str]:
        if self.n_channels <= len(CAP_64):
            return CAP_64[:: len(CAP_64) // self.n_channels][: self.n_channels]
        distinct = {label_key(name): name for name in fsaverage.standard_electrodes()}
        usable = [name for name in distinct.values() if not purpose(Channel(name))]
        return usable[: self.n_channels]


@dataclass(frozen=True)
class Result:
    latencies: np.ndarray  # s, from the push of each chunk to the receipt of its last sample
    lost: int  # samples
    first_estimate: float  # s from the start of the process
    peak_memory: int  # bytes
    worker_seconds: float  # of processor time in the contender's child processes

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


def free_endpoint() -> str:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


def rtinv_command(load: Load, *flags: str) -> list[str]:
    return ["-P", "-m", "rtinv", "run", "--sources", str(load.sources), *flags]


def measure(
    command: Sequence[str], load: Load, seconds: float, env: Mapping[str, str] | None = None
) -> Result:
    """Run `python COMMAND --stream NAME --publish ENDPOINT` under the load."""
    name = f"bench-{uuid.uuid4().hex[:8]}"
    endpoint = f"ipc://{tempfile.gettempdir()}/{name}" if load.ipc else free_endpoint()
    outlet = _outlet(name, load)
    with contextlib.ExitStack() as stack, tempfile.TemporaryFile() as log:
        frames = [_receiver(endpoint, load, stack) for _ in range(load.subscribers)]
        stack.callback(Path(tempfile.gettempdir(), name).unlink, missing_ok=True)
        launched = pylsl.local_clock()
        process = subprocess.Popen(
            [sys.executable, *command, "--stream", name, "--publish", endpoint],
            env=os.environ | {"PYTHONDONTWRITEBYTECODE": ""} | dict(env or {}),
            stdout=log,
            stderr=log,
        )
        try:
            latencies, lost, first = _exchange(outlet, frames, load, seconds, process)
            workers = sum(c.cpu_times().user for c in psutil.Process(process.pid).children())
            return Result(latencies, lost, first - launched, _peak_memory(process.pid), workers)
        except RuntimeError as error:
            log.seek(0)
            raise RuntimeError(f"{error}\n{log.read().decode()}") from None
        finally:
            process.kill()
            process.wait()


def _receiver(endpoint: str, load: Load, stack: contextlib.ExitStack) -> Receive:
    if load.by_subscriber:
        frames = stack.enter_context(rtinv.Subscriber(endpoint, load.kind))

        def through_subscriber(seconds: float) -> wire.Header | None:
            try:
                return frames.receive(max(0, seconds - 0.001)).header
            except TimeoutError:
                return None

        return through_subscriber
    bare: zmq.Socket[bytes] = stack.enter_context(zmq.Context.instance().socket(zmq.SUB))
    bare.linger = 0
    bare.subscribe(f"main/{load.kind}/")
    bare.connect(endpoint)

    def through_socket(seconds: float) -> wire.Header | None:
        if not bare.poll(int(seconds * 1000)):
            return None
        return dict(msgpack.unpackb(bare.recv_multipart(copy=False)[1].bytes))

    return through_socket


def _outlet(name: str, load: Load) -> pylsl.StreamOutlet:
    info = pylsl.StreamInfo(name, "EEG", load.n_channels, load.sfreq, "float32", name)
    info.set_channel_labels(list(load.channels))
    info.set_channel_types("eeg")
    info.set_channel_units("microvolts")
    return pylsl.StreamOutlet(info)


def _signal(load: Load) -> np.ndarray:
    """`(chunks, samples, channels)` in µV, to be played in a loop."""
    length, rng = _BETWEEN_EVENTS * load.chunk, np.random.default_rng(0)
    eeg = rng.normal(0, 2 if load.evoked or load.rhythm else 20, (16, length, load.n_channels))
    if load.evoked:
        head = rtinv.HeadModel.template(load.channels, orientation="fixed", skull_conductivity=0.01)
        source = np.linalg.norm(head.positions - [-0.045, -0.025, 0.055], axis=1).argmin()
        wave = np.exp(-(((np.arange(length) / load.sfreq - 0.08) / 0.015) ** 2))
        eeg += np.outer(wave, head.leadfield[:, source] * 0.1)
    if load.rhythm:
        head = rtinv.HeadModel.template(load.channels, orientation="fixed")
        source = np.linalg.norm(head.positions - [-0.02, -0.09, 0.01], axis=1).argmin()
        wave = np.sin(2 * np.pi * 80 * np.arange(16 * length) / (16 * length))  # whole cycles
        eeg += np.outer(wave, head.leadfield[:, source] * 0.2).reshape(eeg.shape)
    return eeg.reshape(-1, load.chunk, load.n_channels).astype("f4")


def _exchange(
    outlet: pylsl.StreamOutlet,
    subscribers: list[Receive],
    load: Load,
    seconds: float,
    process: "subprocess.Popen[bytes]",
) -> tuple[np.ndarray, int, float]:
    """One thread both pushes and receives, so that the rig takes little from the contender."""
    eeg, receive = _signal(load), subscribers[0]
    name = outlet.get_info().name()
    about = pylsl.StreamInfo(f"{name}-markers", "Markers", 1, 0, "string", f"{name}-markers")
    markers = pylsl.StreamOutlet(about) if load.evoked else None
    start, period = pylsl.local_clock(), load.chunk / load.sfreq
    pushed: list[float] = []
    latencies: list[float] = []
    first, lost, expected = np.inf, 0, 0
    while (now := pylsl.local_clock()) < first + load.warm_up + seconds:
        due = start + (len(pushed) + 1) * period
        if now >= due:
            pushed.append(pylsl.local_clock())
            outlet.push_chunk(eeg[(len(pushed) - 1) % len(eeg)], due - 1 / load.sfreq)
            if markers and len(pushed) % _BETWEEN_EVENTS == 1:
                markers.push_sample(["touch"], due - period)
            if first == np.inf and (now - start > _GIVE_UP or process.poll() is not None):
                raise RuntimeError("The contender sent no estimate.")
        elif header := receive(due - now):
            for other in subscribers[1:] if first < now - 1 else ():
                while (own := other(1)) and own["seq"] < header["seq"]:
                    pass
            received = pylsl.local_clock()
            first = min(first, received)
            row = round((header["time"] - start) * load.sfreq)
            end = row + header["shape"][0]
            if load.kind == "trigger":  # its time is that of the last sample used
                latencies.append(received - pushed[row // load.chunk])
            elif received > first + load.warm_up:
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
