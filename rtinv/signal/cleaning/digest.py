"""What is taken from a second of EEG once it has ended, in compiled code."""

import numpy as np

from rtinv.base.compiled import compiled
from rtinv.signal.cleaning.kinds import EYES, MUSCLE, NOISE, POPS
from rtinv.signal.medians import median


@compiled(error_model="numpy")
def moments_of(measured: np.ndarray, artifacts: np.ndarray, length: int) -> np.ndarray:
    """The means over moments of this length, without the electrodes' lasting noise."""
    moments = np.zeros((len(measured) // length, measured.shape[1]))
    for k in range(len(moments)):
        for t in range(k * length, (k + 1) * length):
            for c in range(measured.shape[1]):
                moments[k, c] += (measured[t, c] - artifacts[t, NOISE, c]) * (1 / length)
    return moments


@compiled(fastmath={"reassoc", "contract"}, error_model="numpy")
def without_transients(
    measured: np.ndarray,
    artifacts: np.ndarray,
    gram: np.ndarray,
    eyes: np.ndarray,
    n_eyes: int,
    step: int,
    sizes: np.ndarray,
) -> np.ndarray:
    """The EEG to learn from: its transients are cut to one standard deviation, unless they last.

    So are its first `n_eyes` patterns of the eyes, whether or not they were removed. `sizes` has
    the median transient of each channel in the last seconds, and gets this one's.
    """
    rows, count = measured.shape
    limit, eeg = np.empty(count), np.empty((rows, count))
    values, scratch = np.empty(-(-rows // step)), np.empty(rows)
    for c in range(count):
        present = 0
        for k in range(len(values)):
            values[k] = abs(artifacts[k * step, MUSCLE, c] + artifacts[k * step, POPS, c])
            present += values[k] > 0
        least = newest = median(values, scratch) if 2 * present >= len(values) else 0.0
        for k in range(len(sizes) - 1):
            sizes[k, c] = sizes[k + 1, c]
            least = min(least, sizes[k, c])
        sizes[-1, c] = newest
        limit[c] = max(1 / np.sqrt(max(gram[c, c], 1e-100)), 3 * least)
    for t in range(rows):
        for c in range(count):
            transient = artifacts[t, MUSCLE, c] + artifacts[t, POPS, c]
            eeg[t, c] = measured[t, c] - transient + min(max(transient, -limit[c]), limit[c])
    for e in range(n_eyes):
        deviation = 1 / np.sqrt(max(gram[count + e, count + e], 1e-100))
        for t in range(rows):
            z = 0.0
            for c in range(count):
                z += eeg[t, c] * gram[count + e, c] * deviation
            excess = (z - min(max(z, -1.0), 1.0)) * deviation
            for c in range(count):
                eeg[t, c] -= excess * eyes[e, c]
    return eeg


@compiled(fastmath={"reassoc", "contract"}, error_model="numpy")
def powers_of(
    measured: np.ndarray,
    artifacts: np.ndarray,
    eye_amplitudes: np.ndarray,
    eyes: np.ndarray,
    weights: np.ndarray,
    step: int,
) -> np.ndarray:
    """In V²: of each kind up to the eyes, and then of the rest.

    `weights` average over the electrodes in use, which is also the reference of the last two.
    """
    powers, count = np.zeros(EYES + 2), len(weights)
    ocular, rest = np.empty(count), np.empty(count)
    for t in range(0, len(measured), step):
        for c in range(count):
            ocular[c], rest[c] = 0.0, measured[t, c]
        for e in range(len(eyes)):
            for c in range(count):
                ocular[c] += eye_amplitudes[t, e] * eyes[e, c]
        for kind in range(EYES):
            total = 0.0
            for c in range(count):
                total += weights[c] * float(artifacts[t, kind, c]) ** 2
                rest[c] -= artifacts[t, kind, c]
            powers[kind] += total
        eye_mean = eye_square = mean = square = 0.0
        for c in range(count):
            eye_mean += weights[c] * ocular[c]
            eye_square += weights[c] * ocular[c] ** 2
            mean += weights[c] * (rest[c] - ocular[c])
            square += weights[c] * (rest[c] - ocular[c]) ** 2
        powers[EYES] += max(eye_square - eye_mean**2, 0.0)
        powers[EYES + 1] += max(square - mean**2, 0.0)
    for kind in range(len(powers)):
        powers[kind] /= -(-len(measured) // step)
    return powers
