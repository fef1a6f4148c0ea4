"""The peaks of an averaged response, each with the place of its source."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rtinv.errors import InputError
from rtinv.head.model import HeadModel
from rtinv.inverse.statistics.location import Location, locate

EARLIEST = 0.012  # s; the cortex answers no sooner, and a stimulator's artefact lasts so long
_STANDS_OUT = 2.0  # times the noise's RMS
_PROMINENCE = 0.15  # of the highest peak
_FLANK = 0.5  # of a peak's height, down to which its samples are taken
_SAME_FIELD = 0.8  # and their least correlation with the field at the peak


class Peak(NamedTuple):
    latency: float  # s after the event
    size: float  # V, the RMS over the electrodes under the average reference
    location: Location


def locate_peaks(
    head: HeadModel,
    average: ArrayLike,
    sfreq: float,
    tmin: float,
    *,
    noise: ArrayLike | None = None,
    most: int = 6,
) -> list[Peak]:
    """The `most` highest peaks that stand out from the noise, in the order of time.

    Parameters
    ----------
    average : array, (samples, channels)
        Volts. The first row lies `tmin` seconds from the event.
    noise : array, (samples, channels)
        The default is the part before the event.
    """
    from scipy.signal import find_peaks

    eeg = np.asarray(average, float)
    if eeg.ndim != 2 or not sfreq > 0:
        raise InputError("Give the average as samples × channels, and its rate in Hz.")
    times = tmin + np.arange(len(eeg)) / sfreq
    baseline = eeg[times < -0.5 / sfreq] if noise is None else np.asarray(noise, float)
    if not len(baseline):
        raise InputError("The average has no samples before its event, to tell its noise by.")
    eeg, times = eeg[times >= EARLIEST], times[times >= EARLIEST]
    size = eeg.std(axis=1)
    floor = _STANDS_OUT * np.sqrt(baseline.var(axis=-1).mean())
    rows = find_peaks(size, height=floor, prominence=_PROMINENCE * size.max(initial=0))[0]
    highest = np.sort(rows[np.argsort(-size[rows])[:most]])
    return [
        Peak(float(times[row]), float(size[row]), locate(head, eeg[_around(eeg, row)], baseline))
        for row in highest
    ]


def _around(eeg: np.ndarray, row: int) -> slice:
    centred = eeg - eeg.mean(axis=1, keepdims=True)
    size = np.linalg.norm(centred, axis=1)
    alike = centred @ centred[row] >= _SAME_FIELD * size * size[row]
    outside = np.flatnonzero(~alike | (size < _FLANK * size[row]))
    return slice(
        outside[outside < row].max(initial=-1) + 1, outside[outside > row].min(initial=len(eeg))
    )
