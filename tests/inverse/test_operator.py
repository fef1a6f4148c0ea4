from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rtinv
from rtinv.inputs.simulated.moving import CAP_64
from rtinv.inverse.kernels import PackedExpansion
from rtinv.inverse.methods.loreta import laplacian
from rtinv.inverse.methods.table import METHODS
from tests.support import relative_error

EEG = np.random.default_rng(0).normal(0, 1e-5, (60, 64))


@cache
def operator_for(method):
    options = {"data_cov": EEG.T @ EEG} if method == "lcmv" else {}
    return rtinv.make_operator(rtinv.HeadModel.template(CAP_64, 1284), method, **options)


def streamed(operator, chunks):
    stream = operator.stream()
    return np.concatenate([*map(stream.push, chunks), stream.flush()])


@given(
    method=st.sampled_from(sorted(METHODS)),
    cuts=st.lists(st.integers(0, 60), max_size=70).map(sorted),
    dtype=st.sampled_from([np.float32, np.float64]),
)
def test_any_chunking_gives_the_same_output(method, cuts, dtype):
    operator, eeg = operator_for(method), EEG.astype(dtype)
    chunked = streamed(operator, np.split(eeg, cuts))
    assert chunked.dtype == dtype
    assert relative_error(chunked, streamed(operator, [eeg])) < 4 * np.finfo(dtype).resolution


@given(
    sources=st.integers(1, 70),
    orientations=st.sampled_from([1, 3]),
    rank=st.integers(1, 20),
    samples=st.integers(0, 70),
)
def test_compiled_expansion_matches_numpy(sources, orientations, rank, samples):
    rng = np.random.default_rng(0)
    expansion, modes = (
        rng.normal(size=(sources, orientations, rank)),
        rng.normal(size=(samples, rank)),
    )
    parts = np.einsum("sor,tr->tso", expansion, modes)
    expected = np.linalg.norm(parts, axis=2) if orientations == 3 else parts[..., 0]
    np.testing.assert_allclose(PackedExpansion(expansion)(modes), expected, atol=1e-5, rtol=1e-5)


def test_a_second_thread_changes_no_bit():
    rng = np.random.default_rng(0)
    packed = PackedExpansion(rng.normal(size=(8003, 3, 63)))
    for samples in [8, 1, 0, 70] * 10:
        modes = rng.normal(size=(samples, 63))
        np.testing.assert_array_equal(packed(modes, threads=2), packed(modes))


@pytest.mark.parametrize("method", sorted(METHODS))
def test_the_reference_does_not_matter(method):
    operator = operator_for(method)
    assert relative_error(operator.apply(EEG - EEG[:, :1]), operator.apply(EEG)) < 1e-9


@pytest.mark.parametrize("orientation", ["free", "fixed"])
@pytest.mark.parametrize(
    ("method", "options"), [("sloreta", {}), ("sloreta", {"depth": 0, "snr": 1}), ("eloreta", {})]
)
def test_noise_free_dipoles_have_zero_error(head, method, options, orientation):
    moments = np.random.default_rng(0).normal(size=(1284, 3))
    head = head.oriented(orientation)
    eeg = (np.vecdot(head.leadfield, moments) if orientation == "free" else head.leadfield).T
    estimate = rtinv.make_operator(head, method, **options).apply(eeg)
    np.testing.assert_array_equal(np.abs(estimate).argmax(axis=1), np.arange(1284))


def test_four_electrodes_do_not_give_a_flat_map(head):
    muse = rtinv.HeadModel.template(["TP9", "AF7", "AF8", "TP10"], 1284)
    estimate = rtinv.make_operator(muse).apply([[1e-5, 0, 0, 0]])[0]
    assert estimate.max() > 1.5 * estimate.min()
    assert muse.positions[estimate.argmax(), 0] < 0


def test_loreta_minimises_its_objective(fixed_head):
    operator = rtinv.make_operator(fixed_head, "loreta", depth=0, reference=None, snr=2)
    field, smooth = fixed_head.leadfield, laplacian(fixed_head, 0.01).toarray()
    penalty = smooth.T @ smooth
    strength = np.trace(field @ np.linalg.solve(penalty, field.T)) / 64 / 2**2
    expected = np.linalg.solve(field.T @ field + strength * penalty, field.T @ EEG.T).T
    assert relative_error(operator.apply(EEG), expected) < 1e-8
    plain = rtinv.make_operator(fixed_head, "mne", reference=None, snr=2).apply(EEG)
    assert np.linalg.norm(expected @ smooth.T) < 0.7 * np.linalg.norm(plain @ smooth.T)


def test_loreta_needs_no_mesh(head):
    bare = rtinv.HeadModel.from_arrays(head.leadfield, head.positions, head.channels)
    top = head.positions[:, 2].argmax()
    found = rtinv.make_operator(bare, "loreta").locate(head.leadfield[None, :, top, 2])
    assert np.linalg.norm(found - head.positions[top]) < 0.025


@pytest.mark.parametrize("method", ["sloreta", "sstr", "random-wmne"])
def test_power_from_modes_equals_power_from_sources(method):
    operator = operator_for(method)
    modes, power = operator.modes(EEG), (operator.apply(EEG) ** 2).mean(axis=0)
    covariance = modes.T @ modes / len(modes)
    assert relative_error(operator.power(covariance), power) < 1e-12
    by_region = [power[operator.regions.index == k].mean() for k in range(68)]
    assert relative_error(operator.regions.power(covariance), by_region) < 1e-12


def test_a_rank_deficient_noise_covariance_loses_those_dimensions(head):
    mixing = np.random.default_rng(0).normal(size=(64, 40)) * 1e-6
    covariance = (mixing @ mixing.T).astype(np.float32)
    operator = rtinv.make_operator(head, noise_cov=covariance)
    assert operator.rank == 40
    whitened = operator.projection @ mixing
    np.testing.assert_allclose(whitened @ whitened.T, np.eye(40), atol=1e-4)


def test_fewer_sources_than_channels():
    rng = np.random.default_rng(0)
    field, currents = rng.normal(size=(8, 3)), rng.normal(size=(5, 3))
    head = rtinv.HeadModel.from_arrays(field, np.eye(3), list("abcdefgh"))
    estimate = rtinv.make_operator(head, "mne", snr=1e4).apply(currents @ field.T)
    assert relative_error(estimate, currents) < 1e-6


@pytest.mark.parametrize(
    ("method", "options", "words"),
    [
        ("slorta", {}, 'Did you mean "sloreta"'),
        ("sloreta", {"snrr": 1}, 'Did you mean "snr"'),
        ("sloreta", {"snr": -1}, "greater than 0"),
        ("sloreta", {"noise_cov": np.eye(3)}, "64 channels"),
        ("sloreta", {"noise_cov": -1.0}, "not a covariance"),
        ("sloreta", {"bads": ["X"]}, "No such channel"),
        ("sstr", {"cutoff": 10}, "sfreq"),
        ("sstr", {"lag": 1, "lag_ms": 1}, "not both"),
        ("sstr", {"select": "gcv"}, "needs data"),
        ("random-wmne", {"c": 5000}, "Lower c"),
    ],
)
def test_refusals(head, method, options, words):
    with pytest.raises(rtinv.InputError, match=words):
        rtinv.make_operator(head, method, **options)


def test_channel_major_data_is_refused():
    with pytest.raises(rtinv.InputError, match="Transpose"):
        operator_for("mne").apply(EEG.T)
