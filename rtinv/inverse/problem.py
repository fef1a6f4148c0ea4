"""The whitened inverse problem and its modes, which every method starts from."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from rtinv.base.settings import Settings
from rtinv.head.model import HeadModel, squared_gain
from rtinv.inverse import whitening

DEPTH_LIMIT = 10.0  # as in MNE-Python: no source counts as more than this much weaker


class Options(Settings):
    """What every method takes."""

    noise_cov: Any = None
    """In V²: a matrix, variances or an `mne.Covariance`, used as given. The default is the
    identity."""
    reference: Literal["average"] | None = "average"
    """It is applied to data and lead field alike. `None`, or `"none"` in TOML, leaves both
    alone."""
    bads: tuple[str, ...] = ()
    """Channels to give no weight. Each lowers the rank."""
    projectors: Any = None
    """Patterns to remove, `(k, channels)`. Each lowers the rank."""


class TikhonovOptions(Options):
    snr: float = Field(default=3.0, gt=0)
    """The ratio of amplitudes. The regularisation is 1/snr²."""
    depth: float | None = Field(default=0.8, ge=0, le=5)
    """The exponent of depth weighting."""
    # Relative variances (sources,) or covariances (sources, 3, 3), in place of depth weights.
    source_prior: Any = None
    """Relative variances `(sources,)` or covariances `(sources, 3, 3)`, in place of `depth`. Only
    `mne`, `wmne`, `dspm` and `sloreta` take it."""
    takes_prior: ClassVar[bool] = True  # not inherited: a method that honours it says so again

    @model_validator(mode="after")
    def _one_prior(self) -> Self:
        if self.source_prior is not None:
            if "takes_prior" not in vars(type(self)):
                raise ValueError("only mne, wmne, dspm and sloreta take a source_prior")
            if "depth" in self.model_fields_set:
                raise ValueError("source_prior replaces depth weighting, so give only one")
        return self


class Problem:
    """A head model under a reference and a noise model."""

    def __init__(self, head: HeadModel, options: Options) -> None:
        self.head = head
        self.good = whitening.channel_mask(head.channels, options.bads)
        self.noise_is_known = options.noise_cov is not None
        noise_cov = whitening.covariance_matrix(
            options.noise_cov if self.noise_is_known else 1.0, head.channels, "noise_cov"
        )
        self.basis = whitening.clean_subspace(
            self.good, options.reference == "average", options.projectors
        )
        self.whitener = whitening.make_whitener(noise_cov, self.basis)
        self.rank = len(self.whitener)

    def fields(self, sources: Any = slice(None)) -> np.ndarray:
        """The whitened lead field, source-major: `(sources, orientations, rank)`."""
        leadfield = self.head.leadfield[:, sources]
        whitened = leadfield.reshape(len(leadfield), -1).T @ self.whitener.T
        return np.asarray(whitened.reshape(leadfield.shape[1], -1, self.rank))

    @property
    def standard_unit(self) -> str:
        """The unit of an estimate divided by its standard deviation.

        Against the identity in place of a noise covariance, the quotient keeps the data's unit.
        """
        return "1" if self.noise_is_known else "V"

    def depth_weights(self, depth: float | None) -> np.ndarray:
        """Relative prior variances that offset the weakness of deep sources (Lin et al. 2006)."""
        if not depth:
            return np.ones(self.head.n_sources)
        gain = self.head.sensitivity
        if gain is None:
            leadfield = self.head.leadfield
            gain = squared_gain(leadfield if self.good.all() else leadfield[self.good])
        weights = 1 / np.maximum(gain, gain[gain > 0].min())
        beyond = weights[weights > DEPTH_LIMIT**2 * weights.min()]
        ceiling = beyond.min() if len(beyond) else weights.max()
        return np.asarray(np.minimum(weights / ceiling, 1) ** depth)


@dataclass(frozen=True)
class Modes:
    """The thin SVD `U S Vᵀ` of the whitened lead field times the root of a prior `R`."""

    rotation: np.ndarray  # Uᵀ, (rank, rank)
    singular: np.ndarray  # falling; zero where the sources cannot reach
    expansion: np.ndarray  # R^½ V, (sources, orientations, rank)
    # Times `scale`, the trace of each source's block of R. A function, if that is slow to find.
    prior: np.ndarray | Callable[[], np.ndarray]
    scale: float

    def gain(self, regularisation: float) -> np.ndarray:
        return self.singular / (self.singular**2 + regularisation)


def decompose(
    fields: np.ndarray,
    weighted: np.ndarray,
    prior: np.ndarray | Callable[[], np.ndarray],
    normalise: bool = True,
) -> Modes:
    """The modes, from whitened fields and the prior covariance times those fields.

    With `normalise`, the prior is scaled until the sources' mean power in the whitened data is
    one, which makes `1 / snr²` the regularisation.
    """
    rotation, singular, mixing, scale = _diagonalise(flat(fields).T @ flat(weighted), normalise)
    return Modes(rotation, singular, (flat(weighted) @ mixing).reshape(fields.shape), prior, scale)


def decompose_diagonal(fields: np.ndarray, variances: np.ndarray, normalise: bool = True) -> Modes:
    """The modes for independent sources. To save memory, `fields` becomes the expansion."""
    spread = np.sqrt(variances)[:, None, None]
    fields *= spread
    rotation, singular, mixing, scale = _diagonalise(flat(fields).T @ flat(fields), normalise)
    for part in batches(len(fields)):
        fields[part] = (flat(fields[part]) @ mixing).reshape(fields[part].shape) * spread[part]
    return Modes(rotation, singular, fields, variances * fields.shape[1], scale)


def _diagonalise(
    gram: np.ndarray, normalise: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Uᵀ, S, the map from the prior times the fields to the expansion, and the prior's scale."""
    rank = len(gram)
    scale = rank / np.trace(gram) if normalise else 1.0
    power, axes = np.linalg.eigh(scale * gram)
    power, axes = power[::-1], axes[:, ::-1]
    # A fixed sign makes the modes the same on every machine.
    axes = axes * np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(rank)])
    singular = np.sqrt(np.where(power > 1e-14 * power[0], power, 0))
    return (
        axes.T,
        singular,
        axes * np.divide(scale, singular, out=np.zeros(rank), where=singular > 0),
        float(scale),
    )


def batches(n_sources: int) -> list[slice]:
    """Slices small enough that temporary arrays stay in the cache."""
    return [slice(start, start + 512) for start in range(0, n_sources, 512)]


def flat(blocks: np.ndarray) -> np.ndarray:
    """`(sources, orientations, rank)` as `(components, rank)`."""
    return blocks.reshape(-1, blocks.shape[-1])


def block_function(blocks: np.ndarray, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Apply a function to the eigenvalues of symmetric blocks; null directions stay null."""
    values, axes = np.linalg.eigh(blocks)
    kept = values > 1e-12 * values[:, -1:]
    mapped = np.where(kept, function(np.where(kept, values, 1)), 0)
    return np.asarray((axes * mapped[:, None]) @ axes.mT)
