"""What the repair may subtract from a sample: single channels, and patterns of the eyes."""

from typing import NamedTuple

import numpy as np

from rtinv.signal.cleaning.patterns import Patterns, distinctness


class Atoms(NamedTuple):
    """With P the EEG's precision and U the atoms' patterns, the channels' coming first."""

    gram: np.ndarray  # UᵀPU, (atoms, atoms)
    eyes: np.ndarray  # (eye patterns, channels), orthogonal under P
    noise: np.ndarray  # (channels,): the lasting variance that is removed, which P includes
    eye_odds: np.ndarray  # (eye patterns,): their least variance, over what P leaves them
    cortical: np.ndarray  # those of `Patterns`, of unit length under P; float32, for speed
    near_electrodes: np.ndarray
    near_eyes: np.ndarray
    distinctness: float

    @classmethod
    def of(
        cls,
        inverse: np.ndarray,
        eyes: np.ndarray,
        noise: np.ndarray,
        eye_odds: np.ndarray,
        patterns: Patterns,
        n_good: int,
    ) -> list["Atoms"]:
        """For each of a stack of models. `eyes` is `(models, channels, eye patterns)`."""
        count = patterns.cortical.shape[1]
        eyes = _orthogonal(eyes, inverse)
        weighted = np.concatenate([inverse, inverse @ eyes], axis=2)
        gram = np.concatenate([weighted, eyes.mT @ weighted], axis=1)
        squared = np.vecdot(patterns.cortical @ inverse[:, :count, :count], patterns.cortical)
        # A pattern that only left-out electrodes see has no length.
        seen = squared > 1e-9 * squared.max(axis=1, keepdims=True)
        scales = seen / np.sqrt(squared.clip(1e-100))
        cortical = (patterns.cortical * scales[..., None]).astype(np.float32)
        shared = patterns.near_electrodes, patterns.near_eyes, distinctness(n_good)
        parts = zip(gram, eyes.mT.copy(), noise, eye_odds, cortical, strict=True)
        return [cls(*own, *shared) for own in parts]


def _orthogonal(patterns: np.ndarray, inverse: np.ndarray) -> np.ndarray:
    """By Gram and Schmidt. A pattern that those before it span becomes zero."""
    patterns = patterns.copy()
    whole = np.vecdot(patterns.mT @ inverse, patterns.mT)
    for k in range(patterns.shape[2]):
        pattern = patterns[..., k, None]
        products = pattern.mT @ inverse @ patterns[..., k:]
        pattern *= products[..., :1] > 1e-6 * whole[:, k, None, None]
        patterns[..., k + 1 :] -= pattern * products[..., 1:] / products[..., :1].clip(1e-100)
    return patterns
