from itertools import groupby
from operator import itemgetter

import numpy as np
import pytest
from scipy import signal, stats

import rtinv
from rtinv.config.loading import load_config
from rtinv.inputs.stream import Channel, Chunk, Description, LiveSession, Recording
from rtinv.pipeline import offline
from tests.live.rig import dipole_signal
from tests.support import TEN_TWENTY, Collector, Device, shared, stream_info, unique, until
from tools.reproduce import consistency as study
from tools.reproduce.offline import Run, invert, read

EXACT = ["plugins.consistency.mode=exact", "plugins.consistency.alpha=0.05"]
EXACT += ["inverse.method=oclim", "inverse.source_cov=1e-18", "inverse.noise_cov=4e-12"]
CALIBRATED = "plugins.consistency.mode=calibrated"


@pytest.fixture(scope="module")
def model():
    """The dense covariance of the model, and 400 s drawn from it, in µV at 100 Hz."""
    fields = rtinv.HeadModel.template(TEN_TWENTY, 1284).leadfield.reshape(19, -1)
    covariance = 1e-18 * fields @ fields.T + 4e-12 * np.eye(19)
    eeg = np.random.default_rng(0).multivariate_normal(np.zeros(19), covariance, 40000)
    centre = np.eye(19) - 1 / 19
    return np.linalg.pinv(centre @ covariance @ centre, 1e-10), Run(
        eeg * 1e6, TEN_TWENTY, 100.0, []
    )


def flagged(events):
    return np.mean([header["flagged"] for header in events["consistency"]])


def test_exact_false_alarms_match_alpha_and_tau2_is_the_dense_form(model):
    precision, run = model
    events = invert(run, None, *EXACT, "signal.band=[0,0]")
    assert flagged(events) == pytest.approx(0.05, abs=0.015)
    windows, eeg = events["consistency"], run.eeg * 1e-6
    expected = np.einsum("tc,cd,td->t", eeg, precision, eeg).reshape(-1, 25).mean(axis=1)
    np.testing.assert_allclose([h["tau2"] for h in windows], expected, rtol=1e-6)
    assert all(h["chi2"] > 0 < h["rho2"] for h in windows)
    np.testing.assert_allclose(
        [h["p_value"] for h in windows], stats.chi2.sf(25 * expected, 450), atol=1e-5
    )
    assert "oclim" in windows[0]["against"]


def test_exact_false_alarms_match_alpha_through_a_narrow_filter(model):
    sections = signal.butter(4, (8, 20), "bandpass", fs=100, output="sos")
    gain = np.linalg.norm(signal.sosfilt(sections, signal.unit_impulse(2000)))
    run = model[1]._replace(eeg=model[1].eeg / gain)
    assert flagged(invert(run, None, *EXACT, "signal.band=[8,20]")) == pytest.approx(
        0.05, abs=0.015
    )


def test_exact_detection_matches_the_noncentral_prediction(model):
    precision, run = model
    extra = 4e-6 * np.eye(19)[9]
    events = invert(run._replace(eeg=run.eeg + extra * 1e6), None, *EXACT, "signal.band=[0,0]")
    predicted = stats.ncx2.sf(stats.chi2.isf(0.05, 450), 450, 25 * extra @ precision @ extra)
    assert 0.2 < predicted < 0.9
    assert flagged(events) == pytest.approx(predicted, abs=0.035)


def test_the_exact_mode_needs_a_noise_level(model):
    with pytest.raises(rtinv.InputError, match="noise_cov"):
        invert(model[1], None, "plugins.consistency.mode=exact")


@pytest.mark.parametrize("subject", ["S001", "S002"])
def test_real_rest_passes_and_faulty_electrodes_are_named(subject):
    run = read(shared(f"recordings/{subject}R01.edf"))
    assert study.flagged_share(run) <= 0.03
    assert study.detected_share(run, study.noisy) >= 0.95
    assert study.detected_share(run, study.dead) >= 0.95


@pytest.mark.parametrize("clean", ["false", "true"])
def test_each_cause_gets_one_alarm_that_clears(clean):
    run = read(shared("recordings/S001R01.edf"))
    eeg, rng = run.eeg[:9600].copy(), np.random.default_rng(0)
    head = rtinv.HeadModel.template(run.names, 1284)
    eeg[5200:5800, run.names.index("C3")] += rng.normal(0, 60, 600)
    eyes = np.exp(-np.linalg.norm(head.electrodes - [0.035, 0.08, -0.035], axis=1) / 0.04)
    eeg[6600:6680] += 900 * np.outer(np.hanning(80), eyes / eyes.max())
    jaw = np.flatnonzero(abs(head.electrodes[:, 0]) > 0.07)
    eeg[7600:7700, jaw] += rng.normal(0, 120, (100, len(jaw)))
    cortex = head.leadfield[:, rng.choice(1284, 40), 2].T * 1e6
    sections = signal.butter(2, (4, 8), "bandpass", fs=160, output="sos")
    eeg[8600:8800] += signal.sosfilt(sections, rng.normal(0, 5e-7, (200, 40)), axis=0) @ cortex
    sets = (CALIBRATED, "inverse.method=eloreta", f"signal.clean={clean}")
    alarms = invert(run._replace(eeg=eeg), None, *sets)["alarm"]
    if clean == "true":  # an alarm is raised again when its repair fails or succeeds
        alarms = [next(same) for _, same in groupby(alarms, itemgetter("state", "cause"))]
    assert [a["state"] for a in alarms] == ["raised", "cleared"] * 4
    assert [a["cause"] for a in alarms[::2]] == ["electrode", "eye", "muscle", "activity"]
    assert alarms[0]["channels"] == ["C3"]
    assert 5800 / 160 < alarms[1]["time"] < 5800 / 160 + 2


def test_a_late_subscriber_learns_of_a_standing_alarm_and_estimates_are_marked(cli):
    clean, rng = dipole_signal(TEN_TWENTY, 250), np.random.default_rng(1)
    with Device(stream_info(unique(), TEN_TWENTY), clean) as device:
        flags = ("--plugin", "consistency", "--set", "plugins.consistency.baseline=3")
        _, endpoint = cli.engine(device.name, *flags)
        with rtinv.Subscriber(endpoint, ["consistency", "regions"]) as frames:
            assert not until(frames, lambda f: f.kind == "consistency")[0]["alarms"]
            device.signal = lambda rows: (
                clean(rows) + np.outer(rng.normal(0, 60, 10), np.eye(19)[3])
            )
            until(frames, lambda f: f.kind == "regions" and f["alarms"] == ["consistency"])
            with rtinv.Subscriber(endpoint, "alarm") as late:
                alarm = until(late, lambda f: True)[0]
                assert (alarm["state"], alarm["channels"], alarm["standing"]) == (
                    "raised",
                    ["F3"],
                    True,
                )
                device.signal = clean
                until(late, lambda f: f["state"] == "cleared")


def test_a_calibration_taken_during_the_session_becomes_the_baseline(model):
    run, sink = model[1], Collector("consistency")
    about = Description("run", 100.0, tuple(Channel(name, "EEG", "uV") for name in TEN_TWENTY))
    chunk = Chunk(run.eeg[:1500], np.arange(1500) / 100)
    recording = Recording(about, 1500, lambda: iter([chunk]), session=LiveSession({}))
    sets = ["head.sources=1284", "plugins.consistency.baseline=4", "calibration.seconds=10"]
    offline.invert(recording, load_config(sets=sets), sink, print)
    assert list(dict.fromkeys(header["against"] for header in sink.headers("consistency"))) == [
        "the covariance of the session's first 4 s",
        "the covariance of the calibration's 10 s",
    ]
