"""Explain the last seconds' covariance as cortex and electrodes' own noise.

The idea of one noise variance for each electrode is SOUND's (Mutanen et al. 2018). The variances
are fitted by maximum likelihood, with MacKay's (1992) fixed point. Whatever else has lasted counts
as brain, whether or not the template expects it, so that the repair is blind to it.

Every array has a first axis of streams, so that a server fits many in the time of two or three.
"""

import numpy as np

from rtinv.signal.cleaning.atoms import Atoms
from rtinv.signal.cleaning.noise_model import SECONDS, Noise, NoiseModel, Variances
from rtinv.signal.cleaning.patterns import FEW, distinctness, precision

_STEPS = 2  # of the fit, each second, and twice as many at first; more change nothing
_OUTLIER = 2.0  # times the median second's power; a stronger one counts as this much
_LEAST = 1e-3  # of the cortex's variance: a floor from which a variance can grow again
_INDEPENDENT = 80  # samples a second; a covariance of few predicts more than it should
# The share of a fitted noise that no other channel predicts. Focal delta and alpha have under the
# first, and a poor contact over the second.
_UNPREDICTED = (0.4, 0.8)
_ONSET = 0.6  # times what the others leave unknown of an ordinary electrode
_SURE_OF_NOISE = 0.083  # distinctness times the fast share; where that is less, the onset rises
_MEASURED = 0.7  # the measured covariance's weight; the template's keeps room for new sources
_TINY = 1e-200


def fit(models: list[NoiseModel], good: np.ndarray) -> list[Atoms | None]:
    """What to repair each one's `good` channels with, or None if they hold no signal.

    The models have the same patterns and as many seconds.
    """
    for model in models:
        model.unfitted = 0
    electrodes = good & models[0].common
    if not models[0].n_seconds or electrodes.sum() < 3:
        return [None] * len(models)
    measured, fast = _pooled(models, good)
    typical = np.median(_diagonal(measured)[:, electrodes], axis=1)
    alive = typical > 1e-20
    for k in np.flatnonzero(~alive):
        models[k].noise = models[k].noise._replace(seconds=models[k].n_seconds)
    if not alive.any():
        return [None] * len(models)
    living = [models[k] for k in np.flatnonzero(alive)]
    atoms = iter(_Stack(living, measured[alive], typical[alive], good).fit(fast[alive]))
    return [next(atoms) if has_signal else None for has_signal in alive]


class _Stack:
    def __init__(
        self, models: list[NoiseModel], measured: np.ndarray, typical: np.ndarray, good: np.ndarray
    ) -> None:
        self._models, self._measured, self._good = models, measured, good
        self._patterns, self._common = models[0].patterns, models[0].common
        self._seconds, self._n_good = models[0].n_seconds, int((good & self._common).sum())
        self._flat_cortex = self._patterns.cortex.reshape(len(self._patterns.cortex), -1)
        # The weight that the model needs beside the measured covariance, for that to be inverted.
        self._steadying = good.sum() / (_INDEPENDENT * self._seconds)
        largest = _diagonal(measured).max(axis=1)  # a far smaller noise is lost in rounding
        self._least = np.maximum(_LEAST * typical, 1e-9 * largest)[:, None]
        n_areas, typical = len(self._flat_cortex), typical[:, None]
        self._areas = np.repeat(typical / n_areas, n_areas, axis=1)
        self._noise = 0.1 * np.maximum(_diagonal(measured), typical)
        for k, (model, usual) in enumerate(zip(models, typical[:, 0].tolist(), strict=True)):
            last = model.variances
            if last is not None and usual / 100 < last.areas.sum() < usual * 100:
                self._areas[k], self._noise[k] = last

    def fit(self, fast: np.ndarray) -> list[Atoms]:
        """`fast` is the covariance of the EEG's fast part."""
        for _ in range(_STEPS if self._seconds == SECONDS else 2 * _STEPS):
            self._improve()
        cortex, noise = self._cortex(), self._noise
        middle = np.median(noise[:, self._good & self._common], axis=1, keepdims=True)
        ordinary = self._precision(cortex, np.where(self._common, middle, noise))
        unknown = _reciprocal(_diagonal(ordinary))
        own, fast_share = self._own_noise(cortex, fast)
        # Slow noise under few electrodes is just what a focal rhythm looks like.
        caution = np.maximum(_SURE_OF_NOISE / (distinctness(self._n_good) * fast_share + 1e-9), 1)
        removed = _sure_part(own, _ONSET * caution * unknown) * self._common
        if self._n_good <= FEW:  # one of so few may be alone in seeing a source, however strong
            removed[:] = 0
        template = self._patterns.cortex[0]
        ends = zip(self._areas, noise, strict=True)
        found = zip(own, unknown, removed, self._measured, strict=True)
        for model, end, result in zip(self._models, ends, found, strict=True):
            model.variances, model.noise = Variances(*end), Noise(self._seconds, *result, template)
        return self._atoms(cortex, own, removed)

    def _improve(self) -> None:
        """One step for every variance."""
        count = self._models[0].n_electrodes
        inverse = self._precision(self._cortex(), self._noise)
        both = np.array([inverse @ self._measured @ inverse, inverse])  # found, and expected
        by_area = both[..., :count, :count].reshape(2, len(inverse), -1) @ self._flat_cortex.T
        areas = self._areas * _step(*by_area)
        self._areas = np.maximum(areas, _LEAST * areas.sum(axis=1, keepdims=True))
        self._noise = np.maximum(self._noise * _step(*_diagonal(both)), self._least)

    def _own_noise(self, cortex: np.ndarray, fast: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The fitted noise, as far as the other channels do not predict it, and its fast share.

        So a focal source that the template does not expect is not taken for noise.
        """
        share = self._steadying / (1 + self._steadying)
        steadied = (1 - share) * self._measured + share * cortex
        inverse = self._precision(steadied, share * self._noise)
        unshared = _reciprocal(_diagonal(inverse)) / self._noise
        fast_part, whole = (np.vecdot(inverse @ each, inverse) for each in (fast, self._measured))
        own = self._noise * np.interp(unshared, _UNPREDICTED, (0, 1))
        return own, (fast_part * _reciprocal(whole)).clip(0, 1)

    def _atoms(self, cortex: np.ndarray, own: np.ndarray, removed: np.ndarray) -> list[Atoms]:
        measured, share = self._measured, _MEASURED / (1 + self._steadying)
        if removed.any():  # a loud noise's chance correlations must not pass for brain
            denoise = np.eye(len(self._good)) - removed[..., None] * self._precision(cortex, own)
            measured = denoise @ measured @ denoise.mT
        brain = share * measured + (1 - share) * cortex
        inverse = self._precision(brain, (1 - share) * (own - removed) + removed)
        eyes = np.array([model.eyes.seen_from(self._good) for model in self._models])
        odds = np.array([model.eyes.odds for model in self._models])
        return Atoms.of(inverse, eyes, removed, odds, self._patterns, self._n_good)

    def _cortex(self) -> np.ndarray:
        covariance, count = np.zeros_like(self._measured), self._models[0].n_electrodes
        covariance[:, :count, :count] = (self._areas @ self._flat_cortex).reshape(-1, count, count)
        return covariance

    def _precision(self, shared: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Of a covariance and each channel's noise, with zeros for those that are not good."""
        covariance, places = shared.copy(), np.arange(len(self._good))
        covariance[:, places, places] += np.maximum(noise, self._least)
        return precision(covariance, self._common, self._good)


def _pooled(models: list[NoiseModel], good: np.ndarray) -> np.ndarray:
    """The covariances of the EEG and of its fast part, under the average reference.

    One bad second hardly counts. What has lasted through the last two is no accident.
    """
    seconds, common = np.array([model.seconds for model in models]), models[0].common
    shared = (good & common) / (good & common).sum()
    reference = (np.eye(len(good)) - np.outer(common, shared)) * good[:, None]
    flat = seconds.reshape(*seconds.shape[:2], -1)
    power = flat[..., : reference.size] @ (reference.T @ reference).ravel()
    newest = np.take_along_axis(power, np.array([model.newest for model in models]), axis=1)
    limit = np.maximum(_OUTLIER * np.median(power, axis=1), newest.min(axis=1))
    weights = 1 / np.maximum(power, limit[:, None]).clip(1e-300)
    pooled = (weights / weights.sum(axis=1, keepdims=True))[:, None] @ flat
    referenced = reference @ pooled.reshape(-1, *seconds.shape[2:]) @ reference.T
    return np.asarray(referenced.swapaxes(0, 1))


def _sure_part(variance: np.ndarray, onset: np.ndarray) -> np.ndarray:
    """Nothing up to the onset, and all from twice that."""
    return np.asarray(variance * np.clip(variance * _reciprocal(onset) - 1, 0, 1))


def _step(found: np.ndarray, expected: np.ndarray) -> np.ndarray:
    return np.asarray(np.minimum(np.maximum((found + _TINY) / (expected + _TINY), 0.2), 5))


def _reciprocal(values: np.ndarray) -> np.ndarray:
    """With zeros for zeros."""
    return np.asarray(values / (values**2 + _TINY))


def _diagonal(matrices: np.ndarray) -> np.ndarray:
    return matrices.diagonal(0, -2, -1)
