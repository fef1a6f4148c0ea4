"""Sessions that go through the steps together, against the same sessions alone."""

import numpy as np
import pytest

from rtinv.config.loading import load_config
from rtinv.inputs.stream import Channel, Chunk, Description
from rtinv.pipeline.crowd.crowd import Crowd
from rtinv.pipeline.model.plan import plan_session
from rtinv.pipeline.pipeline import Pipeline
from rtinv.pipeline.steps import Surroundings, make_steps
from rtinv.transport import channel, wire
from tools.bench.fleet import CHANNELS, EEG

SECONDS = 16


class Wire:
    """A publisher that keeps what a subscriber would get."""

    def __init__(self, kinds):
        self.kinds, self.messages = kinds, []

    def watched(self, topic):
        return topic.split(b"/")[1].decode() in self.kinds

    def send(self, topic, seq, header, data):
        self.send_small(wire.encode(topic, seq, header, data))

    def send_small(self, frames):
        self.messages.append(wire.decode([bytes(frame) for frame in frames])[1:])


def session(kinds, *sets):
    about = Description("a", 250.0, tuple(Channel(label, unit="uV") for label in CHANNELS))
    plan = plan_session(about, load_config(sets=["head.sources=1284", *sets]))
    heard, notes = Wire(kinds), []
    outlet = channel.Channel(heard, "a")
    steps = make_steps(plan, Surroundings(outlet, notes.append, post=lambda call, *a: call(*a)))
    return Pipeline(steps, plan.scaling(EEG[:25].reshape(-1, 8))), outlet, heard, notes


def signal(number):
    eeg, rng = (
        np.roll(EEG.reshape(-1, 8), 777 * number, axis=0)[: SECONDS * 250].copy(),
        np.random.default_rng(number),
    )
    times = np.arange(len(eeg)) / 250
    if number % 4 == 1:
        eeg[1500:2300, 3] = np.nan
    elif number % 4 == 2:
        eeg += np.outer(np.sin(2 * np.pi * 50 * times) * (times > 4), rng.uniform(100, 300, 8))
    elif number % 4 == 3:
        eeg[2000:, 5] += rng.normal(0, 45, len(eeg) - 2000)
        eeg[1200:1230, 2] += 800
    return eeg, times


SETTINGS = [
    (["regions"], []),
    (["regions", "modes", "quality"], []),
    (["regions", "quality"], ["inverse.method=eloreta"]),
    (["modes"], ["calibration.seconds=4"]),
    (["regions", "eeg", "uncleaned", "power"], []),
    (["regions"], ["signal.clean=false"]),
    (["regions"], ["signal.band=[0,30]", "signal.clean=true"]),
    (["regions"], ["inverse.method=sstr"]),
]


@pytest.mark.parametrize(("seed", "learns_every"), [(0, 1), (1, 5), (2, 10**6)])
def test_each_gets_the_results_that_it_would_alone(seed, learns_every):
    rng, crowd = np.random.default_rng(seed), Crowd(lambda member, error: pytest.fail(repr(error)))
    alone, together = ([session(kinds, *sets) for kinds, sets in SETTINGS] for _ in range(2))
    members = [crowd.join(pipeline, outlet) for pipeline, outlet, _, _ in together]
    signals, starts, joined = [signal(seed + k) for k in range(len(members))], [0] * len(members), 0
    for turn in range(SECONDS * 250 // 18):
        arrivals = []
        for k, (member, (eeg, times)) in enumerate(zip(members, signals, strict=True)):
            rows = slice(starts[k], starts[k] + int(rng.choice([1, 10, 10, 17, 45])))
            starts[k], chunk = rows.stop, Chunk(eeg[rows], times[rows])
            if not len(chunk.times):
                continue
            alone[k][0].push(chunk)
            if member.takes(len(chunk.times)):
                arrivals.append((member, chunk.data.tobytes(), len(chunk.times), chunk.times[0]))
            else:
                member.doubt()
                member.pipeline.push(chunk)
        if arrivals:
            crowd.push(arrivals)
        joined += len(arrivals)
        if turn % learns_every == 0:
            crowd.learn()
    assert joined > 1000
    for (_, _, expected, notes), (pipeline, _, got, own_notes) in zip(alone, together, strict=True):
        pipeline.publish_quality()
        assert sorted(own_notes) == sorted(notes)
        # A verdict that comes late also tells of electrodes that have gone bad since.
        for kind in set(expected.kinds) - (set() if learns_every == 1 else {"quality"}):
            ours, theirs = ([m[1:] for m in w.messages if m[0] == kind] for w in (got, expected))
            assert len(ours) == len(theirs) > 0
            for (header, data), (right, right_data) in zip(ours, theirs, strict=True):
                assert header.keys() == right.keys()
                for key, value in right.items():
                    is_figure = key in ("time", "noise", "removed", "removed_share", "region_power")
                    assert header[key] == (
                        pytest.approx(value, rel=1e-6) if is_figure else value
                    ), key
                np.testing.assert_allclose(
                    data, right_data, atol=1e-5 * np.abs(right_data).max(initial=0)
                )


def test_a_session_that_fails_harms_no_other(monkeypatch):
    failures, sessions = [], [session(["regions", "eeg"]) for _ in range(3)]
    crowd = Crowd(lambda member, error: failures.append(member))
    members = [crowd.join(pipeline, outlet) for pipeline, outlet, _, _ in sessions]
    monkeypatch.setattr(sessions[1][0], "publish", lambda *_: 1 / 0)
    for start in range(5):
        assert all(member.takes(10) for member in members)
        crowd.push([(member, EEG[start].tobytes(), 10, start / 25) for member in members])
    assert set(failures) == {members[1]}
    assert [len(heard.messages) for _, _, heard, _ in sessions] == [10, 0, 10]


@pytest.mark.parametrize(("seq", "sample"), [(0, 0), (2**32 - 1, 7), (2**32, 2**40)])
def test_a_repeated_header_is_the_plain_one(seq, sample):
    header, data = {"unit": "A·m", "alarms": ()}, np.ones((3, 300), np.float32)
    place = {"sample": sample, "time": 0.1, "unrepaired": True}
    quick = b"a/b/", wire.Repeated(header).pack(seq, *place.values(), data.shape), data
    assert wire.decode(quick)[2] == wire.decode(wire.encode(b"a/b/", seq, header | place, data))[2]
