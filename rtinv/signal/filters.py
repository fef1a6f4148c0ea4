"""Causal band-pass, notch and anti-alias filters that keep their state between chunks."""

import threading
from functools import cache
from typing import Any, Self

import numba
import numpy as np
from pydantic import Field, PositiveFloat, field_validator, model_validator

from rtinv.errors import InputError
from rtinv.settings import Settings
from rtinv.signal.sections import butterworth, notch

NOTCH_QUALITY = 30.0
ALIAS_ATTENUATION = 80.0  # dB, from the new Nyquist frequency upwards
ALIAS_PASSBAND = 0.8  # of the new Nyquist frequency

_STORED = (np.dtype(np.float32), np.dtype(np.float64))
_ALL = slice(None)
_COMPILING = threading.Lock()


class FilterSettings(Settings):
    """`band` is in Hz. An edge of 0 is left open, so (0, 0) turns the band-pass off."""

    band: tuple[float, float] = (1.0, 40.0)
    order: int = Field(default=4, ge=1, le=8)
    notch: tuple[PositiveFloat, ...] = ()
    decimate: int = Field(default=1, ge=1, le=256)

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


def design(settings: FilterSettings, sfreq: float) -> np.ndarray:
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


class Filter:
    """Filters and decimates `(samples, channels)`.

    A channel starts as if it had always been at its first level, so an offset makes no
    transient. After a gap, or after NaN, infinity or a step beyond `max_step`, it joins its new
    level in the same way.
    """

    def __init__(
        self, settings: FilterSettings, sfreq: float, n_channels: int, max_step: float = np.inf
    ) -> None:
        self._max_step = max_step
        self.sfreq = sfreq / settings.decimate
        self._input_sfreq = sfreq
        self._settings = settings
        self._sections = design(settings, sfreq)
        self._sections = np.hstack([self._sections, _steady_state(self._sections)])
        # A pair of rows for each section. The last pair has the level, and whether it is unknown.
        self._state = np.zeros((len(self._sections) + 1, 2, n_channels))
        self._state[-1, 1] = 1
        with _COMPILING:  # or sessions that start together would each load it
            self._run = _compiled()
        self._position = 0

    @property
    def delay(self) -> float:
        """The group delay in seconds at the middle of the band."""
        low, high = self._settings.band
        return self.delay_at((low + (high or self.sfreq / 2)) / 2)

    def delay_at(self, frequency: float) -> float:
        turn = np.exp(-2j * np.pi * frequency / self._input_sfreq * np.arange(3))
        halves = self._sections[:, :6].reshape(-1, 2, 3)
        delays = ((halves @ (np.arange(3) * turn)) / (halves @ turn)).real
        return float((delays[:, 0] - delays[:, 1]).sum() / self._input_sfreq)

    def autocorrelation(self, length: int) -> np.ndarray:
        """That of the output for white noise, from lag 0."""
        step = self._settings.decimate
        size = max(1 << 16, 64 * length * step)
        turn = np.exp(-2j * np.pi * np.outer(np.arange(3), np.fft.rfftfreq(size)))
        power = np.ones(turn.shape[1])
        for section in self._sections:
            power *= np.abs(section[:3] @ turn / (section[3:6] @ turn)) ** 2
        values = np.fft.irfft(power)[: length * step : step]
        return np.asarray(values / values[0])

    def process(self, chunk: np.ndarray) -> tuple[np.ndarray, slice]:
        """The output, and the rows of the chunk at which it was taken."""
        count, spare = chunk.shape[1], np.empty(chunk.shape)
        return self.process_into(chunk, np.arange(count), np.ones(count), spare, spare, 0)

    def process_into(
        self,
        stored: np.ndarray,
        columns: np.ndarray,
        factors: np.ndarray,
        raw: np.ndarray,
        filtered: np.ndarray,
        row: int,
    ) -> tuple[np.ndarray, slice]:
        """The same for these columns times these factors, in one compiled call.

        From `row` on, `raw` gets the input, and `filtered` the output before it is decimated.
        """
        if stored.dtype not in _STORED:
            stored = stored.astype(float)
        out, step = np.empty((len(stored), len(columns))), self._settings.decimate
        self._run(
            stored,
            columns,
            factors,
            raw,
            filtered,
            row,
            out,
            self._sections,
            self._state,
            self._max_step,
        )
        if step == 1:
            return out, _ALL
        kept = slice(-self._position % step, None, step)
        self._position += len(out)
        return out[kept], kept

    def skip(self, count: int) -> int:
        """Step over lost samples. Returns how many output samples are lost with them."""
        step = self._settings.decimate
        lost = len(range(-self._position % step, count, step))
        self._position += count
        self._state[-1, 1] = 1
        return lost


def _steady_state(sections: np.ndarray) -> np.ndarray:
    """`(sections, 2)`: the state that a constant input of one settles to."""
    state = np.empty((len(sections), 2))
    level = 1.0
    for row, section in zip(state, sections, strict=True):
        output = level * section[:3].sum() / section[3:].sum()
        row[:] = output - section[0] * level, section[2] * level - section[5] * output
        level = output
    return state


@cache
def _compiled() -> Any:
    """For any layout of the input, so that nothing is compiled on the data path."""
    rest = "intp[::1], f8[::1], M, M, intp, M, M, f8[:, :, ::1], f8".replace("M", "f8[:, ::1]")
    signatures = [
        f"void(Array({kind}, 2, 'A', True, aligned=False), {rest})" for kind in ("f4", "f8")
    ]
    return numba.njit(signatures, cache=True)(_gather_and_filter)


def _gather_and_filter(
    stored: np.ndarray,
    columns: np.ndarray,
    factors: np.ndarray,
    raw: np.ndarray,
    filtered: np.ndarray,
    first: int,
    out: np.ndarray,
    sections: np.ndarray,
    state: np.ndarray,
    max_step: float,
) -> None:
    for t in range(len(out)):
        for c in range(len(columns)):
            raw[first + t, c] = out[t, c] = stored[t, columns[c]] * factors[c]
        _cascade(out[t], sections, state, max_step)
        for c in range(len(columns)):
            filtered[first + t, c] = out[t, c]


@numba.njit(cache=True)
def _cascade(row: np.ndarray, sections: np.ndarray, state: np.ndarray, max_step: float) -> None:
    """Transposed direct form II, in place, vectorised across channels."""
    level, broken = state[len(sections), 0], state[len(sections), 1]
    for c in range(len(row)):
        if not abs(row[c]) < 1e30:  # also true for NaN
            row[c], broken[c] = level[c], 1.0
            continue
        if broken[c] or abs(row[c] - level[c]) > max_step:
            for s in range(len(sections)):
                state[s, 0, c] += sections[s, 6] * (row[c] - level[c])
                state[s, 1, c] += sections[s, 7] * (row[c] - level[c])
            broken[c] = 0.0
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
