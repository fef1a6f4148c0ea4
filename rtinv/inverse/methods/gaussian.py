"""Hughett's model `b = F q + w`, with sources and noise jointly Gaussian (1995, ch. 3)."""

import math
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from rtinv.errors import InputError
from rtinv.inverse.priors import Prior, make_prior, numbers
from rtinv.inverse.problem import Modes, Options, Problem, flat

ASSUMED_NOISE = 3e-6  # V RMS, if neither covariance is given. It scales the errors and τ².
MAX_DRAWS = 100_000
MAX_NUISANCE = 4096
_BLOCK_VALUES = 1 << 21


class GaussianOptions(Options):
    snr: float = Field(default=3.0, gt=0)
    """It shapes the default prior, as for `wmne`, and has no effect beside `source_cov`."""
    depth: float | None = Field(default=0.8, ge=0, le=5)
    """Likewise."""
    source_cov: Any = None
    """A, in (A·m)²: one variance for every component, `(sources,)`, `(sources, 3)`, blocks
    `(sources, 3, 3)`, or a full matrix of up to 4,096 components. It may be singular."""
    region_weights: dict[str, Annotated[float, Field(ge=0)]] = Field(default_factory=dict)
    """A factor on the variances in each named region. `other` covers the rest, and is 1 by
    default."""
    cross_cov: Any = None
    """Γ = E q wᵀ, `(components, channels)`, where w includes the nuisance. It needs
    `source_cov`."""
    nuisance: Any = None
    """`(k, channels)`, in V: the RMS fields of up to 4,096 independent sources that are not to be
    estimated. They count as noise, in χ² too."""
    monte_carlo: int | None = Field(default=None, ge=1, le=MAX_DRAWS)
    """Take the standard errors and η² from this many simulated samples, to about 1/√(2 n). The
    direct formula, which is the default, is exact and faster."""
    seed: int = Field(default=0, ge=0)
    """Of that simulation."""


class Gaussian:
    """The model in independent unit variables z and e.

    The sources are `q = A^½ z`. The whitened noise is `couplingᵀ z + remainder @ e`, so noise
    that follows the sources acts as a further lead field, and what remains is independent.

    Attributes
    ----------
    whitener : array, (rank, channels)
        For the noise and the nuisance sources together.
    fields : array, (components, rank)
        The whitened lead field.
    modes : Modes
        Of the data whitened by `whitener`. Each has unit prior variance and unit noise.
    mixing : array, (rank, rank)
        From the independent unit variables x of `Statistics` to the whitened data.
    """

    def __init__(self, problem: Problem, options: GaussianOptions) -> None:
        head = problem.head
        explicit = options.source_cov is not None
        self.parameters: dict[str, Any] = (
            {"source_cov": "given"} if explicit else options.model_dump(include={"snr", "depth"})
        )
        self.whitener = problem.whitener
        if not explicit and not problem.noise_is_known:
            self.whitener = self.whitener / ASSUMED_NOISE
            self.parameters["assumed_noise"] = ASSUMED_NOISE
        if options.region_weights:
            self.parameters["region_weights"] = options.region_weights
        self.fields = head.leadfield.reshape(len(head.channels), -1).T @ self.whitener.T
        source_cov = options.source_cov if explicit else problem.depth_weights(options.depth)
        self.prior = make_prior(source_cov, head, options.region_weights)
        if not explicit:
            power = self.prior.variances @ np.vecdot(self.fields, self.fields)
            if not power:
                raise InputError("region_weights allow only sources that no channel sees.")
            self.prior = Prior(self.prior.root * options.snr * math.sqrt(problem.rank / power))
        if options.nuisance is not None:
            self._add_nuisance(np.atleast_2d(numbers(options.nuisance, "nuisance")))
        self.coupling: np.ndarray | None = None
        self.remainder = np.eye(problem.rank)
        if options.cross_cov is not None:
            if not explicit:
                raise InputError("cross_cov needs the sources' own scale. Give source_cov too.")
            self._couple(numbers(options.cross_cov, "cross_cov"), head.leadfield.shape[1:])
        self._decompose(head.n_sources)

    @property
    def best(self) -> np.ndarray:
        """`E q xᵀ`, `(components, rank)`, which is also OCLIM's map from x to the sources."""
        singular = self.modes.singular
        return np.asarray(flat(self.modes.expansion) * (singular / np.hypot(singular, 1)))

    def simulated_variance(
        self, to_modes: np.ndarray, expansion: np.ndarray, draws: int, seed: int
    ) -> np.ndarray:
        """Each source's mean squared error, for an estimator of the whitened data.

        Hughett (1995, §11.1.3) subtracts the estimates' variance from the prior's, which can
        go negative. Averaging the squared error cannot.
        """
        rng = np.random.default_rng(seed)
        n, rank = self.fields.shape
        total, step = np.zeros(n), max(1, _BLOCK_VALUES // (n + rank))
        for start in range(0, draws, step):
            z, e = np.split(rng.standard_normal((n + rank, min(step, draws - start))), [n])
            sources = self.prior.colour(z)
            data = self.fields.T @ sources + self.remainder @ e
            if self.coupling is not None:
                data += self.coupling.T @ z
            error = sources - flat(expansion) @ (to_modes @ data)
            total += np.vecdot(error, error)
        return np.asarray(total.reshape(len(expansion), -1).sum(axis=1) / draws)

    def _add_nuisance(self, patterns: np.ndarray) -> None:
        """Eq. 105. A second whitening keeps the sensor noise under a nuisance of any strength."""
        rank, channels = self.whitener.shape
        if patterns.shape[1:] != (channels,) or len(patterns) > MAX_NUISANCE:
            raise InputError(
                f"nuisance must have shape (k, {channels}) with k up to {MAX_NUISANCE}, "
                f"not {patterns.shape}. Give one row for each source's RMS field."
            )
        _, strength, axes = svd(patterns @ self.whitener.T, rank)
        again = axes / np.hypot(strength, 1)[:, None]
        self.whitener, self.fields = again @ self.whitener, self.fields @ again.T

    def _couple(self, cross_cov: np.ndarray, sources: tuple[int, ...]) -> None:
        shape = (len(self.fields), self.whitener.shape[1])
        if cross_cov.shape not in (shape, (*sources, shape[1])):
            raise InputError(f"cross_cov must have shape {shape}, not {cross_cov.shape}.")
        whitened = cross_cov.reshape(shape) @ self.whitener.T
        self.coupling = self.prior.whiten(whitened)
        outside = np.linalg.norm(self.prior.colour(self.coupling) - whitened)
        left, axes = np.linalg.eigh(self.remainder - self.coupling.T @ self.coupling)
        if left[0] < 1e-12 or outside > 1e-6 * np.linalg.norm(whitened):
            raise InputError(
                "cross_cov implies a correlation of 1 or more between sources and noise. "
                "Lower it, or raise source_cov or noise_cov."
            )
        self.remainder = axes * np.sqrt(left)

    def _decompose(self, n_sources: int) -> None:
        weighted = self.prior.colour(self.fields)
        independent = np.linalg.inv(self.remainder)
        if self.coupling is not None:
            weighted = (weighted + self.coupling) @ independent.T
        rank = weighted.shape[1]
        right, singular, rotation = svd(weighted, rank)
        expansion = self.prior.colour(right).reshape(n_sources, -1, rank)
        variances = self.prior.variances.reshape(n_sources, -1).sum(axis=1)
        self.modes = Modes(rotation @ independent, singular, expansion, variances, 1.0)
        self.mixing = self.remainder @ rotation.T * np.hypot(singular, 1)


def svd(tall: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`(n, rank)` as `left * singular @ rotation`, padded with zeros if n is below the rank.

    Unlike the eigenvalues of a Gram matrix, it keeps modes under 1e-7 of the strongest.
    """
    left, singular, rotation = np.linalg.svd(tall, full_matrices=len(tall) < rank)
    if missing := rank - len(singular):
        left, singular = np.pad(left, ((0, 0), (0, missing))), np.pad(singular, (0, missing))
    # A fixed sign makes the modes the same on every machine.
    signs = np.sign(rotation[np.arange(rank), np.abs(rotation).argmax(axis=1)])
    left *= signs
    return left, singular, rotation * signs[:, None]
