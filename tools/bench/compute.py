"""The fused kernel against BLAS, and streaming SSTR against Sylvester solves, on one thread."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import solve_sylvester
from threadpoolctl import threadpool_limits

import rtinv
from rtinv.inputs.simulated.moving import CAP_64
from tools.bench.machine import medians
from tools.reproduce.offline import markdown

SFREQ, CHUNK = 1000, 8


def blas_expansion(expansion: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The quickest layout found, in float32, with the product's memory used again."""
    matrix = np.ascontiguousarray(
        expansion.transpose(2, 1, 0).reshape(expansion.shape[2], -1), "f4"
    )
    product = np.empty((128, matrix.shape[1]), "f4")

    def expand(modes: np.ndarray) -> np.ndarray:
        parts = np.dot(modes, matrix, out=product[: len(modes)]).reshape(len(modes), 3, -1)
        squares = np.einsum("tos,tos->ts", parts, parts)
        return np.asarray(np.sqrt(squares, out=squares))

    return expand


def kernel_report(seconds: float) -> str:
    operator = rtinv.make_operator(rtinv.HeadModel.template(CAP_64, 20484))
    ways: list[Callable[..., np.ndarray]] = [
        blas_expansion(operator.expansion),
        operator.kernel,
    ]
    modes = operator.modes(np.random.default_rng(0).normal(size=(128, 64))).astype("f4")
    rows = []
    with threadpool_limits(1, "blas"):
        for count in (1, 2, 4, 8, 16, 32, 64, 128):
            times = medians([partial(way, modes[:count]) for way in ways], seconds / 8)
            ratios = (f"{times[0] / time:.2f}×" for time in times[1:])
            rows.append([count, *(f"{time * 1e3:.2f}" for time in times), *ratios])
    exact = operator.expand(modes.astype(float))
    errors = [(abs(way(modes) - exact).max(axis=1) / exact.max(axis=1)).max() for way in ways]
    rows.append(["largest error, of the map's peak", *(f"{error:.0e}" for error in errors), ""])
    return markdown(["samples", "BLAS and a pass, ms", "fused, ms", "fused is faster"], rows)


class Overlapping:
    """Cazacu's chunks in SVD-reduced form: each solve spans `lag` samples on either side."""

    def __init__(self, operator: rtinv.Operator) -> None:
        smoother = vars(operator.temporal)
        self._lag, size = operator.lag, 2 * operator.lag + CHUNK
        steps = np.diff(np.eye(size), axis=0)
        self._time = smoother["lambda_t"] * steps.T @ steps
        self._space = np.diag(smoother["singular"] ** 2 + smoother["lambda_s"])
        self._projection = smoother["singular"][:, None] * operator.projection
        self._window = np.zeros((operator.rank, size))

    def push(self, eeg: np.ndarray) -> np.ndarray:
        self._window = np.hstack([self._window[:, CHUNK:], self._projection @ eeg.T])
        solved = solve_sylvester(self._space, self._time, self._window)
        return np.asarray(solved[:, self._lag : self._lag + CHUNK].T)


def sstr_report(seconds: float) -> str:
    head = rtinv.HeadModel.template(CAP_64, 20484)
    sstr, wmne = rtinv.make_operator(head, "sstr", sfreq=SFREQ), rtinv.make_operator(head, "wmne")
    eeg = np.random.default_rng(0).normal(size=(800, 64))
    steps: dict[str, Callable[..., np.ndarray]] = {
        "wMNE": wmne.stream().push_modes,
        "streaming SSTR": sstr.stream().push_modes,
    }
    steps["D: Sylvester on overlapping chunks"] = Overlapping(sstr).push
    expansions = [wmne.kernel, sstr.kernel, blas_expansion(sstr.expansion)]
    batch, errors = sstr.modes(eeg)[200 : 800 - sstr.lag], [""]
    for step in list(steps.values())[1:]:
        got = np.vstack([step(chunk) for chunk in np.split(eeg, 100)])[-len(batch) :]
        errors.append(f"{np.linalg.norm(got - batch) / np.linalg.norm(batch):.1e}")

    def whole(step: Callable[..., np.ndarray], expand: Callable[..., object]) -> None:
        expand(step(eeg[:CHUNK]).astype("f4", order="C"))

    with threadpool_limits(1, "blas"):
        modes = medians([partial(step, eeg[:CHUNK]) for step in steps.values()], seconds / 4)
        full = medians(list(map(partial, [whole] * 3, steps.values(), expansions)), seconds)
    rows = [
        [
            name,
            f"{few * 1e3:.3f}",
            f"{few / modes[1]:.2f}×",
            f"{all_ * 1e3:.2f}",
            f"{all_ / full[1]:.2f}×",
            error,
        ]
        for name, few, all_, error in zip(steps, modes, full, errors, strict=True)
    ]
    header = [f"8 samples, lag {sstr.lag}", "to modes, ms", "over SSTR's", "to sources, ms"]
    return markdown([*header, "over SSTR's", "error against the batch"], rows)
