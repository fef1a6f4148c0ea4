"""What a result says of a whole recording."""

from typing import Any

import numpy as np

from rtinv.inverse.operator import Operator
from rtinv.transport.wire import Header

NPZ_VERSION = 1


class PowerTotal:
    """Mean squares over a whole recording, across any changes of operator."""

    def __init__(self) -> None:
        self.count = 0
        self._operator: Operator | None = None
        self._scatter: Any = 0.0
        self._sources: Any = 0.0
        self._regions: Any = 0.0

    def add(self, operator: Operator, modes: np.ndarray) -> None:
        if (last := self._operator) is not operator:
            self._settle()
            if last and (last.method, last.unit) != (operator.method, operator.unit):
                # Powers in two units cannot be averaged, so those before a calibration go.
                self.count, self._sources, self._regions = 0, 0.0, 0.0
            self._operator = operator
        modes = modes.astype(float)
        self._scatter = self._scatter + modes.T @ modes
        self.count += len(modes)

    def means(self) -> tuple[np.ndarray, np.ndarray]:
        """For each source, and for each region."""
        self._settle()
        return self._sources / self.count, self._regions / self.count

    def _settle(self) -> None:
        if self._operator is not None:
            self._sources = self._sources + self._operator.power(self._scatter)
            self._regions = self._regions + self._operator.regions.power(self._scatter)
        self._operator, self._scatter = None, 0.0


class Totals:
    """The entries of the .npz that have no row for each sample."""

    def __init__(self) -> None:
        self.power = PowerTotal()
        self._missing: set[str] = set()
        self._times: list[float] = []
        self._verdicts: list[str] = []
        self._noise: list[np.ndarray] = []

    def add(self, operator: Operator, header: Header, modes: np.ndarray) -> None:
        self.power.add(operator, modes)
        self._missing.update(header["missing"])

    def add_quality(self, header: Header) -> None:
        self._times.append(header["time"])
        self._verdicts.append(header["verdict"])
        self._noise.append(np.array(header["noise"], np.float32))

    def entries(self, operator: Operator, sfreq: float) -> dict[str, Any]:
        power, region_power = self.power.means()
        return {
            "version": NPZ_VERSION,
            "channels": operator.channels,
            "positions": operator.positions,
            "sources": operator.sources,
            "power": power,
            "region_names": list(operator.regions.names),
            "region_power": region_power,
            "sfreq": sfreq,
            "unit": operator.unit,
            "method": operator.method,
            "missing": sorted(self._missing),
            "quality_times": np.array(self._times, float),
            "quality_verdict": np.array(self._verdicts, str),
            "quality_noise": np.array(self._noise, np.float32).reshape(-1, len(operator.channels)),
        }


def epoch_entries(info: Header, times: np.ndarray) -> dict[str, np.ndarray]:
    """For epochs that lie end to end: each row's epoch, and its time from that one's event."""
    tmin, duration = info["epochs"]["tmin"], info["epochs"]["duration"]
    epoch = np.floor((times - tmin + 1e-6) / duration).astype(int)
    return {"epoch": epoch, "times": times - epoch * duration}


def as_array(entry: Any) -> np.ndarray:
    """An entry as it is stored. Lists hold names, even if they are empty."""
    return np.array(entry, str) if isinstance(entry, list) else np.asarray(entry)
