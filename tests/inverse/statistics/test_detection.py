import numpy as np
import pytest

import rtinv
from rtinv.errors import InputError
from rtinv.inverse.statistics.chi2 import GeneralizedChi2
from rtinv.inverse.statistics.detection import detectability, detection_probability

SPREAD, NOISE = 1e-8, 1e-6


@pytest.fixture(scope="module")
def operator():
    rng = np.random.default_rng(0)
    leadfield = rng.normal(0, 30, (9, 12, 3))
    leadfield[:, -1] = 0
    head = rtinv.HeadModel.from_arrays(leadfield, rng.normal(0, 0.03, (12, 3)), list("abcdefghi"))
    return rtinv.make_operator(head, "oclim", source_cov=np.full(12, SPREAD**2), noise_cov=NOISE**2)


def test_noncentrality_is_the_dense_quadratic_form(operator):
    fields = operator.head.leadfield[1:] - operator.head.leadfield[0]  # another reference
    covariance = SPREAD**2 * np.einsum("csx,dsx->cd", fields, fields) + NOISE**2 * (np.eye(8) + 1)
    exact = 1e-14 * np.einsum("csx,cd,dsx->sx", fields, np.linalg.inv(covariance), fields)
    along_y = detectability(operator, directions=[0, 5, 0])
    np.testing.assert_allclose(along_y.noncentrality(1e-7), exact[:, 1], rtol=1e-9)
    np.testing.assert_allclose(detectability(operator).noncentrality(1e-7), exact.mean(1), 1e-9)


def test_the_default_direction_is_the_normal(head, fixed_head):
    options = {"source_cov": np.full(head.n_sources, 1e-17), "noise_cov": 1e-12}
    free, fixed = (rtinv.make_operator(h, "oclim", **options) for h in (head, fixed_head))
    given = detectability(free, directions=head.normals)
    np.testing.assert_allclose(detectability(free).gain, given.gain, rtol=1e-5)
    # The prior's own sources, one at a time, add up to the expected surprise.
    assert 1e-17 * detectability(fixed).gain.sum() == pytest.approx(fixed.expected.rho2)


@pytest.mark.parametrize("samples", [1, 4])
def test_the_roc_curve_and_the_smallest_moment_match_simulation(operator, samples):
    rng, count, leadfield = np.random.default_rng(1), 40_000, operator.head.leadfield
    test = detectability(operator, samples=samples, directions=[1, 0, 0])
    moment, alpha = test.smallest_moment(0.01, 0.8)[3], np.array([0.001, 0.01, 0.1, 0.5])
    eeg = rng.normal(0, SPREAD, (count * samples, 36)) @ leadfield.reshape(9, -1).T
    eeg += rng.normal(0, NOISE, eeg.shape)
    thresholds = GeneralizedChi2(1, test.dof).isf(alpha)
    for size in (0, moment / 2, moment):
        tau2 = operator.consistency(eeg + size * leadfield[:, 3, 0]).tau2
        seen = (tau2.reshape(count, -1).sum(axis=1)[:, None] > thresholds).mean(axis=0)
        expected = test.roc(3, size, alpha)
        assert (np.abs(seen - expected) <= 4 * np.sqrt(expected * (1 - expected) / count)).all()
    assert test.probability(moment, 0.01)[3] == pytest.approx(0.8)


def test_the_extremes(operator):
    test = detectability(operator)
    assert test.smallest_moment()[-1] == np.inf
    np.testing.assert_allclose(test.probability(1e3, 0.05), [1] * 11 + [0.05])
    np.testing.assert_array_equal(detection_probability(5, 8, [0, 1]), [0, 1])


def test_bad_input_names_its_cause(operator):
    test, head = detectability(operator), operator.head
    for call, cause in (
        (lambda: detectability(rtinv.make_operator(head, "sloreta")), "noise_cov"),
        (lambda: detectability(operator, samples=0), "samples"),
        (lambda: detectability(operator, directions=[0, 0, 0]), "zero"),
        (lambda: detectability(operator, directions=[1, 0]), "must be"),
        (lambda: test.probability(np.nan), "moment"),
        (lambda: test.probability(1e-8, 5), "alpha"),
        (lambda: test.smallest_moment(0.5, 0.2), "power"),
        (lambda: test.roc(12, 1e-8, 0.1), "source"),
    ):
        with pytest.raises(InputError, match=cause):
            call()
