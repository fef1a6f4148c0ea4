import numpy as np
import pytest
from scipy import integrate, stats

from rtinv.errors import InputError
from rtinv.inverse.statistics.chi2 import GeneralizedChi2

TAILS = np.array([1e-12, 1e-6, 1e-3, 0.05, 0.3, 0.5])


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6, 1e-10])
@pytest.mark.parametrize(
    ("dof", "shift"), [(1, 0), (2, 0), (3, 0), (63, 0), (15750, 0), (1, 0.5), (1, 400), (63, 30)]
)
def test_the_bound_holds_against_scipy(dof, shift, tolerance):
    exact = stats.ncx2(dof, shift, scale=3e-12) if shift else stats.chi2(dof, scale=3e-12)
    law = GeneralizedChi2(3e-12, dof, shift, tolerance=tolerance)
    x = np.concatenate([exact.ppf(TAILS), exact.isf(TAILS)])
    assert np.abs(law.sf(x) - exact.sf(x)).max() <= tolerance
    assert np.abs(law.cdf(x) - exact.cdf(x)).max() <= tolerance
    wanted = np.concatenate([TAILS, 1 - TAILS])
    assert np.abs(exact.sf(law.isf(wanted)) - wanted).max() <= tolerance
    np.testing.assert_allclose([law.mean, law.variance], exact.stats(), rtol=1e-12)


@pytest.mark.parametrize("dof", [1, 2, 63, 15750])
def test_far_tails_keep_their_digits(dof):
    law, small = GeneralizedChi2(1, dof), 10.0 ** -np.array([5, 10, 20, 40, 100, 250])
    np.testing.assert_allclose(law.sf(stats.chi2.isf(small, dof)), small, rtol=1e-5)
    np.testing.assert_allclose(law.cdf(stats.chi2.ppf(small[:4], dof)), small[:4], rtol=1e-5)
    np.testing.assert_allclose(law.isf(small), stats.chi2.isf(small, dof), rtol=1e-7)


def test_a_sum_of_exponentials_has_its_closed_form():
    weights, x = np.array([1, 0.3, 1e-2, 1e-6]), np.geomspace(1e-7, 200, 60)
    exact = sum(
        np.exp(-x / (2 * w)) * np.prod([w / (w - other) for other in weights if other != w])
        for w in weights
    )
    law = GeneralizedChi2(weights, 2)
    assert np.abs(law.sf(x) - exact).max() <= law.tolerance


@pytest.mark.parametrize("second", [0.9, 0.1, 1e-4])
def test_two_terms_of_one_degree_match_an_integral_over_the_angle(second):
    def exact(x):
        def beyond(angle):
            return np.exp(-x / (2 * (np.cos(angle) ** 2 + second * np.sin(angle) ** 2)))

        return integrate.quad(beyond, 0, np.pi / 2, epsabs=1e-13, epsrel=1e-13)[0] * 2 / np.pi

    law, x = GeneralizedChi2([1, second]), np.geomspace(1e-3, 60, 20)
    assert np.abs(law.sf(x) - [exact(value) for value in x]).max() <= law.tolerance


def test_many_weights_match_imhofs_integral():
    weights = np.random.default_rng(0).uniform(0.01, 1, 250)
    law = GeneralizedChi2(weights, 63)
    for x in law.mean + np.sqrt(law.variance) * np.array([-4, -1, 0, 2, 5]):

        def integrand(u, x=x):
            phase = 31.5 * np.arctan(weights * u).sum() - x * u / 2
            return np.sin(phase) / u * np.exp(-15.75 * np.log1p((weights * u) ** 2).sum())

        exact = 0.5 + integrate.quad(integrand, 0, 0.3, epsabs=1e-12, epsrel=0)[0] / np.pi
        assert abs(law.sf(x) - exact) <= law.tolerance


def test_a_singular_gaussian_matches_simulation():
    rng = np.random.default_rng(1)
    root, mean = rng.normal(size=(5, 3)), rng.normal(size=5)
    draws = ((mean + rng.normal(size=(200_000, 3)) @ root.T) ** 2).sum(axis=1)
    law, wanted = GeneralizedChi2.from_gaussian(mean, root @ root.T), np.array([0.99, 0.5, 0.01])
    seen = (draws[:, None] > law.isf(wanted)).mean(axis=0)
    assert (np.abs(seen - wanted) < 4 * np.sqrt(wanted * (1 - wanted) / len(draws))).all()
    assert law.mean == pytest.approx(mean @ mean + (root**2).sum())
    assert law.isf(1) == pytest.approx(np.linalg.lstsq(root, mean)[1][0])


def test_shapes_and_ends():
    law = GeneralizedChi2([2, 0, 1], [1, 5, 2])
    ends = law.sf([[-np.inf, -1, 0], [1e300, np.inf, np.nan]])
    np.testing.assert_array_equal(ends, [[1, 1, 1], [0, 0, np.nan]])
    np.testing.assert_array_equal(law.isf([0, 1]), [np.inf, 0])
    assert isinstance(law.cdf(1), float)
    assert law.sf([]).shape == (0,)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: GeneralizedChi2([1, -1]), "weights"),
        (lambda: GeneralizedChi2([]), "at least one weight"),
        (lambda: GeneralizedChi2(1, 0), "dof"),
        (lambda: GeneralizedChi2(1, 1, np.nan), "noncentrality"),
        (lambda: GeneralizedChi2([1, 2], [1, 2, 3]), "one length"),
        (lambda: GeneralizedChi2(1, tolerance=1e-16), "tolerance"),
        (lambda: GeneralizedChi2(1).isf(5), "probability"),
        (lambda: GeneralizedChi2(1, 1, 1e18).sf(1e18), "too narrow"),
        (lambda: GeneralizedChi2.from_gaussian([0, 0, 0], np.eye(2)), "must be"),
        (lambda: GeneralizedChi2.from_gaussian(0, [[1, 2], [2, 1]]), "negative variance"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(InputError, match=cause):
        call()
