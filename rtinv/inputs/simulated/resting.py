"""EEG of a person at rest, for those who have no headset at hand."""

from collections.abc import Iterator
from itertools import count

import numpy as np
from scipy.signal import lfilter

from rtinv.head import fsaverage
from rtinv.inputs.stream import Channel, Chunk, Description, Marker

CAP_32 = (  # noqa: SIM905
    "Fp1 Fp2 AF3 AF4 F7 F3 Fz F4 F8 FC5 FC1 FC2 FC6 T7 C3 Cz C4 T8 CP5 CP1 CP2 CP6 P7 P3 Pz P4 P8 "
    "PO3 PO4 O1 Oz O2"
).split()
POOR_ELECTRODE = "T8"
SPELL = 10.0  # s with the eyes open, and then as many with them closed

_SFREQ, _SKULL = 250.0, 0.008
_VISUAL = np.array([[-18, -88, 20], [18, -88, 20]]) / 1000  # MNI
_EYES = np.array([0, 75, -35]) / 1000
_ALPHA_HZ = np.array([9.9, 10.3])
_ALPHA_OPEN, _ALPHA_CLOSED = 15e-9, 90e-9  # A·m
_BACKGROUND = (300, 0.7e-9)  # sources, and A·m of each one's innovation
_MEMORY = 0.93  # of the background from sample to sample, which makes its spectrum fall
_BLINK, _BLINK_EVERY, _BLINK_WIDTH = 150e-6, 4.0, 0.06  # V, s and s
_NOISE, _POOR_NOISE = 1e-6, 14e-6  # V


class RestingPerson:
    """Alpha in the visual cortex that grows as the eyes close, blinks, and one poor electrode.

    The skull differs from the default, so an inverse never sees the lead field that made the data.
    """

    def __init__(self, name: str, seed: int = 0) -> None:
        channels = tuple(Channel(label, "EEG", "microvolts") for label in CAP_32)
        self.description = Description(name, _SFREQ, channels)
        self._rng = np.random.default_rng(seed)
        electrodes = fsaverage.place(CAP_32)
        conductor = fsaverage.Conductor(electrodes)
        self._alpha = conductor.leadfield(_VISUAL, _SKULL)[:, :, 1].T
        some = self._rng.choice(20484, _BACKGROUND[0], replace=False)
        fields = conductor.leadfield(fsaverage.on_cortex("white", 20484)[some], _SKULL)
        self._background = np.vecdot(fields, fsaverage.on_cortex("normals", 20484)[some]).T
        nearness = np.linalg.norm(electrodes - _EYES, axis=1) ** -3
        self._blink = _BLINK * nearness / nearness.max()
        self._noise = np.where(np.array(CAP_32) == POOR_ELECTRODE, _POOR_NOISE, _NOISE)

    def markers(self) -> Iterator[Marker]:
        for k in count():
            yield Marker(k * SPELL, "eyes closed" if k % 2 else "eyes open", self.description.name)

    def chunks(self, size: int = 50) -> Iterator[Chunk]:
        """Microvolts, without end."""
        state = np.zeros((1, len(CAP_32)))
        for start in count(0, size):
            times = (start + np.arange(size)) / _SFREQ
            is_closed = times // SPELL % 2 == 1
            innovations = self._rng.normal(0, _BACKGROUND[1], (size, _BACKGROUND[0]))
            eeg, state = lfilter([1], [1, -_MEMORY], innovations @ self._background, 0, state)
            waves = np.sin(2 * np.pi * np.outer(times, _ALPHA_HZ)) @ self._alpha
            eeg += np.where(is_closed, _ALPHA_CLOSED, _ALPHA_OPEN)[:, None] * waves
            from_blink = (times % _BLINK_EVERY - 3) / _BLINK_WIDTH
            eeg += np.outer(np.exp(-(from_blink**2) / 2) * ~is_closed, self._blink)
            eeg += self._rng.normal(0, self._noise, eeg.shape)
            yield Chunk(eeg * 1e6, times)
