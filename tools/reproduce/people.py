"""Responses from other people's heads in real noise, for an inverse that has the template."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

import rtinv
from rtinv.head import fsaverage
from tools.reproduce.cleaning_trials import band
from tools.reproduce.offline import read

SFREQ, BASELINE, BUMP = 160, 80, np.hanning(15)[1:-1]
AVERAGED = 20  # stretches of resting EEG in each trial's noise
_TEN_TWENTY = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2"
CAPS = {
    32: f"{_TEN_TWENTY} AF3 AF4 FC5 FC1 FC2 FC6 CP5 CP1 CP2 CP6 PO3 PO4 Oz".split(),
    19: _TEN_TWENTY.split(),
    8: ["Fp1", "Fp2", "C3", "C4", "P7", "P8", "O1", "O2"],
}

Head = dict[str, np.ndarray]


class Trial(NamedTuple):
    position: np.ndarray  # MNI, m
    region: str
    response: np.ndarray  # (samples, channels), V
    noise: np.ndarray


def heads(recordings: Path) -> list[Head]:
    return [dict(np.load(path)) for path in sorted((recordings.parent / "people").glob("*.npz"))]


class People:
    def __init__(self, recordings: Path) -> None:
        self.heads = heads(recordings)
        runs = [read(recordings / f"S00{number}R01.edf") for number in (1, 2)]
        self.channels = runs[0].names
        self._rests = [_quiet_stretches(run.eeg * 1e-6) for run in runs]

    def cap(self, count: int) -> list[str]:
        return CAPS.get(count, self.channels)

    def trials(
        self, names: Sequence[str], decibels: float, each: int, sources: int = 1
    ) -> Iterator[Trial]:
        """So many from each head, with its three skulls in turn. Further sources are as strong."""
        rng, picks = np.random.default_rng(1), [self.channels.index(name) for name in names]
        for head in self.heads:
            for number in range(each):
                chosen = rng.choice(len(head["mni"]), sources, replace=False)
                leadfield = head["leadfield"][number % 3][:, chosen][picks]
                fields = np.vecdot(leadfield, head["normals"][chosen])
                fields -= fields.mean(axis=0)
                signal = np.outer(BUMP, (fields / fields.std(axis=0)).sum(axis=1))
                rest = self._rests[number % 2]
                eeg = rest[rng.choice(len(rest), AVERAGED, replace=False)].mean(axis=0)[:, picks]
                eeg -= eeg.mean(axis=1, keepdims=True)
                eeg[BASELINE:] += signal * eeg.std() / signal.std() * 10 ** (decibels / 20)
                truth = head["mni"][chosen[0]], str(head["region"][chosen[0]])
                yield Trial(*truth, eeg[BASELINE:], eeg[:BASELINE])


def askew(names: Sequence[str], seed: int) -> rtinv.HeadModel:
    """The template with its cap turned by 5 to 10 mm, as if the real one were so the other way."""
    rng, centre = np.random.default_rng(seed), np.array([0, -0.015, 0])
    axis = rng.normal(size=3)
    turn = Rotation.from_rotvec(axis / np.linalg.norm(axis) * rng.uniform(0.005, 0.01) / 0.09)
    electrodes = centre + turn.apply(fsaverage.place(names) - centre)
    return rtinv.HeadModel.template(names, electrodes=electrodes)


def _quiet_stretches(volts: np.ndarray) -> np.ndarray:
    """At 1–40 Hz, without the quarter that swings most."""
    eeg = band(volts[: 59 * SFREQ], 1, 40, SFREQ)
    cuts = np.lib.stride_tricks.sliding_window_view(eeg, BASELINE + len(BUMP), axis=0)[::8].mT
    swing = np.ptp(cuts - cuts.mean(axis=2, keepdims=True), axis=1).max(axis=1)
    return np.asarray(cuts[swing <= np.quantile(swing, 0.75)])


def spread(metres: ArrayLike, decimals: int = 0) -> str:
    """The median and the 90th percentile, in mm."""
    return " / ".join(
        f"{mm:.{decimals}f}" for mm in np.percentile(np.asarray(metres), [50, 90]) * 1e3
    )
