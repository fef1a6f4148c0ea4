"""SSTR's recursion: one tridiagonal system in time for each mode.

A mode with singular value s minimises Σ (y - s z)² + λs z² + λt (z[t+1] - z[t])². Forward
elimination carries a precision p and an information h; back substitution from the newest
sample gives the exact solution for the data so far.
"""

from dataclasses import dataclass

import numpy as np

from rtinv.base.compiled import compiled


@dataclass(frozen=True)
class Smoother:
    singular: np.ndarray
    lambda_s: float
    lambda_t: float
    lag: int

    def batch(self, projected: np.ndarray) -> np.ndarray:
        state = SmootherState(self, lag=len(projected))
        state.push(projected)
        return state.flush()

    def start(self) -> "SmootherState":
        return SmootherState(self, self.lag)


class SmootherState:
    """The last `lag + 1` eliminated rows, in a ring."""

    def __init__(self, smoother: Smoother, lag: int) -> None:
        self._singular = smoother.singular
        self._diagonal = smoother.singular**2 + smoother.lambda_s
        self._lambda_t = float(smoother.lambda_t)
        self._lag = lag
        rank = len(smoother.singular)
        # Row k holds z[k] = offset + slope * z[k+1], as (offset, slope).
        self._rows = np.empty((lag + 1, 2, rank))
        self._newest = np.zeros((2, rank))  # p and h
        self._seen = 0

    def push(self, projected: np.ndarray) -> np.ndarray:
        complete = min(len(projected), max(0, self._seen + len(projected) - self._lag))
        out = np.empty((complete, len(self._singular)))
        weighted = projected * self._singular
        _advance(
            weighted, self._diagonal, self._lambda_t, self._rows, self._newest, self._seen, out
        )
        self._seen += len(projected)
        return out

    def flush(self) -> np.ndarray:
        out = np.empty((min(self._seen, self._lag), len(self._singular)))
        if len(out):
            out[-1] = self._newest[1] / self._newest[0]
            _substitute(self._rows, self._seen - len(out), out)
        self._seen = 0
        self._newest[:] = 0
        return out


@compiled(nogil=True, error_model="numpy")
def _advance(
    weighted: np.ndarray,
    diagonal: np.ndarray,
    lambda_t: float,
    rows: np.ndarray,
    newest: np.ndarray,
    seen: int,
    out: np.ndarray,
) -> None:
    size, _, rank = rows.shape
    first_out = len(weighted) - len(out)
    for t in range(len(weighted)):
        slot, before = (seen + t) % size, (seen + t - 1) % size
        for m in range(rank):
            carry = rows[before, 1, m] if seen + t else 0.0
            p = diagonal[m] + carry * newest[0, m]
            h = carry * newest[1, m]
            if np.isfinite(weighted[t, m]):  # a NaN counts as zero, or it would stay for ever
                h += weighted[t, m]
            newest[0, m], newest[1, m] = p, h
            rows[slot, 0, m], rows[slot, 1, m] = h / (p + lambda_t), lambda_t / (p + lambda_t)
        if t >= first_out:
            z = out[t - first_out]
            for m in range(rank):
                z[m] = newest[1, m] / newest[0, m]
            for _ in range(size - 1):
                slot = slot - 1 if slot else size - 1
                offset, slope = rows[slot, 0], rows[slot, 1]
                for m in range(rank):
                    z[m] = offset[m] + slope[m] * z[m]


@compiled(nogil=True)
def _substitute(rows: np.ndarray, first: int, out: np.ndarray) -> None:
    for k in range(len(out) - 2, -1, -1):
        slot = (first + k) % len(rows)
        for m in range(out.shape[1]):
            out[k, m] = rows[slot, 0, m] + rows[slot, 1, m] * out[k + 1, m]
