"""The compiled repair and the noise model, against dense algebra and known truths."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rtinv.signal.cleaning import repair
from rtinv.signal.cleaning.atoms import Atoms
from rtinv.signal.cleaning.cleaner import Cleaner
from rtinv.signal.cleaning.patterns import patterns_of, precision
from rtinv.signal.filters import FilterDesign, FilterSettings
from tests.support import relative_error

SFREQ = 100
DESIGN = FilterDesign(FilterSettings(), SFREQ)


@pytest.fixture(scope="module")
def patterns(head):
    return patterns_of(head)


def drawn(patterns, noise, seconds, seed=0):
    rng, count = np.random.default_rng(seed), seconds * SFREQ
    brain = rng.multivariate_normal(np.zeros(64), (15e-6) ** 2 * patterns.cortex[0], count)
    return brain + rng.normal(0, noise, brain.shape)


def test_the_precision_is_the_pseudoinverse_under_the_average_reference(patterns):
    covariance, reference = patterns.cortex[0] + 0.1 * np.eye(64), np.eye(64) - 1 / 64
    expected = np.linalg.pinv(reference @ covariance @ reference, 1e-10)
    assert relative_error(precision(covariance, np.ones(64)), expected) < 1e-9


def test_it_subtracts_the_posterior_mean_of_the_atoms(patterns):
    """With rates of zero the transient variances stay as they are given."""
    units = np.hstack([np.eye(64), patterns.eyes])
    lasting, transient = np.zeros((2, 67))
    lasting[[3, 20, 65]], transient[[7, 8, 40, 64, 65, 66]] = 4e-10, [1e-7, 2e-8, 3e-8, *[5e-8] * 3]
    model = 2e-10 * patterns.cortex[0] + 4e-12 * np.eye(64) + units * lasting @ units.T
    stack = precision(model, np.ones(64))[None], patterns.eyes[None]
    (atoms,) = Atoms.of(*stack, lasting, patterns, False)
    state, eeg = repair.new_state(67), drawn(patterns, 2e-6, 1) / 4
    state[0], cleaned = transient, eeg.copy()
    outputs = np.empty((len(eeg), 2, 67), np.float32), cleaned, np.empty(len(eeg), bool)
    repair.repair(eeg, *atoms, 1e-30 * repair.rates_at(SFREQ), state, *outputs)
    inverse = precision(model + units * transient @ units.T, np.ones(64))
    expected = eeg @ inverse @ (units * (lasting + transient) @ units.T)
    assert relative_error(eeg - cleaned, expected) < 1e-5


def test_each_electrodes_noise_is_learnt_in_ten_seconds_and_followed(patterns):
    cleaner, noise = Cleaner(patterns, DESIGN), np.geomspace(3e-6, 60e-6, 64)
    noise = np.where(np.arange(64) % 8, 3e-6, noise)
    for truth in (noise, noise[::-1]):
        cleaner.push(drawn(patterns, truth, 10))
        if truth is not noise:  # a change first counts as a transient
            cleaner.push(drawn(patterns, truth, 10, seed=1))
        learnt = np.sqrt(cleaner.learn()[-1].noise.own)
        np.testing.assert_allclose(learnt[truth > 9e-6], truth[truth > 9e-6], rtol=0.2)
        assert learnt[truth < 4e-6].max() < 6e-6


@settings(max_examples=10)
@given(st.lists(st.integers(0, 600), max_size=30).map(sorted), st.booleans())
def test_any_chunking_and_any_moment_of_learning_give_the_same(patterns, cuts, eager):
    eeg = drawn(patterns, 2e-6, 6)
    eeg[300:330] += 3e-4 * patterns.eyes[:, 2]
    eeg[420:460, 9] += 5e-4
    cleaner, parts = Cleaner(patterns, DESIGN, beside=ThreadPoolExecutor(1)), []
    for part in np.split(eeg, cuts):
        parts.append(cleaner.push(part)[0])
        if eager:
            cleaner.learn()
    whole = Cleaner(patterns, DESIGN).push(eeg)[0]
    np.testing.assert_array_equal(np.vstack(parts), whole)
    assert np.abs(whole[420:460, 9]).max() < 1e-4


@pytest.mark.parametrize("size", [0, 1e-30, 1e-12, 1, 1e25])
def test_a_stretch_of_any_size_is_forgotten(patterns, size):
    eeg, cleaner = drawn(patterns, 2e-6, 16), Cleaner(patterns, DESIGN)
    assert np.isfinite(cleaner.push(eeg[:300] * size / 15e-6)[0]).all()
    cleaned, failed = cleaner.push(eeg)
    assert relative_error(cleaned[-200:], eeg[-200:]) < 0.1
    assert not failed[-200:].any()
