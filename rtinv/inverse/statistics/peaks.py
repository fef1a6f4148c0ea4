"""The peaks of an averaged response, each with the place of its source."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rtinv.errors import InputError, listed
from rtinv.head.labels import in_order
from rtinv.head.model import HeadModel
from rtinv.inverse.operator import checked_shape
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

    if not isinstance(head, HeadModel):
        raise InputError(f"head must be an rtinv.HeadModel, not {type(head).__name__}.")
    eeg = _checked(average, "The average", head)
    if not sfreq > 0:
        raise InputError(f"sfreq must be the average's rate in Hz, not {sfreq}.")
    times = tmin + np.arange(len(eeg)) / sfreq
    baseline = eeg[times < -0.5 / sfreq] if noise is None else _checked(noise, "The noise", head)
    if not len(baseline):
        raise InputError("The average has no samples before its event, to tell its noise by.")
    if times[-1] < EARLIEST:
        raise InputError(
            f"The average ends {times[-1]:g} s from its event, before any response. Give tmin in "
            "seconds, and sfreq in Hz."
        )
    eeg, times = eeg[times >= EARLIEST], times[times >= EARLIEST]
    size = eeg.std(axis=1)
    floor = _STANDS_OUT * np.sqrt(baseline.var(axis=-1).mean())
    rows = find_peaks(size, height=floor, prominence=_PROMINENCE * size.max(initial=0))[0]
    highest = np.sort(rows[np.argsort(-size[rows])[:most]])
    return [
        Peak(float(times[row]), float(size[row]), locate(head, eeg[_around(eeg, row)], baseline))
        for row in highest
    ]


def _checked(values: ArrayLike, what: str, head: HeadModel) -> np.ndarray:
    ordered = in_order(values, head.channels)
    try:
        eeg = np.asarray(ordered, float)
    except (TypeError, ValueError):
        raise InputError(
            f"{what} must be an array of samples × channels, not {type(values).__name__}. Of an "
            "Evoked, give evoked.data.T."
        ) from None
    eeg = checked_shape(eeg, len(head.channels))
    if broken := [head.channels[c] for c in np.flatnonzero(~np.isfinite(eeg).all(axis=0))]:
        raise InputError(
            f"{what} is not finite at {listed(broken)}. Leave those channels out of it, and out "
            "of the head with head.pick."
        )
    return eeg


def _around(eeg: np.ndarray, row: int) -> slice:
    centred = eeg - eeg.mean(axis=1, keepdims=True)
    size = np.linalg.norm(centred, axis=1)
    alike = centred @ centred[row] >= _SAME_FIELD * size * size[row]
    outside = np.flatnonzero(~alike | (size < _FLANK * size[row]))
    return slice(
        outside[outside < row].max(initial=-1) + 1, outside[outside > row].min(initial=len(eeg))
    )
