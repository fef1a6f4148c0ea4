"""Check the compiled code on this processor against NumPy and SciPy. It needs no LSL."""

import platform
import sys
from collections.abc import Iterator

import numpy as np
from scipy import signal

import rtinv
from rtinv.inverse.kernels import PackedExpansion
from rtinv.inverse.operator import expand

_CHANNELS = ["Fp1", "Fp2", "C3", "C4", "P7", "P8", "O1", "O2"]
_LIMIT = 1e-5


def errors() -> Iterator[tuple[str, float]]:
    rng = np.random.default_rng(0)
    for shape in (1001, 3, 63), (1001, 1, 7), (12_000, 3, 63):
        expansion = rng.normal(size=shape)
        kernel, chunks = PackedExpansion(expansion), (1, 2, 3, 4, 7, 40)
        modes = [rng.normal(size=(count, shape[2])) for count in chunks]
        worst = max(_error(kernel(each, threads=2), expand(expansion, each)) for each in modes)
        yield f"the expansion of {shape}", worst
    eeg = rng.normal(0, 10, (2000, len(_CHANNELS)))
    sections = signal.butter(4, (1, 40), "bandpass", fs=250, output="sos")
    operator = rtinv.make_operator(rtinv.HeadModel.template(_CHANNELS, 1284), "sloreta")
    expected = operator.apply(signal.sosfilt(sections, eeg - eeg[0], axis=0) * 1e-6)
    for clean in False, True:  # there is nothing to clean
        imager = rtinv.Imager(_CHANNELS, 250, unit="uV", sources=1284, clean=clean)
        yield f"the pipeline with clean={clean}", _error(imager.push(eeg).sources, expected)


def _error(actual: np.ndarray, expected: np.ndarray) -> float:
    return float(np.linalg.norm(actual - expected) / np.linalg.norm(expected))


if __name__ == "__main__":
    found = dict(errors())
    for name, error in found.items():
        print(f"{platform.machine()}: {name} is off by {error:.1e}")
    sys.exit(not all(error < _LIMIT for error in found.values()))
