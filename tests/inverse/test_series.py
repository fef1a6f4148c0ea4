"""Temporal priors, against the dense Kronecker system."""

import numpy as np
import pytest
from scipy import linalg

import rtinv
from rtinv.inverse.series import separable, stationary

RNG = np.random.default_rng(0)
F, VARIANCES, NOISE = RNG.normal(size=(4, 9)), RNG.uniform(size=9), RNG.uniform(1, 2, 4)
HEAD = rtinv.HeadModel.from_arrays(F, RNG.normal(size=(9, 3)), list("abcd"))
OP = rtinv.make_operator(HEAD, "oclim", source_cov=VARIANCES, noise_cov=NOISE, reference=None)
DATA = RNG.normal(size=(8, 4))


def assert_dense(found, data, source_time, noise_time):
    a, f = np.kron(source_time, np.diag(VARIANCES)), np.kron(np.eye(len(data)), F)
    precision = linalg.inv(f @ a @ f.T + np.kron(noise_time, np.diag(NOISE)))
    h, b = a @ f.T @ precision, data.ravel()
    np.testing.assert_allclose(found.sources.ravel(), h @ b, atol=1e-10)
    np.testing.assert_allclose(found.standard_error.ravel() ** 2, np.diag(a - h @ f @ a))
    assert (found.tau2, found.dof) == (pytest.approx(b @ precision @ b), b.size)


def test_separable_with_a_singular_temporal_prior():
    source, noise = (
        root @ root.T for root in np.split(np.random.default_rng(1).normal(size=(8, 20)), [3], 1)
    )
    assert_dense(separable(OP, DATA, source, noise), DATA, source, noise)


def test_separable_with_an_autocovariance():
    lags = 2 * 0.7 ** np.arange(20)
    assert_dense(separable(OP, DATA, lags), DATA, linalg.toeplitz(lags[:8]), np.eye(8))


@pytest.mark.parametrize("n", [1, 7, 8])
def test_stationary_is_the_circulant_solution(n):
    spectra = np.random.default_rng(2).uniform(0.1, 3, (2, n // 2 + 1))
    source, noise = (linalg.circulant(np.fft.irfft(s, n)) if n > 1 else s[None] for s in spectra)
    assert_dense(stationary(OP, DATA[:n], *spectra), DATA[:n], source, noise)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: separable(rtinv.make_operator(HEAD, "sloreta"), DATA, 1), "needs oclim"),
        (lambda: separable(rtinv.make_operator(HEAD, "owpim"), DATA, 1), "needs oclim"),
        (lambda: separable(OP, np.zeros((3000, 4)), 1), "limit"),
        (lambda: separable(OP, DATA[:0], 1), "one sample"),
        (lambda: separable(OP, DATA, [1, 2]), "negative"),
        (lambda: separable(OP, DATA, 1, 0), "positive definite"),
        (lambda: separable(OP, DATA, np.eye(3)), "symmetric"),
        (lambda: stationary(OP, DATA, np.ones(8)), "5 powers"),
        (lambda: stationary(OP, DATA, 1, 0), "floor"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(rtinv.InputError, match=cause):
        call()
