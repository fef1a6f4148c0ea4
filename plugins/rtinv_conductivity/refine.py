"""Fit one dipole off the grid at every conductivity: the profile likelihood of log σ."""

from typing import NamedTuple

import numpy as np

from rtinv_conductivity.family import Family, Patch

_DIFFERENCE = 1e-4  # m
_STENCIL = np.vstack([np.zeros(3), _DIFFERENCE * np.eye(3)])
_LONGEST_STEP = 0.008  # m
_SETTLED = 3e-5  # m
_ITERATIONS = 20


class Profile(NamedTuple):
    """One row for each knot. Each is smooth in log σ, and so can be interpolated."""

    positions: np.ndarray
    moments: np.ndarray
    residuals: np.ndarray  # whitened
    tangents: np.ndarray  # (knots, rank, parameters): what the moment and position can change


def profile(
    family: Family, patch: Patch, whitener: np.ndarray, data: np.ndarray, start: np.ndarray
) -> Profile:
    """Gauss-Newton on the position with the moment projected out, at all knots together."""

    def evaluate(knots: np.ndarray, at: np.ndarray) -> Profile:
        pairs = zip(at, family.knots[knots], strict=True)
        raw = np.array([patch.fields(point + _STENCIL, sigma) for point, sigma in pairs])
        fields = whitener @ raw.transpose(0, 2, 1, 3)
        field = fields[:, 0]
        inverse = np.linalg.pinv(field)
        moments = inverse @ data
        slopes = np.einsum("kprx,kx->krp", fields[:, 1:] - fields[:, :1], moments) / _DIFFERENCE
        slopes -= field @ (inverse @ slopes)
        residuals = data - np.einsum("krx,kx->kr", field, moments)
        return Profile(at, moments, residuals, np.concatenate([field, slopes], axis=2))

    active = np.arange(len(family.knots))
    best = evaluate(active, patch.confine(np.tile(start, (len(active), 1))))
    limits = np.full(len(active), _LONGEST_STEP)
    for _ in range(_ITERATIONS):
        slopes = best.tangents[active, :, -3:]
        steps = (np.linalg.pinv(slopes) @ best.residuals[active, :, None])[..., 0]
        lengths = np.minimum(np.linalg.norm(steps, axis=1), limits[active])
        moving = lengths > _SETTLED
        active, steps, lengths = active[moving], steps[moving], lengths[moving]
        if not len(active):
            break
        steps *= (lengths / np.linalg.norm(steps, axis=1))[:, None]
        trial = evaluate(active, patch.confine(best.positions[active] + steps))
        better = (trial.residuals**2).sum(axis=1) < (best.residuals[active] ** 2).sum(axis=1)
        for kept, new in zip(best, trial, strict=True):
            kept[active[better]] = new[better]
        limits[active[~better]] = lengths[~better] / 4
    return best
