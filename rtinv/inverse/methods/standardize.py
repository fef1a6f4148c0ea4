"""Divide each source's estimate by its standard deviation, folded into the expansion."""

from typing import Literal

import numpy as np

from rtinv.inverse.problem import Modes, batches, block_function

Standardize = Literal["auto", "block", "scalar"]

# A free dipole has three components. With about as few modes, every source explains all the
# data and a block-standardised map is flat.
MIN_BLOCK_RANK = 6


def resolve(standardize: Standardize, rank: int) -> Standardize:
    if standardize != "auto":
        return standardize
    return "block" if rank >= MIN_BLOCK_RANK else "scalar"


def model_variance(modes: Modes, regularisation: float) -> np.ndarray:
    """Each mode's variance when sources and noise follow the model, as sLORETA assumes."""
    return modes.singular * modes.gain(regularisation) / regularisation


def source_variance(
    expansion: np.ndarray, mode_variance: np.ndarray, how: Standardize
) -> np.ndarray:
    """`(sources, k, k)`: each source's covariance block, or its trace with k = 1."""
    blocks = (expansion * mode_variance) @ expansion.mT
    return blocks if how == "block" else np.trace(blocks, axis1=1, axis2=2)[:, None, None]


def standardize(expansion: np.ndarray, mode_variance: np.ndarray, how: Standardize) -> None:
    """In place: Della Cioppa et al. (2024), eq. 2.13, or MNE-Python's form for "scalar".

    The block is the estimate's variance. It equals the resolution matrix's block times the
    source's prior, and only the variance keeps the localisation exact under depth weighting.
    """
    for part in batches(len(expansion)):
        rows = expansion[part]
        scale = block_function(source_variance(rows, mode_variance, how), lambda v: v**-0.5)
        rows[:] = scale @ rows if how == "block" else scale * rows
