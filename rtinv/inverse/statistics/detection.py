"""How well the τ² test finds a source that the prior does not expect (Hughett 1995, §8.4)."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from rtinv.errors import InputError
from rtinv.head.model import HeadModel
from rtinv.inverse.operator import Operator


@dataclass(frozen=True, eq=False, repr=False)
class Detectability:
    """Maps for one extra dipole, at each source in turn. Make one with `detectability`.

    Attributes
    ----------
    gain : array, (sources,)
        The non-centrality of a dipole of 1 A·m.
    dof : int
        The test's degrees of freedom.
    """

    gain: np.ndarray
    dof: int

    def noncentrality(self, moment: float) -> np.ndarray:
        """τx² `(sources,)` for a dipole of this RMS moment in A·m (eq. 210)."""
        if not 0 <= moment < 1e100:
            raise InputError(f"moment must be zero or more, in A·m, not {moment}.")
        return self.gain * moment**2

    def probability(self, moment: float, alpha: float = 0.01) -> np.ndarray:
        """The chance `(sources,)` of detection, at the false-alarm rate `alpha`."""
        return np.asarray(detection_probability(self.noncentrality(moment), self.dof, alpha))

    def smallest_moment(self, alpha: float = 0.01, power: float = 0.8) -> np.ndarray:
        """The moment `(sources,)` in A·m that is detected with the chance `power`.

        It is infinite for a source that the electrodes do not see.
        """
        if not 0 < alpha < power < 1:
            raise InputError(
                f"alpha ({alpha}) must be above 0, and power ({power}) between alpha and 1."
            )
        needed = special.chndtrinc(special.chdtri(self.dof, alpha), self.dof, 1 - power)
        with np.errstate(divide="ignore"):
            return np.asarray(np.sqrt(needed / self.gain))

    def roc(self, source: int, moment: float, alpha: ArrayLike) -> np.ndarray:
        """One source's ROC curve: its chance of detection at each false-alarm rate."""
        if not isinstance(source, Integral) or not 0 <= source < len(self.gain):
            raise InputError(f"source must be from 0 to {len(self.gain) - 1}, not {source}.")
        strength = self.noncentrality(moment)[source]
        return np.asarray(detection_probability(strength, self.dof, alpha))


def detectability(
    operator: Operator, *, samples: int = 1, directions: ArrayLike | None = None
) -> Detectability:
    """What the operator's consistency test can detect, at each of its head model's sources.

    Parameters
    ----------
    operator : Operator
        One with a Gaussian prior and a `noise_cov`, so that its τ² has a known scale.
    samples : int
        How many independent samples the test sums τ² over.
    directions : array, (3,) or (sources, 3)
        Of the dipole, if the orientation is free. The default is the cortical normal. Without
        normals, τx² is its mean over all directions.
    """
    model = operator.gaussian("τ² test")
    if not model.scaled:
        raise InputError("Detecting a moment in A·m takes a noise level. Give a noise_cov.")
    if not isinstance(samples, Integral) or samples < 1:
        raise InputError(f"samples must be a whole number, 1 or more, not {samples}.")
    whitener = model.statistics.whitener
    fields = _fields(operator.head, directions)
    seen = (whitener @ fields.reshape(len(fields), -1)).reshape(-1, *fields.shape[1:])
    gain = np.einsum("rso,rso->s", seen, seen) / fields.shape[2]
    return Detectability(samples * gain, samples * len(whitener))


def detection_probability(noncentrality: ArrayLike, dof: int, alpha: ArrayLike) -> Any:
    """The chance that a non-central χ² passes the central one's threshold. Arrays broadcast."""
    from scipy.stats import ncx2

    rates = np.asarray(alpha, float)
    if len(wrong := rates[~((rates >= 0) & (rates <= 1))]):
        raise InputError(f"alpha is a probability, from 0 to 1, not {wrong[0]:g}.")
    threshold = special.chdtri(dof, rates)
    certain = (np.sqrt(threshold) + 10) ** 2  # SciPy's series overflows far beyond this
    return ncx2.sf(threshold, dof, np.minimum(noncentrality, certain))


def _fields(head: HeadModel, directions: ArrayLike | None) -> np.ndarray:
    """`(channels, sources, orientations)` of the unit dipoles to average over."""
    if head.orientation == "fixed":
        if directions is not None:
            raise InputError("This head model's orientations are fixed. Leave out directions.")
        return head.leadfield[:, :, None]
    if directions is None:
        if head.normals is None:
            return head.leadfield
        return head.oriented("fixed").leadfield[:, :, None]
    given = np.asarray(directions, float)
    if given.shape not in ((3,), (head.n_sources, 3)):
        raise InputError(f"directions must be (3,) or ({head.n_sources}, 3), not {given.shape}.")
    lengths = np.linalg.norm(given, axis=-1, keepdims=True)
    if not (np.isfinite(lengths) & (lengths > 0)).all():
        raise InputError("directions must be finite, and none may be zero.")
    return np.asarray(np.vecdot(head.leadfield, given / lengths)[:, :, None])
