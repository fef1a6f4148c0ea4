"""`rtinv.invert`: the pipeline, on a file or on one of MNE-Python's objects."""

import os
import sys
from pathlib import Path
from typing import Any

import numpy as np

from rtinv.api.keywords import ConfigSource, configure
from rtinv.api.output import Collector
from rtinv.api.result import Result
from rtinv.base.callbacks import Warn
from rtinv.config.loading import recorded_settings
from rtinv.config.schema import Config
from rtinv.errors import InputError
from rtinv.head import fsaverage
from rtinv.inputs import units
from rtinv.inputs.files import from_mne
from rtinv.inputs.files.formats import open_recording
from rtinv.inputs.stream import Description, Recording
from rtinv.pipeline import offline
from rtinv.pipeline.model.plan import plan_session

# The median and the largest distance, in m, between two idealised versions of the 10-05 system.
# Positions this near the standard ones say no more than the labels do.
_IDEALISED = (0.004, 0.015)


def invert(data: Any, *, config: ConfigSource = None, **flags: Any) -> Result:
    """Run the pipeline over a whole recording.

    Parameters
    ----------
    data : mne.io.Raw, mne.Epochs, mne.Evoked or a path
        An object's bad channels are left out, its positions and time axis are used, and its
        annotations become markers. It is not changed. A path is read as `rtinv invert` does.
    config : path or dict
        A TOML config, or its tables.
    **flags
        Those of `rtinv invert`, such as `method`, `band`, `sources`, `montage` and `plugins`.
    """
    collector, bad_spans = Collector(), []
    if isinstance(data, str | os.PathLike):
        settings = configure(config, flags, recorded=recorded_settings(Path(data)))
        recording = open_recording(Path(data), settings.input.sfreq, settings.input.stream)
    else:
        recording = _recording_of(data)
        settings = configure(config, flags, without=("stream", "sfreq"))
        settings = _with_own_positions(recording.description, settings, collector.note)
        bad_spans = [] if recording.description.epochs else _bad_spans(data)
    if settings.input.unit is not None:
        plan = plan_session(recording.description, settings)
        scales = [channel.scale for channel in plan.eeg_channels]
        values = offline.probe(recording)[:, plan.layout.columns] * scales
        units.refuse_absurd(values, settings.input.unit)
    offline.invert(recording, settings, collector, collector.note)
    return Result(collector, bad_spans)


def _recording_of(data: Any) -> Recording:
    mne = sys.modules.get("mne")  # the caller has imported it, if this is one of its objects
    if mne and isinstance(data, mne.io.BaseRaw):
        return from_mne.continuous(data, from_mne.describe("Raw", data.info), [])
    if mne and isinstance(data, mne.BaseEpochs):
        return from_mne.epochs(data, "Epochs")
    if mne and isinstance(data, mne.Evoked):
        return from_mne.evoked(data, "Evoked")
    raise InputError(
        f"invert takes an MNE Raw, Epochs or Evoked, or a path, not {type(data).__name__}. "
        "For an array, use rtinv.Imager(channels, sfreq, unit).push(array)."
    )


def _bad_spans(raw: Any) -> list[tuple[float, float]]:
    """Seconds from the first sample. MNE-Python's mark for them is a label that begins with BAD."""
    spans = [note for note in raw.annotations if note["description"].lower().startswith("bad")]
    starts = [span["onset"] - raw.first_time for span in spans]
    return [(start, start + span["duration"]) for start, span in zip(starts, spans, strict=True)]


def _with_own_positions(about: Description, config: Config, note: Warn) -> Config:
    """Use the object's positions, unless the settings name others or they are the standard ones."""
    if not about.positions or config.input.montage or config.head.file:
        return config
    by_label = plan_session(about, config)
    if by_label.anatomy.positions is not None:  # its labels have no standard positions
        return config
    own = config.with_changes("input", montage="recording")
    try:
        placed = plan_session(about, own)
    except InputError as error:
        note(f"The standard positions are used, in place of those in the info. {error}")
        return config
    names, positions = by_label.layout.names, placed.anatomy.positions or {}
    columns = dict(zip(placed.layout.columns, placed.layout.names, strict=True))
    if not columns.keys() >= set(by_label.layout.columns):
        note("Some electrodes have no position in the info, so the standard positions are used.")
        return config
    standard = fsaverage.on_scalp(fsaverage.place(names))[0]
    points = np.array([positions[columns[column]] for column in by_label.layout.columns])
    moved = np.linalg.norm(points - standard, axis=1)
    idealised = np.median(moved) < _IDEALISED[0] and moved.max() < _IDEALISED[1]
    if idealised and len(columns) == len(names):
        return config
    note(f'The positions of "{about.name}" are used, fitted to the template\'s scalp.')
    return own
