"""Explain the last seconds' covariance as cortex, electrodes' own noise and eyes.

The idea of one noise variance for each electrode is SOUND's (Mutanen et al. 2018). The variances
are fitted by maximum likelihood, with MacKay's (1992) fixed point.

Every array has a first axis of streams, so that a server fits many in the time of two or three.
"""

import numpy as np

from rtinv.signal.cleaning.atoms import Atoms
from rtinv.signal.cleaning.noise_model import FEW, SECONDS, Noise, NoiseModel, Variances
from rtinv.signal.cleaning.patterns import precision

_STEPS = 4  # of the fit, each second; half as many once it has settled
_OUTLIER = 2.0  # times the median second's power; a stronger one counts as this much
_TINY = 1e-200
_LEAST = 1e-3  # of the cortex's variance
_BROADBAND = 0.7  # the most that the alpha band holds of what is no rhythm, over the rest
# A short covariance predicts more than it should, by the channels over its independent samples.
_INDEPENDENT = 80  # a second
# From the share of a fitted noise that no other channel predicts, to the share that is believed.
_UNSHARED = ((0, 0.15, 0.35), (0, 0.2, 1))
_EYE_ONSET = 1.5


def fit(models: list[NoiseModel], good: np.ndarray) -> list[Atoms | None]:
    """What to repair each one's `good` channels with, or None if they hold no signal.

    The models have the same patterns and as many seconds.
    """
    for model in models:
        model.unfitted = 0
    electrodes = good & models[0].common
    if not len(models[0].seconds) or electrodes.sum() < 3:
        return [None] * len(models)
    alpha, rest = _pooled(np.array([model.seconds for model in models]), models[0].common, good)
    typical = np.median(_diagonal(rest)[:, electrodes], axis=1)
    alive = typical > 1e-20
    for k in np.flatnonzero(~alive):
        models[k].noise = models[k].noise._replace(seconds=len(models[k].seconds))
    if not alive.any():
        return [None] * len(models)
    stack = _Stack([models[k] for k in np.flatnonzero(alive)], rest[alive], typical[alive], good)
    atoms = iter(stack.fit(_rhythms(alpha[alive], rest[alive])))
    return [next(atoms) if has_signal else None for has_signal in alive]


class _Stack:
    def __init__(
        self, models: list[NoiseModel], measured: np.ndarray, typical: np.ndarray, good: np.ndarray
    ) -> None:
        self._models, self._measured, self._good = models, measured, good
        self._patterns, self._common = models[0].patterns, models[0].common
        self._seconds, self._electrodes = len(models[0].seconds), good & self._common
        self._flat_cortex = self._patterns.cortex.reshape(len(self._patterns.cortex), -1)
        self._axes = np.array([model.eyes.axes for model in models])
        n_areas, typical = len(self._flat_cortex), typical[:, None]
        self._areas = np.repeat(typical / n_areas, n_areas, axis=1)
        self._noise = 0.1 * np.maximum(_diagonal(measured), typical)
        eyes = typical[..., None] * np.eye(self._axes.shape[1])
        for k, (model, usual) in enumerate(zip(models, typical[:, 0].tolist(), strict=True)):
            last = model.variances
            if last is not None and usual / 100 < last.areas.sum() < usual * 100:
                self._areas[k], self._noise[k], eyes[k] = last[:3]
        self._eyes = _diagonal(self._axes.mT @ eyes @ self._axes)

    def fit(self, rhythms: np.ndarray) -> list[Atoms]:
        patterns = np.array([model.eyes.patterns for model in self._models])
        for _ in range(_STEPS if self._seconds < SECONDS else _STEPS // 2):
            self._improve(patterns)
        cortex, noise, n_good = self._cortex(), self._noise, int(self._electrodes.sum())
        middle = np.median(noise[:, self._electrodes], axis=1, keepdims=True)
        ordinary = self._precision(cortex + _as_diagonal(np.where(self._common, middle, noise)))
        unknown, expected = _reciprocal(_diagonal(ordinary)), cortex + _as_diagonal(noise)
        own = noise * np.interp(self._unshared(expected) / noise, *_UNSHARED)
        removed = _sure_part(own, _noise_onset(n_good) * unknown) * self._common
        eyes, inverse = _covariance(self._axes, self._eyes), self._precision(expected)
        ends = zip(self._areas, noise, eyes, inverse, strict=True)
        found = zip(own, unknown, removed, self._measured, cortex, strict=True)
        for model, end, result in zip(self._models, ends, found, strict=True):
            model.variances, model.noise = Variances(*end), Noise(self._seconds, *result)
        patterns = np.array([model.eyes.seen_from(self._good) for model in self._models])
        if n_good <= FEW:
            return self._cautious_atoms(patterns, removed, rhythms)
        return self._atoms(patterns, removed, expected + rhythms, ordinary)

    def _improve(self, patterns: np.ndarray) -> None:
        """One step for every variance."""
        count = self._models[0].n_electrodes
        model = self._cortex() + _as_diagonal(self._noise) + _covariance(patterns, self._eyes)
        inverse = self._precision(model)
        both = np.array([inverse @ self._measured @ inverse, inverse])  # found, and expected
        by_area = both[..., :count, :count].reshape(2, len(model), -1) @ self._flat_cortex.T
        areas = self._areas * _step(*by_area)
        least = _LEAST * areas.sum(axis=1, keepdims=True)
        self._areas = np.maximum(areas, least)
        self._noise = np.maximum(self._noise * _step(*_diagonal(both)), least)
        self._eyes = np.maximum(self._eyes * _step(*_along(patterns, both)), 10 * least)

    def _atoms(
        self, patterns: np.ndarray, removed: np.ndarray, rest: np.ndarray, ordinary: np.ndarray
    ) -> list[Atoms]:
        unknown = _reciprocal(_along(patterns, ordinary))
        seen = np.array([model.eyes.seen for model in self._models])
        sure = _sure_part(self._eyes, _EYE_ONSET * unknown) * seen
        # Eye activity that is not removed must not pass for normal either.
        eyes = sure + np.minimum(self._eyes - sure, unknown)
        inverse = self._precision(rest + _covariance(patterns, eyes))
        return Atoms.of(inverse, patterns, np.hstack([removed, sure]), self._patterns, False)

    def _cautious_atoms(
        self, patterns: np.ndarray, removed: np.ndarray, rhythms: np.ndarray
    ) -> list[Atoms]:
        """Few electrodes say too little of the cortex's shape, so it counts as white.

        A pattern's amplitude is then its plain projection, whose removal never adds power.
        """
        powers = _diagonal(self._measured)[:, self._electrodes]
        usual = np.quantile(powers, 0.35, axis=1, keepdims=True)
        own = np.where(self._common, removed, self._noise)
        inverse = self._precision(rhythms + _as_diagonal(usual + own))
        lasting = np.hstack([removed, np.zeros_like(self._eyes)])
        return Atoms.of(inverse, patterns, lasting, self._patterns, True)

    def _unshared(self, expected: np.ndarray) -> np.ndarray:
        """The most that can be a channel's own, since the others predict the rest.

        So a focal source that the template does not expect is not taken for noise.
        """
        steadying = self._good.sum() / (_INDEPENDENT * self._seconds)
        inverse = self._precision((self._measured + steadying * expected) / (1 + steadying))
        return _reciprocal(_diagonal(inverse))

    def _cortex(self) -> np.ndarray:
        covariance, count = np.zeros_like(self._measured), self._models[0].n_electrodes
        covariance[:, :count, :count] = (self._areas @ self._flat_cortex).reshape(-1, count, count)
        return covariance

    def _precision(self, covariance: np.ndarray) -> np.ndarray:
        """With zeros for the channels that are not good."""
        good, common = self._good, self._common.astype(float)
        if good.all():
            return precision(covariance, common)
        inverse, (rows, columns) = np.zeros_like(covariance), np.ix_(good, good)
        inverse[:, rows, columns] = precision(covariance[:, rows, columns], common[good])
        return inverse


def _pooled(seconds: np.ndarray, common: np.ndarray, good: np.ndarray) -> np.ndarray:
    """The covariances of the alpha band and of the rest, under the average reference."""
    shared = (good & common) / (good & common).sum()
    reference = (np.eye(len(good)) - np.outer(common, shared)) * good[:, None]
    flat = seconds.reshape(*seconds.shape[:2], -1)
    power = flat[..., reference.size :] @ (reference.T @ reference).ravel()
    limit = _OUTLIER * np.median(power, axis=1, keepdims=True)
    weights = 1 / np.maximum(power, limit).clip(1e-300)
    pooled = (weights / weights.sum(axis=1, keepdims=True))[:, None] @ flat
    referenced = reference @ pooled.reshape(-1, *seconds.shape[2:]) @ reference.T
    return np.asarray(referenced.swapaxes(0, 1))


def _rhythms(alpha: np.ndarray, rest: np.ndarray) -> np.ndarray:
    """Alpha that stands out of the spectrum is the brain's, whatever the template expects."""
    excess, patterns = np.linalg.eigh(alpha - _BROADBAND * rest)
    return _covariance(patterns, np.maximum(excess, 0))


def _noise_onset(n_electrodes: int) -> float:
    """The fewer electrodes, the more of the cortex looks like one electrode's noise."""
    return float(np.interp(n_electrodes, [8, 16, 19, 32, 64], [6, 3, 2, 1.5, 1]))


def _sure_part(variance: np.ndarray, onset: np.ndarray) -> np.ndarray:
    """Nothing up to the onset, and all from twice that."""
    return np.asarray(variance * np.clip(variance * _reciprocal(onset) - 1, 0, 1))


def _step(found: np.ndarray, expected: np.ndarray) -> np.ndarray:
    return np.asarray(np.minimum(np.maximum((found + _TINY) / (expected + _TINY), 0.2), 5))


def _reciprocal(values: np.ndarray) -> np.ndarray:
    """With zeros for zeros."""
    return np.asarray(values / (values**2 + _TINY))


def _covariance(patterns: np.ndarray, variances: np.ndarray) -> np.ndarray:
    return np.asarray(patterns * variances[:, None] @ patterns.mT)


def _along(patterns: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """The diagonal of patternsᵀ · matrix · patterns."""
    return np.asarray(np.vecdot(patterns.mT @ matrices, patterns.mT))


def _diagonal(matrices: np.ndarray) -> np.ndarray:
    return matrices.diagonal(0, -2, -1)


def _as_diagonal(values: np.ndarray) -> np.ndarray:
    return np.asarray(values[..., None] * np.eye(values.shape[-1]))
