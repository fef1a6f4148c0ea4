import tracemalloc

import numpy as np
import pytest
from rtinv_sofomore import fit, validate, variational
from scipy import optimize, special, stats

import rtinv
from tests.support import TEN_TWENTY, relative_error


class Dense:
    """The model with every matrix formed, and the bound summed term by term from its definition."""

    def __init__(self, prior, data, width, state, coupled=False):
        self.a0, self.m, self.width, self.coupled = prior, data, width, coupled
        self.a, self.psi = state.fields, np.diag(state.psi)
        sets = {"alpha": state.alpha, "beta": state.beta, "gamma": state.gamma}
        sets = {name: p for name, p in sets.items() if p is not None}
        self.q = {name: (p.shape, p.rate) for name, p in sets.items()}
        self.p = {name: (p.prior_shape, p.prior_rate) for name, p in sets.items()}
        self.limit = {name: p.limit for name, p in sets.items()}
        self.sources()

    def mean(self, name):
        return self.q[name][0] / self.q[name][1]

    def log(self, name):
        return special.digamma(self.q[name][0]) - np.log(self.q[name][1])

    def gram(self):
        return self.a.T @ self.a + len(self.a) * self.psi

    def sources(self):
        beta, alpha = self.mean("beta"), np.repeat(self.mean("alpha"), self.width)
        self.sigma = np.linalg.inv(beta * self.gram() + np.diag(alpha))
        self.mu = beta * self.sigma @ self.a.T @ self.m
        self.ss = self.mu @ self.mu.T + self.m.shape[1] * self.sigma

    def squares(self):
        """For each precision, how many values it governs and their expected sum of squares."""
        (nc, nt), w = self.m.shape, self.width
        misfit = np.sum(self.m * (self.m - 2 * self.a @ self.mu)) + np.trace(self.gram() @ self.ss)
        moved = ((self.a - self.a0) ** 2).sum(axis=0) + nc * np.diag(self.psi)
        return {
            "alpha": (w * nt, np.diag(self.ss).reshape(-1, w).sum(axis=1)),
            "beta": (nc * nt, np.array([misfit])),
            "gamma": (w * nc, moved.reshape(-1, w).sum(axis=1)),
        }

    def step(self):
        if "gamma" in self.q:
            g, beta = np.diag(np.repeat(self.mean("gamma"), self.width)), self.mean("beta")
            precision = g + beta * self.ss
            self.a = (self.a0 @ g + beta * self.m @ self.mu.T) @ np.linalg.inv(precision)
            self.psi = np.linalg.inv(precision if self.coupled else np.diag(np.diag(precision)))
        for name in self.q:
            count, squares = self.squares()[name]
            self.q[name] = self.p[name][0] + count / 2, self.p[name][1] + squares / 2
            mean = self.mean(name).mean()
            spread = np.log(mean) - self.log(name).mean()
            shape = optimize.brentq(
                lambda x, spread=spread: np.log(x) - special.digamma(x) - spread, 1e-6, 1e9
            )
            shape = min(shape, self.limit[name])
            self.p[name] = shape, shape / mean
        self.sources()

    def energy(self):
        (nc, nt), unit = self.m.shape, 2 * np.pi * np.e
        total = nt / 2 * np.linalg.slogdet(unit * self.sigma)[1]
        if "gamma" in self.q:
            total += nc / 2 * np.linalg.slogdet(unit * self.psi)[1]
        for name, (shape, rate) in self.q.items():
            (count, squares), (a, b) = self.squares()[name], self.p[name]
            mean, log = self.mean(name), self.log(name)
            total += np.sum(count / 2 * (log - np.log(2 * np.pi)) - mean * squares / 2)
            total += np.sum(a * np.log(b) - special.gammaln(a) + (a - 1) * log - b * mean)
            total += stats.gamma(shape, scale=1 / rate).entropy().sum()
        return total


def small(width, samples=15, seed=0):
    rng = np.random.default_rng(seed)
    prior = rng.normal(size=(8, 12 * width)) / np.sqrt(8)
    true = prior[:, [1, 7]] + rng.normal(0, 0.05, (8, 2))
    data = true @ rng.normal(0, 2, (2, samples)) + rng.normal(0, 0.2, (8, samples))
    return variational.Problem(prior, data @ data.T, samples, width), data


@pytest.mark.parametrize("correct", [True, False])
@pytest.mark.parametrize(("width", "samples"), [(1, 15), (3, 15), (1, 3)])
def test_every_update_matches_the_dense_model(width, samples, correct):
    problem, data = small(width, samples)
    state = variational.start(problem, correct)
    dense = Dense(problem.prior, data, width, state)
    for _ in range(20):
        sources = variational.infer(problem, state)
        assert sources.energy == pytest.approx(dense.energy(), rel=1e-8)
        mean = (state.fields * sources.variance).T @ sources.inverse @ data
        assert relative_error(mean, dense.mu) < 1e-8
        state = variational.update(problem, state, sources)
        dense.step()
        assert relative_error(state.fields, dense.a) < 1e-8
        for name in dense.q:
            ours = getattr(state, name)
            np.testing.assert_allclose(ours.mean, dense.mean(name), rtol=1e-7)
            np.testing.assert_allclose((ours.prior_shape, ours.prior_rate), dense.p[name], 1e-7)


@pytest.mark.parametrize("width", [1, 3])
@pytest.mark.parametrize("seed", range(3))
def test_the_accelerated_energy_is_the_true_bound_and_never_falls(width, seed):
    problem, data = small(width, seed=seed)
    solution = variational.solve(problem, True, 200)
    assert np.diff(solution.energies).min() > -1e-9
    dense = Dense(problem.prior, data, width, solution.state)
    assert solution.energies[-1] == pytest.approx(dense.energy(), rel=1e-8)


def test_a_full_covariance_of_the_fields_changes_the_estimate_little():
    problem, data = small(1)
    state = variational.start(problem, True)
    ours, full = (Dense(problem.prior, data, 1, state, coupled) for coupled in (False, True))
    for _ in range(100):
        ours.step()
        full.step()
    assert relative_error(ours.mu, full.mu) < 0.01
    assert relative_error(ours.a, full.a) < 0.01


@pytest.fixture(scope="module")
def coarse(fixed_head):
    head = fixed_head.pick(TEN_TWENTY)
    return rtinv.HeadModel.from_arrays(head.leadfield[:, ::8], head.positions[::8], TEN_TWENTY)


def epochs(head, seed, snr=30, error=0.0):
    rng = np.random.default_rng(seed)
    source = rng.integers(head.n_sources)
    field = head.leadfield[:, source] - head.leadfield[:, source].mean()
    field = field / field.std() + rng.normal(0, error, len(field))
    clean = np.outer(np.sqrt(2 * snr) * np.sin(np.linspace(0, np.pi, 30)), field)
    return (clean + rng.normal(0, 4, (16, *clean.shape))) * 1e-6, source


def test_the_fit_is_in_si_units_and_ignores_reference_scale_and_bad_channels(coarse):
    data, source = epochs(coarse, 1, error=0.1)
    eeg = data.mean(axis=0)
    options = {"bads": ["Cz"], "noise_cov": np.linspace(1, 2, 19), "iterations": 40}
    found = fit(coarse, eeg, **options)
    good = np.array(TEN_TWENTY) != "Cz"
    rest = (eeg - found.sources @ found.head.leadfield.T)[:, good]
    explained = 1 - rest.var(axis=1).sum() / eeg[:, good].var(axis=1).sum()
    assert found.explained_variance == pytest.approx(explained)
    assert np.abs(found.sources[15]).argmax() == source
    np.testing.assert_array_equal(found.head.leadfield[~good], coarse.leadfield[~good])
    other = fit(coarse, 1e3 * (eeg + eeg[:, :1] + 1e-3 * ~good), **options)
    assert relative_error(other.sources, 1e3 * found.sources) < 1e-5


def test_clean_data_and_one_sample_are_well_posed(coarse):
    for eeg in (np.outer(np.hanning(20), coarse.leadfield[:, 5]), coarse.leadfield[None, :, 5]):
        found = fit(coarse, eeg * 1e-8)
        assert np.diff(found.free_energy).min() > -1e-6
        assert found.explained_variance > 0.9


def test_no_matrix_of_sources_by_sources_is_formed(head):
    eeg = np.random.default_rng(0).normal(0, 1e-6, (16, 64))
    tracemalloc.start()
    found = fit(head, eeg, iterations=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.sources.shape == (16, 1284)
    assert peak < (3 * 1284) ** 2 * 8 / 4


@pytest.mark.parametrize(("snr", "error", "better"), [(0, 0, 0), (30, 0, 0), (100, 0.15, 1)])
def test_only_a_wrong_forward_model_is_bettered(coarse, snr, error, better):
    for seed in range(5):
        assert validate(coarse, epochs(coarse, seed, snr, error)[0], iterations=50).better == better


def test_a_correction_that_the_held_out_epochs_do_not_share_fails(coarse):
    data = epochs(coarse, 0, 100, 0.15)[0]
    data[1::2] = epochs(coarse, 0, 100)[0][1::2]
    assert validate(coarse, data, iterations=50).gain < 0


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda head, x: fit(head, x[0].T), "must be .samples, 19 channels"),
        (lambda head, x: fit(head, "eeg"), "array of volts"),
        (lambda head, x: fit(head, x[0] * np.nan), "NaN"),
        (lambda head, x: fit(head, np.ones((5, 19))), "flat"),
        (lambda head, x: fit(head, x[0], iterations=0), "iterations"),
        (lambda head, x: fit(head, x[0], bads=TEN_TWENTY[2:]), "more electrodes"),
        (lambda head, x: validate(head, x[:7]), "too few"),
        (lambda head, x: validate(head, x, ["a"]), "one for each epoch"),
    ],
)
def test_bad_input_is_refused(coarse, call, words):
    with pytest.raises(rtinv.InputError, match=words):
        call(coarse, epochs(coarse, 0)[0])
