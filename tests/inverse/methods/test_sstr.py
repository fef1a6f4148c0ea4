import numpy as np
import pytest
from scipy.fft import idct
from scipy.linalg import solve_sylvester

import rtinv
from rtinv.inverse.methods.selection import Spectrum
from tests.support import relative_error

RNG = np.random.default_rng(0)
FIELD = RNG.normal(size=(12, 40)) * np.geomspace(1, 0.02, 12)[:, None]
SMALL = rtinv.HeadModel.from_arrays(FIELD, RNG.normal(size=(40, 3)), list("abcdefghijkl"))
DATA = RNG.normal(size=(50, 12))


def sstr(head=SMALL, **options):
    return rtinv.make_operator(head, "sstr", depth=0, reference=None, **options)


def roughness(n):
    difference = np.diff(np.eye(n), axis=0)
    return difference.T @ difference


def sylvester(field, data, lambda_s, lambda_t):
    left = field.T @ field + lambda_s * np.eye(field.shape[1])
    return solve_sylvester(left, lambda_t * roughness(len(data)), field.T @ data.T).T


@pytest.mark.parametrize("lambdas", [(0.5, 3.0), (1e-3, 100.0), (2.0, 0.0)])
@pytest.mark.parametrize("samples", [1, 2, 50])
def test_batch_equals_sylvester(lambdas, samples):
    estimate = sstr(lambda_s=lambdas[0], lambda_t=lambdas[1]).apply(DATA[:samples])
    assert relative_error(estimate, sylvester(FIELD, DATA[:samples], *lambdas)) < 1e-9


def test_batch_equals_sylvester_on_the_template(fixed_head):
    eeg = np.random.default_rng(0).normal(0, 1e-5, (40, 64))
    estimate = sstr(fixed_head, lambda_s=1e4, lambda_t=6e4).apply(eeg)
    assert relative_error(estimate, sylvester(fixed_head.leadfield, eeg, 1e4, 6e4)) < 1e-9


@pytest.mark.parametrize("lag", [0, 1, 7])
def test_a_lagged_sample_is_exact_for_the_data_so_far(lag):
    stream = sstr(lambda_s=0.5, lambda_t=3.0, lag=lag).stream()
    for seen in range(1, 20):
        output = stream.push(DATA[seen - 1 : seen])
        assert len(output) == (seen > lag)
        expected = sylvester(FIELD, DATA[:seen], 0.5, 3.0)
        if seen > lag:
            assert relative_error(output[0], expected[seen - 1 - lag]) < 1e-10
    np.testing.assert_allclose(stream.flush(), expected[19 - lag :], atol=1e-10)


def test_the_default_lag_is_close_to_batch():
    operator = sstr(sfreq=250, cutoff=15)
    live = operator.stream().push(DATA)
    assert relative_error(live, operator.apply(DATA)[: len(live)]) < 0.01


def test_the_cutoff_halves_the_weakest_modes():
    operator = sstr(lambda_s=1e9, sfreq=200, cutoff=20, lag_ms=50)
    assert operator.lag == 10
    wave = np.cos(2 * np.pi * 20 * np.arange(400) / 200)[:, None] * DATA[0]
    ratio = operator.apply(wave)[200] / operator.apply(DATA[:1])[0]
    np.testing.assert_allclose(ratio, 0.5, rtol=1e-4)


def test_standardised_it_is_sloreta_for_slow_signals(head):
    eeg = np.tile(head.leadfield[:, 700, 1], (30, 1))
    estimate = rtinv.make_operator(head, "sstr", standardize=True).apply(eeg)
    assert relative_error(estimate, rtinv.make_operator(head, "sloreta").apply(eeg)) < 1e-8
    assert (estimate.argmax(axis=1) == 700).all()


def test_one_nan_does_not_stay_in_the_state():
    spoiled = DATA.copy()
    spoiled[3, 2] = np.nan
    assert np.isfinite(sstr().stream().push(spoiled)).all()


def test_criteria_equal_their_dense_definitions():
    data, n = DATA[:20], 20
    left, singular, _ = np.linalg.svd(FIELD, full_matrices=False)
    spectrum, y = Spectrum(data @ left, singular), data.ravel()
    forward = np.kron(np.eye(n), FIELD)

    def dense(lambda_s, lambda_t):
        penalty = np.kron(lambda_s * np.eye(n) + lambda_t * roughness(n), np.eye(40))
        covariance = forward @ np.linalg.solve(penalty, forward.T) + np.eye(len(y))
        leftover = np.linalg.inv(covariance)
        evidence = np.log(y @ leftover @ y) + np.linalg.slogdet(covariance)[1] / len(y)
        residual = np.sum((leftover @ y) ** 2)
        currents = sylvester(FIELD, data, lambda_s, lambda_t).ravel()
        size = currents @ penalty @ currents / lambda_s
        return evidence, np.log(residual / np.trace(leftover) ** 2), np.log(residual), np.log(size)

    for pair in [(0.5, 3.0), (4.0, 0.1)]:
        ours = spectrum.evidence(*pair), spectrum.gcv(*pair), *spectrum.lcurve_point(*pair)
        np.testing.assert_allclose(ours, dense(*pair), rtol=1e-8)


@pytest.mark.parametrize(
    ("criterion", "slack"), [("evidence", 1.01), ("gcv", 1.02), ("lcurve", 1.3)]
)
def test_chosen_lambdas_do_about_as_well_as_the_true_ones(criterion, slack):
    rng, n = np.random.default_rng(1), 2000
    precision = 0.05 + 2.0 * (2 - 2 * np.cos(np.pi * np.arange(n) / n))
    currents = idct(rng.normal(size=(n, 40)) / np.sqrt(precision)[:, None], norm="ortho", axis=0)
    data = currents @ FIELD.T + rng.normal(size=(n, 12))
    chosen = sstr(select=criterion, data=data)
    best = relative_error(sstr(lambda_s=0.05, lambda_t=2.0).apply(data), currents)
    assert relative_error(chosen.apply(data), currents) < slack * best
    if criterion == "evidence":
        assert chosen.parameters["lambda_s"] == pytest.approx(0.05, rel=0.15)
        assert chosen.parameters["lambda_t"] == pytest.approx(2.0, rel=0.15)


def test_selection_leaves_a_given_value_alone():
    assert sstr(select="gcv", data=DATA, lambda_s=0.3).parameters["lambda_s"] == 0.3
    assert sstr(select="lcurve", data=DATA, lambda_t=0.7).parameters["lambda_t"] == 0.7
