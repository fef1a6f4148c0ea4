"""What a fitted noise model says of the electrodes: which are noisy or bridged, or all open."""

import numpy as np

from rtinv.signal.cleaning.noise_model import Noise
from rtinv.signal.cleaning.patterns import FEW

LEARNING = 3  # s, before which a covariance shows chance

_NOISY = (20e-6, 3.0)  # V RMS, and times what an ordinary electrode's neighbours leave unknown
_BRIDGED = (2e-6, 0.02)  # V RMS between two electrodes, and of the variance that such a pair has
_TIGHT_BRIDGE = 1e-6  # V RMS, which is an amplifier's own noise
# Of the median electrode's variance. Real EEG at 19 electrodes reaches 0.7, and open inputs 1.
_UNSHARED = 0.85


def noisy(noise: Noise) -> np.ndarray:
    return np.asarray(noise.own > np.maximum(_NOISY[0] ** 2, _NOISY[1] * noise.unknown))


def may_be_bridged(noise: Noise) -> bool:
    """A quick look. Each channel is near itself."""
    return int(np.count_nonzero(_distances(noise.covariance) < _BRIDGED[0] ** 2)) > len(noise.own)


def bridges(noise: Noise, good: np.ndarray) -> np.ndarray:
    """`(pairs, 2)` of electrodes that differ far less than their distance leads one to expect."""
    if noise.seconds < LEARNING or len(good) < 3:
        return np.empty((0, 2), int)
    measured = _distances(noise.covariance[np.ix_(good, good)])
    close = np.triu(measured < _BRIDGED[0] ** 2, 1)
    if close.any():
        expected = _distances(noise.cortex[np.ix_(good, good)])
        share = measured / (expected + np.eye(len(good))).clip(1e-100)
        close &= share < _BRIDGED[1] * np.median(share[np.triu_indices(len(good), 1)])
    return np.asarray(good[np.argwhere(close)])


def has_tight_bridge(noise: Noise, pairs: np.ndarray) -> bool:
    return bool(_distances(noise.covariance)[tuple(pairs.T)].min() < _TIGHT_BRIDGE**2)


def are_open(noise: Noise, good: np.ndarray) -> bool:
    """Open inputs share nothing with their neighbours. Few electrodes hardly do anyway."""
    if noise.seconds < LEARNING or len(good) <= FEW:
        return False
    measured = noise.covariance.diagonal()[good].clip(1e-100)
    return bool(np.median(noise.own[good] / measured) > _UNSHARED)


def _distances(covariance: np.ndarray) -> np.ndarray:
    """The variance of each pair's difference."""
    return np.asarray(np.add.outer(covariance.diagonal(), covariance.diagonal()) - 2 * covariance)
