"""What one event says of the conductivity, and whether it can be believed."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

MIN_RANK = 15  # 7 parameters are fitted, and the rest must show that one dipole is enough
MIN_SNR = 10.0  # in power

_LEAST_FIT = 0.9
_GEOMETRY = 0.02  # of the power: what wrong electrode positions and anatomy may leave unexplained
_NEGLIGIBLE = 0.002
_OFF_CORTEX = 0.015  # m


class Anatomy(NamedTuple):
    """What a head model's difference from the person's head does to a fit."""

    error: float  # the deviation of log σ, which no residual shows
    second: float  # the share of the residual that a second dipole can explain by it


OWN_HEAD = Anatomy(error=0.15, second=0.5)
TEMPLATE = Anatomy(error=1.4, second=0.8)  # what two real heads need


@dataclass(frozen=True, eq=False)
class Dipole:
    """Attributes
    ----------
    position : array, (3,)
        Metres, in the head model's frame.
    moment : array, (3,), or (1,) for fixed orientations
        A·m.
    gof : float
        The share of the data's power that it explains.
    """

    position: np.ndarray
    moment: np.ndarray
    gof: float


@dataclass(frozen=True, eq=False)
class Evidence(Dipole):
    """A dipole and a conductivity that were fitted together.

    Attributes
    ----------
    sigma : float
        S/m.
    error : float
        The standard error of log σ.
    misfit_error : float
        The same, for the part of the residual that noise does not explain. Pooling cannot
        reduce it.
    sigmas, cost, score, information : arrays
        The negative log likelihood over conductivity, and its slope and curvature in log σ.
    objection : str
        Why the event says nothing of the conductivity; empty if it does.
    geometry_error : float
        The deviation of log σ that the head model's anatomy adds, unseen.
    """

    sigma: float
    error: float
    misfit_error: float
    sigmas: np.ndarray
    cost: np.ndarray
    score: np.ndarray
    information: np.ndarray
    objection: str
    geometry_error: float = OWN_HEAD.error


def too_few(rank: int) -> str:
    if rank >= MIN_RANK:
        return ""
    return f"too few electrodes: {rank} independent channels are left, and {MIN_RANK} are needed"


def objection(
    anatomy: Anatomy,
    *,
    gof: float,
    excess: float,
    second: float,
    off_cortex: float,
    pinned: bool,
    beyond: float,
) -> str:
    """`excess` is the share of power that neither the dipole nor noise explains."""
    if gof < _LEAST_FIT or excess > _GEOMETRY:
        return f"one dipole explains only {gof:.1%} of the field"
    if excess > _NEGLIGIBLE and second > anatomy.second:
        return "the field holds a second source"
    if off_cortex > _OFF_CORTEX or (pinned and excess > _NEGLIGIBLE):
        return "the best dipole is not in the cortex"
    if beyond > anatomy.error:
        return "the field needs a conductivity outside the model's range"
    return ""
