"""The message `power`: mean squares over back-to-back windows."""

from concurrent.futures import Future
from dataclasses import dataclass

import numpy as np

from rtinv.base.background import Background
from rtinv.inverse.operator import Operator
from rtinv.pipeline.results import Message
from rtinv.pipeline.samples import Estimates
from rtinv.transport.sink import Sink
from rtinv.transport.wire import Header


@dataclass
class Window:
    operator: Operator
    header: Header
    scatter: np.ndarray  # (modes, modes)
    count: int = 0

    def message(self) -> Message:
        """This grows with the number of sources, so it is computed beside the data path."""
        operator, covariance = self.operator, self.scatter / self.count
        power = operator.power(covariance)
        header = self.header | {
            "unit": "1" if operator.unit == "1" else f"({operator.unit})²",
            "n_samples": self.count,
            "region_power": operator.regions.power(covariance),
            "location": operator.peak(covariance, power),
        }
        return "power", header, power[None]


class PowerWindows:
    """Gathers modes into windows of `length` samples. Each call returns those that it ends."""

    def __init__(self, length: int) -> None:
        self._length = length
        self._open: Window | None = None

    @property
    def is_open(self) -> bool:
        return self._open is not None

    def push(self, estimates: Estimates, header: Header) -> list[Window]:
        start, ended = 0, []
        while start < len(estimates.modes):
            window = self._open = self._open or self._begin(estimates, header, start)
            _merge_marks(window.header, header)
            room = self._length - (estimates.sample + start) % self._length
            modes = estimates.modes[start : start + room]
            window.scatter += modes.T @ modes
            window.count += len(modes)
            start += len(modes)
            if len(modes) == room:
                ended += self.flush()
        return ended

    def flush(self) -> list[Window]:
        """End the open window early, as a gap or a new operator does."""
        window, self._open = self._open, None
        return [] if window is None else [window]

    def _begin(self, estimates: Estimates, header: Header, row: int) -> Window:
        place = {
            "sample": estimates.sample + row,
            "time": float(estimates.samples.times[row]),
            "sfreq": header["sfreq"] / self._length,
            "gap": estimates.gap if row == 0 else 0,
        }
        rank = estimates.operator.rank
        return Window(estimates.operator, header | place, np.zeros((rank, rank)))


def _merge_marks(window: Header, later: Header) -> None:
    """A window is only as sound as its worst samples."""
    lasting = {name for h in (window, later) for name in h["alarms"] if name not in h["repaired"]}
    for key in ("alarms", "missing"):
        window[key] = sorted({*window[key], *later[key]})
    window["repaired"] = [name for name in window["alarms"] if name not in lasting]
    window["unrepaired"] = window["unrepaired"] or later["unrepaired"]


class PowerSender:
    """Computes one window at a time. Those that end meanwhile become a gap."""

    def __init__(self, sink: Sink, background: Background) -> None:
        self._sink = sink
        self._background = background
        self._busy = False
        self._dropped = 0

    def send(self, windows: list[Window]) -> None:
        for window in windows:
            if self._busy:
                self._dropped += window.header["gap"] + window.count
                continue
            window.header["gap"] += self._dropped
            self._busy, self._dropped = True, 0
            self._background(window.message, self._computed)

    def _computed(self, outcome: Future[Message]) -> None:
        self._busy = False
        self._sink.send(*outcome.result())
