"""From volts and a head model to the variational problem, and back."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import rtinv
from rtinv_sofomore.variational import Problem, Solution, solve

ITERATIONS = 100
_BATCH = 128  # samples
_FLOOR = 1e-6  # of the data's power is added as noise, which keeps clean data well posed


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """What `fit` found.

    Attributes
    ----------
    head : HeadModel
        With the corrected lead field.
    sources : array, (samples, sources)
        The posterior mean in A·m; magnitudes if the orientation is free.
    free_energy : array, (iterations + 1,)
        In nats. The last is the `evidence`.
    explained_variance : float
        From 0 to 1, of the EEG after its reference, projectors and bad channels.
    correction : float
        The relative change of the fields, weighted by their sources' power at the scalp.
    converged : bool
    """

    head: rtinv.HeadModel
    sources: np.ndarray
    free_energy: np.ndarray
    explained_variance: float
    correction: float
    converged: bool

    @property
    def evidence(self) -> float:
        """A lower bound on the log evidence of the whitened data, scaled to unit power."""
        return float(self.free_energy[-1])


def fit(
    head: rtinv.HeadModel,
    eeg: ArrayLike,
    *,
    correct: bool = True,
    iterations: int = ITERATIONS,
    noise_cov: Any = None,
    reference: str | None = "average",
    bads: Sequence[str] = (),
    projectors: ArrayLike | None = None,
) -> Fit:
    """Estimate the sources and their forward fields together.

    Parameters
    ----------
    eeg : array, (samples, channels)
        Volts, in the order of `head.channels`.
    correct : bool
        False fits the same model with a fixed forward.
    iterations : int
        At most.
    noise_cov, reference, bads, projectors
        As for `rtinv.make_operator`. Only the shape of `noise_cov` counts: its level is learnt.
    """
    data = checked(eeg, head, "eeg", "samples")
    space = Space(head, noise_cov=noise_cov, reference=reference, bads=bads, projectors=projectors)
    return estimate(space, data, data, correct, iterations)


def estimate(
    space: "Space", eeg: np.ndarray, shown: np.ndarray, correct: bool, iterations: int
) -> Fit:
    """Learn from `eeg`, and give the sources of `shown`."""
    problem, _ = space.problem(eeg, iterations)
    solution = solve(problem, correct, iterations)
    fields, sources = solution.state.fields, solution.sources
    weighting = space.whitener.T @ sources.inverse
    kernel = fields * (sources.variance / space.gain)
    currents = np.empty((len(shown), space.head.n_sources))
    for row in range(0, len(shown), _BATCH):
        part = shown[row : row + _BATCH] @ weighting @ kernel
        if problem.width == 3:
            part = np.linalg.norm(part.reshape(len(part), -1, 3), axis=2)
        currents[row : row + _BATCH] = part
    residual = eeg @ weighting @ space.colouring.T / solution.state.beta.mean[0]
    referenced = eeg @ (space.colouring @ space.whitener).T
    return Fit(
        head=space.corrected(fields) if correct else space.head,
        sources=currents,
        free_energy=np.array(solution.energies),
        explained_variance=float(1 - np.sum(residual**2) / np.sum(referenced**2)),
        correction=space.correction(solution),
        converged=solution.converged,
    )


class Space:
    """Whitened channels, and sources whose fields have unit length in them."""

    def __init__(self, head: rtinv.HeadModel, **sensors: Any) -> None:
        count = len(head.channels)
        plain = rtinv.HeadModel.from_arrays(np.eye(count), np.zeros((count, 3)), head.channels)
        self.head = head
        self.whitener = rtinv.make_operator(plain, "mne", **sensors).projection
        if len(self.whitener) < 2:
            raise rtinv.InputError(
                "Only one dimension is left after the reference, projectors and bad channels. "
                "A forward model needs more electrodes."
            )
        self.colouring = np.linalg.pinv(self.whitener)
        fields = self.whitener @ head.leadfield.reshape(count, -1)
        self._width = fields.shape[1] // head.n_sources
        gain = np.sqrt((fields**2).sum(axis=0).reshape(-1, self._width).mean(axis=1))
        if not gain.any():
            raise rtinv.InputError("The lead field is zero on the good channels. Use another head.")
        self.gain = np.repeat(np.maximum(gain, 1e-6 * gain.max()), self._width)
        self.prior = fields / self.gain

    def problem(self, eeg: np.ndarray, iterations: int) -> tuple[Problem, float]:
        """The problem, and the whitened power that it calls one."""
        if not isinstance(iterations, int | np.integer) or iterations < 1:
            raise rtinv.InputError(f"iterations must be a whole number from 1, not {iterations!r}.")
        white = eeg @ self.whitener.T
        power = float(np.mean(white**2))
        if not power > 1e-24 * np.mean(eeg**2) * np.mean(self.whitener**2):
            raise rtinv.InputError("The EEG is flat after its reference. Check the electrodes.")
        scatter = white.T @ white / power + _FLOOR * len(white) * np.eye(white.shape[1])
        return Problem(self.prior, scatter, len(white), self._width), power

    def corrected(self, fields: np.ndarray) -> rtinv.HeadModel:
        """What the data cannot see, such as a bad channel's row, stays as it was."""
        change = self.colouring @ ((fields - self.prior) * self.gain)
        return self.head.with_leadfield(
            self.head.leadfield + change.reshape(self.head.leadfield.shape)
        )

    def correction(self, solution: Solution) -> float:
        change, whole = (
            np.sum((self.colouring @ fields) ** 2, axis=0) @ solution.sources.power
            for fields in (solution.state.fields - self.prior, self.prior)
        )
        return float(np.sqrt(change / whole))


def checked(values: ArrayLike, head: rtinv.HeadModel, name: str, *axes: str) -> np.ndarray:
    wanted = f"({', '.join(axes)}, {len(head.channels)} channels)"
    try:
        data = np.asarray(values, float)
    except (TypeError, ValueError):
        raise rtinv.InputError(f"{name} must be an array of volts, {wanted}.") from None
    if data.ndim != len(axes) + 1 or data.shape[-1] != len(head.channels) or not data.size:
        raise rtinv.InputError(f"{name} has shape {data.shape}. It must be {wanted}.")
    if not np.isfinite(data).all():
        raise rtinv.InputError(f"{name} holds NaN or infinity. Drop those samples, or zero them.")
    return data
