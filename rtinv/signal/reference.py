"""Tell a reference electrode, which is stored as zeros, from an input that is switched off."""

import re
from collections.abc import Sequence

import numpy as np

from rtinv.head.labels import label_key

_NEIGHBOURS = 4
# The most that the neighbours' RMS may be, over that of their differences from each other.
_NEAR, _NEAR_USUAL_PLACE = 0.9, 1.2
_USUAL = ("cz", "fcz", "cpz", "m1", "m2", "a1", "a2", "tp9", "tp10", "ref", "vref")
_BESIDE_THE_MIDLINE = re.compile(r"(fp|af|f|fc|ft|c|t|cp|tp|p|po|o)(\d|10)")  # never a reference
_MEMORY = 0.95  # of the evidence, from one window to the next


class Reference:
    """Beside the reference, electrodes differ from zero about as little as from each other.

    Attributes
    ----------
    channel : int or None
        The one that is taken for the reference now.
    """

    def __init__(self, names: Sequence[str], positions: np.ndarray | None) -> None:
        self.channel: int | None = None
        self._names = names
        self._positions = positions
        self._always_zero = np.arange(len(names))
        self._evidence = np.zeros(2)

    @property
    def may_be(self) -> bool:
        """Whether any channel has held only zeros so far."""
        return bool(len(self._always_zero))

    def find(self, volts: np.ndarray, filtered: np.ndarray, sound: np.ndarray) -> int | None:
        """From one window with a signal, in which these channels are `sound`."""
        if len(self._always_zero):
            self._always_zero = self._always_zero[~volts[:, self._always_zero].any(axis=0)]
        self.channel = None
        if len(self._always_zero) == 1 and self._fits(self._always_zero[0], filtered, sound):
            self.channel = int(self._always_zero[0])
        return self.channel

    def _fits(self, channel: int, filtered: np.ndarray, sound: np.ndarray) -> bool:
        key = label_key(self._names[channel])
        usual_place = key in _USUAL
        if not usual_place and _BESIDE_THE_MIDLINE.fullmatch(key):
            return False
        if self._positions is None or sound.sum() < 2:
            return usual_place
        others = np.flatnonzero(sound)
        distance = np.linalg.norm(self._positions[others] - self._positions[channel], axis=1)
        eeg = filtered[:, others[np.argsort(distance)[:_NEIGHBOURS]]]
        eeg = eeg - eeg.mean(axis=0)
        to_zero, apart = np.mean(eeg**2), 2 * np.var(eeg, axis=1, ddof=1).mean()
        self._evidence = _MEMORY * self._evidence + [to_zero, apart] / (to_zero + apart + 1e-100)
        limit = _NEAR_USUAL_PLACE if usual_place else _NEAR
        return bool(self._evidence[0] < limit**2 * self._evidence[1])
