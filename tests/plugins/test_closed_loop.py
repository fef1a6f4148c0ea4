import socket
import time

import numpy as np
import pylsl
import pytest
from pythonosc.osc_packet import OscPacket
from rtinv_feedback import Feedback
from rtinv_feedback.fitted import stored
from rtinv_feedback.fitted.spectrum import Grid
from rtinv_feedback.fitted.temporal import analytic_taps
from scipy import signal

import rtinv
from rtinv.inputs.stream import Chunk
from rtinv.signal.filters import FilterDesign, FilterSettings
from tests.live.rig import Live
from tests.plugins.feedback_support import HOP, SFREQ, Bench, column, noise, operator, pattern
from tests.support import PATIENCE, SAMPLES, TEN_TWENTY, Device, stream_info, unique
from tools.reproduce.offline import Run, invert

HAND = {"regions": "postcentral-lh", "band": [8, 12], "spatial": "personal", "baseline": 12}


def zero_phase(x, band):
    return signal.sosfiltfilt(signal.butter(4, band, "bandpass", fs=SFREQ, output="sos"), x)


def person(seconds=40, band=(9, 11), place=(-0.045, -0.025, 0.05), seed=1):
    """EEG with a rhythm under another skull, and its analytic signal as the scalp above sees it."""
    wave = zero_phase(np.random.default_rng(seed).normal(size=seconds * SFREQ), band)
    conductor = rtinv.Conductor(operator().head.electrodes)
    field = conductor.leadfield(np.array([place]), 0.012)[:, 0] @ place
    field -= field.mean()
    wave *= 20e-6 / wave.std()
    eeg = noise(seconds, seed=seed + 1) + np.outer(wave, field / field.max())
    return eeg, signal.hilbert(zero_phase(wave, (8, 12)))


def run(eeg, *sets, cuts=(), **settings):
    chunks = list(
        map(Chunk, np.split(eeg * 1e6, cuts), np.split(np.arange(len(eeg)) / SFREQ, cuts))
    )
    own = [f"plugins.feedback.{key}={value}" for key, value in (HAND | settings).items()]
    return invert(Run(eeg * 1e6, TEN_TWENTY, SFREQ, []), chunks, *own, *sets)


def act(bench, label):
    bench.stage.marker(rtinv.Marker(bench.sample / SFREQ, bench.sample, label, "rtinv-operator"))


def test_the_taps_are_those_of_least_squares_in_time():
    design, context = FilterDesign(FilterSettings(band=(4, 30), order=3), SFREQ), Bench()
    context.response = design.response
    eeg = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=600 * SFREQ))
    filtered, grid = signal.sosfilt(design.sections, eeg), Grid(context)
    taps = analytic_taps(grid, grid.power([filtered[:, None]]), (8, 12), 6 / SFREQ)
    rows = np.lib.stride_tricks.sliding_window_view(filtered, len(taps))
    truth = signal.hilbert(zero_phase(eeg, (8, 12)))[len(taps) - 7 : -6]
    best = np.linalg.lstsq(rows, truth)[0]
    ours, least = (np.linalg.norm(rows @ one - truth) for one in (taps, best))
    assert least <= ours < 1.03 * least


@pytest.mark.parametrize("spatial", ["standard", "personal"])
@pytest.mark.parametrize(("delay", "least"), [(0, 0.88), (0.125, 0.98)])
def test_the_envelope_is_that_of_the_allowed_delay(spatial, delay, least):
    eeg, truth = person()
    messages = run(eeg, measure="envelope", delay=delay, spatial=spatial)["feedback"]
    values, rows = (column(messages, key, 15, 38) for key in ("value", "sample"))
    then = abs(truth[rows - round(delay * SFREQ)])
    assert np.corrcoef(values, then)[0, 1] > least
    assert messages[-1]["delay"] == delay
    early, rows = (column(messages, key, 2, 12) for key in ("value", "sample"))
    assert np.corrcoef(early, abs(truth[rows - round(delay * SFREQ)]))[0, 1] > 0.8
    if spatial == "personal":
        assert values.mean() == pytest.approx(then.mean(), rel=0.15)


@pytest.mark.parametrize(
    "sets", [(), ("signal.band=[5,25]", "signal.order=3"), ("inverse.method=sstr",)]
)
def test_triggers_hit_their_phase_behind_any_filter(sets):
    eeg, truth = person()
    trigger = "{phase=90,lead=0.03,refractory=0.3}"
    out = run(eeg, *sets, trigger=trigger)
    times, due = column(out["trigger"], "time"), column(out["trigger"], "due")
    assert len(due) > 25
    assert (due - times).min() >= 0.03
    assert np.diff(due).min() >= 0.3
    at = np.arange(len(truth)) / SFREQ
    errors = np.angle(np.interp(due, at, truth) / 1j, deg=True)[due < 37]
    assert abs(errors).mean() < (35 if "inverse.method=sstr" in sets else 22)
    assert abs(errors.mean()) < 12
    assert abs(column(out["trigger-error"], "error")[: len(errors)] - errors).mean() < 8
    assert (out["pattern"][0]["electrode"], out["feedback"][-1]["unit"]) == ("C3", "°")


def test_triggers_do_not_depend_on_the_chunks():
    eeg, cuts = person(20)[0], np.arange(7, 2500, 37)
    whole, cut = (run(eeg, trigger="{}", cuts=c)["trigger"] for c in ((), cuts))
    np.testing.assert_allclose(column(whole, "due"), column(cut, "due"), atol=1e-6)


def test_no_trigger_fires_in_an_alarm_a_gap_or_a_pause():
    eeg = np.split(person(24)[0], [14 * SFREQ, 17 * SFREQ, 17 * SFREQ + 48, 20 * SFREQ])
    bench = Bench(**HAND, trigger={"refractory": 0}, rate=32, z=-20)

    def triggers(part, **faults):
        return [m for m in bench.play(part, **faults) if "frequency" in m and "due" in m]

    assert triggers(eeg[0])
    assert not triggers(eeg[1], alarms=("consistency",))
    assert not triggers(eeg[2], lost=4 * SFREQ)
    act(bench, "pause")
    assert not triggers(eeg[3])
    act(bench, "resume")
    assert triggers(eeg[4])


def test_the_band_follows_the_persons_peak():
    messages = run(person(16, (11.5, 12.5))[0], peak="true", spatial="standard")["feedback"]
    assert messages[0]["band"] == [8, 12]
    assert messages[-1]["band"] == pytest.approx([10, 14], abs=0.3)


def test_a_personal_filter_stays_in_its_place_and_refuses_without_a_rhythm():
    own, truth = person()
    other, elsewhere = person(place=(0.01, -0.09, 0.01), seed=5)
    messages = run(0.5 * own + other, measure="envelope", delay=0.125)["feedback"]
    values, rows = (column(messages, key, 15, 38) for key in ("value", "sample"))
    assert np.corrcoef(values, abs(truth[rows - 16]))[0, 1] > 0.9
    assert abs(np.corrcoef(values, abs(elsewhere[rows - 16]))[0, 1]) < 0.4
    bench = Bench(**HAND, delay=0)
    last = bench.play(noise(15))[-1]
    assert (last["state"], last["reward"]) == ("refused", False)
    assert "no rhythm at 8 to 12 Hz" in bench.reports[-1]
    act(bench, "baseline")
    assert bench.play(own[: 14 * SFREQ])[-1]["state"] == "training"


def test_an_artifact_that_cleaning_removes_earns_no_reward():
    eeg = person(24)[0]
    burst = np.random.default_rng(3).normal(0, 400e-6, SFREQ // 2)
    eeg[18 * SFREQ : 18 * SFREQ + len(burst), TEN_TWENTY.index("C3")] += burst
    messages = run(eeg, measure="envelope", delay=0.05, z=2)["feedback"]
    assert column(messages, "reward", 18, 18.7).mean() < 0.15
    assert "alarm" in column(messages, "state", 18, 18.7)


def test_the_operator_moves_the_threshold_and_pauses_the_blocks():
    bench = Bench(blocks=[{"name": "train", "seconds": 60}], autostart=False)
    assert {m["state"] for m in bench.play(noise(6))} == {"paused"}
    act(bench, "baseline")
    before = bench.play(noise(6))[-1]
    for label in ("raise feedback", "raise feedback", "lower other", "pause"):
        act(bench, label)
    after = bench.play(noise(3))[-1]
    assert after["remaining"] == pytest.approx(before["remaining"], abs=2 * HOP / SFREQ)
    spread = np.log(after["value"] / before["value"]) / (after["z"] - before["z"])
    assert np.log(after["threshold"] / before["threshold"]) == pytest.approx(0.5 * spread)


def test_the_value_does_not_dip_at_a_new_operator():
    bench, eeg = Bench(), np.outer(np.sin(np.arange(8 * SFREQ) / 2), pattern("cuneus-lh"))
    before = bench.play(eeg[: 6 * SFREQ])[-1]["value"]
    bench.operator = operator(bads=("Fp1",))
    assert column(bench.play(eeg[6 * SFREQ :]), "value").min() > 0.7 * before


def test_a_saved_baseline_trains_the_same_thing(tmp_path):
    eeg, settings = np.split(person(20)[0], [14 * SFREQ]), HAND | {"delay": 0.1, "peak": True}
    today = Bench(live=True, save_baseline=tmp_path / "a.npz", **settings)
    today.play(eeg[0])
    act(today, "raise feedback")
    assert [path.name for path in tmp_path.iterdir()] == ["a.npz"]
    expected = [m for m in today.play(eeg[1]) if "value" in m]
    for path in (tmp_path / "a.npz", SAMPLES / "feedback-baseline-v1.npz"):
        tomorrow = [m for m in Bench(load_baseline=path, **settings).play(eeg[1]) if "value" in m]
        assert tomorrow[0]["state"] == "training"
        for key in ("value", "threshold", "band"):
            np.testing.assert_allclose(
                column(tomorrow, key)[-99:], column(expected, key)[-99:], rtol=0.02
            )
    with pytest.raises(rtinv.InputError, match="was taken with delay"):
        Bench(load_baseline=tmp_path / "a.npz", **settings | {"delay": 0})
    (tmp_path / "cut.npz").write_bytes((tmp_path / "a.npz").read_bytes()[:5000])
    with pytest.raises(rtinv.InputError, match="damaged"):
        stored.load(tmp_path / "cut.npz", today.stage.settings, today)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"measure": "asymmetry", "delay": 0}, "power, envelope and phase"),
        ({"measure": "power", "trigger": {}}, "needs measure"),
        ({"delay": 0.1, "window": 1}, "half its length"),
        ({"spatial": "personal", "baseline": 1}, "baseline of 3 s"),
    ],
)
def test_settings_that_cannot_work_are_refused(settings, words):
    with pytest.raises(rtinv.InputError, match=words):
        Feedback.Settings.parse(settings)


def test_a_trigger_goes_out_over_lsl_and_osc():
    eeg, session = person(60)[0] * 1e6, unique()
    with socket.socket(type=socket.SOCK_DGRAM) as osc:
        osc.bind(("127.0.0.1", 0))
        osc.settimeout(PATIENCE)
        own = [
            "baseline=3",
            "z=-5",
            "trigger={lead=0.3}",
            "lsl=true",
            f"osc={osc.getsockname()[1]}",
        ]
        sets = [f"session={session}", *(f"plugins.feedback.{line}" for line in own)]
        info = stream_info(unique(), TEN_TWENTY, SFREQ)
        with (
            Device(info, lambda rows: eeg[rows % len(eeg)], 4) as device,
            Live(device.name, *sets, kinds=("trigger",)) as live,
        ):
            found = pylsl.resolve_byprop("name", f"rtinv-{session}-feedback-triggers", 1, PATIENCE)
            label, stamp = pylsl.StreamInlet(found[0]).pull_sample(PATIENCE)
            live.wait(lambda: stamp in [trigger["due"] for trigger in live.headers("trigger")])
            deadline, message = time.monotonic() + PATIENCE, None
            while not (message and message.address.endswith("/trigger")):
                assert time.monotonic() < deadline
                message = OscPacket(osc.recv(4096)).messages[0].message
    assert label == ["feedback/trigger"]
    assert 0 < message.params[0] < 0.32
    assert message.params[1] == 180


def test_logs_and_baselines_say_whose_they_are(tmp_path, monkeypatch):
    monkeypatch.setattr(Bench, "session", "../ann 1")
    files = {"log": tmp_path / "{session}.jsonl", "save_baseline": tmp_path / "{session}.npz"}
    bench = Bench(live=True, **files)
    bench.play(person(6)[0])
    bench.stage.close()
    stem = "%2E%2E%2Fann%201"
    assert sorted(path.name for path in tmp_path.iterdir()) == [f"{stem}.jsonl", f"{stem}.npz"]
    assert '"session": "../ann 1"' in (tmp_path / f"{stem}.jsonl").read_text()
    again = Bench(load_baseline=files["save_baseline"]).play(person(2)[0])
    assert [message["state"] for message in again if "value" in message][-1] == "training"
