"""Statistics of a stretch of filtered EEG, `(samples, channels)` in volts."""

import numpy as np

BLOCK = 0.5  # s
_ARTIFACT = 3.0  # times the median block's amplitude
_BLINK = (50e-6, 5.0)  # V, and robust standard deviations
_BLINK_SPACING = 0.4  # s


def clean_blocks(eeg: np.ndarray, sfreq: float) -> np.ndarray:
    """`(blocks, samples, channels)` under the average reference, without artifacts or silence."""
    size = max(2, round(BLOCK * sfreq))
    blocks = eeg[: len(eeg) // size * size].reshape(-1, size, eeg.shape[1]).astype(float)
    blocks -= blocks.mean(axis=2, keepdims=True)
    amplitude = np.sqrt((blocks**2).mean(axis=(1, 2)))
    return np.asarray(blocks[(amplitude > 0) & (amplitude <= _ARTIFACT * np.median(amplitude))])


def shrunk_covariance(blocks: np.ndarray) -> tuple[np.ndarray, float]:
    """Ledoit and Wolf (2004), and the shrinkage.

    Blocks stand in for their independent samples, because neighbouring EEG samples are far from
    independent. The target is white noise under the average reference.
    """
    n = blocks.shape[2]
    rows = blocks.reshape(-1, n)
    sample = rows.T @ rows / len(rows)
    target = (np.eye(n) - 1 / n) * np.trace(sample) / (n - 1)
    scatter = sum(np.sum((block.T @ block / len(block) - sample) ** 2) for block in blocks)
    distance = np.sum((sample - target) ** 2)
    shrinkage = float(min(1.0, scatter / len(blocks) ** 2 / distance)) if distance else 1.0
    return (1 - shrinkage) * sample + shrinkage * target, shrinkage


def sensor_noise(blocks: np.ndarray) -> np.ndarray:
    """Each electrode's variance that the others cannot predict.

    Activity in the head reaches many electrodes, so what is left belongs to the sensor. With few
    electrodes some brain activity is left too, which makes this an upper bound.
    """
    n = blocks.shape[2]
    rows = blocks.reshape(-1, n)
    precision = np.linalg.pinv(rows.T @ rows / len(rows), rcond=1e-7, hermitian=True)
    variance = (1 - 1 / n) / np.maximum(np.diag(precision), 1e-300)
    return np.asarray(np.clip(variance, np.median(variance) / 10, np.median(variance) * 1e4))


def signal_to_noise(covariance: np.ndarray, whitener: np.ndarray) -> float:
    """The amplitude ratio that `snr` stands for: the whitened data's power is 1 + snr²."""
    return float(np.sqrt(max(np.trace(whitener @ covariance @ whitener.T) / len(whitener) - 1, 0)))


def blink_pattern(slow: np.ndarray, front: np.ndarray, sfreq: float) -> tuple[np.ndarray, int]:
    """The scalp pattern of blinks in 1–10 Hz EEG, and their count. `front` marks the forehead."""
    from scipy.signal import find_peaks

    slow = slow - slow.mean(axis=1, keepdims=True)
    trace = slow[:, front].mean(axis=1) - slow[:, ~front].mean(axis=1)
    height = max(_BLINK[0], _BLINK[1] * 1.48 * np.median(np.abs(trace)))
    peaks = find_peaks(trace, height=height, distance=max(1, _BLINK_SPACING * sfreq))[0]
    pattern = slow[peaks].sum(axis=0)
    return pattern / (np.linalg.norm(pattern) or 1), len(peaks)
