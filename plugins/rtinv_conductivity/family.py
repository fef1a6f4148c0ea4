"""One head's lead fields as a function of position and skull conductivity."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

import rtinv
from rtinv_conductivity.evidence import OWN_HEAD, TEMPLATE

_KNOTS = 14
# The template's solver changes at 0.03 S/m and its fields step, so no spline may cross there.
_TEMPLATE = (np.geomspace(0.003, 0.03, _KNOTS), np.geomspace(0.030001, 0.04, 3))
_NEIGHBOURS = 96
_KERNEL_WIDTH = 0.04  # m


class Patch(NamedTuple):
    """The lead field between the sources of one neighbourhood."""

    fields: Callable[[np.ndarray, float], np.ndarray]
    confine: Callable[[np.ndarray], np.ndarray]


class Family:
    """Attributes
    ----------
    knots : array
        The conductivities at which dipoles are fitted, in S/m.
    """

    anatomy = OWN_HEAD

    def __init__(self, positions: np.ndarray, *segments: np.ndarray) -> None:
        self.positions = positions
        self.knots = np.concatenate(segments)
        self._starts = [segment[0] for segment in segments[1:]]
        units = np.split(np.eye(len(self.knots)), np.searchsorted(self.knots, self._starts))
        self._splines = [CubicSpline(np.log(s), u) for s, u in zip(segments, units, strict=True)]

    def weights(self, sigma: np.ndarray | float, derivative: int = 0) -> np.ndarray:
        """`(..., knots)`: what interpolates values at the knots, or their slope in log σ."""
        segment = np.searchsorted(self._starts, sigma, side="right")[..., None]
        choices = [spline(np.log(sigma), derivative) for spline in self._splines]
        return np.asarray(np.choose(segment, choices))

    def near(self, position: np.ndarray, count: int) -> np.ndarray:
        return np.argsort(np.linalg.norm(self.positions - position, axis=1))[:count]

    def on_grid(self, sigma: float, sources: np.ndarray | slice = slice(None)) -> np.ndarray:
        """`(channels, sources, orientations)`"""
        raise NotImplementedError

    def patch(self, source: int) -> Patch:
        raise NotImplementedError


class Template(Family):
    anatomy = TEMPLATE

    def __init__(self, electrodes: np.ndarray, positions: np.ndarray) -> None:
        super().__init__(positions, *_TEMPLATE)
        self._conductor = rtinv.Conductor(electrodes)

    def on_grid(self, sigma: float, sources: np.ndarray | slice = slice(None)) -> np.ndarray:
        return self._conductor.leadfield(self.positions[sources], sigma)

    def patch(self, source: int) -> Patch:
        return Patch(self._conductor.leadfield, self._conductor.confine)


class Sampled(Family):
    """A user's lead fields: a spline in log σ, and kernel interpolation between sources."""

    def __init__(self, heads: Mapping[float, rtinv.HeadModel], like: rtinv.HeadModel) -> None:
        sigmas = sorted(heads)
        if len(sigmas) < 3 or not 0 < sigmas[0] < sigmas[-1] < np.inf:
            raise rtinv.InputError(
                f"Give lead fields at three or more positive conductivities, not at {sigmas}."
            )
        picked = [heads[sigma].pick(like.channels) for sigma in sigmas]
        for sigma, head in zip(sigmas, picked, strict=True):
            same = head.n_sources == like.n_sources and head.orientation == picked[0].orientation
            if not same or not np.allclose(head.positions, like.positions, atol=1e-5):
                raise rtinv.InputError(
                    f"The lead field at {sigma:g} S/m has other sources than the head model. "
                    "Compute all of them on one source space, with one orientation."
                )
        super().__init__(like.positions, np.geomspace(sigmas[0], sigmas[-1], _KNOTS))
        self._fields = np.array([np.atleast_3d(head.leadfield) for head in picked])
        self._mix = CubicSpline(np.log(sigmas), np.eye(len(sigmas)))

    def on_grid(self, sigma: float, sources: np.ndarray | slice = slice(None)) -> np.ndarray:
        return np.tensordot(self._mix(np.log(sigma)), self._fields[:, :, sources], 1)

    def patch(self, source: int) -> Patch:
        centre = self.positions[source]
        if self._fields.shape[-1] == 1:  # the normals turn too fast to interpolate across
            only = np.array([source])
            return Patch(
                lambda at, sigma: self.on_grid(sigma, only).repeat(len(at), axis=1),
                lambda at: np.tile(centre, (len(at), 1)),
            )
        near = self.near(centre, _NEIGHBOURS)
        points = self.positions[near]
        reach = max(float(np.linalg.norm(points[-1] - centre)), 1e-6)

        def kernel(at: np.ndarray) -> np.ndarray:
            squared = ((at[:, None] - points) ** 2).sum(axis=2)
            return np.asarray((1 + squared / max(_KERNEL_WIDTH, reach) ** 2) ** -0.5)

        inverse = np.linalg.inv(kernel(points) + 1e-9 * np.eye(len(points)))
        local = self._fields[:, :, near]

        def fields(at: np.ndarray, sigma: float) -> np.ndarray:
            mixed = np.tensordot(self._mix(np.log(sigma)), local, 1)
            return np.asarray(kernel(at) @ inverse @ mixed)

        def confine(at: np.ndarray) -> np.ndarray:
            distance = np.linalg.norm(at - centre, axis=1, keepdims=True)
            return np.asarray(centre + (at - centre) * reach / np.maximum(distance, reach))

        return Patch(fields, confine)


def family_of(
    head: rtinv.HeadModel, leadfields: Mapping[float, rtinv.HeadModel] | None = None
) -> Family:
    if leadfields is not None:
        return Sampled(leadfields, head)
    if head.electrodes is not None and head.frame == "mni" and head.skull_conductivity:
        return Template(head.electrodes, head.positions)
    raise rtinv.InputError(
        "This head model is not the template, so it is not known how it depends on the skull. "
        "Give its lead fields at three or more conductivities, in `leadfields`."
    )
