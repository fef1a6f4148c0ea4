"""Butterworth and notch filters as second-order sections. Frequencies are in cycles a sample.

These equal scipy.signal's. Importing that takes 0.7 s and 50 MB, a quarter of a session's start.
"""

import numpy as np


def butterworth(order: int, low: float, high: float) -> np.ndarray:
    """A band-pass; a low-pass if `low` is 0; a high-pass if `high` is 0."""
    upper = np.exp(1j * np.pi * (0.5 + (np.arange(order // 2) + 0.5) / order))
    below, above = np.tan(np.pi * low), np.tan(np.pi * high)
    # Analogue sections, as coefficients of s², s and 1.
    if low and high:
        width, centre = above - below, below * above
        half = upper * width / 2
        poles = np.concatenate([half + np.sqrt(half**2 - centre), half - np.sqrt(half**2 - centre)])
        numerator = [0, width, 0]
        odd = [numerator, [1, width, centre]]
    else:
        edge = below or above
        poles = upper * edge
        numerator = [1, 0, 0] if low else [0, 0, edge**2]
        odd = [[0, 1, 0] if low else [0, 0, edge], [0, 1, edge]]
    analogue = [[numerator, [1, -2 * pole.real, abs(pole) ** 2]] for pole in poles]
    if order % 2:
        analogue.append(odd)
    return np.array([_bilinear(np.array(section)) for section in analogue])


def notch(line: float, quality: float) -> np.ndarray:
    gain = 1 / (1 + np.tan(np.pi * line / quality))
    middle = -2 * gain * np.cos(2 * np.pi * line)
    return np.array([[gain, middle, gain, 1, middle, 2 * gain - 1]])


def _bilinear(section: np.ndarray) -> np.ndarray:
    second_order, first_order = (
        [[1, -2, 1], [1, 0, -1], [1, 2, 1]],
        [[0, 0, 0], [1, -1, 0], [1, 1, 0]],
    )
    digital = section @ np.array(second_order if section[1, 0] else first_order)
    return np.asarray(digital.ravel() / digital[1, 0])
