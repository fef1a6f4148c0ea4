"""Where one source is, and how far off that may be in a head that is not the model's."""

from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from rtinv.errors import InputError
from rtinv.head.model import HeadModel
from rtinv.inverse.operator import checked_shape
from rtinv.inverse.whitening import clean_subspace

COVERAGE = 0.9
MIN_ELECTRODES = 6  # a free dipole has three moments, and the reference takes one dimension
MIN_NOISE_SAMPLES = 4

_NOISE_MIX = (0.7, 0.1, 0.2)  # the baseline's own covariance, white noise, and the cortex's
_FIELD_ERROR = 0.01  # of the response's power: what another head changes of a dipole's field
_MOST_EVIDENCE = 40  # dimensions; that error is smooth, so more electrodes add little
_ANATOMY = 0.0064  # m on each axis: how far another head and cap move a source, unseen
_ANATOMY_FEW = 6.0  # electrodes; with this many that error has twice the variance
_UNEXPLAINED = 0.05  # of the power, beyond the noise, that one source may leave
_NOISE_MARGIN = 2.0  # a baseline underrates the noise of the response by up to this
_STANDS_OUT = 1.5  # times the baseline's power
_DRAWS = 64


@dataclass(frozen=True, eq=False)
class Location:
    """Attributes
    ----------
    position : array, (3,)
        Metres, in the head model's frame.
    radius : float
        Metres. The source lies this near `position` nine times in ten, if there is one.
    regions : dict
        Each region's probability, the likeliest first. Those under 0.1% are left out.
    one_source : bool
        False if one source does not explain the response, or none stands out from the noise.
        Position and radius then mean little.
    explained : float
        The share of the response's power that the best dipole explains.
    message : str
        All that in a sentence.
    """

    position: np.ndarray
    radius: float
    regions: dict[str, float]
    one_source: bool
    explained: float
    message: str


class _Model(NamedTuple):
    basis: np.ndarray  # (channels, dimensions) under the average reference
    fields: np.ndarray  # (orientations, dimensions, sources), float32, of unit length
    cortex: np.ndarray  # (dimensions, dimensions), with a trace of one


_models: WeakKeyDictionary[HeadModel, _Model] = WeakKeyDictionary()


def locate(
    head: HeadModel, response: ArrayLike, noise: ArrayLike, *, head_error: float | None = None
) -> Location:
    """Locate the one source of a response, with a radius that allows for a template's errors.

    Parameters
    ----------
    head : HeadModel
        With the good channels only; see `HeadModel.pick`.
    response : array, (samples, channels)
        Volts, around one peak.
    noise : array, (samples, channels)
        Volts without the response, such as the same average's baseline.
    head_error : float
        Metres on each axis by which the model misplaces a source. The default, about 7 mm,
        is for a template and a cap placed by hand.
    """
    if not isinstance(head, HeadModel):
        raise InputError(f"head must be an rtinv.HeadModel, not {type(head).__name__}.")
    count = len(head.channels)
    if count < MIN_ELECTRODES:
        raise InputError(f"Locating a source takes {MIN_ELECTRODES} electrodes, not {count}.")
    if head_error is None:
        head_error = _ANATOMY * np.sqrt(1 + _ANATOMY_FEW / count)
    elif not 0 < head_error < 0.1:
        raise InputError(f"head_error is in metres, from 0 to 0.1, not {head_error}.")
    model = _models.get(head) or _models.setdefault(head, _model_of(head))
    signal = _checked(response, "response", 1, model.basis)
    baseline = _checked(noise, "noise", MIN_NOISE_SAMPLES, model.basis)
    if not (size := np.abs(signal).max()) > 0:
        raise InputError("The response is the same on all channels, so it has no source.")
    signal, baseline = signal / size, baseline / size
    field, field_noise = _main_field(signal, baseline, model.cortex)
    posterior, best = _posterior(model.fields, field, field_noise)
    position = posterior @ head.positions
    draws = head.positions[np.searchsorted(posterior.cumsum(), (np.arange(_DRAWS) + 0.5) / _DRAWS)]
    radius = _radius(np.linalg.norm(draws - position, axis=1), head_error)
    regions = _regions(head, draws, head_error)
    explained, doubt = _fit(signal, baseline, model.fields[:, :, best].T.astype(float))
    message = doubt or _in_words(position, radius, regions)
    return Location(position, radius, regions, not doubt, explained, message)


def _model_of(head: HeadModel) -> _Model:
    basis = clean_subspace(np.ones(len(head.channels), bool), True)
    fields = np.tensordot(basis, np.atleast_3d(head.leadfield), (0, 0)).transpose(2, 0, 1)
    fields = fields / np.sqrt((fields**2).sum(axis=(0, 1))).clip(1e-300)
    cortex = (fields @ fields.mT).sum(axis=0)
    return _Model(basis, np.ascontiguousarray(fields, np.float32), cortex / cortex.trace())


def _checked(values: ArrayLike, name: str, least: int, basis: np.ndarray) -> np.ndarray:
    try:
        eeg = checked_shape(np.asarray(values, float), len(basis))
    except (TypeError, ValueError) as error:
        raise InputError(f"Cannot use {name}. {error}") from None
    if len(eeg) < least or not np.isfinite(eeg).all():
        raise InputError(f"{name} must hold at least {least} samples, all finite, in volts.")
    return np.asarray((eeg - eeg[:, :1]) @ basis)


def _main_field(
    signal: np.ndarray, baseline: np.ndarray, cortex: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The field that goes with the response's main waveform, and the covariance of its noise."""
    own, white = baseline.T @ baseline / len(baseline), np.eye(len(cortex)) / len(cortex)
    level = max(own.trace(), 1e-12)
    noise = _NOISE_MIX[0] * own + level * (_NOISE_MIX[1] * white + _NOISE_MIX[2] * cortex)
    whitener = np.linalg.inv(np.linalg.cholesky(noise)).T
    whitened = signal @ whitener
    wave = whitened @ np.linalg.eigh(whitened.T @ whitened)[1][:, -1]
    wave /= np.linalg.norm(wave)
    # Noise is correlated in time, so the waveform gathers more of it than one sample holds.
    size = len(baseline) + len(wave)
    spectrum = (np.abs(np.fft.rfft(baseline @ whitener, size, axis=0)) ** 2).sum(axis=1)
    gain = np.abs(np.fft.rfft(wave, size)) ** 2 @ spectrum / max(spectrum.sum(), 1e-300)
    return wave @ signal, max(gain, 1e-6) * noise


def _posterior(fields: np.ndarray, field: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, int]:
    """Over the sources, with the moment and the size of the errors unknown; and its peak."""
    count = len(field)
    errors = noise + _FIELD_ERROR * (field @ field) / count * np.eye(count)
    whitener = np.linalg.inv(np.linalg.cholesky(errors / errors.trace()))
    target = whitener @ field
    target = (target / np.linalg.norm(target)).astype(np.float32)
    columns = whitener.astype(np.float32) @ fields
    residual = np.ones(fields.shape[2])
    for k, column in enumerate(columns):  # Gram-Schmidt, for all sources at once
        for earlier in columns[:k]:
            column -= earlier * np.einsum("ds,ds->s", earlier, column)
        column /= np.sqrt(np.einsum("ds,ds->s", column, column)).clip(1e-6)
        residual -= (target @ column) ** 2
    evidence = min(count - len(fields), _MOST_EVIDENCE) / 2
    least = max(float(residual.min()), 1e-6)
    posterior = (residual.clip(least) / least) ** -evidence
    return posterior / posterior.sum(), int(residual.argmin())


def _radius(distances: np.ndarray, error: float) -> float:
    """That holds `COVERAGE` of sources at these distances, each moved by a Gaussian error."""
    away = (distances / error).clip(1e-3)
    radii = np.linspace(0, away.max() + 4, 96)[:, None]
    near, far = radii - away, radii + away
    edge = (np.exp(-(far**2) / 2) - np.exp(-(near**2) / 2)) / (away * np.sqrt(2 * np.pi))
    inside = (ndtr(near) + ndtr(far) - 1 + edge).mean(axis=1)
    return float(np.interp(COVERAGE, inside, radii[:, 0]) * error)


def _regions(head: HeadModel, draws: np.ndarray, error: float) -> dict[str, float]:
    if head.region_index is None:
        return {}
    places, counts = np.unique(draws, axis=0, return_counts=True)
    positions = head.positions
    closeness = (places @ positions.T - np.einsum("sx,sx->s", positions, positions) / 2) / error**2
    weights = np.exp((closeness - closeness.max(axis=1, keepdims=True)).astype(np.float32))
    by_source = (counts / weights.sum(axis=1) / len(draws)).astype(np.float32) @ weights
    shares = np.bincount(head.region_index + 1, by_source, len(head.region_names) + 1)[1:]
    shares = shares / max(shares.sum(), 1e-300)
    return {
        head.region_names[k]: float(shares[k]) for k in np.argsort(-shares) if shares[k] >= 1e-3
    }


def _fit(signal: np.ndarray, baseline: np.ndarray, dipole: np.ndarray) -> tuple[float, str]:
    """The share of power that the dipole explains, and what speaks against it, if anything."""
    span = np.linalg.svd(dipole, full_matrices=False)[0]
    power, left = (np.mean(rows**2) for rows in (signal, signal - signal @ span @ span.T))
    noise, noise_left = (
        np.mean(rows**2) for rows in (baseline, baseline - baseline @ span @ span.T)
    )
    explained = float(1 - left / power)
    if power < _STANDS_OUT * noise:
        return explained, "No response stands out from the noise."
    if left - _NOISE_MARGIN * noise_left > _UNEXPLAINED * power:
        return explained, f"One source explains only {explained:.0%} of the response."
    return explained, ""


def _in_words(position: np.ndarray, radius: float, regions: dict[str, float]) -> str:
    place = "Within {:.0f} mm of ({:+.0f}, {:+.0f}, {:+.0f}) mm".format(
        1e3 * radius, *1e3 * position
    )
    likeliest = ", ".join(f"{name} {share:.0%}" for name, share in list(regions.items())[:3])
    return f"{place}: {likeliest}." if likeliest else f"{place}."
