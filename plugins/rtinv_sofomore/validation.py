"""Does a corrected lead field predict epochs that it has not seen?"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

import rtinv
from rtinv_sofomore.fitting import ITERATIONS, Space, checked
from rtinv_sofomore.variational import Solution, solve

MIN_EPOCHS = 8
MIN_GAIN = 0.05  # nats for each value
MAX_CORRECTION = 0.5  # beyond it, a field has become something else, such as an artefact's
_LEVEL = 0.001
_GROUPS = 16
_PATCH = 0.012  # m
_MOST_PATCHES = 256
_RIDGE = 1e-3  # of a field's squared length


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """What `validate` found.

    Attributes
    ----------
    head : HeadModel
        The one that was tested, corrected on half of the epochs.
    gain, error : float
        The held-out log density under it less that under its best rival, in nats for each
        value, and the standard error of that.
    better : bool
        Whether the gain is beyond doubt and large enough, and the correction plausible.
    """

    head: rtinv.HeadModel
    gain: float
    error: float
    better: bool


def validate(
    head: rtinv.HeadModel,
    epochs: ArrayLike,
    labels: ArrayLike | None = None,
    *,
    iterations: int = ITERATIONS,
    noise_cov: Any = None,
    reference: str | None = "average",
    bads: Sequence[str] = (),
    projectors: ArrayLike | None = None,
) -> Validation:
    """Correct the lead field on every other epoch, and test it on the rest.

    Any lead field fits any data, so residuals say nothing. Each lead field is given to the same
    fixed-forward model, which learns its variances on the first half. The score is the density
    that this model then gives the second half, with the sources integrated out. The rivals are
    the given lead field, and the same with its active sources widened into patches.

    Parameters
    ----------
    epochs : array, (epochs, samples, channels)
        Volts; 8 epochs or more.
    labels : array, (epochs,)
        Epochs with the same label are averaged. By default, all are.
    iterations, noise_cov, reference, bads, projectors
        As for `fit`.
    """
    data = checked(epochs, head, "epochs", "epochs", "samples")
    names = np.zeros(len(data)) if labels is None else np.asarray(labels)
    if names.shape != (len(data),):
        raise rtinv.InputError(f"labels has shape {names.shape}. Give one for each epoch.")
    if len(data) < MIN_EPOCHS:
        raise rtinv.InputError(
            f"{len(data)} epochs are too few to hold some out. Give {MIN_EPOCHS}."
        )
    order = np.argsort(names, kind="stable")
    seen, unseen = order[::2], order[1::2]
    space = Space(head, noise_cov=noise_cov, reference=reference, bads=bads, projectors=projectors)
    problem, power = space.problem(pooled(data[seen], names[seen]), iterations)
    solution = solve(problem, True, iterations)
    fields = solution.state.fields
    new, *rivals = (
        solve(replace(problem, prior=prior), False, iterations).sources
        for prior in (fields, problem.prior, _patches(space, solution))
    )
    groups = min(_GROUPS, len(unseen))

    def gains(picks: np.ndarray) -> np.ndarray:
        white = pooled(data[picks], names[picks]) @ space.whitener.T
        scatter = white.T @ white / (len(white) * power)
        costs = [
            np.linalg.slogdet(model.covariance)[1] + np.sum(model.inverse * scatter)
            for model in (new, *rivals)
        ]
        return np.asarray((np.array(costs[1:]) - costs[0]) / (2 * len(fields)))

    # Samples of one epoch are not independent, so the jackknife leaves out whole epochs.
    partial = [gains(np.delete(unseen, np.s_[group::groups])) for group in range(groups)]
    whole, errors = gains(unseen), np.sqrt((groups - 1) * np.var(partial, axis=0))
    sure = (whole > np.maximum(MIN_GAIN, stdtrit(groups - 1, 1 - _LEVEL) * errors)).all()
    better, least = bool(sure and space.correction(solution) < MAX_CORRECTION), whole.argmin()
    return Validation(space.corrected(fields), float(whole[least]), float(errors[least]), better)


def _patches(space: Space, solution: Solution) -> np.ndarray:
    """The given fields, with as much of the correction as their neighbours' fields can mimic.

    Sources are independent in the model, so it "corrects" a right field into that of a whole
    coherent patch. That predicts better too, and says nothing against the forward model.
    """
    fields, change = space.prior.copy(), solution.state.fields - space.prior
    points = np.repeat(space.head.positions, fields.shape[1] // space.head.n_sources, axis=0)
    for column in np.argsort(-np.sum(change**2, axis=0))[:_MOST_PATCHES]:
        near = space.prior[:, np.linalg.norm(points - points[column], axis=1) < _PATCH]
        gram = near @ near.T
        fields[:, column] += gram @ np.linalg.solve(
            gram + _RIDGE * np.eye(len(gram)), change[:, column]
        )
    return fields


def pooled(epochs: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Each label's average, end to end, times the root of its count so that noise is equal."""
    groups = (epochs[labels == label] for label in np.unique(labels))
    return np.concatenate([group.sum(axis=0) / np.sqrt(len(group)) for group in groups])
