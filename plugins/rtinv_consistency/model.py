"""What a window is tested against: a covariance, the law of τ², and limits for each electrode."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import rtinv

MIN_WINDOWS = 10

_FOLDS = 5
_RIDGE = 2e-3  # of the mean variance
_WILD = 6.0  # times the median window's amplitude; such windows are no baseline
_TAIL = 0.1  # the share of baseline windows that gives the tail
_HEAVIEST = (0.35, 0.7)  # bounds on the Pareto tail's shape; EEG drifts more than 30 s can show
# An electrode's limits for the level and for the steps of its residual are the largest of:
_OVER_USUAL = np.array([[8.0], [5.0]])  # times its own median, up to…
_OVER_OTHERS = np.array([[18.0], [8.5]])  # …this many times the median electrode's, and
_OVER_PEAKS = np.array([[2.0], [1.35]])  # times its own 97th percentile.
_EXACT_LIMIT = 2.5  # standard deviations


@dataclass(frozen=True, eq=False)
class Model:
    """τ² is ‖whitener @ eeg‖², and χ² takes `noise_share` of each term.

    Attributes
    ----------
    usual, limits : array, (2, channels)
        RMS of each electrode's residual, and of the residual's steps.
    roughness : array, (channels,), or None
        The usual `roughness` of the electrodes themselves.
    """

    name: str
    whitener: np.ndarray
    noise_share: np.ndarray
    p_value: Callable[[float], float]  # of a window's mean τ²
    threshold: float
    usual: np.ndarray
    limits: np.ndarray
    amplitude: np.ndarray
    roughness: np.ndarray | None = None


def rms(values: np.ndarray) -> np.ndarray:
    """Over time, which is the last axis but one."""
    return np.asarray(np.sqrt(np.einsum("...tc,...tc->...c", values, values) / values.shape[-2]))


def residual_sizes(weighted: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Level and steps, `(2, ..., channels)`, of what the other electrodes do not predict.

    `weighted` is the EEG times the precision matrix.
    """
    own = np.diag(precision)
    scale = np.divide(1, own, out=np.zeros_like(own), where=own > 1e-9 * own.max())
    return np.stack([rms(weighted), rms(np.diff(weighted, axis=-2))]) * scale


def roughness(eeg: np.ndarray) -> np.ndarray:
    """Second differences in a window's later half. They vanish as soon as a lead goes dead."""
    return rms(np.diff(eeg[..., eeg.shape[-2] // 2 - 1 :, :], 2, axis=-2))


def calibrated(windows: np.ndarray, basis: np.ndarray, alpha: float, name: str) -> Model:
    """From a baseline `(windows, samples, channels)`, within the orthonormal columns of `basis`.

    Each window is judged by a covariance fitted without its stretch of the baseline.
    """
    size = np.linalg.norm(windows @ basis, axis=(1, 2))
    windows = windows[(size > np.median(size) / _WILD) & (size <= _WILD * np.median(size))]
    if len(windows) < MIN_WINDOWS:
        raise rtinv.InputError(
            f"the baseline has {len(windows)} usable windows, and it takes {MIN_WINDOWS}. "
            "Calibrate for longer, with the headset on."
        )
    folds = np.array_split(windows, _FOLDS)
    scatters = [(rows := fold.reshape(-1, len(basis))).T @ rows for fold in folds]
    total, count = np.sum(scatters, axis=0), windows.shape[0] * windows.shape[1]
    tau2, sizes = [], []
    for fold, scatter in zip(folds, scatters, strict=True):
        whitener = _whitener((total - scatter) / (count - fold.shape[0] * fold.shape[1]), basis)[0]
        precision = whitener.T @ whitener
        tau2.append((rms(fold @ whitener.T) ** 2).sum(axis=1))
        sizes.append(residual_sizes(fold @ precision, precision))
    usual, peaks = np.percentile(np.concatenate(sizes, axis=1), [50, 97], axis=1)
    others = np.median(usual[:, basis.any(axis=1)], axis=1, keepdims=True)
    limits = np.maximum(np.minimum(_OVER_USUAL * usual, _OVER_OTHERS * others), _OVER_PEAKS * peaks)
    return Model(
        name,
        *_whitener(total / count, basis),
        *_empirical_law(np.sort(np.concatenate(tau2)), alpha),
        usual=usual,
        limits=limits,
        amplitude=np.median(rms(windows @ basis @ basis.T), axis=0),
        roughness=np.median(roughness(windows), axis=0) * basis.any(axis=1),
    )


def exact(statistics: Any, autocorrelation: np.ndarray, alpha: float, name: str) -> Model:
    """For data that is drawn from an operator's own model, white in time before the filters.

    The filters correlate a window's samples, so its τ² is a generalised χ², with the eigenvalues
    of that correlation as weights.
    """
    whitener, lags = statistics.whitener, np.arange(len(autocorrelation))
    weights = np.linalg.eigvalsh(autocorrelation[abs(lags - lags[:, None])]) / len(lags)
    law = rtinv.GeneralizedChi2(weights[weights > 1e-9 * weights[-1]], len(whitener))
    own = (whitener**2).sum(axis=0)
    spread = np.divide(1, np.sqrt(own), out=np.zeros_like(own), where=own > 1e-9 * own.max())
    usual = np.outer([1, np.sqrt(2 - 2 * autocorrelation[1])], spread)
    return Model(
        name,
        whitener,
        statistics.noise_share,
        lambda tau2: float(law.sf(tau2)),
        float(law.isf(alpha)),
        usual=usual,
        limits=_EXACT_LIMIT * usual,
        amplitude=np.linalg.norm(np.linalg.pinv(whitener), axis=1),
    )


def _whitener(covariance: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """And the noise's share of each dimension: what no other electrode predicts is noise."""
    inner = basis.T @ covariance @ basis
    inner += _RIDGE * np.median(np.diag(inner)) * np.eye(len(inner))
    white = np.linalg.solve(np.linalg.cholesky(inner), basis.T)
    own = (white**2).sum(axis=0)
    noise = np.divide((basis**2).sum(axis=1), own, out=np.zeros_like(own), where=own > 0)
    share, axes = np.linalg.eigh((white * noise) @ white.T)
    return axes.T @ white, np.clip(share, 0, 1)


def _empirical_law(ordered: np.ndarray, alpha: float) -> tuple[Callable[[float], float], float]:
    """The baseline's own distribution, with a Pareto tail (Hill 1975). And its threshold."""
    levels = np.linspace(0, 1 - _TAIL, 46)
    quantiles = np.quantile(ordered, levels)
    start = quantiles[-1]
    shape = float(np.clip(np.log(ordered[ordered >= start] / start).mean(), *_HEAVIEST))

    def p_value(tau2: float) -> float:
        if tau2 > start:
            return float(_TAIL * (start / tau2) ** (1 / shape))
        return float(1 - np.interp(tau2, quantiles, levels))

    in_tail = start * (_TAIL / alpha) ** shape
    return p_value, float(in_tail if alpha < _TAIL else np.interp(1 - alpha, levels, quantiles))


def sensor_space(good: np.ndarray, sensors: dict[str, Any]) -> np.ndarray:
    """An orthonormal basis of what the reference and projectors leave of the good channels."""
    removed = np.ones((int(sensors["reference"] == "average"), len(good)))
    if sensors["projectors"] is not None:
        removed = np.vstack([removed, sensors["projectors"]])
    if good.sum() <= len(removed):
        raise rtinv.InputError("too few electrodes worked during the baseline. Check the headset.")
    rest = np.eye(good.sum()) - np.linalg.pinv(removed[:, good]) @ removed[:, good]
    values, axes = np.linalg.eigh(rest)
    return np.asarray(np.eye(len(good))[:, good] @ axes[:, values > 0.5])
