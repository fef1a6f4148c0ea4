"""What the cortex and the eyes look like at a set of electrodes, before any EEG is seen."""

from dataclasses import dataclass

import numpy as np

from rtinv.errors import InputError
from rtinv.head import fsaverage
from rtinv.head.model import HeadModel

_EYES = np.array([[-0.033, 0.060, -0.036], [0.033, 0.060, -0.036]])  # MNI, m
_BY_THE_EYES = 0.055  # m; cortex this near looks like them, and gets no benefit of the doubt
_SEES_THE_EYES = 0.07  # m from an electrode
_SOURCES = 1284
_DEPTH = 0.8
_AREAS, _AREA_WIDTH = 12, 0.025  # m
_MISMATCH = 0.005  # of the variance at an electrode: what no template gets right
_RIVAL_PLACES, _RIVAL_DEPTH = 256, 0.045  # m below an electrode
_RIVALS = 16  # for each electrode, and for the eyes twice as many


@dataclass(frozen=True, eq=False)
class Patterns:
    """Attributes
    ----------
    cortex : array, (areas, electrodes, electrodes)
        The covariance of the whole cortex, and then of some areas, with a mean variance of one.
    eyes : array, (electrodes, 3), or None
        Both eyeballs as dipoles along x, y and z. None if no electrode is near them.
    rivals : array, (patterns, electrodes)
        Cortical dipoles that could be taken for an electrode or for the eyes.
    electrode_rivals, eye_rivals : arrays of int, (electrodes, k) and (2 k,)
        The rows of `rivals` that come nearest to each.
    """

    cortex: np.ndarray
    eyes: np.ndarray | None
    rivals: np.ndarray
    electrode_rivals: np.ndarray
    eye_rivals: np.ndarray


def patterns_of(head: HeadModel) -> Patterns:
    head = _in_mni(head)
    some = np.random.default_rng(0).permutation(head.n_sources)[:_SOURCES]
    fields = head.leadfield[:, some].reshape(len(head.channels), len(some), -1)
    fields, positions = fields - fields.mean(axis=0), head.positions[some]
    eyes, by_the_eyes, shallow = None, np.zeros(len(some), bool), np.ones(len(some), bool)
    if head.frame == "mni" and head.electrodes is not None:
        eyes = _eye_patterns(head.electrodes)
        by_the_eyes = _nearest(positions, _EYES) < _BY_THE_EYES
        depth = _nearest(positions, head.electrodes)
        shallow = depth < max(_RIVAL_DEPTH, float(np.quantile(depth, 0.2)))
    cortex = _covariances(fields, positions, by_the_eyes)
    places = np.flatnonzero(shallow)[_spread_out(positions[shallow], _RIVAL_PLACES)]
    rivals = _dipoles(fields[:, places], positions[places] - positions.mean(axis=0))
    near = np.repeat(by_the_eyes[places], len(rivals) // len(places))
    return Patterns(cortex, eyes, *_closest_rivals(rivals, near, cortex[0], eyes))


def precision(covariance: np.ndarray, common: np.ndarray) -> np.ndarray:
    """The inverse, blind to the pattern `common`, which a reference adds. It takes stacks too."""
    size = np.trace(covariance, axis1=-2, axis2=-1)[..., None, None] / len(common)
    inverse = np.linalg.inv(covariance + size * np.outer(common, common))
    along = inverse @ common
    scaled = along / (along @ common)[..., None]
    return np.asarray(inverse - along[..., :, None] * scaled[..., None, :])


def _in_mni(head: HeadModel) -> HeadModel:
    """The eyes' place is known on the template alone, so that stands in where it can."""
    if head.frame == "mni" and head.electrodes is not None:
        return head
    try:
        fsaverage.place(head.channels)
    except InputError:
        return head
    return HeadModel.template(head.channels, _SOURCES)


def _nearest(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    squared = (points**2).sum(axis=1)[:, None] - 2 * points @ others.T + (others**2).sum(axis=1)
    return np.asarray(np.sqrt(np.maximum(squared.min(axis=1), 0)))


def _eye_patterns(electrodes: np.ndarray) -> np.ndarray | None:
    """The eyes lie outside the skull, so an unbounded conductor is near enough."""
    if _nearest(electrodes, _EYES).min() > _SEES_THE_EYES:
        return None
    offsets = electrodes[:, None] - _EYES
    fields = (offsets / np.linalg.norm(offsets, axis=2, keepdims=True) ** 3).sum(axis=1)
    return np.asarray(fields / np.abs(fields).max(axis=0))


def _spread_out(positions: np.ndarray, count: int) -> list[int]:
    """From the hindmost on, each is the farthest from those before it."""
    chosen, distance = [int(positions[:, 1].argmin())], np.full(len(positions), np.inf)
    while len(chosen) < min(count, len(positions)):
        distance = np.minimum(distance, ((positions - positions[chosen[-1]]) ** 2).sum(axis=1))
        chosen.append(int(distance.argmax()))
    return chosen


def _covariances(fields: np.ndarray, positions: np.ndarray, by_the_eyes: np.ndarray) -> np.ndarray:
    gain = (fields**2).sum(axis=(0, 2))
    prior = np.maximum(gain, 1e-6 * gain.max()) ** -_DEPTH
    weights = [prior]
    for centre in _spread_out(positions, _AREAS):
        if not by_the_eyes[centre]:
            squared = ((positions - positions[centre]) ** 2).sum(axis=1)
            weights.append(prior * np.where(by_the_eyes, 0, np.exp(-squared / _AREA_WIDTH**2 / 2)))
    covariances = []
    for weight in weights:
        scaled = (fields * np.sqrt(weight)[:, None]).reshape(len(fields), -1)
        covariance = scaled @ scaled.T
        if (variance := covariance.diagonal().mean()) > 0:
            covariances.append((covariance + _MISMATCH * np.diag(covariance.diagonal())) / variance)
    return np.array(covariances)


def _dipoles(fields: np.ndarray, outward: np.ndarray) -> np.ndarray:
    """For each place, the patterns of its principal orientations and of the outward one."""
    patterns = np.linalg.svd(fields.transpose(1, 0, 2), full_matrices=False)[0].mT
    if fields.shape[2] == 3:
        radial = np.einsum("csx,sx->sc", fields, outward)
        patterns = np.concatenate([patterns, radial[:, None]], axis=1)
    return np.asarray(patterns.reshape(-1, len(fields)))


def _closest_rivals(
    rivals: np.ndarray, by_the_eyes: np.ndarray, cortex: np.ndarray, eyes: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    count = len(cortex)
    inverse = precision(cortex + 0.02 * np.eye(count), np.ones(count))
    weighted = rivals @ inverse
    weighted /= np.sqrt(np.maximum(np.vecdot(weighted, rivals), 1e-300))[:, None]
    for_electrodes = np.argsort(-np.abs(weighted), axis=0)[:_RIVALS].T
    likeness = np.zeros(len(rivals))
    if eyes is not None:
        products = weighted @ eyes
        likeness = np.vecdot(products @ np.linalg.pinv(eyes.T @ inverse @ eyes), products)
    for_eyes = np.argsort(np.where(by_the_eyes, 1, -likeness))[: 2 * _RIVALS]
    used = np.union1d(for_electrodes, for_eyes)
    kept = np.ascontiguousarray(rivals[used])
    return kept, np.searchsorted(used, for_electrodes), np.searchsorted(used, for_eyes)
