import numpy as np
import pytest

import rtinv
from rtinv.inputs.simulated.moving import CAP_64
from tests.support import relative_error

EEG = np.random.default_rng(0).normal(0, 1e-5, (10, 64))


def test_one_draw_equals_a_dense_solve_on_its_sources(fixed_head):
    operator = rtinv.make_operator(
        fixed_head, "random-wmne", c=200, n_draws=1, depth=0, reference=None
    )
    assert len(operator.sources) < 200  # duplicates have merged
    field = fixed_head.leadfield[:, operator.sources]
    system = field.T @ field + np.sum(field**2) / 64 / 9 * np.eye(field.shape[1])
    assert relative_error(operator.apply(EEG), np.linalg.solve(system, field.T @ EEG.T).T) < 1e-9


@pytest.mark.parametrize("method", ["wmne", "sloreta"])
def test_drawing_every_source_is_the_full_method(head, method):
    drawn = rtinv.make_operator(head, f"random-{method}", c=1284, n_draws=2, replace=False)
    assert relative_error(drawn.apply(EEG), rtinv.make_operator(head, method).apply(EEG)) < 1e-9


def test_the_seed_fixes_the_draws(head):
    first, again, other = (
        rtinv.make_operator(head, "random-wmne", c=50, n_draws=3, seed=seed, replace=False)
        for seed in (4, 4, 5)
    )
    assert first.model == again.model != other.model
    assert [len(draw) for draw in first.draws] == [50] * 3
    np.testing.assert_array_equal(first.positions, head.positions[np.unique(first.draws)])


def test_averaging_the_peaks_beats_one_draw():
    head = rtinv.HeadModel.template(CAP_64, 5124, orientation="fixed")
    truth = rtinv.HeadModel.template(CAP_64, 20484, orientation="fixed", skull_conductivity=0.007)
    rng, errors = np.random.default_rng(0), {}
    picks = rng.integers(2562, 10242, 60)  # off the inverse's grid
    eeg = truth.leadfield[:, picks].T
    eeg = eeg + 0.1 * eeg.std(axis=1, keepdims=True) * rng.normal(size=eeg.shape)
    for n_draws in (1, 10):
        operator = rtinv.make_operator(head, "random-sloreta", c=300, n_draws=n_draws)
        found = np.array([operator.locate(row[None]) for row in eeg])
        errors[n_draws] = np.linalg.norm(found - truth.positions[picks], axis=1).mean()
    assert errors[10] < min(0.012, 0.8 * errors[1])


@pytest.mark.parametrize("orientation", ["free", "fixed"])
@pytest.mark.parametrize("method", ["wmne", "sloreta"])
@pytest.mark.parametrize(("snr", "depth"), [(3, 0.8), (0.01, 0), (0.01, 2)])
def test_error_bounds_hold(method, orientation, snr, depth):
    """With few sources and a low SNR the bounds are tight enough to fail if they were wrong."""
    rng = np.random.default_rng(0)
    field = rng.normal(size=(8, 6, 3)) * np.linspace(1, 2, 6)[:, None]
    field = field if orientation == "free" else field[..., 0]
    head = rtinv.HeadModel.from_arrays(field, rng.normal(size=(6, 3)), list("abcdefgh"))
    eeg, options = rng.normal(size=(300, 8)), {"snr": snr, "depth": depth}
    drawn = rtinv.make_operator(head, f"random-{method}", c=2, n_draws=2, **options)
    error = rtinv.make_operator(head, method, **options).apply(eeg)
    error[:, drawn.sources] -= drawn.apply(eeg)
    share = np.abs(error) / drawn.error_bound(eeg)
    assert share.max() <= 1
    assert share.max() > (0.1 if snr < 1 and not depth else 0)
