"""Turn modes into sources on a subscriber's side, where that is quicker than sending them."""

import os
import threading
import time

import numpy as np

from rtinv.transport import wire

_LARGE = 5000  # sources; a smaller map is sent as quickly
_AFFORDABLE = 0.5  # of real time
_TRIAL = (2048, 8)  # sources and samples


class Expander:
    """From the header and the array of an `info`."""

    def __init__(self, info: wire.Header, expansion: np.ndarray) -> None:
        from rtinv.inverse.kernels import PackedExpansion

        (rows, modes), count = expansion.shape, info.get("n_orientations")
        if count not in (1, 3) or rows % count or info.get("n_modes") != modes:
            raise wire.WireError("The expansion in this `info` does not match its header.")
        self.unit = info["unit"]
        self._kernel = PackedExpansion(expansion.reshape(-1, int(count), modes))
        self._threads = min(2, os.cpu_count() or 1)

    def __call__(self, modes: np.ndarray) -> np.ndarray:
        if modes.shape[1] != self._kernel.n_modes:
            raise wire.WireError("These modes do not match their `info`.")
        return self._kernel(modes, self._threads, wait=True)


class Trial:
    """Finds out on a thread whether this machine should expand an engine's modes itself.

    Attributes
    ----------
    has_passed : bool
    """

    def __init__(self, info: wire.Header) -> None:
        self.has_passed = False
        sizes = [info.get(key) for key in ("n_sources", "n_orientations", "n_modes", "sfreq")]
        if all(isinstance(size, int | float) for size in sizes) and info["n_sources"] >= _LARGE:
            self._products = float(np.prod(np.array(sizes, float)))  # a second
            threading.Thread(target=self._run, daemon=True).start()

    def _run(self) -> None:
        from rtinv.inverse.kernels import PackedExpansion

        kernel = PackedExpansion(np.ones((_TRIAL[0], 3, 32)))
        modes, best = np.ones((_TRIAL[1], 32), np.float32), np.inf
        for _ in range(5):
            began = time.perf_counter()
            kernel(modes)
            best = min(best, time.perf_counter() - began)
        self.has_passed = best / (_TRIAL[0] * 3 * modes.size) * self._products < _AFFORDABLE
