"""What the repair may subtract from a sample: single channels, and patterns of the eyes."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rtinv.signal.cleaning.patterns import Patterns

_EYES_FAVOUR = 2.0  # over a rival
_BEYOND_CORTEX = (300e-6, 120e-6)  # V from which no rival counts, for an electrode and the eyes
_EYES_AT_FEW = (100e-6, 200e-6)  # the same at few electrodes, if they are slow and if they are not
_LONE_AND_FAST, _FAST_AT_FEW = (2.0, 15e-6), (1.0, 7e-6)  # a mean z² and V RMS that no cortex makes

LASTING, LIKENESS, MARGIN, BEYOND, AT_ONCE = range(5)  # the rows of `Atoms.table`


class Atoms(NamedTuple):
    """With P the model's precision and U the atoms' patterns, the channels' coming first."""

    gram: np.ndarray  # UᵀPU, (atoms, atoms)
    eyes: np.ndarray  # (eye patterns, channels)
    table: np.ndarray  # (5, atoms)
    rivals: np.ndarray  # (patterns, electrodes), of unit length under P; float32, for speed
    rivals_of: np.ndarray  # (atoms, k): rows of `rivals`, and then -1
    too_fast: tuple[float, float]

    @classmethod
    def of(
        cls,
        inverse: np.ndarray,
        eyes: np.ndarray,
        lasting: np.ndarray,
        patterns: Patterns,
        cautious: bool,
    ) -> list["Atoms"]:
        """For each of a stack of models.

        If `cautious`, no rival is asked: only what is too large for the cortex is removed.
        """
        count, n_electrodes = inverse.shape[1], patterns.rivals.shape[1]
        weighted = np.concatenate([inverse, inverse @ eyes], axis=2)
        gram = np.concatenate([weighted, eyes.mT @ weighted], axis=1)
        is_channel = np.arange(gram.shape[1]) < count
        products = patterns.rivals @ weighted[:, :n_electrodes]
        squared = np.vecdot(products[..., :n_electrodes], patterns.rivals)
        length = np.sqrt(squared.clip(1e-100))[..., None]
        rivals_of = _rivals_of(patterns, count, len(is_channel))
        table = np.ones((len(gram), 5, len(is_channel)))
        table[:, LASTING] = lasting
        table[:, MARGIN] = np.where(is_channel, 1.0, _EYES_FAVOUR)
        table[:, BEYOND] = table[:, AT_ONCE] = np.where(is_channel, *_BEYOND_CORTEX)
        if cautious:
            table[:, MARGIN, :n_electrodes] = table[:, MARGIN, count:] = 0
            table[:, BEYOND, count:], table[:, AT_ONCE, count:] = _EYES_AT_FEW
        if table[0, MARGIN].any():
            closest = np.take_along_axis(products / length, rivals_of.T[None], axis=1)
            likeness = np.where(rivals_of.T < 0, 0, closest**2).max(axis=1)
            table[:, LIKENESS] = (likeness / gram.diagonal(0, 1, 2).clip(1e-100)).clip(1e-3, 0.97)
        too_fast = _FAST_AT_FEW if cautious else _LONE_AND_FAST
        rivals = np.where(length > 1e-30, patterns.rivals / length, 0).astype(np.float32)
        parts = zip(gram, eyes.mT.copy(), table, rivals, strict=True)
        return [cls(*own, rivals_of, too_fast) for own in parts]


@lru_cache(maxsize=16)
def _rivals_of(patterns: Patterns, n_channels: int, n_atoms: int) -> np.ndarray:
    n_electrodes, each = patterns.electrode_rivals.shape
    rivals_of = np.full((n_atoms, max(each, len(patterns.eye_rivals))), -1)
    rivals_of[:n_electrodes, :each] = patterns.electrode_rivals
    rivals_of[n_channels:] = patterns.eye_rivals
    return rivals_of
