"""Where the highest peak of a growing average comes from."""

from typing import Any

import numpy as np

import rtinv
from rtinv_evoked.epochs import Average, Epoch

_NOISE_SAMPLES = 1024
_NO_PEAK: dict[str, Any] = {
    "latency": None,
    "position": None,
    "radius": None,
    "regions": {},
    "one_source": False,
    "explained": None,
    "message": "No peak stands out from the noise yet.",
}


class Locator:
    """An average's own baseline is short, so the noise is taken from the latest single epochs."""

    def __init__(self, sfreq: float, onset: int) -> None:
        self._sfreq, self._tmin = sfreq, -onset / sfreq
        self._noise: np.ndarray | None = None
        self._picked: tuple[rtinv.HeadModel, np.ndarray, rtinv.HeadModel] | None = None

    def learn(self, epoch: Epoch, average: Average) -> None:
        """Before the epoch is added to its average."""
        noise = epoch.eeg[: epoch.onset]
        if average.count:
            noise = (epoch.eeg - average.eeg) / np.sqrt(1 + 1 / average.effective)
        if self._noise is not None:
            noise = np.vstack([self._noise, noise])
        self._noise = noise[-max(_NOISE_SAMPLES, len(epoch.eeg)) :]

    def fields(self, head: rtinv.HeadModel, good: np.ndarray, average: Average) -> dict[str, Any]:
        """Those of the `location` message."""
        assert self._noise is not None
        noise = self._noise[:, good] / np.sqrt(average.effective)
        peaks = rtinv.locate_peaks(
            self._only(head, good),
            average.eeg[:, good],
            self._sfreq,
            self._tmin,
            noise=noise,
            most=1,
        )
        return {"latency": peaks[0].latency, **vars(peaks[0].location)} if peaks else _NO_PEAK

    def _only(self, head: rtinv.HeadModel, good: np.ndarray) -> rtinv.HeadModel:
        if not (self._picked and self._picked[0] is head and self._picked[1] is good):
            self._picked = head, good, head.pick(np.array(head.channels)[good].tolist())
        return self._picked[2]
