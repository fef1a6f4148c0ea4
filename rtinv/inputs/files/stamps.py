"""A rate and a steady time axis for files that stamp each sample."""

from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np

from rtinv.inputs.files.blocks import Rows, Spool, spans
from rtinv.inputs.stream import Chunk
from rtinv.inputs.timing.timeline import Timeline, rate_warning

_PATIENCE = 2.0  # s for which the stamps must stay late to show a loss
_USUAL_RATES = np.array([100, 125, 128, 160, 200, 220, 250, 256, 300, 500, 512, 1000, 1024, 2048])


def typical_step(stamps: np.ndarray) -> float:
    """The step between samples in spite of jitter, bursts and losses. 0 if there is none."""
    stamps = stamps[np.isfinite(stamps)]
    if len(stamps) < 2:
        return 0.0
    steps = np.diff(stamps)
    even = np.abs(steps - np.median(steps)) < 0.55 * np.median(steps)
    if even.mean() > 0.9 and (steps > 0).all():
        return float(steps[even].mean())
    lag = int(np.clip(len(stamps) // 4, 1, 2048))
    steps = (stamps[lag:] - stamps[:-lag]) / lag
    near = np.abs(steps - np.median(steps)) <= 0.15 * abs(np.median(steps))
    return float(steps[near].mean() if near.any() else np.median(steps))


def nominal_rate(step: float, count: int) -> float:
    """The rate that was meant, where `count` stamps rounded to 1 ms cannot tell the two apart."""
    rate = 1 / step
    for meant, tolerance in (
        (round(rate), 1e-6),
        (_USUAL_RATES[np.abs(_USUAL_RATES - rate).argmin()], max(0.004, 1e-3 * rate / count)),
        (round(rate), 2e-4),
    ):
        if abs(meant / rate - 1) <= min(tolerance, 0.02):
            return float(meant)
    return float(f"{rate:.6g}")


class Axis:
    """The time of each sample, in seconds from the first, and the losses between them.

    Attributes
    ----------
    origin : float
        The first stamp.
    jumps : int
        How often the stamps' clock jumped.
    """

    def __init__(self, stamps: Iterable[np.ndarray], sfreq: float, notes: list[str]) -> None:
        self.origin = np.nan
        self._times = Spool(1)
        self._gaps: dict[int, int] = {}
        self._found = 0
        timeline = Timeline(sfreq, _PATIENCE)
        for block in stamps:
            if np.isnan(self.origin):
                first = int(np.isfinite(block).argmax())
                self.origin = float(block[first] - first / sfreq)
                block = np.append(self.origin, block[1:])
            for start in range(0, len(block), 4096):
                part = block[start : start + 4096] - self.origin
                self._keep(timeline.push(np.empty((len(part), 0)), part))
                self._take_back(timeline.found)
        self._keep(timeline.flush())
        self._take_back(timeline.found)
        self.jumps = timeline.jumps
        if self._gaps:
            notes.append(losses(sum(self._gaps.values()), len(self._gaps)))
        if self.jumps:
            notes.append(
                f"The clock jumps {self.jumps} time(s). The samples are taken as unbroken."
            )
        if warning := rate_warning(timeline.rate, sfreq):
            notes.append(warning)

    def _keep(self, chunks: list[Chunk]) -> None:
        for chunk in chunks:
            if chunk.gap:
                self._gaps[self._times.count] = int(chunk.gap)
            self._times.append(chunk.times)

    def _take_back(self, found: int) -> None:
        """Close the newest gaps by as many samples as have turned out not to be lost."""
        while self._found < found and self._gaps:
            row, count = self._gaps.popitem()
            taken = min(count, found - self._found)
            self._found += taken
            if taken < count:
                self._gaps[row] = count - taken

    def time(self, row: int) -> float:
        row = min(row, self._times.count - 1)
        return float(self._times.rows(row, row + 1)[0, 0])

    def chunks(self, rows: Rows, width: int) -> Iterator[Chunk]:
        edges = [0, *self._gaps, self._times.count]
        for first, last in pairwise(edges):
            for start, stop in spans(last - first, width):
                start, stop = first + start, first + stop
                data = np.ascontiguousarray(rows(start, stop), float)
                yield Chunk(data, self._times.rows(start, stop)[:, 0], self._gaps.get(start, 0))


def losses(samples: int, gaps: int) -> str:
    return f"{samples:,} samples are missing, in {gaps:,} {'gaps' if gaps > 1 else 'gap'}."
