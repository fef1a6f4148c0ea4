"""From modes to the messages `modes`, `regions`, `sources`, `eeg` and `uncleaned`."""

import os
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from rtinv.inverse.operator import Operator
from rtinv.pipeline.buffers import Buffers
from rtinv.pipeline.samples import Estimates
from rtinv.transport.wire import Header

MAX_FRAME_BYTES = 2 << 20

Message = tuple[str, Header, np.ndarray]


class Results:
    """It computes only the kinds that `wants` agrees to.

    Attributes
    ----------
    shed : int
        Rows of `sources` that were skipped to catch up.
    """

    def __init__(self, sfreq: float, threads: int, wants: Callable[[str], bool]) -> None:
        self.shed = 0
        self._sfreq = sfreq
        self._threads = min(threads, os.cpu_count() or 1)
        self._wants = wants
        self._buffers = Buffers()
        self._sources_gap = 0

    def usual(self, operator: Operator) -> Header:
        """What a header has beside its place, if there is no gap and no stage."""
        marks: Header = {"gap": 0, "alarms": (), "repaired": (), "missing": ()}
        return {"sfreq": self._sfreq, "unit": operator.unit, "model": operator.model} | marks

    def header(
        self,
        estimates: Estimates,
        alarms: Sequence[str],
        repaired: Sequence[str],
        missing: Sequence[str],
    ) -> Header:
        return {
            "sample": estimates.sample,
            "time": float(estimates.samples.times[0]),
            "sfreq": self._sfreq,
            "unit": estimates.operator.unit,
            "model": estimates.operator.model,
            "gap": estimates.gap,
            "alarms": alarms,
            "repaired": repaired,
            "unrepaired": True in estimates.samples.unrepaired.tolist(),
            "missing": missing,
        }

    def messages(self, estimates: Estimates, header: Header, expand: bool) -> Iterator[Message]:
        """Each is computed when it is asked for. The cheap ones come first, and so never wait."""
        if self._wants("modes"):
            yield "modes", header | {"unit": ""}, estimates.modes
        if self._wants("regions"):
            yield "regions", header, np.dot(estimates.modes, estimates.operator.regions.matrix.T)
        if self._wants("sources"):
            self._sources_gap += estimates.gap
            if expand:
                yield from self._sources(estimates, header)
            else:
                self._sources_gap += len(estimates.modes)
                self.shed += len(estimates.modes)
        if self._wants("eeg"):
            yield "eeg", header | {"unit": "V"}, estimates.samples.eeg
        if self._wants("uncleaned"):
            yield "uncleaned", header | {"unit": "V"}, estimates.samples.uncleaned

    def _sources(self, estimates: Estimates, header: Header) -> Iterator[Message]:
        kernel, times = estimates.operator.kernel, estimates.samples.times
        rows = _frame_rows(kernel.n_sources)
        for start in range(0, len(times), rows):
            modes = estimates.modes[start : start + rows]
            sources = kernel(modes, self._threads, self._buffers.take(len(modes), kernel.n_sources))
            gap, self._sources_gap = self._sources_gap, 0
            place = {"sample": estimates.sample + start, "time": float(times[start]), "gap": gap}
            yield "sources", header | place, sources


def _frame_rows(n_sources: int) -> int:
    """As many as fit in a frame, in the kernel's blocks of eight where that is possible."""
    rows = MAX_FRAME_BYTES // (4 * n_sources)
    return rows - rows % 8 if rows >= 8 else max(rows, 1)
