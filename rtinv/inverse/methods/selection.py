"""Choose SSTR's λs and λt from data.

In modes and the DCT basis the problem is diagonal. The coefficient of mode m at frequency k
has a data term s² and a penalty λs + λt·ω, where ω = 2 - 2 cos(πk/T) (Cazacu, eq. 4.27).
"""

from collections.abc import Callable
from functools import cached_property
from typing import Literal

import numpy as np

from rtinv.errors import InputError

Criterion = Literal["risk", "evidence", "gcv", "lcurve"]

MIN_SAMPLES = 16
_MAX_FREQUENCIES = 256
# Natural logarithms of λs over the mean s², and of λt over λs.
_SPATIAL_RANGE = (np.log(1e-6), np.log(1e3))
_RATIO_RANGE = (np.log(1e-3), np.log(1e5))
_MAX_BANDS = 32
_BAND_SIZE = 16  # frequencies, at least


class Spectrum:
    """The data's power for each frequency and mode; long recordings are binned in frequency.

    `band`, in cycles per sample, leaves out what a filter removed. Empty frequencies would
    otherwise count as proof that there is no noise.
    """

    def __init__(
        self, projected: np.ndarray, singular: np.ndarray, band: tuple[float, float] = (0, 0.5)
    ) -> None:
        from scipy.fft import dct

        cycles = np.arange(len(projected)) / (2 * max(len(projected), 1))
        inside = (cycles >= band[0]) & (cycles <= band[1])
        if inside.sum() < MIN_SAMPLES or not np.isfinite(projected).all() or not projected.any():
            raise InputError(
                f"Choosing λ takes finite, non-zero data with at least {MIN_SAMPLES} frequencies "
                f"in the band; these {len(projected)} samples have {inside.sum()}."
            )
        power = dct(projected, norm="ortho", axis=0)[inside] ** 2
        roughness = 2 - 2 * np.cos(2 * np.pi * cycles[inside])
        starts = np.arange(len(power))
        if len(power) > _MAX_FREQUENCIES:
            starts = np.unique(
                (np.linspace(0, 1, _MAX_FREQUENCIES + 1)[:-1] ** 2 * len(power)) // 1
            )
        starts = starts.astype(int)
        self._count = np.diff(starts, append=len(power))[:, None]
        self._power = np.add.reduceat(power, starts)
        self._roughness = np.add.reduceat(roughness, starts)[:, None] / self._count
        self._size = power.size
        self.signal = singular**2

    def unexplained(self, lambda_s: float, lambda_t: float) -> np.ndarray:
        """The share of each coefficient that stays in the residual."""
        penalty = lambda_s + lambda_t * self._roughness
        return np.asarray(penalty / (self.signal + penalty))

    def evidence(self, lambda_s: float, lambda_t: float) -> float:
        """-2 log evidence for each coefficient, at the best noise level, up to a constant."""
        share = self.unexplained(lambda_s, lambda_t)
        spread = (self._count * np.log(share)).sum() / self._size
        return float(np.log((share * self._power).sum()) - spread)

    def gcv(self, lambda_s: float, lambda_t: float) -> float:
        """The logarithm of the generalised cross-validation score, up to a constant."""
        share = self.unexplained(lambda_s, lambda_t)
        return float(np.log((share**2 * self._power).sum() / (self._count * share).sum() ** 2))

    def risk(self, lambda_s: float, lambda_t: float) -> float:
        """The current's expected squared error, up to a constant and a factor (after Stein).

        Evidence and GCV judge the fit at the electrodes, which the strong modes rule. This
        judges the current: for a gain g / s, the error is (g² y² - 2 g (y² - noise)) / s².
        """
        gain = 1 - self.unexplained(lambda_s, lambda_t)
        return float((self._risk_weight * gain * (gain - 2 * self._signal_share)).sum())

    @cached_property
    def _risk_weight(self) -> np.ndarray:
        weight = self._power / np.where(self.signal > 0, self.signal, np.inf)
        useful = (weight * np.maximum(self._signal_share, 0) ** 2).sum()
        return np.asarray(weight / (useful or 1))

    @cached_property
    def _signal_share(self) -> np.ndarray:
        """The share of each coefficient's power that lies above its band's noise floor."""
        n_bins = len(self._power)
        n_bands = np.clip(self._count.sum() // _BAND_SIZE, 1, _MAX_BANDS)
        starts = np.unique(np.arange(n_bands) * n_bins // n_bands)
        power, count = (np.add.reduceat(x, starts) for x in (self._power, self._count))
        power = np.maximum(power / count, 1e-30 * power.max())
        share = 1 - _noise_floor(power, self.signal)[:, None] / power
        return np.repeat(share, np.diff(starts, append=n_bins), axis=0)

    def lcurve_point(self, lambda_s: float, lambda_t: float) -> tuple[float, float]:
        """Logarithms of the squared residual and of ‖J‖² + (λt/λs)‖DJᵀ‖²."""
        share = self.unexplained(lambda_s, lambda_t)
        penalty = (share * (1 - share) * self._power).sum() / lambda_s
        return float(np.log((share**2 * self._power).sum())), float(np.log(penalty))


def choose(
    spectrum: Spectrum,
    criterion: Criterion,
    lambda_s: float | None = None,
    lambda_t: float | None = None,
    ratio: float | None = None,
) -> tuple[float, float]:
    """(λs, λt). Whichever of λs, λt and λt/λs is given stays as it is."""
    scale = spectrum.signal.mean()

    def lambdas(point: np.ndarray) -> tuple[float, float]:
        spatial = scale * np.exp(point[0]) if lambda_s is None else lambda_s
        coupling = spatial * (np.exp(point[1]) if ratio is None else ratio)
        return float(spatial), float(coupling if lambda_t is None else lambda_t)

    score = {"risk": spectrum.risk, "gcv": spectrum.gcv}.get(criterion, spectrum.evidence)
    best = _minimise(lambda point: score(*lambdas(point)))
    if criterion == "lcurve":
        # One curve can settle one number: the strength. The evidence sets the ratio.
        axis = 0 if lambda_s is None else 1
        steps = np.linspace(*(_SPATIAL_RANGE, _RATIO_RANGE)[axis], 200)
        path = np.tile(best, (len(steps), 1))
        path[:, axis] = steps
        best = path[_corner(np.array([spectrum.lcurve_point(*lambdas(p)) for p in path]))]
    return lambdas(best)


def _noise_floor(power: np.ndarray, signal: np.ndarray) -> np.ndarray:
    """Each band's likeliest noise, if the weaker half of the modes hold noise + level · s².

    A floor for each band follows a filter's slope. The strong modes are left out, because a few
    large sources, such as the eyes, break that law there.
    """
    weak = np.argsort(signal)[: max(2, len(signal) // 2)]
    shape = signal[weak] / (signal[weak].max() or 1)
    variance = 1 + np.geomspace(1e-3, 1e6, 200)[:, None] * shape
    noise = (1 / variance) @ power[:, weak].T / len(weak)  # (levels, bands)
    cost = np.log(noise) + np.log(variance).mean(axis=1, keepdims=True)
    return np.asarray(noise[cost.argmin(axis=0), np.arange(len(power))])


def _minimise(score: Callable[[np.ndarray], float]) -> np.ndarray:
    from scipy.optimize import minimize

    ranges = (_SPATIAL_RANGE, _RATIO_RANGE)
    grid = np.stack(np.meshgrid(*(np.linspace(*r, 12) for r in ranges)), axis=-1).reshape(-1, 2)
    return np.asarray(minimize(score, min(grid, key=score), method="L-BFGS-B", bounds=ranges).x)


def _corner(curve: np.ndarray) -> int:
    """Where the curve bends most, among the points at which it still moves."""
    slope = np.gradient(curve, axis=0)
    bend = np.gradient(slope, axis=0)
    speed = np.linalg.norm(slope, axis=1)
    moving = speed > 0.05 * speed.max()
    turn = slope[:, 0] * bend[:, 1] - slope[:, 1] * bend[:, 0]
    return int(np.divide(turn, speed**3, out=np.full(len(turn), -np.inf), where=moving).argmax())
