"""Run the real pipeline on arrays, and lay out what comes of it."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rtinv import wire
from rtinv.engine import offline
from rtinv.engine.config import load_config
from rtinv.engine.setup import understand
from rtinv.inputs.files import open_recording
from rtinv.inputs.stream import Channel, Chunk, Description, Marker, Recording


class Run(NamedTuple):
    eeg: np.ndarray  # µV
    names: list[str]
    sfreq: float
    markers: list[Marker]


def read(path: Path) -> Run:
    recording = open_recording(path)
    setup = understand(recording.description, load_config())
    data = np.concatenate([chunk.data for chunk in recording.chunks()])
    eeg = data[:, setup.layout.columns] * setup.scaling(data).factors * 1e6
    return Run(eeg, setup.layout.names, recording.description.sfreq, recording.markers)


class _Events(defaultdict[str, list[wire.Header]]):
    def wants(self, kind: str) -> bool:
        return kind not in wire.ENGINE_KINDS

    def send(self, kind: str, header: wire.Header, data: np.ndarray | None = None) -> None:
        self[kind].append(header | {"data": data})

    def announce(self, operator: Any, info: wire.Header) -> None:
        self["info"].append(info)


def invert(run: Run, chunks: Sequence[Chunk] | None, *sets: str) -> dict[str, list[wire.Header]]:
    """The plugins' messages by kind, for these chunks or else the whole run."""
    parts = chunks or [Chunk(run.eeg, np.arange(len(run.eeg)) / run.sfreq)]
    about = Description("run", run.sfreq, tuple(Channel(name, "EEG", "uV") for name in run.names))
    recording = Recording(about, len(run.eeg), lambda: iter(parts), [] if chunks else run.markers)
    events, config = _Events(list), load_config(sets=["head.sources=1284", *sets])
    pipeline = offline.invert(recording, config, events, lambda line: None)
    for name, status in pipeline.stages.status().items():
        if status["state"] != "running":
            raise RuntimeError(f"{name}: {status['message']}")
    return events


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
