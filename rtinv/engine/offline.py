"""Run the pipeline over a recording, as fast as it goes."""

from collections.abc import Callable

import numpy as np

from rtinv.engine.background import inline
from rtinv.engine.config import Config
from rtinv.engine.pipeline import Pipeline
from rtinv.engine.setup import understand
from rtinv.errors import InputError
from rtinv.inputs.stream import Recording
from rtinv.outputs.sink import Sink

_STEP = 512  # samples between reports of progress
_PROBE_SECONDS = 2


def probe(recording: Recording) -> np.ndarray:
    """The first seconds, to judge the unit by."""
    wanted = round(_PROBE_SECONDS * recording.description.sfreq)
    parts = []
    for chunk in recording.chunks():
        parts.append(chunk.data[:wanted])
        if (wanted := wanted - len(parts[-1])) <= 0:
            break
    if not parts:
        raise InputError(f'"{recording.description.name}" holds no samples.')
    return np.concatenate(parts)


def invert(
    recording: Recording,
    config: Config,
    sink: Sink,
    warn: Callable[[str], None],
    advance: Callable[[int], object] = int,
) -> Pipeline:
    for note in recording.notes:
        warn(note)
    setup = understand(recording.description, config)
    scaling = setup.scaling(probe(recording))
    pipeline = Pipeline(setup, sink, inline, warn)
    pipeline.start(scaling)
    for chunk in recording.chunks():
        for start in range(0, len(chunk.times), _STEP):
            part = chunk.rows(start, start + _STEP)
            pipeline.push(part)
            advance(len(part.times))
    pipeline.flush()
    return pipeline
