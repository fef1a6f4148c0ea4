"""The one path that live, replayed and offline data all take. It needs no loop or socket."""

from collections.abc import Callable

import numpy as np

from rtinv.engine.background import Background
from rtinv.engine.imager import Imager
from rtinv.engine.info import describe_operator
from rtinv.engine.models import Recipe, Swaps
from rtinv.engine.setup import Setup
from rtinv.inputs.stream import Chunk
from rtinv.inputs.units import Scaling
from rtinv.outputs.sink import Sink
from rtinv.signal.filters import Filter


class Pipeline:
    """Making one builds the first operator, which is slow. Then call `start`, and `push`.

    Attributes
    ----------
    sample : int
        The index of the next filtered sample. Lost samples take up indices too.
    time : float
        When the last sample was measured.
    """

    def __init__(
        self, setup: Setup, sink: Sink, background: Background, warn: Callable[[str], None]
    ) -> None:
        config = setup.config
        self.setup = setup
        self.sample = 0
        self.time = 0.0
        self._sink = sink
        self._warn = warn
        self._columns = np.array(setup.layout.columns)
        self._filter = Filter(config.signal, setup.description.sfreq, len(self._columns))
        self._filter.process(np.empty((0, len(self._columns))))  # compiles it
        self.sfreq = self._filter.sfreq
        low, high = config.signal.band
        band = (low, high or self.sfreq / 2)
        recipe = Recipe(setup.head(), config.method, setup.options(), self.sfreq, band)
        self._swaps = Swaps(recipe, background, warn)
        self._baseline: list[np.ndarray] | None = [] if recipe.wants_baseline else None
        self._baseline_left = round(config.engine.baseline * self.sfreq)
        self.imager = Imager(recipe.build(), self.sfreq, config, sink, background)

    def start(self, scaling: Scaling, sample: int = 0) -> None:
        self.scaling = scaling
        self.sample = self.imager.sample = sample
        for note in self.setup.layout.notes + [scaling.reason] * scaling.doubtful:
            self._warn(note)
        self._announce()

    def push(self, chunk: Chunk, expand: bool = True) -> None:
        """Process samples of all channels, as stored. Without `expand`, skip `sources`."""
        if chunk.gap:
            self.skip(chunk.gap)
        eeg, kept = self._filter.process(chunk.data[:, self._columns] * self.scaling.factors)
        times = chunk.times[kept]
        if self._baseline is not None:
            self._collect_baseline(self._baseline, eeg)
        while self._swaps.due is not None and self._swaps.due < self.sample + len(eeg):
            before = max(0, self._swaps.due - self.sample)
            self._image(eeg[:before], times[:before], expand)
            eeg, times = eeg[before:], times[before:]
            self.imager.swap(self._swaps.take(self.sample))
            self._announce()
        self._image(eeg, times, expand)

    def skip(self, count: int) -> None:
        """Step over samples that were lost."""
        lost = self._filter.skip(count)
        self.imager.skip(lost)
        self.sample += lost

    def flush(self) -> None:
        """Publish what is held back, because the stream has ended or paused."""
        self.imager.skip(0)

    def _image(self, eeg: np.ndarray, times: np.ndarray, expand: bool) -> None:
        if len(eeg):
            self.imager.push(eeg, times, expand)
            self.sample, self.time = self.sample + len(eeg), float(times[-1])

    def _collect_baseline(self, parts: list[np.ndarray], eeg: np.ndarray) -> None:
        parts.append(eeg[: self._baseline_left])
        self._baseline_left -= len(parts[-1])
        if not self._baseline_left:
            self._baseline = None
            self._swaps.change(self.sample + len(parts[-1]), baseline=np.concatenate(parts))

    def _announce(self) -> None:
        operator, setup = self.imager.operator, self.setup
        info = describe_operator(operator) | {
            "sample": self.imager.sample,
            "time": self.time,
            "sfreq": self.sfreq,
            "stream": setup.description.name,
            "band": setup.config.signal.band,
            "delay": self._filter.delay + operator.lag / self.sfreq,
            "input_unit": self.scaling.unit,
            "ignored": setup.layout.ignored,
        }
        self._sink.announce(operator, info)
