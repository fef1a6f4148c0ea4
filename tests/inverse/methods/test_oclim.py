"""Hughett's estimators and statistics, against dense formulas, simulation and his tables."""

import numpy as np
import pytest
from scipy import linalg

import rtinv
from rtinv.inverse.methods.loreta import laplacian
from rtinv.pipeline.model.info import describe_operator
from tools.reproduce import hughett, hughett_sphere

M, S, N = 7, 5, 15
RNG = np.random.default_rng(0)
F = RNG.normal(size=(M, N))
HEAD = rtinv.HeadModel.from_arrays(
    F.reshape(M, S, 3), RNG.normal(0, 0.02, (S, 3)), list("abcdefg"), regions=[*"xxyz", ""]
)
ROOT = RNG.normal(size=(N + M, 40))
JOINT = ROOT @ ROOT.T / 40
A, GAMMA, SIGMA = JOINT[:N, :N], JOINT[:N, N:], JOINT[N:, N:]
DATA = RNG.normal(size=(6, M))
VARIANCES = RNG.uniform(size=N) * (np.arange(N) % 4 > 0)
BLOCKS = np.array([A[k : k + 3, k : k + 3] for k in range(0, N, 3)])
PATTERNS = RNG.normal(size=(2, M))
PRIORS = {
    "scalar": ({"source_cov": 2}, 2 * np.eye(N)),
    "source": ({"source_cov": VARIANCES[:S]}, np.diag(VARIANCES[:S].repeat(3))),
    "component": ({"source_cov": VARIANCES.reshape(S, 3)}, np.diag(VARIANCES)),
    "blocks": ({"source_cov": BLOCKS}, linalg.block_diag(*BLOCKS)),
    "full": ({"source_cov": A}, A),
    "singular": ({"source_cov": A[:, :4] @ A[:4]}, A[:, :4] @ A[:4]),
    "regions": (
        {"source_cov": 2, "region_weights": {"x": 3, "z": 0, "other": 0.5}},
        np.diag(np.repeat([6.0, 6, 1, 0, 1], 3)),
    ),
    "cross": ({"source_cov": A, "cross_cov": GAMMA}, A),
    "nuisance": ({"source_cov": A, "cross_cov": GAMMA, "nuisance": PATTERNS}, A),
}


def make(method, **options):
    return rtinv.make_operator(HEAD, method, **{"noise_cov": SIGMA, "reference": None} | options)


def kernel(op):
    return op.expansion.reshape(-1, op.rank) @ op.modes(np.eye(len(op.channels))).T


def dense_kernel(method, a, gamma, sigma):
    if method == "oclim":
        return (a @ F.T + gamma) @ linalg.inv(F @ a @ F.T + F @ gamma + gamma.T @ F.T + sigma)
    u, size, vt = linalg.svd(F, full_matrices=False)
    alpha, cross, noise = np.diag(vt @ a @ vt.T), np.diag(vt @ gamma @ u), np.diag(u.T @ sigma @ u)
    weights = {
        "owpim": (alpha * size**2 + cross * size) / (alpha * size**2 + 2 * cross * size + noise),
        "otpim": noise / size**2 < alpha,
        "mnls": 1,
    }
    return vt.T * (weights[method] / size) @ u.T


def assert_statistics(op, h, a, gamma, sigma):
    b = F @ a @ F.T + F @ gamma + gamma.T @ F.T + sigma
    error = np.hstack([np.eye(N) - h @ F, -h])
    variance = np.diag(error @ np.block([[a, gamma], [gamma.T, sigma]]) @ error.T)
    residual = np.eye(M) - F @ h
    forms = [linalg.inv(b), residual.T @ linalg.inv(sigma) @ residual, h.T @ linalg.pinvh(a) @ h]
    found = [*op.consistency(DATA), op.standard_error**2, op.expected]
    wanted = [np.vecdot(DATA @ form, DATA) for form in forms]
    wanted.append(variance.reshape(S, 3).sum(axis=1))
    wanted.append([variance.sum(), np.trace(forms[1] @ b), np.trace(forms[2] @ b)])
    for ours, theirs in zip(found, wanted, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("method", hughett.METHODS)
def test_estimators_match_the_dense_formulas(method, prior):
    options, a = PRIORS[prior]
    gamma = options.get("cross_cov", 0 * GAMMA)
    sigma = SIGMA + PATTERNS.T @ PATTERNS * ("nuisance" in options)
    op, h = make(method, **options), dense_kernel(method, a, gamma, sigma)
    np.testing.assert_allclose(kernel(op), h, atol=1e-9)
    assert_statistics(op, h, a, gamma, sigma)


def test_constraints_project_the_estimate():
    c = ROOT[:3, :N]
    op = make("oclim", source_cov=A, constraints=[*c, 2 * c[0], np.zeros(N)])
    h = (np.eye(N) - linalg.pinv(c) @ c) @ dense_kernel("oclim", A, 0 * GAMMA, SIGMA)
    np.testing.assert_allclose(kernel(op), h, atol=1e-10)
    assert_statistics(op, h, A, 0 * GAMMA, SIGMA)


@pytest.mark.parametrize("method", hughett.METHODS)
def test_monte_carlo_errors_approach_the_direct_ones(method):
    options = PRIORS["nuisance"][0] | {"reference": "average"}
    simulated = make(method, monte_carlo=20_000, **options).standard_error
    direct = make(method, **options).standard_error
    assert 0 < np.abs(simulated / direct - 1).max() < 4 / np.sqrt(2 * 20_000)


@pytest.mark.parametrize("method", ["mne", "dspm", "sloreta", "loreta", "eloreta", "oclim"])
def test_statistics_follow_the_implied_prior(method):
    a = np.eye(N)
    if method == "loreta":
        penalty = laplacian(HEAD, 0.01).toarray()
        a = np.kron(linalg.inv(penalty.T @ penalty), np.eye(3))
    op = make(method, depth=0, snr=2)
    if method == "eloreta":  # its prior is fitted: recover each block from A Fᵀ B⁻¹
        w = op.statistics.whitener
        rows = (kernel(op) @ linalg.inv(w.T @ w)).reshape(S, 3, M)
        a = linalg.block_diag(*rows @ np.linalg.pinv(F.T.reshape(S, 3, M)))
    a = a * 2**2 * M / np.trace(linalg.solve(SIGMA, F @ a @ F.T))
    assert_statistics(op, dense_kernel("oclim", a, 0 * GAMMA, SIGMA), a, 0 * GAMMA, SIGMA)


def test_sstr_statistics_are_those_of_a_long_recording():
    op, n = make("sstr", lambda_s=2, lambda_t=3, depth=0), 41
    difference = np.diff(np.eye(n), axis=0)
    precision = 2 * np.eye(n) + 3 * difference.T @ difference
    information = np.kron(np.eye(n), F.T @ linalg.solve(SIGMA, F))
    posterior = np.diag(linalg.inv(np.kron(precision, np.eye(N)) + information))
    np.testing.assert_allclose(op.standard_error**2, posterior.reshape(n, S, 3)[20].sum(axis=1))
    b = linalg.inv(precision)[20, 20] * F @ F.T + SIGMA
    np.testing.assert_allclose(op.consistency(DATA).tau2, np.vecdot(DATA @ linalg.inv(b), DATA))


@pytest.mark.parametrize("method", hughett.METHODS)
def test_tau2_leaves_out_the_reference_bads_and_projectors(method):
    op = make(method, source_cov=A, reference="average", bads=["c"], projectors=PATTERNS[:1])
    kept = linalg.null_space(np.array([np.ones(M), np.eye(M)[2], PATTERNS[0]]))
    precision = kept @ linalg.inv(kept.T @ (F @ A @ F.T + SIGMA) @ kept) @ kept.T
    whitener = op.statistics.whitener
    assert whitener.shape == (M - 3, M)
    np.testing.assert_allclose(whitener.T @ whitener, precision, atol=1e-12)


def test_fewer_sources_than_channels_keep_their_small_errors():
    head = rtinv.HeadModel.from_arrays(F[:, :3], np.eye(3), HEAD.channels)
    for method in hughett.METHODS:
        op = rtinv.make_operator(head, method, source_cov=1, noise_cov=1e-20, reference=None)
        wanted = 1e-10 * np.sqrt(np.diag(linalg.inv(F[:, :3].T @ F[:, :3])))
        np.testing.assert_allclose(op.standard_error, wanted, rtol=1e-6)


def test_the_default_prior_gives_wmne(head):
    eeg = np.random.default_rng(1).normal(0, 1e-5, (3, len(head.channels)))
    found, wanted = (rtinv.make_operator(head, name).apply(eeg) for name in ("oclim", "wmne"))
    np.testing.assert_allclose(found, wanted, rtol=1e-8)


@pytest.mark.parametrize("table", [1, 2])
def test_the_thesis_tables(table):
    ours, printed = hughett.expectations(table), np.array(hughett.PRINTED[table])
    np.testing.assert_allclose(ours[..., :3], printed[..., :3], atol=0.01, rtol=0)
    np.testing.assert_allclose(ours[..., 3], printed[..., 3], rtol=5e-4)


@pytest.mark.parametrize("model", ["CP-VC+", "CP+VC+"])
def test_the_spherical_head_has_the_thesis_sites_and_snr(model):
    op, (sites, snr, *_) = hughett_sphere.operator(model), hughett_sphere.PRINTED[model]
    assert op.head.n_sources == sites
    assert hughett_sphere.snr(op) == pytest.approx(float(snr), abs=0.3)


def test_info_holds_errors_only_where_they_have_a_scale():
    assert "standard_error" not in describe_operator(make("sloreta", noise_cov=None))
    assert "standard_error" not in describe_operator(make("random-wmne"))
    for op in (make("sloreta"), make("owpim", noise_cov=None)):
        info = describe_operator(op)
        assert info["expected_eta2"] == pytest.approx(np.sum(info["standard_error"] ** 2))
        assert (info["expected_chi2"], info["expected_rho2"]) == op.expected[1:]


def test_a_beamformer_has_no_statistics():
    op = make("lcmv", data_cov=SIGMA)
    assert op.statistics is None
    for ask in (lambda: op.standard_error, lambda: op.expected, lambda: op.consistency(DATA)):
        with pytest.raises(rtinv.InputError, match="no single Gaussian prior"):
            ask()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"source_cov": np.ones(4)}, "has shape"),
        ({"source_cov": "big"}, "numbers"),
        ({"source_cov": np.nan}, "NaN"),
        ({"source_cov": -1}, "negative"),
        ({"source_cov": A - np.eye(N)}, "negative"),
        ({"source_cov": np.triu(A)}, "symmetric"),
        ({"source_cov": 0}, "no source"),
        ({"region_weights": {"w": 1}}, "lacks"),
        ({"region_weights": {"x": -1}}, "region_weights"),
        ({"cross_cov": GAMMA}, "Give source_cov"),
        ({"source_cov": A, "cross_cov": 9 * GAMMA}, "correlation"),
        ({"source_cov": VARIANCES, "cross_cov": GAMMA / 100}, "correlation"),
        ({"source_cov": A, "cross_cov": GAMMA.T}, "shape"),
        ({"nuisance": np.ones(3)}, "shape"),
        ({"constraints": np.ones(3)}, "shape"),
        ({"constraints": np.ones((2000, N))}, "limit"),
    ],
)
def test_bad_options_name_their_cause(options, cause):
    with pytest.raises(rtinv.InputError, match=cause):
        make("oclim", **options)


def test_a_pseudoinverses_name_follows_its_prior():
    assert make("owpim", source_cov=1).model != make("owpim", source_cov=2).model
