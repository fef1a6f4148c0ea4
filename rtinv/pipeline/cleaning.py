"""From filtered EEG to what is imaged, and the message `quality`."""

from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from rtinv.base.shared_cache import shared
from rtinv.head.model import HeadModel
from rtinv.inputs.clock import SampleClock
from rtinv.pipeline.samples import Cleaned, Samples
from rtinv.signal.cleaning.cleaner import Cleaner
from rtinv.signal.cleaning.kinds import Kind
from rtinv.signal.cleaning.patterns import patterns_of
from rtinv.signal.filters import FilterDesign
from rtinv.signal.quality.judge import Defects, Judge
from rtinv.transport.wire import CLEANING, Header

_QUICK_TO_LEARN = 80  # electrodes; with more, learning would hold up the next chunk
_PLAIN: Header = {"verdict": "good", "message": "The signal is good.", "channels": (), "state": ()}


class NoCleaning:
    limits = ""
    cleaner = None

    def push(self, samples: Samples) -> Cleaned:
        return Cleaned(samples.times, samples.eeg, samples.eeg, np.zeros(len(samples.times), bool))

    def use(self, good: np.ndarray) -> None:
        """No electrode matters."""

    @property
    def has_news(self) -> bool:
        return False

    def judge(self, defects: Defects, clock: SampleClock, in_full: bool) -> list[Header]:
        return []


class Cleaning:
    """`push` samples. Once they are published, `judge` learns from them if there is news.

    Attributes
    ----------
    limits : str
        What it cannot do with these electrodes.
    """

    def __init__(
        self,
        head: HeadModel,
        design: FilterDesign,
        good: np.ndarray,
        n_eog: int = 0,
        baseline: np.ndarray | None = None,
        live: bool = False,
        keep: Collection[Kind] = (),
    ) -> None:
        """A calibration's `baseline` gives it a head start."""
        self._head = head  # the cache knows it by its identity, so it must stay
        beside = ThreadPoolExecutor(1) if live and len(head.channels) > _QUICK_TO_LEARN else None
        patterns = shared(lambda: patterns_of(head), "cleaning", head)
        self.cleaner = Cleaner(patterns, design, n_eog, beside, keep)
        self.cleaner.use(good)
        if baseline is not None:
            self.cleaner.rehearse(baseline)
        self._judge = Judge(head.channels, self.cleaner.model.sees_eyes, keep)
        self.limits = self._judge.limits
        self._pulses = 0

    def push(self, samples: Samples) -> Cleaned:
        times, eeg, eog = samples
        if not eog.size:
            cleaned, failed = self.cleaner.push(eeg)
            return Cleaned(times, cleaned, eeg, failed)
        cleaned, failed = self.cleaner.push(np.hstack([eeg, eog]))
        return Cleaned(times, cleaned[:, : eeg.shape[1]], eeg, failed)

    def use(self, good: np.ndarray) -> None:
        self.cleaner.use(good)

    @property
    def has_news(self) -> bool:
        return self.cleaner.has_news

    def judge(self, defects: Defects, clock: SampleClock, in_full: bool) -> list[Header]:
        """A `quality` message for each second that has ended. It is timed by its last sample.

        Unless it is wanted `in_full`, that of a plain second has no figures.
        """
        cleaner, headers = self.cleaner, []
        findings = cleaner.learn()
        for later, found in zip(range(len(findings) - 1, -1, -1), findings, strict=True):
            ago = cleaner.row + later * cleaner.length
            pulses, self._pulses = defects.pulses - self._pulses, defects.pulses
            content = self._judge(found, defects._replace(pulses=pulses), in_full)
            if content is None:
                headers.append(_PLAIN | {"mains": found.hum and found.hum.line})
                continue
            place = {
                "source": CLEANING,
                "sample": clock.sample - 1 - ago,
                "time": clock.time - ago / clock.sfreq,
                "sfreq": clock.sfreq / cleaner.length,
                "n_samples": cleaner.length,
                "unit": "V",
            }
            headers.append(place | content)
        return headers
