"""An XDF marker stream on the EEG's axis, whichever clock it was stamped with.

A recorder writes what it gets in the order of arrival. So a marker's place in the file says
roughly when it happened, and that tells which reading of its stamp is right.
"""

import numpy as np

from rtinv.inputs.files.stamps import Axis
from rtinv.inputs.files.xdf.header import entry
from rtinv.inputs.files.xdf.load import Stream
from rtinv.inputs.stream import Marker
from rtinv.inputs.triggers import is_pause

_NEAR = 60.0  # s from the EEG, within which a stamp can be on its clock
_WRITTEN = 2.0  # s within which a recorder writes a marker


def place_markers(stream: Stream, eeg: Stream, axis: Axis, notes: list[str]) -> list[Marker]:
    name, (rows, labels) = entry(stream["info"], "name"), _events(stream)
    if not len(rows):
        return []
    stamps, written = stream["time_stamps"][rows], _written(stream, eeg, axis, rows)
    readings = [stamps - axis.origin]
    if axis.jumps:
        readings.append(_through_jumps(stamps, eeg["time_stamps"], axis))
    if written is None:
        times = readings[-1]
        notes += _doubts(name, stamps, eeg["time_stamps"], axis)
    else:
        times = min(readings, key=lambda times: float(np.abs(times - written).mean()))
        error = float(np.median(written - times))
        if abs(error) > _WRITTEN and np.abs(written - times - error).max() < _WRITTEN:
            times = times + error
            notes.append(
                f'The markers of "{name}" are on another clock than the EEG, {-error:+,.1f} s from '
                "it. They were placed by their order in the file, to about 0.5 s. Stamp both with "
                "LSL's local_clock()."
            )
        elif np.abs(written - times).max() > _WRITTEN:
            notes += _doubts(name, stamps, eeg["time_stamps"], axis)
    return [Marker(float(time), label, name) for time, label in zip(times, labels, strict=True)]


def _events(stream: Stream) -> tuple[np.ndarray, list[str]]:
    """The rows that are events, and their labels."""
    stamps, values = stream["time_stamps"], stream["time_series"]
    is_event = np.isfinite(stamps[: len(values)])
    if isinstance(values, np.ndarray) and (rate := float(entry(stream["info"], "nominal_srate"))):
        new = np.diff(values, axis=0, prepend=0).any(axis=1)  # each new level is an event
        is_event &= (new | is_pause(np.diff(stamps, prepend=0), rate)) & values.any(axis=1)
    texts = {row: [_text(value) for value in values[row]] for row in np.flatnonzero(is_event)}
    labels = {row: ",".join(parts) for row, parts in texts.items() if any(parts)}
    return np.array([*labels], int), [*labels.values()]


def _text(value: object) -> str:
    return value if isinstance(value, str) else str(value).removesuffix(".0")


def _written(stream: Stream, eeg: Stream, axis: Axis, rows: np.ndarray) -> np.ndarray | None:
    """When the markers were written, unless the file has them before or after all the EEG."""
    if len(stream["written_after"]) <= rows[-1]:
        return None
    counts = [stream["written_after"][row].get(eeg["info"]["stream_id"], 0) for row in rows]
    if len({*counts}) < 3:
        return None
    return np.array([axis.time(count) for count in counts])


def _through_jumps(stamps: np.ndarray, eeg_stamps: np.ndarray, axis: Axis) -> np.ndarray:
    """The times if the markers' clock jumped with the EEG's."""
    order = np.argsort(eeg_stamps)
    rows = order[np.searchsorted(eeg_stamps[order], stamps).clip(1) - 1]
    return np.asarray(stamps - eeg_stamps[rows] + [axis.time(row) for row in rows])


def _doubts(name: str, stamps: np.ndarray, eeg_stamps: np.ndarray, axis: Axis) -> list[str]:
    first, last = np.nanmin(eeg_stamps) - _NEAR, np.nanmax(eeg_stamps) + _NEAR
    if not ((first <= stamps) & (stamps <= last)).any():
        return [
            f'The markers of "{name}" are on another clock than the EEG, and all lie outside it. '
            "Stamp both with LSL's local_clock()."
        ]
    if axis.jumps:
        return [f'The markers of "{name}" may be misplaced, since the clock of the EEG jumps.']
    return []
