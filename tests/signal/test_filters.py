import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from rtinv.errors import InputError
from rtinv.signal.filters import Filter, FilterDesign, FilterSettings

DATA = np.random.default_rng(0).normal(size=(300, 3)) + np.array([0, 50, -1e4])


def run(data, sfreq=250, **settings):
    return Filter(FilterDesign(FilterSettings(**settings), sfreq), data.shape[1]).process(data)


def gain(frequency, sfreq=1000, **settings):
    wave = np.sin(2 * np.pi * frequency * np.arange(10 * sfreq) / sfreq)[:, None]
    output = run(wave, sfreq, **settings)
    return output[len(output) // 2 :].std() * np.sqrt(2)


@pytest.mark.parametrize(
    ("band", "design"),
    [((1, 40), ((1, 40), "bandpass")), ((0, 40), (40, "lowpass")), ((2, 0), (2, "highpass"))],
)
@pytest.mark.parametrize("order", [1, 2, 3, 4, 8])
def test_it_equals_scipy_started_at_the_first_level(band, design, order):
    sections = signal.butter(order, *design, fs=250, output="sos")
    sections = np.vstack([sections, np.concatenate(signal.iirnotch(50, 30, fs=250))])
    start = signal.sosfilt_zi(sections)[..., None] * DATA[0]
    expected = signal.sosfilt(sections, DATA, axis=0, zi=start)[0]
    np.testing.assert_allclose(run(DATA, band=band, order=order, notch=50), expected, atol=1e-7)


@given(st.lists(st.integers(0, 300), max_size=40).map(sorted), st.integers(1, 3))
def test_any_chunking_gives_the_same_output(cuts, decimate):
    design = FilterDesign(FilterSettings(notch=50, decimate=decimate), 250)
    chunked = Filter(design, 3)
    output = np.concatenate([chunked.process(part) for part in np.split(DATA, cuts)])
    np.testing.assert_array_equal(output, Filter(design, 3).process(DATA))


def test_an_offset_makes_no_transient():
    assert np.abs(run(np.full((4000, 2), 0.18), 2048, notch=50, decimate=4)).max() < 1e-9


def test_the_notch_removes_only_its_line():
    assert gain(50, band=(0, 0), notch=50) < 1e-3
    assert gain(40, band=(0, 0), notch=50) > 0.98


@pytest.mark.parametrize("frequency", [126, 240, 490])
def test_decimation_does_not_alias(frequency):
    assert gain(frequency, band=(0, 0), decimate=4) < 1.2e-4
    assert gain(90, band=(0, 0), decimate=4) > 0.99


def test_the_delay_is_scipys_group_delay():
    expected = signal.group_delay(signal.butter(4, (8, 13), "bandpass", fs=100), [10.5], fs=100)[1]
    assert FilterDesign(FilterSettings(band=(8, 13)), 100).delay == pytest.approx(expected[0] / 100)


def test_a_step_across_a_gap_does_not_ring():
    stage = Filter(FilterDesign(FilterSettings(decimate=2), 250), 1)
    stage.process(np.full((101, 1), 0.01))
    assert stage.skip(10) == 5
    _, output, kept = stage.push(np.full((100, 1), 0.02), np.arange(1), np.ones(1))
    assert kept.start == 1
    assert np.abs(output).max() < 1e-12


@pytest.mark.parametrize("value", [np.nan, np.inf, -1e308])
def test_a_bad_value_does_not_poison_the_state(value):
    spoiled = DATA.copy()
    spoiled[0, 2] = spoiled[100, 1] = value
    output = run(spoiled)
    np.testing.assert_array_equal(output[:, 0], run(DATA)[:, 0])
    assert np.abs(output).max() < 5


def test_a_band_beyond_the_rate_is_refused():
    with pytest.raises(InputError, match="below 32 Hz"):
        run(DATA, 64)
