"""The variational updates of Stahlhut et al. (2009), derived from their §2.2.

The data M enter through their scatter M·Mᵀ alone. Each sources-by-sources matrix is a diagonal
plus a term of the channels' rank, and is held as such.

M = AS + E has Nc whitened channels and Nt samples, and each field starts at unit length. The
precisions are α for sources, γ for fields and β for noise; D = diag(α) and G = diag(γ). A free
source's three columns share their α and γ.

    q(S):  Σ = (β ĀᵀĀ + β Nc Ψ + D)⁻¹     μ = β Σ Āᵀ M     R = μμᵀ + Nt Σ
    q(A):  Ā = (A⁰G + β M μᵀ)(G + βR)⁻¹    Ψᵢᵢ = 1 / (γᵢ + β Rᵢᵢ)
    q(x) = Gamma(ν + n/2, ζ + ⟨sum of the n squares that x governs⟩ / 2),  for x in α, γ, β
    ln ν − digamma(ν) = ln mean⟨x⟩ − mean⟨ln x⟩     ζ = ν / mean⟨x⟩

It differs from the paper in three ways, and each step still raises a true bound:

- Ψ is diagonal, where the paper works in the lead field's row space, so a step costs
  O(sources · Nc²). On the tests' small problem, a full Ψ changes μ and Ā by under 1%.
- Each set of precisions shares one ν and ζ. ν is at most 1 for α and β, and 10,000 for γ.
- α takes MacKay's faster step whenever that raises the free energy.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rtinv_sofomore.precisions import Precisions

# Without a limit, the sources' prior narrows until all are alike, which is the minimum norm.
SOURCE_SHAPE = 1.0
FIELD_SHAPE = 1e4
NOISE_SHAPE = 1.0
FIELD_ERROR = 0.1  # of a field's length, at the start
_TOLERANCE = 1e-5  # nats for each value of the data


@dataclass(frozen=True)
class Problem:
    """Whitened data of about unit power, and fields of about unit length."""

    prior: np.ndarray  # (rank, columns); a source's columns are adjacent
    scatter: np.ndarray  # (rank, rank)
    n_samples: int
    width: int  # columns a source

    def by_source(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(values.reshape(-1, self.width).sum(axis=1))

    def by_column(self, values: np.ndarray) -> np.ndarray:
        return np.repeat(values, self.width)


@dataclass(frozen=True)
class State:
    """Every factor but q(S). Without `gamma`, the forward model is fixed."""

    fields: np.ndarray  # the mean of q(A)
    psi: np.ndarray  # its variance, for each column
    alpha: Precisions
    beta: Precisions
    gamma: Precisions | None


class Sources(NamedTuple):
    """The best q(S) for a state, and the free energy of the two."""

    variance: np.ndarray  # 1 / Λ
    covariance: np.ndarray  # C, of the data
    inverse: np.ndarray
    power: np.ndarray  # Σ_t μ²
    determined: np.ndarray  # the share of each column's prior variance that the data remove
    energy: float


class Solution(NamedTuple):
    state: State
    sources: Sources
    energies: list[float]
    converged: bool


def start(problem: Problem, correct: bool) -> State:
    rank, columns = problem.prior.shape
    ones, width = np.ones(columns // problem.width), problem.width
    alpha = Precisions.around(ones * rank / columns, width * problem.n_samples, SOURCE_SHAPE)
    beta = Precisions.around(np.full(1, 0.1), rank * problem.n_samples, NOISE_SHAPE)
    if not correct:
        return State(problem.prior, np.zeros(columns), alpha, beta, None)
    gamma = Precisions.around(ones * FIELD_ERROR**2 / rank, width * rank, FIELD_SHAPE)
    return State(problem.prior, problem.by_column(1 / gamma.mean), alpha, beta, gamma)


def infer(problem: Problem, state: State) -> Sources:
    fields, rank, n = state.fields, len(state.fields), problem.n_samples
    beta = state.beta.mean[0]
    variance = 1 / (problem.by_column(state.alpha.mean) + beta * rank * state.psi)
    scaled = fields * np.sqrt(variance)
    covariance = scaled @ scaled.T + np.eye(rank) / beta
    root = np.linalg.inv(np.linalg.cholesky(covariance))
    strengths, axes = np.linalg.eigh(root @ problem.scatter @ root.T)
    squares = axes.T @ root @ scaled
    squares *= squares

    energy = n * np.log(np.diag(root)).sum() - strengths.sum() / 2
    energy += n / 2 * (np.log(variance).sum() + problem.width * state.alpha.mean_log.sum())
    energy += n * rank / 2 * (state.beta.mean_log[0] - np.log(2 * np.pi * beta))
    energy -= state.alpha.divergence() + state.beta.divergence()
    if (gamma := state.gamma) is not None:
        energy += rank / 2 * (np.sum(1 + np.log(state.psi)) + problem.width * gamma.mean_log.sum())
        energy -= gamma.mean @ _departure(problem, fields, state.psi) / 2 + gamma.divergence()
    power = variance * (strengths @ squares)
    return Sources(variance, covariance, root.T @ root, power, squares.sum(axis=0), float(energy))


def update(problem: Problem, state: State, sources: Sources) -> State:
    """q(A), then the three sets of precisions, each with its hyperparameters."""
    n, rank, beta = problem.n_samples, len(state.fields), state.beta.mean[0]
    fields, psi, gamma = state.fields, state.psi, state.gamma
    # Σ_t ⟨s sᵀ⟩ = n·diag(variance) + Bᵀ K B, and M μᵀ = pull · B.
    pull = problem.scatter @ sources.inverse
    k = sources.inverse @ pull - n * sources.inverse
    second = sources.power + n * sources.variance * (1 - sources.determined)
    if gamma is None:
        cross = sources.covariance - np.eye(rank) / beta  # ⟨A⟩ Bᵀ
    else:
        b, stiffness = fields * sources.variance, problem.by_column(gamma.mean)
        diagonal = stiffness + beta * n * sources.variance
        anchor, eased = problem.prior * (stiffness / diagonal), b / diagonal
        h = beta * (eased @ b.T)
        cross = np.linalg.solve((np.eye(rank) + k @ h).T, (anchor @ b.T + pull @ h).T).T
        fields = beta * (pull - cross @ k) @ eased
        fields += anchor
        psi = 1 / (stiffness + beta * second)
        gamma = gamma.given(_departure(problem, fields, psi))
    residual = np.trace(problem.scatter) + np.sum((cross @ k - 2 * pull) * cross)
    residual += n * np.einsum("cs,cs->s", fields, fields) @ sources.variance + rank * psi @ second
    alpha = state.alpha.given(problem.by_source(second))
    return State(fields, psi, alpha, state.beta.given(np.array([residual])), gamma)


def solve(problem: Problem, correct: bool, iterations: int) -> Solution:
    state = start(problem, correct)
    sources = infer(problem, state)
    energies, least = [sources.energy], _TOLERANCE * problem.n_samples * len(problem.prior)
    for _ in range(iterations):
        plain = update(problem, state, sources)
        state = replace(plain, alpha=_leap(problem, state.alpha, sources))
        sources = infer(problem, state)
        if not sources.energy >= energies[-1] + least:
            state, sources = plain, infer(problem, plain)
        energies.append(sources.energy)
        if energies[-1] - energies[-2] < least:
            return Solution(state, sources, energies, True)
    return Solution(state, sources, energies, False)


def _leap(problem: Problem, alpha: Precisions, sources: Sources) -> Precisions:
    """MacKay's (1992) form of the update: the same fixed point, in far fewer steps."""
    left = alpha.mean * problem.by_source(sources.variance * (1 - sources.determined))
    used = np.maximum(alpha.count - problem.n_samples * left, 0)
    power = problem.by_source(sources.power)
    variance = (2 * alpha.prior_rate + power) / (2 * alpha.prior_shape + used)
    return alpha.given(power + (alpha.count - used) * variance)


def _departure(problem: Problem, fields: np.ndarray, psi: np.ndarray) -> np.ndarray:
    """⟨‖a - a⁰‖²⟩ for each source."""
    change = fields - problem.prior
    return problem.by_source(np.einsum("cs,cs->s", change, change) + len(fields) * psi)
