"""Run the real pipeline on arrays, and lay out what comes of it."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rtinv.config.loading import load_config
from rtinv.inputs.files.formats import open_recording
from rtinv.inputs.stream import Channel, Chunk, Description, Marker, Recording
from rtinv.pipeline import offline
from rtinv.pipeline.model.plan import plan_session
from rtinv.transport import wire


class Run(NamedTuple):
    eeg: np.ndarray  # µV
    names: list[str]
    sfreq: float
    markers: list[Marker]


def read(path: Path) -> Run:
    recording = open_recording(path)
    plan = plan_session(recording.description, load_config())
    data = np.concatenate([chunk.data for chunk in recording.chunks()])
    eeg = data[:, plan.layout.columns] * plan.scaling(data).factors * 1e6
    return Run(eeg, plan.layout.names, recording.description.sfreq, recording.markers)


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
    for name, status in pipeline.steps.stages.status().items():
        if status["state"] != "running":
            raise RuntimeError(f"{name}: {status['message']}")
    return events


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
