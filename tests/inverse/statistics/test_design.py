from itertools import combinations

import numpy as np
import pytest

import rtinv
from rtinv.errors import InputError
from rtinv.inverse.statistics.design import Levels, assess, best_electrodes, target_sources
from tests.support import TEN_TWENTY

LEVELS = Levels(background=2e-7, noise=1e-6, moment=2e-7, alpha=0.01)


def dense_kernel(fields, variance):
    centre = np.eye(len(fields)) - 1 / len(fields)
    covariance = centre @ (variance * fields @ fields.T + 1e-12 * np.eye(len(fields))) @ centre
    return variance * fields.T @ np.linalg.pinv(covariance, rtol=1e-10, hermitian=True)


@pytest.fixture(scope="module")
def small(head):
    return rtinv.HeadModel.from_arrays(
        head.leadfield[::4, ::40],
        head.positions[::40],
        head.channels[::4],
        regions=["near"] * 5 + ["far"] * 28,
    )


def test_errors_match_simulation(small):
    rng, fields, variance = np.random.default_rng(0), small.leadfield.reshape(16, -1), 4e-14 / 99
    truth = rng.normal(0, np.sqrt(variance), (40_000, 99))
    eeg = truth @ fields.T + rng.normal(0, 1e-6, (len(truth), 16))
    errors = (truth - eeg @ dense_kernel(fields, variance).T).reshape(-1, 33, 3)
    result = assess(small, LEVELS)
    near = result.rows[0]
    np.testing.assert_allclose(result.standard_error**2, (errors**2).sum(2).mean(0), rtol=0.03)
    assert near.eta**2 == pytest.approx((errors[:, :5] ** 2).sum((1, 2)).mean(), rel=0.01, abs=0)
    assert near.error == pytest.approx(errors[:, :5].std() / np.sqrt(variance), rel=0.01)
    assert near.net_error**2 == pytest.approx(errors[:, :5].sum(1).var() / 5 / variance, rel=0.02)
    assert result.scalp == pytest.approx(np.sqrt((truth @ fields.T).var(axis=1).mean()), rel=0.01)


def test_resolution_matches_the_whole_resolution_matrix(small):
    fields = small.leadfield.reshape(16, -1)
    power = ((dense_kernel(fields, 4e-14 / 99) @ fields) ** 2).reshape(33, 3, 33, 3).sum((1, 3))
    power /= power.sum(axis=0)
    offsets = small.positions[:, None] - small.positions
    result = assess(small, LEVELS)
    np.testing.assert_allclose(result.spread**2, (power * (offsets**2).sum(2)).sum(0), rtol=1e-6)
    centres = np.einsum("ij,ijx->jx", power, offsets)
    np.testing.assert_allclose(result.shift, np.linalg.norm(centres, axis=1), rtol=1e-6)


@pytest.mark.parametrize("region", ["precentral-lh", "lateraloccipital", "insula-rh"])
@pytest.mark.parametrize("count", [2, 3, 5, 11, 12])
def test_the_search_finds_what_exhaustive_search_does(fixed_head, region, count):
    head = fixed_head.pick(TEN_TWENTY[4:16])
    target, variance = target_sources(head, [region]), LEVELS.variance(head)

    def resolved(rows):
        fields = head.leadfield[list(rows)]
        return np.trace(dense_kernel(fields, variance)[target] @ fields[:, target])

    best = max(combinations(range(12), count), key=resolved)
    found = best_electrodes(head, LEVELS, target, count)
    assert found.channels == [head.channels[row] for row in best]
    assert found.patterns == pytest.approx(resolved(best))
    assert found.patterns_of_all == pytest.approx(resolved(range(12)))


def test_the_search_counts_the_fall_in_the_operators_error(head):
    target = target_sources(head, ["Precentral-LH"])
    found = best_electrodes(head, LEVELS, target, 6)
    errors = assess(head.pick(found.channels), LEVELS).standard_error[target]
    assert 3 * len(target) - errors @ errors / LEVELS.variance(head) == pytest.approx(
        found.patterns
    )
    assert {"C3", "FC3"} & set(found.channels)


def test_bad_targets_and_counts_name_their_cause(head):
    with pytest.raises(InputError, match='Did you mean "precentral-lh"'):
        target_sources(head, ["precentrl-lh"])
    bare = rtinv.HeadModel.from_arrays(head.leadfield, head.positions, head.channels)
    with pytest.raises(InputError, match="no regions"):
        target_sources(bare, ["cuneus"])
    for count in (1, 65):
        with pytest.raises(InputError, match="from 2 to"):
            best_electrodes(head, LEVELS, np.arange(5), count)
