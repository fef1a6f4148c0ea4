"""Collect a baseline, and make a calibration of it."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from rtinv.base.callbacks import Warn
from rtinv.config.schema import Config
from rtinv.errors import InputError
from rtinv.head.model import HeadModel
from rtinv.inverse.whitening import clean_subspace, make_whitener
from rtinv.pipeline.model.calibration import Calibration
from rtinv.signal import baseline
from rtinv.signal.filters import MAX_STEP, Filter, FilterDesign, FilterSettings

MIN_SECONDS = 3.0
MIN_BLINKS = 3
MAX_VALUES = 1 << 27  # samples times channels
SNR_RANGE = (1.0, 10.0)  # beyond 10, a head model's errors outweigh the noise

_BAD_SHARE = 0.2  # of the baseline
_FOREHEAD = 0.025  # m behind the foremost electrode


class BaselineCollector:
    """Push samples until none is `missing`, and then call `finish`.

    Attributes
    ----------
    missing : int
        Filtered samples still to be pushed.
    """

    def __init__(self, config: Config, head: HeadModel, input_sfreq: float, seconds: float) -> None:
        self._head = head
        self._band = list(config.signal.band)
        self._sfreq = input_sfreq / config.signal.decimate
        self.missing = round(seconds * self._sfreq)
        if self.missing * len(head.channels) > MAX_VALUES:
            longest = MAX_VALUES / len(head.channels) / self._sfreq
            raise InputError(f"A baseline at this rate may last {longest:.0f} s at most.")
        self._parts: list[np.ndarray] = []
        self._faults: Counter[tuple[str, str]] = Counter()
        # Blinks are found in a band of their own, because the session's may hide them.
        slow = FilterSettings(band=(1, 10), order=2, decimate=config.signal.decimate)
        self._slow: Filter | None = None
        if config.calibration.blinks:
            self._slow = Filter(FilterDesign(slow, input_sfreq), len(head.channels), MAX_STEP)
        self._slow_parts: list[np.ndarray] = []

    def push(self, volts: np.ndarray, eeg: np.ndarray, bad: Mapping[str, str]) -> int:
        """Samples before and after the filters. Returns how many of the latter were taken."""
        eeg = eeg[: self.missing]
        self._parts.append(eeg.astype(np.float32))
        self._faults.update(dict.fromkeys(bad.items(), len(eeg)))
        if self._slow:
            self._slow_parts.append(self._slow.process(volts)[: self.missing])
        self.missing -= len(eeg)
        return len(eeg)

    def finish(self, warn: Warn) -> Calibration:
        names = self._head.channels
        eeg = np.concatenate([np.empty((0, len(names)), np.float32), *self._parts])
        bads = {
            name: fault for (name, fault), n in self._faults.items() if n > _BAD_SHARE * len(eeg)
        }
        good = np.array([name not in bads for name in names])
        eeg[:, ~good] = 0
        enough = good.sum() > 1 and len(eeg) >= MIN_SECONDS * self._sfreq
        blocks = baseline.clean_blocks(eeg[:, good], self._sfreq) if enough else np.empty(0)
        if len(blocks) * baseline.BLOCK < MIN_SECONDS / 2:
            raise InputError(
                f"The baseline has too little EEG: {len(eeg) / self._sfreq:.1f} s on {good.sum()} "
                f"working electrodes. Record at least {MIN_SECONDS:g} s of signal; 30 s is better."
            )
        covariance, noise = np.zeros((len(names),) * 2), np.zeros(len(names))
        covariance[np.ix_(good, good)], shrinkage = baseline.shrunk_covariance(blocks)
        noise[good] = baseline.sensor_noise(blocks)
        projectors = self._blink_projectors(good, warn)
        whitener = make_whitener(np.diag(noise), clean_subspace(good, True, projectors))
        return Calibration(
            channels=names,
            electrodes=self._head.electrodes,
            sfreq=self._sfreq,
            band=self._band,
            bads=bads,
            sensor_noise=noise,
            covariance=covariance,
            shrinkage=shrinkage,
            snr=float(np.clip(baseline.signal_to_noise(covariance, whitener), *SNR_RANGE)),
            projectors=projectors,
            baseline=eeg,
        )

    def _blink_projectors(self, good: np.ndarray, warn: Warn) -> np.ndarray:
        projectors = np.zeros((1, len(good)))
        if self._slow is None:
            return projectors[:0]
        places = self._head.electrodes
        front = None if places is None else places[good, 1] > places[good, 1].max() - _FOREHEAD
        if front is None or front.all() or good.sum() < 4:
            warn("No blink projector was made. It takes four electrodes, some on the forehead.")
            return projectors[:0]
        slow = np.concatenate(self._slow_parts)[:, good]
        projectors[0, good], count = baseline.blink_pattern(slow, front, self._sfreq)
        if count < MIN_BLINKS:
            warn(
                f"No blink projector was made: the baseline has {count} blinks, and it takes "
                f"{MIN_BLINKS}. Blink a few times during it."
            )
            return projectors[:0]
        warn(f"The blink projector comes from {count} blinks.")
        return projectors
