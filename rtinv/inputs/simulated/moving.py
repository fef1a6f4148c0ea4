"""EEG from known sources that move over the template's cortex."""

from collections.abc import Iterator
from itertools import count

import numpy as np

from rtinv.head import fsaverage
from rtinv.inputs.stream import Channel, Chunk, Description

CAP_64 = (  # noqa: SIM905
    "Fp1 AF7 AF3 F1 F3 F5 F7 FT7 FC5 FC3 FC1 C1 C3 C5 T7 TP7 CP5 CP3 CP1 P1 P3 P5 P7 P9 PO7 PO3 "
    "O1 Iz Oz POz Pz CPz Fpz Fp2 AF8 AF4 AFz Fz F2 F4 F6 F8 FT8 FC6 FC4 FC2 FCz Cz C2 C4 C6 T8 "
    "TP8 CP6 CP4 CP2 P2 P4 P6 P8 P10 PO8 PO4 O2"
).split()

# MNI millimetres for the left side: occipital, parietal, sensorimotor, frontal, temporal.
_TOUR = np.array([[-35, -88, 5], [-45, -62, 42], [-48, -18, 55], [-42, 35, 25], [-62, -30, 0]])
_LAP = 30.0  # s
_STEPS = 300
_RHYTHMS = np.array([10.0, 18.0])  # Hz, left and right
_MOMENT = 40e-9  # A·m
_BACKGROUND = (200, 0.5e-9)  # sources, and A·m for each
_SENSOR_NOISE = 0.5e-6  # V
_SKULL = 0.008  # S/m


class Simulator:
    """One dipole circles each hemisphere, over background activity, noise and offsets.

    The dipoles lie on the finest grid and the skull differs from the default, so an inverse
    never sees the lead field that made the data.
    """

    lap = _LAP
    skull = _SKULL

    def __init__(self, name: str, sfreq: float = 250.0, seed: int = 0) -> None:
        channels = tuple(Channel(label, "EEG", "microvolts") for label in CAP_64)
        self.description = Description(name, sfreq, channels)
        self._rng = np.random.default_rng(seed)
        cortex = fsaverage.on_cortex("white", 20484).astype(float)
        stops = np.linspace(0, len(_TOUR), _STEPS, endpoint=False)
        left = np.stack(
            [np.interp(stops, range(len(_TOUR)), axis, period=len(_TOUR)) for axis in _TOUR.T], 1
        )
        route = np.stack([left, np.roll(left, _STEPS // 2, axis=0) * [-1, 1, 1]], axis=1) / 1000
        # Push each point outwards before snapping, so that the dipoles stay on the outer cortex.
        centre = cortex.mean(axis=0)
        outside = centre + 1.15 * (route - centre)
        distance = (cortex**2).sum(axis=1) / 2
        vertices = np.array([(distance - pair @ cortex.T).argmin(axis=1) for pair in outside])
        self._path = cortex[vertices]
        radial = self._path - centre
        radial /= np.linalg.norm(radial, axis=-1, keepdims=True)
        transfer = fsaverage.Conductor(fsaverage.place(CAP_64)).transfer(_SKULL)
        fields = fsaverage.leadfield(transfer, self._path.reshape(-1, 3))
        self._fields = np.einsum("ctkx,tkx->tkc", fields.reshape(-1, _STEPS, 2, 3), radial)
        others = self._rng.choice(len(cortex), _BACKGROUND[0], replace=False)
        normals = fsaverage.on_cortex("normals", 20484)[others]
        self._background = np.vecdot(fsaverage.leadfield(transfer, cortex[others]), normals).T
        self._offsets = self._rng.normal(0, 5e-3, len(CAP_64))

    def truth(self, time: float) -> np.ndarray:
        """The positions `(left | right, 3)` in metres, this many seconds from the start."""
        return np.asarray(self._path[self._step(np.array(time))])

    def chunks(self, size: int = 50) -> Iterator[Chunk]:
        """Microvolts, without end."""
        for start in count(0, size):
            times = (start + np.arange(size)) / self.description.sfreq
            waves = _MOMENT * np.sin(2 * np.pi * np.outer(times, _RHYTHMS))
            eeg = np.einsum("tk,tkc->tc", waves, self._fields[self._step(times)])
            eeg += self._rng.normal(0, _BACKGROUND[1], (size, _BACKGROUND[0])) @ self._background
            eeg += self._rng.normal(self._offsets, _SENSOR_NOISE, eeg.shape)
            yield Chunk(eeg * 1e6, times)

    @staticmethod
    def _step(times: np.ndarray) -> np.ndarray:
        return np.asarray((times / _LAP * _STEPS).astype(int) % _STEPS)
