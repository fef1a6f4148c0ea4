import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtinv.inputs.timeline import Timeline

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


def disturbed(kind, rng):
    """Stamps, arrivals and the samples that come, for one fault at a random place."""
    at, size, chunk = 40 * rng.integers(30, 120), rng.uniform(0.2, 0.9), rng.choice([4, 10, 40])
    rows, keep = np.arange(COUNT), slice(None)
    stamps, arrivals, one = EXACT.copy(), EXACT + 0.003, (rows >= at) & (rows < at + chunk)
    if kind in ("late chunk", "early chunk"):
        stamps[one] += size if kind == "late chunk" else -size
        arrivals = np.maximum.accumulate(np.maximum(arrivals, stamps))
    elif kind in ("step ahead", "step back"):
        stamps[at:] += size if kind == "step ahead" else -size
    elif kind in ("sender hangs", "network hangs"):
        due = per_chunk(arrivals[chunk - 1 :: chunk], chunk)
        due = np.append(due, arrivals[len(due) :])
        arrivals = np.where(rows >= at, np.maximum(due, due[at] + size), due)
        if kind == "sender hangs":
            stamps += arrivals - due
    elif kind == "loss":
        keep = np.r_[:at, at + 40 * rng.integers(1, 6) : COUNT]
    elif kind == "milliseconds":
        stamps *= 1000
    return stamps, arrivals, chunk, keep, at


@pytest.mark.parametrize(
    "kind",
    [
        "late chunk",
        "early chunk",
        "step ahead",
        "step back",
        "sender hangs",
        "network hangs",
        "loss",
        "milliseconds",
    ],
)
def test_times_are_true_again_two_seconds_after_one_disturbance(kind):
    for seed in range(30):
        stamps, arrivals, chunk, keep, at = disturbed(kind, np.random.default_rng(seed))
        times, gaps, _ = play(stamps, arrivals, chunk, keep)
        assert sum(gaps.values()) == COUNT - len(times), seed
        assert np.abs(times - EXACT[keep])[at + 3 * RATE :].max() < 0.005, seed


def test_a_slow_clock_in_whole_milliseconds_loses_nothing():
    stamps = np.round(np.arange(60_000) * 1.00005e-3, 3)
    assert play(stamps, None, 4096, nominal=1000)[1] == {}


def test_counted_stamps_show_as_drift():
    assert play(EXACT, 5000 + (EXACT - 5000) * 1.03)[2].drift == pytest.approx(0.03, rel=0.1)
    assert play(EXACT)[2].drift is None
