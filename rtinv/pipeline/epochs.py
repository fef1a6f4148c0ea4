"""Averages and epochs are not streams: they have a time axis and a baseline of their own."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rtinv.base.callbacks import Warn
from rtinv.inputs.stream import Chunk, Epochs, Recording
from rtinv.inputs.units import Scaling
from rtinv.inverse.whitening import baseline_noise
from rtinv.pipeline.model.plan import Plan

MIN_BASELINE = 10  # samples, of all epochs together, that may stand for the noise
_OWN_SCALE = {"noise_cov", "lambda_s", "lambda_t"}  # a λ is relative to the user's own noise


def as_epochs(
    recording: Recording, epochs: Epochs, plan: Plan, scaling: Scaling, warn: Warn
) -> tuple[Recording, Plan]:
    """With a chunk for each epoch, on an axis that begins at `tmin`.

    Unless the user asks for a band, the baseline takes the band-pass's job of removing offsets.
    """
    onset = int(np.clip(round(-epochs.tmin * recording.description.sfreq), 0, epochs.length))
    calibrated = plan.config.calibration.file or plan.config.calibration.seconds  # in its band
    unfiltered = "band" not in plan.config.signal.model_fields_set and not calibrated
    levels = unfiltered and not epochs.levelled and onset > 0
    columns = plan.layout.columns + plan.layout.eog

    def chunks() -> Iterator[Chunk]:
        for epoch in _each(recording, epochs.length):
            if levels:
                epoch.data[:, columns] -= epoch.data[:onset, columns].mean(axis=0)
            yield Chunk(epoch.data, epoch.times + epochs.tmin)

    markers = [marker._replace(time=marker.time + epochs.tmin) for marker in recording.markers]
    prepared = replace(recording, chunks=chunks, markers=markers)
    if not unfiltered:
        if any(plan.config.signal.band):
            warn("The band-pass is causal, so it delays and bends peaks. By default, none runs.")
        return prepared, plan
    plan = replace(plan, config=plan.config.with_changes("signal", band=(0.0, 0.0)))
    warn("No band-pass runs over epochs or an average, unless a band is set.")
    if levels:
        warn("Each electrode's mean before the event is removed.")
    elif not epochs.levelled:
        warn("No sample lies before the event, so any offsets stay. Remove them, or set a band.")
    noise_is_open = not _OWN_SCALE & plan.options().keys()
    if noise_is_open and (noise := _noise(prepared, plan, scaling, onset)) is not None:
        warn("The samples before the event are taken as the noise.")
        plan = replace(plan, file_options=plan.file_options | {"noise_cov": noise})
    return prepared, plan


def _each(recording: Recording, length: int) -> Iterator[Chunk]:
    parts: list[Chunk] = []
    missing = length
    for chunk in recording.chunks():
        while len(chunk.times) >= missing:
            parts.append(chunk.rows(0, missing))
            data = np.concatenate([part.data for part in parts], dtype=float)
            yield Chunk(data, np.concatenate([part.times for part in parts]))
            chunk, parts, missing = chunk.rows(missing), [], length
        parts.append(chunk)
        missing -= len(chunk.times)


def _noise(recording: Recording, plan: Plan, scaling: Scaling, onset: int) -> np.ndarray | None:
    columns = plan.layout.columns
    scatter, count = np.zeros((len(columns), len(columns))), 0
    for epoch in recording.chunks():
        volts = epoch.data[:onset, columns] * scaling.factors
        volts = np.nan_to_num(volts, nan=0, posinf=0, neginf=0)
        scatter += volts.T @ volts
        count += onset
    if count < MIN_BASELINE or not scatter.any():
        return None
    return baseline_noise(scatter / count)
