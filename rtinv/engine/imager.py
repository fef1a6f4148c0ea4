"""From filtered EEG to the kinds `modes`, `sources`, `regions` and `power`, and stages."""

import os
from concurrent.futures import Future

import numpy as np

from rtinv.engine.background import Background
from rtinv.engine.buffers import Buffers
from rtinv.engine.config import Config
from rtinv.engine.stage import Block
from rtinv.engine.stages import Stages
from rtinv.inverse.operator import Operator
from rtinv.outputs.sink import Sink
from rtinv.wire import Header

MAX_FRAME_BYTES = 2 << 20
_NONE = np.empty(0)


class Imager:
    """One operator at work. It computes only what the sink wants.

    Attributes
    ----------
    sample : int
        The index of the next row to be published.
    shed : int
        Rows of `sources` that were skipped to catch up.
    """

    def __init__(
        self,
        operator: Operator,
        sfreq: float,
        config: Config,
        sink: Sink,
        background: Background,
        stages: Stages,
    ) -> None:
        self._stages = stages
        self.sample = 0
        self.shed = 0
        self._sfreq = sfreq
        self._sink = sink
        self._threads = config.engine.threads if (os.cpu_count() or 1) > 1 else 1
        self._buffers = Buffers()
        self._power = PowerWindows(
            max(1, round(config.output.power_window * sfreq)), sink, background
        )
        self._gap = 0
        self._sources_gap = 0
        # The rows that the operator still holds.
        self._times = self._eeg = _NONE
        self._use(operator)

    def push(self, eeg: np.ndarray, times: np.ndarray, expand: bool = True) -> None:
        self._times = np.concatenate([self._times, times]) if len(self._times) else times
        self._eeg = np.concatenate([self._eeg, eeg]) if len(self._eeg) else eeg
        self._publish(self._state.push(np.dot(eeg, self._projection)), expand)

    def flush(self) -> None:
        self._publish(self._state.flush(), True)

    def skip(self, count: int) -> None:
        """Step over lost rows. Nothing is smoothed or averaged across them."""
        self.flush()
        self._power.close()
        self._gap += count
        self.sample += count

    def swap(self, operator: Operator) -> None:
        self.skip(0)
        self._use(operator)

    def _use(self, operator: Operator) -> None:
        self.operator = operator
        self._projection, self._state = operator._live()
        self._regions = operator.regions.matrix.T
        rows = MAX_FRAME_BYTES // (4 * len(operator.expansion))
        self._frame_rows = rows - rows % 8 or max(rows, 1)

    def _publish(self, modes: np.ndarray, expand: bool) -> None:
        if not len(modes):
            return
        operator, sink, stages = self.operator, self._sink, self._stages
        times, eeg, count = self._times, self._eeg, len(modes)
        if len(times) == count:
            self._times = self._eeg = _NONE
        else:
            times, eeg, self._times, self._eeg = (
                times[:count],
                eeg[:count],
                times[count:],
                eeg[count:],
            )
        header: Header = {
            "sample": self.sample,
            "time": float(times[0]),
            "sfreq": self._sfreq,
            "unit": operator.unit,
            "model": operator.model,
            "gap": self._gap,
            "alarms": stages.alarms,
            "missing": stages.missing(self.sample) if stages.transforming else (),
        }
        self.sample, self._gap = self.sample + len(modes), 0
        # The cheap kinds go first, so that they never wait for the expansion.
        if sink.wants("modes"):
            sink.send("modes", header | {"unit": ""}, modes)
        if sink.wants("regions"):
            sink.send("regions", header, np.dot(modes, self._regions))
        if sink.wants("sources"):
            self._publish_sources(header, modes, times, expand)
        if sink.wants("eeg"):
            sink.send("eeg", header | {"unit": "V"}, eeg)
        self._power.push(operator, header, modes, times)
        if stages.runners:
            first, gap = header["sample"], header["gap"]
            stages.observe(Block(first, times, eeg, modes, operator, gap, stages.alarms))

    def _publish_sources(
        self, header: Header, modes: np.ndarray, times: np.ndarray, expand: bool
    ) -> None:
        self._sources_gap += header["gap"]
        if not expand:
            self._sources_gap += len(modes)
            self.shed += len(modes)
            return
        kernel = self.operator._packed
        for start in range(0, len(modes), self._frame_rows):
            place = {"sample": header["sample"] + start, "time": float(times[start])}
            part = modes[start : start + self._frame_rows]
            sources = kernel(part, self._threads, self._buffers.take(len(part), kernel.n_sources))
            self._sink.send("sources", header | place | {"gap": self._sources_gap}, sources)
            self._sources_gap = 0


class PowerWindows:
    """Mean squares over back-to-back windows. A gap or a new operator ends a window early."""

    def __init__(self, length: int, sink: Sink, background: Background) -> None:
        self._length = length
        self._sink = sink
        self._background = background
        self._open: tuple[Operator, Header, np.ndarray] | None = None
        self._count = 0
        self._busy = False
        self._gap = 0

    def push(
        self, operator: Operator, header: Header, modes: np.ndarray, times: np.ndarray
    ) -> None:
        if not self._sink.wants("power"):
            self._open, self._count, self._gap = None, 0, 0
            return
        self._gap += header["gap"]
        start = 0
        while start < len(modes):
            sample = header["sample"] + start
            if self._open is None:
                place = {"sample": sample, "time": float(times[start])}
                self._open = operator, header | place, np.zeros((operator.rank, operator.rank))
            for key in ("alarms", "missing"):
                self._open[1][key] = sorted({*self._open[1][key], *header[key]})
            room = self._length - sample % self._length
            part = modes[start : start + room]
            self._open[2][...] += part.T @ part
            self._count += len(part)
            start += len(part)
            if len(part) == room:
                self.close()

    def close(self) -> None:
        if self._open is None:
            return
        (operator, header, scatter), count = self._open, self._count
        self._open, self._count = None, 0
        if self._busy:  # the window before is still being computed
            self._gap += count
            return
        header = header | {
            "sfreq": header["sfreq"] / self._length,
            "unit": "1" if operator.unit == "1" else f"({operator.unit})²",
            "gap": self._gap,
            "n_samples": count,
        }
        self._busy, self._gap = True, 0

        def compute() -> np.ndarray:
            covariance = scatter / count
            power = operator.power(covariance)
            header["region_power"] = operator.regions.power(covariance)
            header["location"] = operator.peak(covariance, power)
            return power[None]

        def done(outcome: Future[np.ndarray]) -> None:
            self._busy = False
            self._sink.send("power", header, outcome.result())

        self._background(compute, done)
