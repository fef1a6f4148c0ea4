"""A set of precisions with Gamma posteriors, under one Gamma prior that is learnt."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import digamma, gammaln, polygamma


@dataclass(frozen=True)
class Precisions:
    """Each governs `count` Gaussian values. The prior's shape is learnt up to `limit`."""

    shape: float
    rate: np.ndarray
    prior_shape: float
    prior_rate: float
    count: int
    limit: float

    @classmethod
    def around(cls, variance: np.ndarray, count: int, limit: float) -> "Precisions":
        shape = 1 + count / 2
        return cls(shape, shape * variance, 1.0, float(variance.mean()), count, limit)

    @property
    def mean(self) -> np.ndarray:
        return self.shape / self.rate

    @property
    def mean_log(self) -> np.ndarray:
        return np.asarray(digamma(self.shape) - np.log(self.rate))

    def given(self, squares: np.ndarray) -> "Precisions":
        """The posterior for these expected sums of squares, and the best prior for that."""
        shape, rate = self.prior_shape + self.count / 2, self.prior_rate + squares / 2
        new = replace(self, shape=shape, rate=rate)
        mean = float(new.mean.mean())
        prior_shape = min(_shape(np.log(mean) - new.mean_log.mean()), self.limit)
        return replace(new, prior_shape=prior_shape, prior_rate=prior_shape / mean)

    def divergence(self) -> float:
        """KL(posterior ‖ prior), summed."""
        a, b, a0, b0 = self.shape, self.rate, self.prior_shape, self.prior_rate
        same = (a - a0) * digamma(a) - gammaln(a) + gammaln(a0)
        return float(np.sum(same + a0 * np.log(b / b0) + a * (b0 / b - 1)))


def _shape(spread: float) -> float:
    """Solve ln x - digamma(x) = spread, by Newton's method in ln x."""
    shape = 0.5 / spread
    for _ in range(50):
        step = (digamma(shape) - np.log(shape) + spread) / (shape * polygamma(1, shape) - 1)
        shape *= np.exp(-step)
        if abs(step) < 1e-9:
            break
    return float(shape)
