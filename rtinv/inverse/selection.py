"""Choose SSTR's λs and λt from data.

In modes and the DCT basis the problem is diagonal. The coefficient of mode m at frequency k
has a data term s² and a penalty λs + λt·ω, where ω = 2 - 2 cos(πk/T) (Cazacu, eq. 4.27).
"""

from collections.abc import Callable
from typing import Literal

import numpy as np

from rtinv.errors import InputError

Criterion = Literal["evidence", "gcv", "lcurve"]

MIN_SAMPLES = 16
_MAX_FREQUENCIES = 256
# Natural logarithms of λs over the mean s², and of λt over λs.
_SPATIAL_RANGE = (np.log(1e-6), np.log(1e3))
_RATIO_RANGE = (np.log(1e-3), np.log(1e5))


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

    score = spectrum.gcv if criterion == "gcv" else spectrum.evidence
    best = _minimise(lambda point: score(*lambdas(point)))
    if criterion == "lcurve":
        # One curve can settle one number: the strength. The evidence sets the ratio.
        axis = 0 if lambda_s is None else 1
        steps = np.linspace(*(_SPATIAL_RANGE, _RATIO_RANGE)[axis], 200)
        path = np.tile(best, (len(steps), 1))
        path[:, axis] = steps
        best = path[_corner(np.array([spectrum.lcurve_point(*lambdas(p)) for p in path]))]
    return lambdas(best)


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
