"""Somatosensory evoked EEG with markers, through a skull whose conductivity is set or drifts."""

from collections.abc import Iterator
from itertools import count

import numpy as np

from rtinv.head import fsaverage
from rtinv.head.conductor import Conductor
from rtinv.inputs.simulated.moving import CAP_64
from rtinv.inputs.stream import Channel, Chunk, Description, Marker

LABELS = ("right-wrist", "left-wrist")

# The hand areas of the postcentral gyri, between the vertices of every grid. MNI metres.
_POSITIONS = np.array([[-0.0412, -0.0263, 0.0534], [0.0423, -0.0251, 0.0527]])
_MOMENTS = 80e-9 * np.array([[-0.48, 0.6, 0.64], [0.48, 0.6, 0.64]])  # A·m
_INTERVAL = 0.7  # s between stimuli
_LATENCY, _WIDTH = 0.05, 0.012  # s
_BACKGROUND = (200, 0.1e-9)  # sources, and A·m for each
_SENSOR_NOISE = 0.3e-6  # V


class EvokedSimulator:
    """Each wrist is stimulated in turn, and one dipole in the other hemisphere answers.

    Parameters
    ----------
    skull, skull_end : float
        S/m. The conductivity moves evenly in log σ from one to the other in `drift` seconds.
    """

    def __init__(
        self,
        name: str,
        skull: float = 0.012,
        skull_end: float | None = None,
        drift: float = 120.0,
        sfreq: float = 250.0,
        seed: int = 0,
    ) -> None:
        channels = tuple(Channel(label, "EEG", "microvolts") for label in CAP_64)
        self.description = Description(name, sfreq, channels)
        self._ends, self._drift = (skull, skull if skull_end is None else skull_end), drift
        self._rng = np.random.default_rng(seed)
        self._conductor = Conductor(fsaverage.place(CAP_64))
        others = self._rng.choice(20484, _BACKGROUND[0], replace=False)
        cortex, normals = (fsaverage.on_cortex(k, 20484)[others] for k in ("white", "normals"))
        fields = [self._conductor.leadfield(cortex, sigma) for sigma in self._ends]
        self._background = np.vecdot(np.mean(fields, axis=0), normals).T
        self._offsets = self._rng.normal(0, 5e-3, len(CAP_64))

    def skull(self, time: float) -> float:
        """The true conductivity, this many seconds from the start."""
        first, last = self._ends
        return float(first * (last / first) ** np.clip(time / self._drift, 0, 1))

    @property
    def positions(self) -> np.ndarray:
        """`(LABELS, 3)` in metres."""
        return _POSITIONS.copy()

    def markers(self) -> Iterator[Marker]:
        """Without end."""
        return (Marker(k * _INTERVAL, LABELS[k % 2], self.description.name) for k in count(1))

    def chunks(self, size: int = 50) -> Iterator[Chunk]:
        """Microvolts, without end."""
        for start in count(0, size):
            times = (start + np.arange(size)) / self.description.sfreq
            eeg = self._rng.normal(0, _BACKGROUND[1], (size, _BACKGROUND[0])) @ self._background
            eeg += self._rng.normal(self._offsets, _SENSOR_NOISE, eeg.shape)
            for k in range(max(1, int(times[0] / _INTERVAL)), int(times[-1] / _INTERVAL) + 1):
                fields = self._conductor.leadfield(_POSITIONS, self.skull(k * _INTERVAL))
                wave = np.exp(-(((times - k * _INTERVAL - _LATENCY) / _WIDTH) ** 2) / 2)
                eeg += np.outer(wave, fields[:, k % 2] @ _MOMENTS[k % 2])
            yield Chunk(eeg * 1e6, times)
