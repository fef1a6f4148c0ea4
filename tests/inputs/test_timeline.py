import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtinv.inputs.timing.timeline import Timeline
from tests.inputs.device_clocks import KINDS, device

RATE, COUNT = 250, 7500
EXACT = 5000 + np.arange(COUNT) / RATE


def play(stamps, arrivals=EXACT, chunk=10, keep=slice(None), nominal=RATE):
    """The times, each gap by the sample that follows it, and the timeline."""
    timeline, index = Timeline(nominal), np.arange(len(stamps))[keep]
    chunks = []
    for start in range(0, len(index), chunk):
        rows = index[start : start + chunk]
        arrived = None if arrivals is None else np.full(len(rows), arrivals[rows[-1]])
        chunks += timeline.push(rows[:, None], stamps[rows], arrived)
    chunks += timeline.flush()
    np.testing.assert_array_equal(np.concatenate([c.data[:, 0] for c in chunks]), index)
    gaps = {int(c.data[0, 0]): c.gap for c in chunks if c.gap}
    return np.concatenate([c.times for c in chunks]), gaps, timeline


def per_chunk(values, size=10):
    return np.repeat(values, size)[:COUNT]


def stalled(rng):
    """A sender that stamps as it pushes, and now and then falls behind and catches up."""
    late = rng.exponential(0.0003, COUNT // 10)
    for start in rng.integers(0, len(late) - 30, 8):
        backlog = rng.uniform(0.003, 0.8) - 0.039 * np.arange(25)
        late[start : start + 25] = np.maximum(late[start : start + 25], backlog)
    return EXACT + per_chunk(late)


UNBROKEN = {
    "exact": lambda rng: EXACT,
    "sample jitter": lambda rng: EXACT + rng.normal(0, 0.004, COUNT),
    "chunk jitter, backwards": lambda rng: EXACT + per_chunk(rng.uniform(-0.03, 0.03, COUNT)),
    "gaussian chunk jitter": lambda rng: EXACT + per_chunk(rng.normal(0, 0.01, COUNT)),
    "bursts": lambda rng: per_chunk(EXACT[9::10]) + np.arange(COUNT) % 10 * 1e-5,
    "long bursts": lambda rng: per_chunk(EXACT[49::50], 50) + np.arange(COUNT) % 50 * 1e-5,
    "stalls": stalled,
    "jump ahead": lambda rng: EXACT + 15 * (np.arange(COUNT) >= rng.integers(20, 7000)),
    "jump back": lambda rng: EXACT - 12 * (np.arange(COUNT) >= rng.integers(20, 7000)),
    "one wild stamp": lambda rng: np.where(np.arange(COUNT) == 777, 0, EXACT),
    "NaN stamps": lambda rng: np.where(np.arange(COUNT) % 100 == 57, np.nan, EXACT),
    "unix": lambda rng: EXACT + 1.8e9,
}


@pytest.mark.parametrize("fault", UNBROKEN)
def test_an_unbroken_signal_gets_a_steady_axis_and_no_gap(fault):
    for seed in range(25):
        times, gaps, _ = play(UNBROKEN[fault](np.random.default_rng(seed)))
        assert gaps == {}
        np.testing.assert_allclose(np.diff(times), 1 / RATE, rtol=0.3)
        np.testing.assert_allclose(np.diff(times[1500:]), 1 / RATE, rtol=0.06)
        assert np.abs(times - EXACT)[1500:].max() < 0.15


@given(st.integers(1, 64), st.integers(5, 7000), st.integers(1, 400))
def test_a_loss_is_counted_exactly_whatever_the_chunking(chunk, at, lost):
    keep = np.r_[:at, at + lost : COUNT]
    times, gaps, _ = play(EXACT, None, chunk, keep)
    assert gaps == {at + lost: lost}
    np.testing.assert_allclose(times, EXACT[keep], atol=1e-6)


@pytest.mark.parametrize(
    ("stamps", "lost"), [("sample jitter", 12), ("bursts", 10), ("unix", 1), ("exact", 1000)]
)
def test_losses_show_through_jitter(stamps, lost):
    keep = np.r_[:1000, 1000 + lost : 4000, 4000 + lost : COUNT]
    _, gaps, _ = play(UNBROKEN[stamps](np.random.default_rng(0)), keep=keep)
    assert list(gaps) == [1000 + lost, 4000 + lost]
    np.testing.assert_allclose(list(gaps.values()), lost, atol=0.2 * lost**0.9)


def test_losses_close_together_are_all_counted():
    keep = np.r_[:1000, 1012:1024, 1048:1060, 1072:COUNT]
    assert play(EXACT, keep=keep)[1] == {1012: 12, 1048: 24, 1072: 12}
    early = np.r_[:24, 36:48, 60:COUNT]
    assert sum(play(EXACT, keep=early)[1].values()) == 24


@pytest.mark.parametrize("nominal", [125, 240, 256, 320, 500])
@pytest.mark.parametrize("stamps", ["exact", "bursts", "gaussian chunk jitter"])
def test_a_wrong_nominal_rate_is_measured_and_makes_no_gap(nominal, stamps):
    times, gaps, timeline = play(UNBROKEN[stamps](np.random.default_rng(0)), nominal=nominal)
    assert gaps == {}
    assert timeline.rate == pytest.approx(RATE, rel=0.002)
    assert abs(times[-1] - EXACT[-1]) < 0.03


def test_known_losses_move_the_axis():
    timeline = Timeline(RATE)
    timeline.push(np.zeros((10, 1)), EXACT[:10])
    assert timeline.skip(90) == []
    (chunk,) = timeline.push(np.zeros((10, 1)), EXACT[100:110])
    assert chunk.gap == 90
    np.testing.assert_allclose(chunk.times, EXACT[100:110], atol=1e-9)


def play_live(made):
    """The first samples come together, as they do from a backlog."""
    timeline, first = Timeline(made.nominal), made.chunk * round(1 + made.nominal / 4 / made.chunk)
    chunks = timeline.push(np.empty((first, 0)), made.stamps[:first], made.arrivals[:first])
    for start in range(first, len(made.true), made.chunk):
        stamps = made.stamps[start : start + made.chunk]
        chunks += timeline.push(np.empty((len(stamps), 0)), stamps, float(made.arrivals[start]))
    chunks += timeline.flush()
    return np.concatenate([c.times for c in chunks]), sum(c.gap for c in chunks) - timeline.found


@pytest.mark.parametrize("kind", KINDS)
def test_times_are_true_again_two_seconds_after_one_disturbance(kind):
    for seed in range(25):
        made = device(kind, seed)
        times, lost = play_live(made)
        assert np.diff(times).min() > 0, seed
        assert np.abs(times - made.true)[made.true > made.over + 2].max() < 0.005, seed
        # A count cannot be finer than the stamps' own jitter.
        assert abs(lost - made.lost) <= (3 * made.jitter * made.nominal if made.lost else 0), seed


def test_counted_stamps_follow_the_arrivals():
    for seed in range(25):
        made = device("counted", seed)
        times, lost = play_live(made)
        assert lost == 0
        assert np.abs(times - made.true)[made.true > 5010].max() < 0.01, seed


def test_a_crystal_that_drifts_is_followed_for_an_hour():
    stamps = np.arange(360_000) / 100
    true = stamps * (1 + 5e-5)
    arrivals = true + np.random.default_rng(0).exponential(0.001, len(true))
    times, gaps, _ = play(stamps, arrivals, 20, nominal=100)
    assert gaps == {}
    assert np.abs(times - true).max() < 0.01  # the stamps end 180 ms behind


@pytest.mark.parametrize("burst", [125, 250, 500])
def test_long_bursts_that_are_stamped_at_once_lose_nothing(burst):
    stamps = per_chunk(EXACT[burst - 1 :: burst], burst) + np.arange(COUNT) % burst * 1e-5
    _, gaps, timeline = play(stamps, chunk=burst)
    assert gaps == {}
    assert timeline.rate == pytest.approx(RATE, rel=0.002)


def test_a_slow_clock_in_whole_milliseconds_loses_nothing():
    stamps = np.round(np.arange(60_000) * 1.00005e-3, 3)
    assert play(stamps, None, 4096, nominal=1000)[1] == {}


def test_counted_stamps_show_as_drift():
    assert play(EXACT, 5000 + (EXACT - 5000) * 1.03)[2].drift == pytest.approx(0.03, rel=0.1)
    assert play(EXACT)[2].drift == 0


def test_a_reader_that_was_slow_at_the_start_does_not_undo_a_real_loss():
    timeline, chunks = Timeline(250), []
    for first in [*range(0, 100, 10), *range(400, 1500, 10)]:
        stamps = 100 + np.arange(first, first + 10) / 250
        waited = 0.1 if first < 500 else 0.001
        chunks += timeline.push(np.zeros((10, 1)), stamps, float(stamps[-1] + waited))
    assert (sum(chunk.gap for chunk in chunks), timeline.found) == (300, 0)
    assert chunks[-1].times[-1] == pytest.approx(stamps[-1], abs=0.001)
