"""Magnetic lead fields, against Biot-Savart and the magnetic scalar potential."""

import numpy as np
import pytest

from rtinv import InputError
from rtinv.head.magnetometers import free_space, sphere

RNG = np.random.default_rng(0)
OUTWARD, AXES = (v / np.linalg.norm(v, axis=1, keepdims=True) for v in RNG.normal(size=(2, 6, 3)))
SENSORS, SOURCES = 0.13 * OUTWARD, RNG.uniform(-0.05, 0.05, (4, 3))


def test_free_space_follows_the_right_hand_rule():
    np.testing.assert_allclose(free_space([0, 0.1, 0], [0, 0, 5], [0, 0, 0]), [[[1e-5, 0, 0]]])


def test_the_sphere_is_the_gradient_of_the_radial_fields_integral():
    """Volume currents add nothing to the radial field, and outside them B has no curl."""
    nodes, weights = np.polynomial.legendre.leggauss(60)

    def potential(points):
        radius = np.linalg.norm(points, axis=1)[:, None, None]
        return sum(
            weight * radius / u**2 * free_space(points / u, points, SOURCES)
            for u, weight in zip((nodes + 1) / 2, weights / 2, strict=True)
        )

    step = 1e-6
    wanted = (potential(SENSORS - step * AXES) - potential(SENSORS + step * AXES)) / (2 * step)
    np.testing.assert_allclose(
        sphere(SENSORS, AXES, SOURCES), wanted, atol=1e-7 * abs(wanted).max()
    )


@pytest.mark.parametrize(
    ("field", "arguments", "cause"),
    [
        (sphere, (SOURCES, [0, 0, 1], SENSORS), "No sphere"),
        (free_space, (SENSORS, AXES, SENSORS), "on a sensor"),
        (free_space, (SENSORS, [0, 0, 0], SOURCES), "length zero"),
        (free_space, (SENSORS.T, AXES, SOURCES), "shape"),
        (sphere, (np.ones((3000, 3)), [0, 0, 1], np.ones((3000, 3))), "limit"),
    ],
)
def test_bad_geometry_names_its_cause(field, arguments, cause):
    with pytest.raises(InputError, match=cause):
        field(*arguments)
