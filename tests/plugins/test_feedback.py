import json

import numpy as np
import pytest
from rtinv_feedback.log import Sham

import rtinv
from rtinv.config.loading import load_config
from rtinv.results.events import EventsFile
from tests.plugins.feedback_support import Bench, column, noise, operator, rhythm, through_pipeline
from tests.support import SAMPLES


def test_z_scores_and_the_threshold_come_from_the_baseline():
    messages = Bench(percentile=70).play(noise(12))
    baseline = [m for m in messages if m["state"] == "baseline"]
    assert {(m["z"], m["threshold"], m["reward"]) for m in baseline} == {(None, None, False)}
    logs, training = np.log(column(baseline, "value")[-4 * 32 :]), messages[len(baseline) :]
    value, threshold = column(training, "value"), np.exp(np.percentile(logs, 70))
    np.testing.assert_allclose(column(training, "z"), (np.log(value) - logs.mean()) / logs.std())
    np.testing.assert_allclose(column(training, "threshold"), threshold)
    reward = column(training, "reward")
    assert 0 < reward.mean() < 1
    assert list(reward) == list(value > threshold) == list(column(training, "level") > 0.5)
    assert training[-1]["score"] == pytest.approx(reward.sum() / 32)


def test_an_adaptive_threshold_keeps_the_share_of_reward():
    eeg = np.concatenate([noise(7), noise(53, 6e-6, seed=1)])
    fixed, adaptive = (
        Bench(percentile=70, window=0.25, **k).play(eeg) for k in ({}, {"adapt": 10})
    )
    assert column(fixed, "reward", 20).mean() > 0.99
    assert column(adaptive, "reward", 20).mean() == pytest.approx(0.3, abs=0.05)


def test_a_given_threshold_a_direction_and_a_dwell_time():
    eeg = noise(9) + rhythm(9, 3, 6)
    threshold = column(Bench().play(eeg), "value").max() / 2
    up, down, slow = (
        column(Bench(baseline=0, threshold=threshold, **more).play(eeg), "reward")
        for more in ({}, {"direction": "down"}, {"dwell": 0.5})
    )
    assert list(up) == list(~down)
    assert list(np.flatnonzero(slow)) == list(np.flatnonzero(up)[16:])
    assert slow.any()


def test_an_inhibit_band_withholds_the_reward():
    eeg = noise(14) + rhythm(14, 6) + rhythm(14, 10, hz=30)
    messages = Bench(inhibit=[{"band": (25, 35), "z": 5}]).play(eeg)
    assert column(messages, "reward", 7, 10).all()
    assert set(column(messages, "state", 11)) == {"inhibited"}
    assert not column(messages, "reward", 11).any()


def test_blocks_are_timed_and_marked():
    blocks = [{"name": "up", "seconds": 2}, {"name": "pause", "seconds": 1, "train": False}]
    bench = Bench(blocks=blocks, repeat=2)
    messages = bench.play(noise(13) + rhythm(13, 5.6))
    labels, times = zip(*bench.marks, strict=True)
    names = ("baseline", "up", "pause", "up", "pause", "done")
    assert labels == tuple(f"feedback/{name}" for name in names)
    assert list(np.diff(times[1:])) == [2, 1, 2, 1]
    assert {m["state"] for m in messages if m["reward"]} == {"training"}
    assert max(m["remaining"] for m in messages if m["state"] == "rest") == pytest.approx(1)


@pytest.fixture
def earlier(tmp_path):
    """A log that is rewarded nearly throughout."""
    bench = Bench(live=True, log=tmp_path / "log.jsonl")
    bench.play(noise(20, seed=5) + rhythm(20, 5.6))
    bench.stage.close()
    return tmp_path / "log.jsonl"


@pytest.mark.parametrize("sham", [False, True])
@pytest.mark.parametrize("fault", ["alarm", "gap"])
def test_no_reward_while_a_window_holds_an_alarm_or_a_gap(fault, sham, earlier):
    bench, eeg = Bench(sham=earlier if sham else None), noise(14) + rhythm(14, 5.6)
    assert bench.play(eeg[:1024])[-1]["reward"]
    during = bench.play(eeg[1024:1088], ("consistency",)) if fault == "alarm" else []
    after = bench.play(eeg[1088:], lost=64 * (fault == "gap"))
    assert {(m["state"], m["reward"], m["level"]) for m in during + after[:40]} == {
        (fault, False, 0)
    }
    assert column(after, "reward", 10.5).all()


def test_no_signal_earns_no_reward_for_low_power():
    bench = Bench(direction="down")
    bench.play(noise(7))
    assert {(m["state"], m["reward"]) for m in bench.play(0 * noise(3))} == {("gap", False)}


def test_a_stalled_stream_and_the_end_withdraw_the_reward():
    bench = Bench(live=True)
    assert bench.play(noise(8) + rhythm(8, 6))[-1]["reward"]
    bench.waiting.pop()(False)
    assert bench.messages[-1]["reward"]
    bench.waiting.pop()(False)
    bench.stage.close()
    assert [(m["state"], m["reward"]) for m in bench.messages[-2:]] == [
        ("gap", False),
        ("done", False),
    ]


def test_alarmed_samples_stay_out_of_the_baseline_and_the_adaptive_threshold():
    results = []
    for size in (1, 1000):
        bench = Bench(adapt=20)
        for seed in range(3):
            bench.play(noise(4, seed=seed))
            bench.play(size * noise(0.25))  # an alarm comes after its cause
            bench.play(size * noise(0.5), ("consistency",))
        results.append(bench.play(noise(4))[-1])
    assert results[0]["threshold"] == pytest.approx(results[1]["threshold"], 0.05, 0)
    assert results[0]["z"] == pytest.approx(results[1]["z"], abs=0.3)


@pytest.mark.parametrize("at", [4, 8])
@pytest.mark.parametrize("new", [("sloreta", ("O1",)), ("mne", ())])
def test_the_baseline_is_converted_to_a_new_operator(new, at):
    eeg, swapped, always = noise(14), Bench(), Bench()
    always.operator = operator(*new)
    expected = always.play(eeg)[-1]
    swapped.play(eeg[: at * 128])
    swapped.operator = operator(*new)
    after = swapped.play(eeg[at * 128 :])
    assert {m["state"] for m in after[:32]} == {"gap"}
    assert after[-1]["unit"] == expected["unit"]
    assert after[-1]["value"] == pytest.approx(expected["value"], 1e-6, 0)
    # Within the baseline, the swap costs some windows, and later ones take their place.
    tolerance = 1e-5 if at == 8 else 0.2
    assert after[-1]["threshold"] == pytest.approx(expected["threshold"], tolerance, 0)


def test_the_baseline_is_retaken_if_it_lacks_an_electrode():
    bench = Bench()
    bench.operator = operator("sloreta", ("O1",))
    assert bench.play(noise(7))[-1]["state"] == "training"
    bench.operator = operator()
    after = bench.play(noise(7, seed=1))
    assert list(dict.fromkeys(column(after, "state"))) == ["gap", "baseline", "training"]
    assert "Taking the baseline again" in bench.reports[-1]


def test_it_follows_an_electrode_that_dies_in_the_pipeline():
    eeg = noise(14)
    eeg[7 * 128 :, 17] = 0
    messages = through_pipeline(eeg, baseline=4)
    assert len(set(column(messages, "model"))) == 2
    assert messages[-1]["state"] == "training"
    assert abs(column(messages, "z", 11).mean()) < 2


def test_sham_replays_an_events_file(tmp_path):
    real = through_pipeline(noise(10), baseline=2)
    with (tmp_path / "events.jsonl").open("wb") as file:
        for message in real:
            EventsFile(file, None).send("feedback", message)
    sham = through_pipeline(noise(10, seed=1), baseline=2, sham=tmp_path / "events.jsonl")
    for key in ("value", "z", "level", "reward", "state", "score"):
        assert list(column(sham, key, 4)) == list(column(real, key, 4))
    assert (column(sham, "own_value", 4) != column(sham, "value", 4)).all()


def test_a_log_is_never_overwritten_and_a_cut_one_is_read(earlier):
    text = earlier.read_text()
    Bench(live=True, log=earlier).stage.close()
    assert earlier.read_text() == text
    assert json.loads(earlier.with_name("log-2.jsonl").read_text())["version"] == 1
    earlier.write_text(text[:-700])
    assert Sham(earlier, None, "other").at(5).reward


def test_a_log_of_version_1_opens():
    sham = Sham(SAMPLES / "feedback-log-v1.jsonl", None, "feedback")
    assert sham.seconds == pytest.approx(0.25)
    assert [sham.at(k / 32).reward for k in range(9)] == [False] * 4 + [True] * 4 + [False]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('{"kind": "feedback-log", "version": 2}\n', "Upgrade rtinv"),
        ('{"kind": "feedback", "time": 1}\n', "line 1"),
        ("[1]\n", "line 1"),
        ("", "no feedback after a baseline"),
    ],
)
def test_a_wrong_sham_file_is_refused(text, words, tmp_path):
    (tmp_path / "sham.jsonl").write_text(text)
    with pytest.raises(rtinv.InputError, match=words):
        Bench(sham=tmp_path / "sham.jsonl")


def test_paths_of_plugins_are_relative_to_the_config(tmp_path):
    (tmp_path / "c.toml").write_text(
        '[plugins.a]\nuse = "feedback"\nlog = "logs/a.jsonl"\nregions = "cuneus"\n'
        '[plugins.conductivity]\nleadfields = ["low.npz"]\nconductivities = [0.01]\n'
    )
    plugins = load_config(tmp_path / "c.toml", sets=["plugins.a.sham=here.jsonl"]).plugins
    assert plugins["a"]["log"] == str(tmp_path / "logs" / "a.jsonl")
    assert (plugins["a"]["sham"], plugins["a"]["regions"]) == ("here.jsonl", "cuneus")
    assert plugins["conductivity"]["leadfields"] == [str(tmp_path / "low.npz")]
