"""Run the pipeline over a recording, as fast as it goes."""

from collections import deque
from collections.abc import Callable
from contextlib import closing
from functools import partial

import numpy as np

from rtinv.engine.background import inline
from rtinv.engine.calibration import Calibration
from rtinv.engine.calibrator import Calibrator
from rtinv.engine.config import Config
from rtinv.engine.intake import Intake
from rtinv.engine.pipeline import Pipeline
from rtinv.engine.setup import Setup, understand
from rtinv.errors import InputError
from rtinv.inputs.stream import Recording
from rtinv.inputs.units import Scaling
from rtinv.outputs.sink import Sink

_STEP = 512  # samples between reports of progress
_PROBE_SECONDS = 2

Warn = Callable[[str], None]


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
    warn: Warn,
    advance: Callable[[int], object] = int,
) -> Pipeline:
    """A baseline is read ahead and applies from the start, unless a live session is repeated."""
    setup, scaling = _open(recording, config, warn)
    live = recording.session
    ahead = None if live else partial(_calibration, recording, setup, scaling, warn)
    pipeline = Pipeline(setup, sink, inline, warn, ahead)
    pipeline.swaps.schedule = live.swaps if live else {}
    with closing(pipeline.stages):
        pipeline.start(scaling)
        _play(recording, pipeline, advance)
    return pipeline


def _play(recording: Recording, pipeline: Pipeline, advance: Callable[[int], object]) -> None:
    markers = deque(sorted(recording.markers))
    for chunk in recording.chunks():
        for start in range(0, len(chunk.times), _STEP):
            part = chunk.rows(start, start + _STEP)
            pipeline.push(part)
            while markers and markers[0].time <= part.times[-1]:
                pipeline.mark(markers.popleft())
            advance(len(part.times))
    for marker in markers:
        pipeline.mark(marker)
    pipeline.flush()


def calibrate(recording: Recording, config: Config, seconds: float, warn: Warn) -> Calibration:
    """A calibration from at most this many seconds at the start."""
    setup, scaling = _open(recording, config, warn)
    for note in setup.layout.notes + [scaling.reason] * scaling.doubtful:
        warn(note)
    sfreq = recording.description.sfreq
    calibrator = Calibrator(config, setup.head(), sfreq, min(seconds, recording.n_samples / sfreq))
    return _calibration(recording, setup, scaling, warn, calibrator)


def _open(recording: Recording, config: Config, warn: Warn) -> tuple[Setup, Scaling]:
    for note in recording.notes:
        warn(note)
    setup = understand(recording.description, config)
    return setup, setup.scaling(probe(recording))


def _calibration(
    recording: Recording, setup: Setup, scaling: Scaling, warn: Warn, calibrator: Calibrator
) -> Calibration:
    intake = Intake(setup)
    intake.factors = scaling.factors
    for chunk in recording.chunks():
        if chunk.gap:
            intake.filter.skip(chunk.gap)
        for piece in intake.pieces(chunk):
            calibrator.push(intake.volts(piece), intake.filtered(piece)[0], intake.bad)
            intake.health.advance(len(piece.times))
        if not calibrator.missing:
            break
    calibration = calibrator.finish()
    for note in calibrator.notes:
        warn(note)
    return calibration
