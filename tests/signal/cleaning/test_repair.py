"""The compiled repair and the noise model, against dense algebra and known truths."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rtinv
from rtinv.inputs.simulated.moving import CAP_64
from rtinv.signal.cleaning import repair
from rtinv.signal.cleaning.atoms import Atoms
from rtinv.signal.cleaning.cleaner import Cleaner
from rtinv.signal.cleaning.patterns import distinctness, patterns_of, precision
from rtinv.signal.filters import FilterDesign, FilterSettings
from tests.support import relative_error
from tools.reproduce.cleaning import CAPS

ALL = np.ones(64, bool)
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
    assert relative_error(precision(covariance, ALL, ALL), expected) < 1e-9


def test_it_subtracts_the_posterior_mean_of_the_atoms(patterns):
    """With rates of zero the transient variances stay as they are given."""
    noise, transient, odds = np.zeros(64), np.zeros(66), np.array([3.0, 0.5])
    noise[[3, 20]], transient[[7, 8, 40]] = 4e-10, [1e-7, 2e-8, 3e-8]
    model = 2e-10 * patterns.cortex[0] + np.diag(4e-12 + noise)
    stack = precision(model, ALL, ALL), patterns.eyes, noise, odds
    (atoms,) = Atoms.of(*(each[None] for each in stack), patterns, 64)
    state, eeg = np.zeros((repair.STATE_ROWS, 66)), drawn(patterns, 2e-6, 1) / 4
    state[0], cleaned = transient, eeg.copy()
    given = (0.0, 0.0), np.ones(5), state, np.zeros(repair.LEFT_ROWS)
    state[2:] = 1  # the powers, whose ratio says what is muscle
    found = np.empty((len(eeg), 3, 64), np.float32), np.empty((len(eeg), 2), np.float32)
    repair.repair(eeg, *atoms, *given, *found, *np.empty((2, len(eeg)), bool), cleaned)
    units = np.hstack([np.eye(64), atoms.eyes.T])
    transient[64:] = odds / np.diag(atoms.eyes @ stack[0] @ atoms.eyes.T)
    artifacts = units * transient @ units.T
    expected = eeg @ precision(model + artifacts, ALL, ALL) @ (artifacts + np.diag(noise))
    assert relative_error(eeg - cleaned, expected) < 1e-5


@pytest.mark.parametrize(("names", "share"), [(CAPS[8], 0.02), (CAPS[19], 0.07), (CAP_64, 0.45)])
def test_the_distinctness_of_an_electrode_is_the_templates(names, share):
    names = names.split() if isinstance(names, str) else names
    own = patterns_of(rtinv.HeadModel.template(names, 1284))
    centre = np.eye(len(names)) - 1 / len(names)
    inverse = np.linalg.pinv(centre @ (own.cortex[0] + 0.1 * np.eye(len(names))) @ centre, 1e-10)
    products = own.cortical @ inverse
    cosines = products**2 / np.outer(np.vecdot(products, own.cortical), np.diag(inverse))
    assert np.median(1 - cosines.max(axis=0)) == pytest.approx(share, rel=0.25)
    assert distinctness(len(names)) == pytest.approx(share, rel=0.4)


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
    eeg[300:330] += 3e-4 * patterns.eyes[:, 0]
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
