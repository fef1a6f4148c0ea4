"""What is learnt from a second of EEG, in compiled code."""

import numpy as np

from rtinv.base.compiled import compiled
from rtinv.signal.medians import median

_TRANSIENTS_COUNT = 1.5  # standard deviations, unless they last


@compiled()
def digest(
    measured: np.ndarray,
    amplitudes: np.ndarray,
    gram: np.ndarray,
    eyes: np.ndarray,
    step: int,
    sizes: np.ndarray,
    moment: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The EEG without the eyes' transients and with brief ones cut down, and its moments' means.

    `sizes` has the median transient of each channel in the last seconds, and gets this one's.
    """
    rows, count = measured.shape
    limit, eeg = np.empty(count), np.empty((rows, count))
    values, scratch = np.empty(-(-rows // step)), np.empty(rows)
    for c in range(count):
        present = 0
        for k in range(len(values)):
            values[k] = abs(amplitudes[k * step, 1, c])
            present += values[k] > 0
        least = newest = median(values, scratch) if 2 * present >= len(values) else 0.0
        for k in range(len(sizes) - 1):
            sizes[k, c] = sizes[k + 1, c]
            least = min(least, sizes[k, c])
        sizes[-1, c] = newest
        limit[c] = max(_TRANSIENTS_COUNT / np.sqrt(max(gram[c, c], 1e-100)), 3 * least)
    moments = np.zeros((rows // moment, count))
    for t in range(rows):
        for c in range(count):
            transient = amplitudes[t, 1, c]
            eeg[t, c] = measured[t, c] - transient + min(max(transient, -limit[c]), limit[c])
        for e in range(len(eyes)):
            if amplitudes[t, 1, count + e]:
                for c in range(count):
                    eeg[t, c] -= amplitudes[t, 1, count + e] * eyes[e, c]
    for k in range(len(moments)):
        for t in range(k * moment, (k + 1) * moment):
            for c in range(count):
                moments[k, c] += measured[t, c] * (1 / moment)
    return eeg, moments
