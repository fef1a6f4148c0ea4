"""Dipole scans and conductivity estimates for single fields."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import null_space, orth

import rtinv
from rtinv_conductivity.cortex import on_cortex
from rtinv_conductivity.estimators import Location, alternate
from rtinv_conductivity.evidence import MIN_SNR, Dipole, Evidence, objection, too_few
from rtinv_conductivity.family import family_of
from rtinv_conductivity.refine import Profile, profile
from rtinv_conductivity.statistics import Statistics, make_prior

Estimator = Literal["joint", "cortex", "cg", "iterated", "gp", "alternating"]

_GRID = 521  # conductivities, 0.5% apart on the template
_MODEL_ERROR = 0.01  # of the field's RMS: no direction is trusted more than this
_NOISE_MARGIN = 2.5  # noise after an event exceeds that in the baseline, whose mean was removed
_CANDIDATES = 200  # sources that alternating optimisation chooses from


def sensor_basis(
    channels: Sequence[str], bads: Sequence[str], projectors: ArrayLike | None
) -> np.ndarray:
    """Orthonormal rows `(rank, channels)` for what the average reference and projectors leave."""
    if unknown := sorted(set(bads) - set(channels)):
        raise rtinv.InputError(f"bads names channels that the head model lacks: {unknown}.")
    good = np.array([name not in bads for name in channels])
    removed = np.ones((1, len(good)))
    if projectors is not None:
        patterns = np.atleast_2d(np.asarray(projectors, float))
        if patterns.shape[1:] != good.shape:
            raise rtinv.InputError(f"projectors must be (k, {len(good)}), not {patterns.shape}.")
        removed = np.vstack([removed, patterns])
    norms = np.linalg.norm(removed[:, good], axis=1, keepdims=True)
    kept = null_space(removed[:, good] / np.where(norms > 0, norms, 1), 1e-6)
    return np.asarray(kept.T @ np.eye(len(good))[good])


class Scanner:
    """Fits one dipole to one field, `(channels,)` in volts, under an unknown skull.

    Parameters
    ----------
    head : HeadModel
        Its sources are the grid, and its `skull_conductivity` is the assumed one.
    leadfields : dict from S/m to HeadModel
        For any head but the template: the same model at three or more conductivities.
    bads : list of str
    projectors : array, (patterns, channels)
        The average reference is always applied.
    prior : (mean, deviation) in S/m
        The default is uniform in log σ over the model's range.
    """

    def __init__(
        self,
        head: rtinv.HeadModel,
        leadfields: Mapping[float, rtinv.HeadModel] | None = None,
        *,
        bads: Sequence[str] = (),
        projectors: ArrayLike | None = None,
        prior: tuple[float, float] | None = None,
    ) -> None:
        self._family = family = family_of(head, leadfields)
        self._basis = sensor_basis(head.channels, bads, projectors)
        low, high = family.knots[[0, -1]]
        if prior is not None and not (low <= prior[0] <= high and prior[1] > 0):
            raise rtinv.InputError(
                f"prior must be a mean from {low:g} to {high:g} S/m and a positive deviation."
            )
        if len(self._basis) < 8:
            raise rtinv.InputError("A dipole and a conductivity need at least 9 good electrodes.")
        self._assumed = float(np.clip(head.skull_conductivity or np.sqrt(low * high), low, high))
        self._prior = prior
        self._sigmas = np.geomspace(low, high, _GRID)
        self._spline, self._slopes = (family.weights(self._sigmas, order) for order in (0, 1))
        self._triangles = head.triangles

    @cached_property
    def statistics(self) -> Statistics:
        prior = make_prior(self._family, self._prior, 5)
        return Statistics(self._family, self._basis, self._assumed, prior)

    def scan(self, eeg: ArrayLike, *, bae: bool = True, noise: float | None = None) -> Dipole:
        """The best dipole on the grid at the assumed conductivity (eqs. 33 and 34).

        `noise` is the variance of white noise in V². The default is what the best fit leaves.
        """
        data = self._data(eeg)
        source = self.statistics.scan(data, bae, noise)
        field = self._basis @ self._family.on_grid(self._assumed, np.array([source]))[:, 0]
        moment = np.linalg.lstsq(field, data)[0]
        gof = float(np.sum((field @ moment) ** 2) / (data @ data))
        return Dipole(self._family.positions[source].copy(), moment, gof)

    def fit(
        self,
        eeg: ArrayLike,
        noise_cov: ArrayLike | None = None,
        *,
        estimator: Estimator = "joint",
        refine: bool = True,
        amplitude: float = 50e-9,
    ) -> Evidence:
        """Estimate the conductivity from one field, and judge whether that means anything.

        Parameters
        ----------
        noise_cov : float or array, (channels, channels)
            Of this field, in V². Without it the noise is taken as white, and the whole
            residual counts as an error of the model.
        refine : bool
            Whether the paper's estimators work at the jointly fitted position, or on the grid.
        amplitude : float
            The most likely dipole strength in A·m, which "cg" relies on.
        """
        if estimator not in get_args(Estimator):
            raise rtinv.InputError(f"estimator is one of {get_args(Estimator)}, not {estimator!r}.")
        if not 0 < amplitude < np.inf:
            raise rtinv.InputError(f"amplitude must be positive, in A·m, not {amplitude}.")
        data, family = self._data(eeg), self._family
        noise, rank = self._noise(noise_cov), len(data)
        variances, axes = np.linalg.eigh(noise)
        root = axes * np.sqrt(np.maximum(variances, 0) + _MODEL_ERROR**2 * (data @ data) / rank)
        whiten = np.linalg.inv(root)
        source = self.statistics.scan(data, True, float(variances.mean()) or None)
        start, patch = family.positions[source], family.patch(source)
        whitener, white = whiten @ self._basis, whiten @ data
        found = profile(family, patch, whitener, white, start)
        evidence = self._judge(found, data, noise, root, source)
        if estimator == "joint":
            return evidence

        def fields(position: np.ndarray) -> np.ndarray:
            at_knots = [patch.fields(position[None], sigma)[:, 0] for sigma in family.knots]
            return np.asarray(whitener @ np.array(at_knots))

        residual = family.weights(evidence.sigma) @ found.residuals
        level = max(float(residual @ residual) / (rank - 7), 1e-6)
        if estimator == "cortex":
            if self._triangles is None:
                raise rtinv.InputError('This head model has no mesh. Use the estimator "joint".')
            slopes = np.tensordot(self._spline, found.tangents[..., -3:], 1)
            path, corners = self._spline @ found.positions, family.positions[self._triangles]
            sigma = on_cortex(
                corners, self._sigmas, evidence.cost, path, slopes.mT @ slopes / level
            )
        elif estimator != "alternating":
            location = Location(
                family,
                fields(evidence.position if refine else start),
                white,
                assumed=self._assumed,
                prior=make_prior(family, self._prior, 50),
                noise=level,
                amplitude=amplitude,
            )
            rules = {"cg": Location.conditional_gaussian, "iterated": Location.iterated}
            sigma = rules.get(estimator, Location.gaussian_process)(location)
        elif refine:
            sigma = alternate(
                family, white, self._assumed, lambda s: fields(family.weights(s) @ found.positions)
            )
        else:
            sigma = self._alternate_on_grid(whitener, white, start)
        away, information = np.log(self._sigmas / sigma), np.full(_GRID, evidence.error**-2)
        score = away * information
        return replace(
            evidence, sigma=sigma, cost=away * score / 2, score=score, information=information
        )

    def _alternate_on_grid(self, whitener: np.ndarray, data: np.ndarray, at: np.ndarray) -> float:
        family = self._family
        near = family.near(at, _CANDIDATES)
        white = [np.tensordot(family.on_grid(s, near), whitener, (0, 1)) for s in family.knots]
        fields = np.array(white).mT

        def locate(sigma: float) -> np.ndarray:
            local = np.tensordot(family.weights(sigma), fields, 1)
            along = data @ local
            moments = np.linalg.solve(local.mT @ local, along[..., None])[..., 0]
            return np.asarray(fields[:, np.vecdot(along, moments).argmax()])

        return alternate(family, data, self._assumed, locate)

    def _judge(
        self, found: Profile, data: np.ndarray, noise: np.ndarray, root: np.ndarray, source: int
    ) -> Evidence:
        family, power, freedom = self._family, float(data @ data), len(data) - 7
        residuals, slopes = self._spline @ found.residuals, self._slopes @ found.residuals
        misfits = np.vecdot(residuals, residuals) + 1e-6
        best = int(misfits.argmin())
        sigma = float(self._sigmas[best])
        position, moment, residual, tangents = (
            np.tensordot(self._spline[best], values, 1) for values in found
        )
        slope = slopes[best]
        information = max(float(slope @ slope), 1e-12)
        error = float(np.sqrt(misfits[best] / freedom / information))
        at_edge = best in (0, _GRID - 1)
        beyond = abs(slope @ residual) / information - 3 * error if at_edge else 0.0

        # The fit is judged in volts, so that a poor noise estimate cannot flatter it.
        columns = root @ np.column_stack([tangents, slope])
        fitted = orth(columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300))
        left = root @ residual
        gof = 1 - float(left @ left) / power
        left = left - fitted @ (fitted.T @ left)
        unfitted = np.eye(len(data)) - fitted @ fitted.T
        rest = unfitted @ noise @ unfitted
        expected = np.trace(rest) + np.sqrt(2) * np.linalg.norm(rest)  # mean and deviation
        excess = float(left @ left - _NOISE_MARGIN * expected) / power
        influence = np.linalg.solve(root.T, slope) / information  # of volts on log σ
        outward = position + 0.0005 * _unit(position - family.positions.mean(axis=0))
        pinned = len(moment) > 1 and not np.allclose(
            family.patch(source).confine(outward[None]), outward
        )
        reason = too_few(len(data)) or objection(
            family.anatomy,
            gof=gof,
            excess=excess,
            second=self.statistics.second_source(left, fitted) if excess > 0 else 0.0,
            off_cortex=float(np.linalg.norm(family.positions - position, axis=1).min()),
            pinned=pinned,
            beyond=float(beyond),
        )
        if power < MIN_SNR * np.trace(noise):
            reason = "the field is too weak against the noise"
        return Evidence(
            position=position,
            moment=moment,
            gof=gof,
            sigma=sigma,
            error=error,
            misfit_error=float(np.sqrt(max(excess, 0) * power / freedom * (influence @ influence))),
            sigmas=self._sigmas,
            cost=freedom / 2 * np.log(misfits / misfits[best]),
            score=freedom * np.vecdot(residuals, slopes) / misfits,
            information=freedom * np.vecdot(slopes, slopes) / misfits + 1e-12,
            objection=reason,
            geometry_error=family.anatomy.error,
        )

    def _data(self, eeg: ArrayLike) -> np.ndarray:
        values, count = np.asarray(eeg, float), self._basis.shape[1]
        if values.shape != (count,) or not np.isfinite(values).all():
            raise rtinv.InputError(
                f"eeg must be {count} finite values, one for each channel; its shape is "
                f"{values.shape}."
            )
        data = self._basis @ values
        if not np.linalg.norm(data) > 1e-12 * np.linalg.norm(values):
            raise rtinv.InputError("eeg is the same on all channels, so it holds no field to fit.")
        return np.asarray(data)

    def _noise(self, noise_cov: ArrayLike | None) -> np.ndarray:
        count = self._basis.shape[1]
        matrix = np.asarray(0.0 if noise_cov is None else noise_cov, float)
        matrix = np.eye(count) * matrix if matrix.ndim == 0 else matrix
        if matrix.shape != (count, count) or not np.isfinite(matrix).all() or matrix.trace() < 0:
            raise rtinv.InputError(f"noise_cov must be a variance or ({count}, {count}), in V².")
        return np.asarray(self._basis @ matrix @ self._basis.T)


def _unit(vector: np.ndarray) -> np.ndarray:
    return np.asarray(vector / max(float(np.linalg.norm(vector)), 1e-12))
