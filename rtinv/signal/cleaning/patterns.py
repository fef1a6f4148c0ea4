"""What the cortex and the eyes look like at a set of electrodes, before any EEG is seen."""

from dataclasses import dataclass

import numpy as np

from rtinv.errors import InputError
from rtinv.head import fsaverage
from rtinv.head.model import HeadModel

FEW = 16  # electrodes, as wearables have, which cannot tell their own noise from the cortex
# Of the power that the best cortical pattern explains. Real blinks reach it, and discharges
# seldom do. It is under one because the cortex has hundreds of patterns to offer.
EYES_LEAD = 0.9

_EYEBALLS = np.array([[-0.033, 0.060, -0.036], [0.033, 0.060, -0.036]])  # MNI, m
# The skull sends the eyes' currents out through the orbits, so from the scalp the dipoles seem to
# lie before the face. Fitted to two people, whose glances they explain by 92%; the eyeballs, 85%.
_EYE_DIPOLES = np.array([[-0.049, 0.098, -0.060], [0.049, 0.098, -0.060]])
_SEES_THE_EYES = 0.07  # m from an eyeball: nearer than this lie Fp1 and F7, but not F3
_SOURCES = 1284  # the template's coarsest grid, on which the cortex is sampled
_DEPTH = 0.8  # the usual depth weighting; without it the cortex is all gyral crowns
_AREAS = 12  # parts of the cortex with a variance of their own, about one for each lobe
_PLACES = 256  # of dipoles, some 15 mm apart; half as many patches
_WIDTH = 0.025  # m; the standard deviation of a patch, and the areas'
_ORDINARY_NOISE = 0.1  # of the cortex's variance at an electrode, when patterns are compared
_NEAREST = 16  # cortical patterns that a sample is tested against, for each kind of artifact
# The squared correlation beyond which the electrodes cannot tell a cortical pattern from a blink.
_SAME_AS_EYES = 0.85


@dataclass(frozen=True, eq=False)
class Patterns:
    """Attributes
    ----------
    cortex : array, (areas, electrodes, electrodes)
        The covariance of the whole cortex, and then of some areas, with a mean variance of one.
    eyes : array, (electrodes, 2), or None
        Of a blink and of a glance to the side. None if no electrode is near the eyes.
    cortical : array, (patterns, electrodes)
        Dipoles and patches of the cortex that could be taken for an electrode or for the eyes.
    near_electrodes, near_eyes : arrays of int, (electrodes, k) and (2 k,)
        The rows of `cortical` that come nearest to each, and can still be told from it.
    """

    cortex: np.ndarray
    eyes: np.ndarray | None
    cortical: np.ndarray
    near_electrodes: np.ndarray
    near_eyes: np.ndarray


def patterns_of(head: HeadModel) -> Patterns:
    head = _in_mni(head)
    some = np.random.default_rng(0).permutation(head.n_sources)[:_SOURCES]
    fields = head.leadfield[:, some].reshape(len(head.channels), len(some), -1)
    fields, positions = fields - fields.mean(axis=0), head.positions[some]
    eyes = None
    if head.frame == "mni" and head.electrodes is not None:
        eyes = _eye_patterns(head.electrodes)
    cortex = _covariances(fields, positions)
    cortical = _cortical_patterns(fields, positions)
    return Patterns(cortex, eyes, *_nearest_patterns(cortical, cortex[0], eyes))


def generic_eyes(patterns: Patterns, n_eog: int) -> np.ndarray:
    """The electrodes near the eyes teach the EOG channels, or without any, the reverse."""
    count = patterns.cortex.shape[1]
    if patterns.eyes is None:
        return np.eye(count + n_eog)[:, count : count + 3]
    return np.vstack([patterns.eyes, np.zeros((n_eog, patterns.eyes.shape[1]))])


def distinctness(n_electrodes: int) -> float:
    """The share of one electrode's signal that no cortical pattern explains.

    This fits the template under caps that cover the head: 0.02 with 8 electrodes, 0.07 with 19,
    0.16 with 30 and 0.45 with 64. It holds for a cluster too, where the template claims more than
    real heads bear out.
    """
    return min(max((n_electrodes / 72) ** 2, 0.02), 0.45)


def precision(covariance: np.ndarray, common: np.ndarray, used: np.ndarray) -> np.ndarray:
    """The inverse, blind to the pattern `common`, which a reference adds. It takes stacks too.

    It has zeros for the channels that are not `used`.
    """
    if not used.all():
        inverse, (rows, columns) = np.zeros_like(covariance), np.ix_(used, used)
        part = covariance[..., rows, columns]
        inverse[..., rows, columns] = precision(part, common[used], used[used])
        return inverse
    common = common.astype(float)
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


def _eye_patterns(electrodes: np.ndarray) -> np.ndarray | None:
    """Of both eyes as dipoles in an unbounded conductor, pointing up and pointing right.

    A third that points forwards would add little but the look of frontal slow waves.
    """
    if np.linalg.norm(electrodes[:, None] - _EYEBALLS, axis=2).min() > _SEES_THE_EYES:
        return None
    offsets = electrodes[:, None] - _EYE_DIPOLES
    fields = (offsets / np.linalg.norm(offsets, axis=2, keepdims=True) ** 3).sum(axis=1)
    fields = fields[:, [2, 0]]
    return np.asarray(fields / np.abs(fields).max())


def _spread_out(positions: np.ndarray, count: int) -> list[int]:
    """From the hindmost on, each is the farthest from those before it."""
    chosen, distance = [int(positions[:, 1].argmin())], np.full(len(positions), np.inf)
    while len(chosen) < min(count, len(positions)):
        distance = np.minimum(distance, ((positions - positions[chosen[-1]]) ** 2).sum(axis=1))
        chosen.append(int(distance.argmax()))
    return chosen


def _patches(centres: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The weights `(centres, positions)` of a Gaussian around each centre."""
    squared = ((centres[:, None] - positions) ** 2).sum(axis=2)
    return np.asarray(np.exp(-squared / _WIDTH**2 / 2))


def _covariances(fields: np.ndarray, positions: np.ndarray) -> np.ndarray:
    gain = (fields**2).sum(axis=(0, 2))
    prior = np.maximum(gain, 1e-6 * gain.max()) ** -_DEPTH
    areas = _patches(positions[_spread_out(positions, _AREAS)], positions)
    covariances = []
    for weight in [prior, *(prior * areas)]:
        scaled = (fields * np.sqrt(weight)[:, None]).reshape(len(fields), -1)
        covariance = scaled @ scaled.T
        if (variance := covariance.diagonal().mean()) > 0:
            covariances.append(covariance / variance)
    return np.array(covariances)


def _cortical_patterns(fields: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Dipoles in their principal orientations and the outward one, and outward patches.

    A patch comes alone, and with its mirror image: sleep and seizures often have both.
    """
    places = _spread_out(positions, _PLACES)
    principal = np.linalg.svd(fields[:, places].transpose(1, 0, 2), full_matrices=False)[0].mT
    outward = fields[..., 0].T
    if fields.shape[2] == 3:
        directions = positions - positions.mean(axis=0)
        directions /= np.linalg.norm(directions, axis=1, keepdims=True).clip(1e-9)
        outward = np.einsum("csx,sx->sc", fields, directions)
    centres = positions[places[: _PLACES // 2]]
    alone, mirrored = _patches(centres, positions), _patches(centres * [-1, 1, 1], positions)
    weights = np.vstack([alone, np.maximum(alone, mirrored)[centres[:, 0] > 0]])
    patterns = np.vstack([principal.reshape(-1, len(fields)), outward[places], weights @ outward])
    return np.asarray(patterns / np.linalg.norm(patterns, axis=1, keepdims=True).clip(1e-100))


def _nearest_patterns(
    cortical: np.ndarray, cortex: np.ndarray, eyes: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The last three fields of `Patterns`."""
    everyone = np.ones(len(cortex), bool)
    inverse = precision(cortex + _ORDINARY_NOISE * np.eye(len(cortex)), everyone, everyone)
    weighted = cortical @ inverse
    weighted /= np.sqrt(np.maximum(np.vecdot(weighted, cortical), 1e-300))[:, None]
    like_electrodes = weighted**2 / inverse.diagonal().clip(1e-100)
    like_eyes = np.zeros(len(cortical))
    if eyes is not None:
        products = weighted @ eyes
        like_eyes = np.vecdot(products @ np.linalg.pinv(eyes.T @ inverse @ eyes), products)
    near_electrodes = np.argsort(-like_electrodes, axis=0)[:_NEAREST].T
    distinct = np.where(like_eyes > _SAME_AS_EYES, -1, like_eyes)
    near_eyes, nearest = (np.argsort(-each)[: 2 * _NEAREST] for each in (distinct, like_eyes))
    used = np.union1d(near_electrodes, np.union1d(near_eyes, nearest))
    return (
        np.ascontiguousarray(cortical[used]),
        np.ascontiguousarray(np.searchsorted(used, near_electrodes)),
        np.searchsorted(used, near_eyes),
    )
