"""Run the pipeline over a recording, as fast as it goes."""

from collections import deque
from collections.abc import Callable
from contextlib import closing
from functools import partial

import numpy as np

from rtinv.base.callbacks import Warn, ignore
from rtinv.config.schema import Config
from rtinv.errors import InputError
from rtinv.inputs.stream import Chunk, LiveSession, Marker, Recording
from rtinv.inputs.units import Scaling
from rtinv.pipeline.epochs import as_epochs
from rtinv.pipeline.filtering import Filtering
from rtinv.pipeline.model.baseline import BaselineCollector
from rtinv.pipeline.model.calibration import Calibration
from rtinv.pipeline.model.plan import Plan, plan_session
from rtinv.pipeline.model.recipe import first_recipe
from rtinv.pipeline.pipeline import Pipeline
from rtinv.pipeline.steps import Surroundings, make_steps
from rtinv.signal.filters import FilterDesign
from rtinv.stages.actions import OPERATOR
from rtinv.transport.sink import Sink

_STEP = 512  # samples between reports of progress
_PROBE_SECONDS = 2
_CHANGE = "\ud800"  # the source of a recorded change; no text in a file can be this


def invert(
    recording: Recording,
    config: Config,
    sink: Sink,
    warn: Warn,
    advance: Callable[[int], object] = ignore,
) -> Pipeline:
    """A baseline is read ahead and applies from the start, unless a live session is repeated."""
    recording, plan, scaling = _open(recording, config, warn)
    calibration, schedule = None, None
    if (session := recording.session) is not None:
        schedule = session.swaps
        if session.calibration and config.calibration.file is None:
            calibration = Calibration.unpacked(session.calibration)
    elif seconds := first_recipe(plan, _design(plan).sfreq, None).baseline_seconds:
        calibration = _read_baseline(recording, plan, scaling, seconds, warn)
    steps = make_steps(plan, Surroundings(sink, warn), calibration, schedule=schedule)
    with closing(steps.stages):
        pipeline, changes = Pipeline(steps, scaling), session.changes if session else ()
        asked = [Marker(time, str(number), _CHANGE) for number, (time, _) in enumerate(changes)]
        markers = deque(sorted(recording.markers + asked, key=_order))
        take = pipeline.mark if session is None else partial(_repeat, pipeline, session)
        while markers and markers[0].source == _CHANGE and markers[0].time < 0:
            take(markers.popleft())
        for chunk in recording.chunks():
            for start in range(0, len(chunk.times), _STEP):
                part = chunk.rows(start, start + _STEP)
                play(pipeline, part, markers, take)
                advance(len(part.times))
            if recording.description.epochs:
                pipeline.end_epoch()
        for marker in markers:
            take(marker)
        pipeline.flush()
    return pipeline


def play(
    pipeline: Pipeline, chunk: Chunk, markers: deque[Marker], take: Callable[[Marker], None]
) -> None:
    """Push a chunk. Each of the sorted markers that falls in it is taken right after its sample."""
    while markers and len(chunk.times) and markers[0].time <= chunk.times[-1]:
        count = int(np.searchsorted(chunk.times, markers[0].time)) + 1
        pipeline.push(chunk.rows(0, count))
        while markers and markers[0].time <= chunk.times[count - 1]:
            take(markers.popleft())
        chunk = chunk.rows(count)
    pipeline.push(chunk)


def _order(marker: Marker) -> tuple[float, str]:
    """The actions of one moment keep their order."""
    return marker.time, "" if marker.source in (OPERATOR, _CHANGE) else marker.label


def _repeat(pipeline: Pipeline, session: LiveSession, marker: Marker) -> None:
    if marker.source == _CHANGE:
        pipeline.change(session.changes[int(marker.label)][1])
    elif marker.source == OPERATOR:
        pipeline.act(marker.label)
    else:
        pipeline.mark(marker)


def calibrate(recording: Recording, config: Config, seconds: float, warn: Warn) -> Calibration:
    """A calibration from at most this many seconds at the start."""
    config = config.with_changes("signal", band=config.signal.band)  # for epochs too
    recording, plan, scaling = _open(recording, config, warn)
    for note in plan.notes(scaling):
        warn(note)
    seconds = min(seconds, recording.n_samples / recording.description.sfreq)
    return _read_baseline(recording, plan, scaling, seconds, warn)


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


def _open(recording: Recording, config: Config, warn: Warn) -> tuple[Recording, Plan, Scaling]:
    for note in recording.notes:
        warn(note)
    epochs = recording.description.epochs
    if epochs is not None and config.signal.clean is None:
        config = config.with_changes("signal", clean=False)  # it learns from a running stream
    plan = plan_session(recording.description, config)
    scaling = plan.scaling(probe(recording))
    if epochs is not None:
        recording, plan = as_epochs(recording, epochs, plan, scaling, warn)
    return recording, plan, scaling


def _design(plan: Plan) -> FilterDesign:
    return FilterDesign(plan.config.signal, plan.description.sfreq)


def _read_baseline(
    recording: Recording, plan: Plan, scaling: Scaling, seconds: float, warn: Warn
) -> Calibration:
    baseline = BaselineCollector(plan.config, plan.head, plan.description.sfreq, seconds)
    filtering = Filtering(plan.layout, _design(plan), plan.reference())
    for chunk in recording.chunks():
        if chunk.gap:
            filtering.skip(chunk.gap)
        for piece in filtering.pieces(chunk):
            filtered = filtering.push(piece, plan.factors(scaling))
            baseline.push(filtered.volts, filtered.samples.eeg, filtering.bad)
            filtering.judge(filtered)
        if recording.description.epochs:
            filtering.restart()
        if not baseline.missing:
            break
    return baseline.finish(warn)
