"""Causal band-pass, notch and anti-alias filters that keep their state between chunks."""

import threading
from functools import cache
from typing import Any, NamedTuple, Self

import numpy as np
from pydantic import Field, PositiveFloat, field_validator, model_validator

from rtinv.base.compiled import compiled
from rtinv.base.settings import Settings
from rtinv.errors import InputError
from rtinv.signal.sections import butterworth, notch

NOTCH_QUALITY = 30.0
MAX_STEP = 0.02  # V between two samples; more is an electrode hitting or leaving a rail
MAX_VOLTS = 1e6  # beyond any unit's mistake; more counts as missing, or its rounding would ring
ALIAS_ATTENUATION = 80.0  # dB, from the new Nyquist frequency upwards
ALIAS_PASSBAND = 0.8  # of the new Nyquist frequency

_TAIL = 0.05  # of the largest step: those that follow one belong to it while they exceed this
_STORED = (np.dtype(np.float32), np.dtype(np.float64))
_COMPILING = threading.Lock()


class FilterSettings(Settings):
    band: tuple[float, float] = (1.0, 40.0)
    """The Butterworth band-pass in Hz; 0 leaves an edge open. Epochs get none by default."""
    order: int = Field(default=4, ge=1, le=8)
    """The band-pass's order."""
    notch: tuple[PositiveFloat, ...] = ()
    """Line frequencies to remove, in Hz."""
    decimate: int = Field(default=1, ge=1, le=256)
    """Keep one sample in this many, after an 80 dB anti-alias filter."""

    @field_validator("band", mode="before")
    @classmethod
    def _open_edges(cls, value: object) -> object:
        """None leaves an edge open too, as in MNE-Python."""
        if isinstance(value, list | tuple):
            return tuple(0.0 if edge is None else edge for edge in value)
        return value

    @field_validator("notch", mode="before")
    @classmethod
    def _one_or_many(cls, value: object) -> object:
        return (value,) if isinstance(value, int | float) else value

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        low, high = self.band
        if low < 0 or high < 0 or 0 < high <= low:
            raise ValueError(f"band is {low:g} to {high:g} Hz; give LOW HIGH with 0 ≤ LOW < HIGH")
        return self


def _cascade_for(settings: FilterSettings, sfreq: float) -> np.ndarray:
    """The whole cascade as second-order sections, `(sections, 6)`."""
    low, high = settings.band
    nyquist = sfreq / 2 / settings.decimate
    if max(low, high) >= nyquist:
        fix = " or lower signal.decimate" if settings.decimate > 1 else ""
        raise InputError(
            f"The band reaches {max(low, high):g} Hz, but at {2 * nyquist:g} samples a second it "
            f"must stay below {nyquist:g} Hz. Set a lower --band{fix}."
        )
    sections = [np.empty((0, 6))]
    if low or high:
        sections.append(butterworth(settings.order, low / sfreq, high / sfreq))
    for line in settings.notch:
        if line >= sfreq / 2:
            raise InputError(
                f"A notch at {line:g} Hz is above half the rate of {sfreq:g} Hz. Remove it from "
                "signal.notch."
            )
        sections.append(notch(line / sfreq, NOTCH_QUALITY))
    if settings.decimate > 1:
        from scipy import signal

        edge = ALIAS_PASSBAND * nyquist
        sections.append(
            signal.iirdesign(edge, nyquist, 0.05, ALIAS_ATTENUATION, fs=sfreq, output="sos")
        )
    return np.concatenate(sections)


class FilterDesign:
    """A cascade and what it does to a signal. It has no state.

    Attributes
    ----------
    sfreq : float
        The rate of the output.
    sections : array, (sections, 6)
        Each one's coefficients.
    """

    def __init__(self, settings: FilterSettings, sfreq: float) -> None:
        self.sfreq = sfreq / settings.decimate
        self.decimate = settings.decimate
        self._input_sfreq = sfreq
        self._band = settings.band
        self.sections = _cascade_for(settings, sfreq)

    @property
    def delay(self) -> float:
        """The group delay in seconds at the middle of the band."""
        low, high = self._band
        return self.delay_at((low + (high or self.sfreq / 2)) / 2)

    def delay_at(self, frequency: float) -> float:
        turn = np.exp(-2j * np.pi * frequency / self._input_sfreq * np.arange(3))
        halves = self.sections.reshape(-1, 2, 3)
        delays = ((halves @ (np.arange(3) * turn)) / (halves @ turn)).real
        return float((delays[:, 0] - delays[:, 1]).sum() / self._input_sfreq)

    def gain_at(self, frequency: float) -> float:
        return float(abs(self.response(np.array([frequency]))[0]))

    def response(self, frequencies: np.ndarray) -> np.ndarray:
        """The complex gain at these frequencies in Hz."""
        turn = np.exp(-2j * np.pi * np.outer(np.arange(3), frequencies) / self._input_sfreq)
        return np.asarray(
            (self.sections[:, :3] @ turn / (self.sections[:, 3:] @ turn)).prod(axis=0)
        )

    def autocorrelation(self, length: int) -> np.ndarray:
        """That of the output for white noise, from lag 0."""
        step = self.decimate
        size = max(1 << 16, 64 * length * step)
        power = np.abs(self.response(np.fft.rfftfreq(size, 1 / self._input_sfreq))) ** 2
        values = np.fft.irfft(power)[: length * step : step]
        return np.asarray(values / values[0])


class FilterOutput(NamedTuple):
    volts: np.ndarray  # the input, (samples, channels)
    filtered: np.ndarray  # the same rows
    kept: slice  # those that decimation leaves


class Sections:
    """Second-order sections at work on `(samples, channels)`, each channel on its own.

    A channel starts as if it had always been at its first level, so an offset makes no
    transient. After `interrupt`, or after NaN, infinity or a step beyond `max_step`, it joins its
    new level in the same way.
    """

    def __init__(self, sections: np.ndarray, n_channels: int, max_step: float = np.inf) -> None:
        self._sections = _with_steady_state(sections)
        self._max_step = max_step
        self._all = np.arange(n_channels), np.ones(n_channels)
        # A pair of rows for each section. The last pair has the level, and its standing:
        # 1 if it is unknown, and -1 just after a jump.
        self._state = np.zeros((len(sections) + 1, 2, n_channels))
        self.interrupt()
        with _COMPILING:  # or sessions that start together would each load it
            self._run = _compiled()

    @property
    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        """The sections and their state, as `cascade` takes them."""
        return self._sections, self._state

    def gather(
        self, stored: np.ndarray, columns: np.ndarray, factors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """These columns times these factors, before and after the sections, in one call."""
        if stored.dtype not in _STORED:
            stored = stored.astype(float)
        shape, sections = (len(stored), len(columns)), self._sections
        volts, filtered = np.empty(shape), np.empty(shape)
        self._run(stored, columns, factors, volts, filtered, sections, self._state, self._max_step)
        return volts, filtered

    def push(self, chunk: np.ndarray) -> np.ndarray:
        return self.gather(chunk, *self._all)[1]

    def changed(self, sections: np.ndarray) -> "Sections":
        """Other sections, which go on from here. Those that both have keep their state."""
        new = Sections(sections, self._state.shape[2], self._max_step)
        (coefficients, state), (level, standing) = new.arrays, self._state[-1]
        if len(self._sections):
            state[-1] = level, standing
            state[:-1] = coefficients[:, 6:, None] * level
            for row, old in np.argwhere((sections[:, None] == self._sections[:, :6]).all(axis=2)):
                state[row] = self._state[old]
        return new

    def interrupt(self) -> None:
        self._state[-1, 1] = 1

    def restart(self) -> None:
        self._state[:] = 0
        self.interrupt()


class Filter:
    """A design's sections, and then its decimation."""

    def __init__(self, design: FilterDesign, n_channels: int, max_step: float = np.inf) -> None:
        self.design = design
        self.sections = Sections(design.sections, n_channels, max_step)
        self._position = 0

    def push(self, stored: np.ndarray, columns: np.ndarray, factors: np.ndarray) -> FilterOutput:
        """Filter these columns, times these factors."""
        volts, filtered = self.sections.gather(stored, columns, factors)
        kept = slice(-self._position % self.design.decimate, None, self.design.decimate)
        self._position += len(stored)
        return FilterOutput(volts, filtered, kept)

    def process(self, chunk: np.ndarray) -> np.ndarray:
        """All columns, filtered and decimated."""
        output = self.push(chunk, np.arange(chunk.shape[1]), np.ones(chunk.shape[1]))
        return output.filtered[output.kept]

    def skip(self, count: int) -> int:
        """Step over lost samples. Returns how many output samples are lost with them."""
        step = self.design.decimate
        lost = len(range(-self._position % step, count, step))
        self._position += count
        self.sections.interrupt()
        return lost

    def restart(self) -> None:
        """Forget all samples so far."""
        self.sections.restart()


def _with_steady_state(sections: np.ndarray) -> np.ndarray:
    """With two more columns: the state that a constant input of one settles to."""
    state = np.empty((len(sections), 2))
    level = 1.0
    for row, section in zip(state, sections, strict=True):
        output = level * section[:3].sum() / section[3:].sum()
        row[:] = output - section[0] * level, section[2] * level - section[5] * output
        level = output
    return np.hstack([sections, state])


@cache
def _compiled() -> Any:
    """For any layout of the input, so that nothing is compiled on the data path."""
    rest = "intp[::1], f8[::1], M, M, M, f8[:, :, ::1], f8".replace("M", "f8[:, ::1]")
    signatures = [
        f"void(Array({kind}, 2, 'A', True, aligned=False), {rest})" for kind in ("f4", "f8")
    ]
    return compiled(signatures)(_gather_and_filter)


def _gather_and_filter(
    stored: np.ndarray,
    columns: np.ndarray,
    factors: np.ndarray,
    volts: np.ndarray,
    filtered: np.ndarray,
    sections: np.ndarray,
    state: np.ndarray,
    max_step: float,
) -> None:
    for t in range(len(volts)):
        for c in range(len(columns)):
            volts[t, c] = filtered[t, c] = stored[t, columns[c]] * factors[c]
        cascade(filtered[t], sections, state, max_step)


@compiled()
def cascade(row: np.ndarray, sections: np.ndarray, state: np.ndarray, max_step: float) -> None:
    """Transposed direct form II, in place, vectorised across channels."""
    level, broken = state[len(sections), 0], state[len(sections), 1]
    for c in range(len(row)):
        if not abs(row[c]) < MAX_VOLTS:  # also true for NaN
            row[c], broken[c] = level[c], 1.0
            continue
        # A pulse that leapt up must not come down through the filter, or it leaves a step there.
        jumps = abs(row[c] - level[c]) > (max_step * _TAIL if broken[c] < 0 else max_step)
        if broken[c] > 0 or jumps:
            for s in range(len(sections)):
                state[s, 0, c] += sections[s, 6] * (row[c] - level[c])
                state[s, 1, c] += sections[s, 7] * (row[c] - level[c])
        broken[c] = -1.0 if jumps else 0.0
        level[c] = row[c]
    for s in range(len(sections)):
        b0, b1, b2 = sections[s, 0], sections[s, 1], sections[s, 2]
        a1, a2 = sections[s, 4], sections[s, 5]
        first, second = state[s, 0], state[s, 1]
        for c in range(len(row)):
            x = row[c]
            y = b0 * x + first[c]
            y = y if abs(y) > 1e-200 else 0.0  # silence would decay into slow denormals
            first[c] = b1 * x - a1 * y + second[c]
            second[c] = b2 * x - a2 * y
            row[c] = y
