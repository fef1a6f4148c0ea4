"""A protocol's measure and its inhibit bands' power over a sliding window, from the modes.

Filters and the expansion are both linear, so filtering the modes equals filtering every source.
"""

from typing import NamedTuple

import numpy as np

import rtinv
from rtinv_feedback import places
from rtinv_feedback.bands import BandPass
from rtinv_feedback.protocol import CONNECTIVITY, Protocol

TINY = 1e-150  # keeps ratios and logarithms of silence finite

_LEAKAGE_ALONE = 1e-6  # of an envelope: an orthogonal part below this is rounding error


class Targets(NamedTuple):
    """Quadratic forms `(modes, modes)`, or for connectivity two rows `(modes,)`."""

    measure: list[np.ndarray]
    inhibit: list[np.ndarray]


def aim(protocol: Protocol, operator: rtinv.Operator) -> Targets:
    members = places.select(operator, protocol.regions)
    if protocol.measure in CONNECTIVITY:
        partner = places.select(operator, protocol.partner)
        if np.array_equal(members, partner):
            raise rtinv.InputError("regions and partner are the same sources. Change one of them.")
        measure = [places.signed_row(operator, part) for part in (members, partner)]
    elif protocol.measure == "asymmetry":
        sides = places.sides(operator, protocol.regions)
        measure = [places.power_form(operator, side) for side in sides]
    else:
        measure = [places.power_form(operator, members)]
    inhibit = [places.select(operator, r.regions or protocol.regions) for r in protocol.inhibit]
    return Targets(measure, [places.power_form(operator, part) for part in inhibit])


class Meter:
    """It reads unbroken samples of one operator.

    Attributes
    ----------
    size : int
        Samples in a window.
    memory : int
        Samples for which one sample bears on the readings: the window and the filters' ringing.
    """

    def __init__(self, protocol: Protocol, targets: Targets, sfreq: float) -> None:
        self._measure, self._targets = protocol.measure, targets
        analytic = protocol.measure in ("envelope", *CONNECTIVITY)
        self._filter = BandPass(protocol.band, protocol.order, sfreq, analytic)
        bands = [protocol.over] if protocol.over else []
        bands += [rule.band for rule in protocol.inhibit]
        self._others = [BandPass(band, protocol.order, sfreq, False) for band in bands]
        self._forms = (targets.measure if protocol.over else []) + targets.inhibit
        self.size = max(2, round(protocol.seconds * sfreq))
        self.memory = self.size + max(band.settling for band in (self._filter, *self._others))
        self._window: np.ndarray | None = None

    def push(self, modes: np.ndarray) -> None:
        modes = np.asarray(modes, float)
        if self._measure in CONNECTIVITY:
            columns = list(self._filter(modes @ np.transpose(self._targets.measure)).T)
        else:
            narrow = self._filter(modes)
            columns = [_squares(narrow, form) for form in self._targets.measure]
        columns += [
            _squares(band(modes), form)
            for band, form in zip(self._others, self._forms, strict=True)
        ]
        rows = np.stack(columns, axis=1)
        if self._window is not None:
            rows = np.concatenate([self._window, rows])
        self._window = rows[-self.size :]

    def read(self) -> np.ndarray:
        """The measure, then the power in each inhibit band."""
        window = self._window
        assert window is not None
        means = np.maximum(window.real.mean(axis=0), TINY)
        match self._measure:
            case "power":
                value = means[0]
            case "envelope":
                value = np.sqrt(window[:, 0].real).mean()
            case "ratio":
                value = means[0] / means[1]
            case "asymmetry":
                value = np.log(means[1] / means[0])
            case "imaginary-coherence":
                value = imaginary_coherence(window[:, 0], window[:, 1])
            case "envelope-correlation":
                a, b = window[:, 0], window[:, 1]
                value = (_orthogonalised(a, b) + _orthogonalised(b, a)) / 2
        return np.array([value, *means[len(means) - len(self._targets.inhibit) :]])

    def sweep(self, modes: np.ndarray, hop: int) -> list[np.ndarray]:
        """The reading after each whole hop of these samples."""
        readings = []
        for end in range(hop, len(modes) + 1, hop):
            self.push(modes[end - hop : end])
            readings.append(self.read())
        return readings


def imaginary_coherence(a: np.ndarray, b: np.ndarray) -> float:
    """The size of the imaginary part of two analytic signals' coherency (Nolte et al. 2004)."""
    return float(abs(np.vdot(b, a).imag) / (np.linalg.norm(a) * np.linalg.norm(b) + TINY))


def _orthogonalised(a: np.ndarray, b: np.ndarray) -> float:
    """The correlation of a's envelope with that of b's part orthogonal to a (Hipp et al. 2012)."""
    first = np.abs(a)
    second = np.abs((b * a.conj()).imag) / (first + TINY)
    if second.max() <= _LEAKAGE_ALONE * np.abs(b).max():
        return 0.0
    first, second = first - first.mean(), second - second.mean()
    return float(first @ second / (np.linalg.norm(first) * np.linalg.norm(second) + TINY))


def _squares(modes: np.ndarray, form: np.ndarray) -> np.ndarray:
    return np.asarray(np.maximum(np.vecdot(modes, modes @ form).real, 0))
