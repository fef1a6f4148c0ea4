"""The interface that all inverse methods share."""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rtinv.errors import InputError
from rtinv.head.model import HeadModel
from rtinv.inverse.kernels import PackedExpansion
from rtinv.inverse.problem import batches, flat
from rtinv.inverse.regions import Regions
from rtinv.inverse.temporal import Gain, Temporal, TemporalState
from rtinv.inverse.uncertainty import Consistency, Expected, Statistics, Uncertainty

_BLOCK_VALUES = 1 << 21  # bounds the temporary array in a float64 expansion


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Operator:
    """A precomputed inverse. Make one with `make_operator`.

    EEG is `(samples, channels)` in volts, in the order of `channels`. Float32 input takes the
    compiled path and gives float32; any other input is computed in float64.

    Attributes
    ----------
    method : str
    head : HeadModel
    projection : array, (modes, channels)
        Reference, whitening and rotation onto the modes.
    expansion : array, (sources, orientations, modes)
        From modes to source components.
    unit : str
        "A·m" for currents. A standardised map is in standard deviations, "1", or in "V" if
        it was made without a noise covariance.
    parameters : dict
        The regularisation in use.
    temporal : Gain or Temporal
        From projected data to modes: a gain, or a recursion in time.
    uncertainty : Uncertainty or None
        The Gaussian model behind `statistics` and `standard_error`.
    """

    method: str
    head: HeadModel
    projection: np.ndarray
    expansion: np.ndarray
    unit: str = "A·m"
    parameters: dict[str, Any] = field(default_factory=dict)
    temporal: Gain | Temporal
    uncertainty: Uncertainty | None = None

    def __repr__(self) -> str:
        return (
            f"<Operator {self.model}, {len(self.channels)} channels, {len(self.sources)} sources>"
        )

    @property
    def channels(self) -> list[str]:
        return self.head.channels

    @property
    def rank(self) -> int:
        """The number of modes: channels, less the reference, projectors and bad channels."""
        return len(self.projection)

    @property
    def lag(self) -> int:
        """How many samples a stream's output stays behind its input."""
        return self.temporal.lag

    @property
    def sources(self) -> np.ndarray:
        """The head model's index for each output column."""
        return np.arange(self.head.n_sources)

    @cached_property
    def positions(self) -> np.ndarray:
        """`(sources, 3)` in metres, for each output column."""
        return np.asarray(self.head.positions[self.sources])

    @cached_property
    def model(self) -> str:
        """A name that differs whenever the estimates do."""
        digest = hashlib.sha1(repr(self.parameters).encode(), usedforsecurity=False)
        for array in (self.projection, self.expansion):
            digest.update(np.ascontiguousarray(array).data)
        return f"{self.method}-{digest.hexdigest()[:10]}"

    @cached_property
    def regions(self) -> Regions:
        """Region time courses and power, straight from the modes."""
        return Regions(self.head, self.sources, self.expansion)

    @property
    def statistics(self) -> Statistics | None:
        """The distribution of the data under the model, or None without a Gaussian prior."""
        return self.uncertainty.statistics if self.uncertainty else None

    @cached_property
    def standard_error(self) -> np.ndarray:
        """`(sources,)`: the RMS length of each source's error, in A·m.

        For a standardised map it is the error of the current before standardisation.
        """
        return np.asarray(np.sqrt(self.gaussian("standard errors").variance()))

    @property
    def expected(self) -> Expected:
        """The means of the squared error `eta2`, the residual `chi2` and the surprise `rho2`."""
        return self.gaussian("expected error").expected(self.standard_error)

    def consistency(self, eeg: ArrayLike) -> Consistency:
        """Each sample's fit to the prior and the noise: `tau2`, `chi2` and `rho2`."""
        return self.gaussian("consistency test").consistency(checked_eeg(eeg, self.channels))

    def apply(self, eeg: ArrayLike) -> np.ndarray:
        """`(samples, sources)` for a whole recording; magnitudes if the orientation is free."""
        return self.expand(self.modes(eeg))

    def stream(self) -> "Stream":
        """A new stateful stream through this operator."""
        return Stream(self)

    def mode_stream(self) -> "ModeStream":
        """From chunks of EEG to modes in float64, without the checks of `stream`."""
        if isinstance(self.temporal, Gain):
            return ModeStream(self.with_gain, None)
        return ModeStream(self.projection.T, self.temporal.start())

    def modes(self, eeg: ArrayLike) -> np.ndarray:
        """`(samples, modes)` for a whole recording."""
        eeg = checked_eeg(eeg, self.channels)
        return self.temporal.batch(eeg @ self.projection.T).astype(eeg.dtype, copy=False)

    def expand(self, modes: np.ndarray) -> np.ndarray:
        """`(samples, modes)` to `(samples, sources)`."""
        return self.kernel(modes) if modes.dtype == np.float32 else expand(self.expansion, modes)

    def power(self, covariance: np.ndarray) -> np.ndarray:
        """Each source's mean square, from the modes' `(modes, modes)` mean outer product."""
        return mean_square(self.expansion, covariance)

    def peak(self, covariance: np.ndarray, power: np.ndarray | None = None) -> np.ndarray:
        """The position of the strongest source. `power` saves computing it again."""
        power = self.power(covariance) if power is None else power
        return np.asarray(self.head.positions[power.argmax()])

    def locate(self, eeg: ArrayLike) -> np.ndarray:
        """The position `(3,)` of the source with the most power over these samples."""
        modes = self.modes(eeg).astype(float)
        if not len(modes):
            raise InputError("Locating a source takes at least one sample.")
        return self.peak(modes.T @ modes / len(modes))

    @cached_property
    def kernel(self) -> PackedExpansion:
        """The compiled float32 expansion."""
        return PackedExpansion(self.expansion)

    @cached_property
    def with_gain(self) -> np.ndarray:
        """`(channels, modes)`: the whole way to the modes, if `temporal` is a gain."""
        return np.ascontiguousarray(self.temporal.batch(self.projection.T))

    def gaussian(self, wanted: str) -> Uncertainty:
        """`uncertainty`, or an error which says that the method has no `wanted`."""
        if self.uncertainty is None:
            raise InputError(
                f"{self.method} has no single Gaussian prior, so it has no {wanted}. "
                'Use a method that has one, such as "oclim" or "sloreta".'
            )
        return self.uncertainty


class ModeStream:
    """A product with `(channels, modes)`, and then the recursion in time if there is one."""

    def __init__(self, matrix: np.ndarray, recursion: TemporalState | None) -> None:
        self._matrix = matrix
        self._recursion = recursion

    def push(self, eeg: np.ndarray) -> np.ndarray:
        modes: np.ndarray = np.dot(eeg, self._matrix)
        return modes if self._recursion is None else self._recursion.push(modes)

    def flush(self) -> np.ndarray:
        if self._recursion is None:
            return np.empty((0, self._matrix.shape[1]))
        return self._recursion.flush()


class Stream:
    """An operator applied chunk by chunk. Any chunking gives the same output."""

    def __init__(self, operator: Operator) -> None:
        self._operator = operator
        self._state = operator.mode_stream()
        self._dtype: np.dtype[Any] = np.dtype(float)

    def push(self, chunk: ArrayLike) -> np.ndarray:
        """The samples that this chunk completes, `lag` behind: `(samples, sources)`."""
        return self._operator.expand(self.push_modes(chunk))

    def flush(self) -> np.ndarray:
        """The last `lag` samples, from the data so far. The stream then starts afresh."""
        return self._operator.expand(self.flush_modes())

    def push_modes(self, chunk: ArrayLike) -> np.ndarray:
        """As `push`, but `(samples, modes)`."""
        chunk = checked_eeg(chunk, self._operator.channels)
        self._dtype = chunk.dtype
        modes = self._state.push(chunk)
        return modes.astype(self._dtype, copy=False)

    def flush_modes(self) -> np.ndarray:
        """As `flush`, but `(samples, modes)`."""
        return self._state.flush().astype(self._dtype, copy=False)


def checked_eeg(eeg: ArrayLike, channels: list[str]) -> np.ndarray:
    eeg = checked_shape(np.asarray(eeg), len(channels))
    return eeg if eeg.dtype == np.float32 else eeg.astype(float, copy=False)


def checked_shape(eeg: np.ndarray, n_channels: int) -> np.ndarray:
    if eeg.ndim == 2 and eeg.shape[1] == n_channels:
        return eeg
    hint = ""
    if eeg.shape == (n_channels,):
        hint = " Give one sample as [sample]."
    elif eeg.ndim == 2 and len(eeg) == n_channels:
        hint = " Transpose it."
    raise InputError(f"EEG must have shape (samples, {n_channels}), not {eeg.shape}.{hint}")


def expand(expansion: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """The float64 twin of `PackedExpansion`."""
    n_sources, orientations, _ = expansion.shape
    if orientations == 1:
        return np.asarray(modes @ flat(expansion).T)
    out = np.empty((len(modes), n_sources))
    step = max(1, _BLOCK_VALUES // (3 * n_sources))
    for start in range(0, len(modes), step):
        parts = (modes[start : start + step] @ flat(expansion).T).reshape(-1, n_sources, 3)
        np.sqrt(np.einsum("tsx,tsx->ts", parts, parts), out=out[start : start + step])
    return out


def mean_square(expansion: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The trace of each source's block of `expansion @ covariance @ expansionᵀ`."""
    power = np.empty(len(expansion))
    for part in batches(len(expansion)):
        block = expansion[part]
        weighted = (flat(block) @ covariance).reshape(len(block), -1)
        power[part] = np.vecdot(weighted, block.reshape(len(block), -1))
    return np.maximum(power, 0)
