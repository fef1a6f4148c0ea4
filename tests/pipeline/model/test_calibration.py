import numpy as np
import pytest

import rtinv
from rtinv.config.loading import load_config
from rtinv.inputs.simulated.moving import CAP_64
from rtinv.inputs.stream import Channel, Chunk, Description, Recording
from rtinv.pipeline import offline
from rtinv.pipeline.model.calibration import Calibration
from rtinv.signal import baseline
from tests.live.rig import Live
from tests.support import SAMPLES, TEN_TWENTY, Collector, Device, shared, stream_info, unique

RNG = np.random.default_rng(0)


def recording(eeg, names=CAP_64, sfreq=200):
    about = Description("test", sfreq, tuple(Channel(name, "", "V") for name in names))
    return Recording(about, len(eeg), lambda: iter([Chunk(eeg, np.arange(len(eeg)) / sfreq)]))


def config(*sets):
    return load_config(sets=["head.sources=1284", *sets])


def brain(head, samples=6000):
    return RNG.normal(0, 3e-8, (samples, 12)) @ head.leadfield[:, ::107, 2].T


def test_sensor_noise_is_told_from_brain_activity(head):
    noise = np.linspace(1e-6, 3e-6, 64)
    eeg = brain(head) + RNG.normal(0, noise, (6000, 64))
    eeg[:, 5] = 0
    eeg[3000:3040] *= 30  # an artifact
    found = offline.calibrate(recording(eeg), config("signal.band=[0,0]"), 30, pytest.fail)
    assert found.bads == {"F5": "flat"}
    good = np.arange(64) != 5
    assert 0.95 < np.median(found.sensor_noise[good] ** 0.5 / noise[good]) < 1.2
    assert np.corrcoef(found.sensor_noise[good] ** 0.5, noise[good])[0, 1] > 0.7
    clean = eeg[:2900, good] - eeg[:2900, good].mean(axis=1, keepdims=True)
    assert np.trace(found.covariance) == pytest.approx(clean.var(axis=0).sum(), rel=0.06)
    assert found.snr == pytest.approx(
        np.sqrt(np.mean(clean.var(axis=0) / noise[good] ** 2)), rel=0.3
    )


def test_shrinkage_brings_a_short_baseline_nearer_the_truth():
    centre = np.eye(30) - 1 / 30
    mixing = (np.eye(30) + 0.1 * RNG.normal(size=(30, 30))) @ centre
    rows = RNG.normal(size=(80, 30)).repeat(5, axis=0) @ mixing  # correlated in time
    shrunk, amount = baseline.shrunk_covariance(rows.reshape(16, 25, 30))
    truth = mixing.T @ mixing
    assert 0.2 < amount < 0.7
    assert np.linalg.norm(shrunk - truth) < 0.85 * np.linalg.norm(rows.T @ rows / 400 - truth)


def test_blinks_are_projected_out_of_data_and_lead_field(head, tmp_path):
    pattern = np.exp((head.electrodes[:, 1] - head.electrodes[:, 1].max()) / 0.025) * 200e-6
    pulses = np.exp(-(((np.arange(6000) % 500 - 250) / 12) ** 2))
    rest = brain(head) / 2 + RNG.normal(0, 1e-6, (6000, 64))
    notes = []
    blinking = recording(rest + np.outer(pulses, pattern))
    offline.calibrate(blinking, config("calibration.blinks=true"), 30, notes.append).save(
        tmp_path / "c"
    )
    assert "12 blinks" in notes[0]
    sink = Collector()
    offline.invert(blinking, config(f"calibration.file='{tmp_path / 'c'}'"), sink, pytest.fail)
    operator = sink.operator
    assert (operator.rank, operator.unit) == (62, "1")
    other = np.roll(pattern, 20)
    assert operator.apply(pattern[None]).max() < 0.05 * operator.apply(other[None]).max()
    front = head.positions[:, 1].argmax()  # exact only if the lead field was projected too
    assert operator.apply(head.leadfield[None, :, front, 1]).argmax() == front


def test_version_1_file_opens_and_fits_only_its_own_conditions():
    stored = Calibration.load(SAMPLES / "calibration-v1.npz")
    assert (stored.channels, stored.bads) == (["C3", "Cz", "C4", "Pz"], {"Pz": "flat"})
    assert stored.baseline.shape == (400, 4)
    names = ["c4", "C3", "PZ", "Cz"]
    places = stored.electrodes[[2, 0, 3, 1]]
    matched = stored.matched(names, places, 100, (1, 40))
    assert (matched.bads, matched.covariance[0, 1]) == ({"PZ": "flat"}, stored.covariance[2, 0])
    for arguments, words in [
        ((names[:3], None, 100, (1, 40)), "another montage: it also has Cz"),
        ((names, places + 0.01, 100, (1, 40)), "mm away"),
        ((names, None, 250, (1, 40)), "rate of 100 Hz"),
        ((names, None, 100, (8, 13)), "--band 1 40"),
    ]:
        with pytest.raises(rtinv.InputError, match=words):
            stored.matched(*arguments)


def test_too_short_a_baseline_is_refused(head):
    with pytest.raises(rtinv.InputError, match="too little EEG"):
        offline.calibrate(recording(brain(head, 300)), config(), 30, pytest.fail)


@pytest.mark.parametrize("method", ["sloreta", "lcmv"])
def test_calibrated_on_open_eyes_it_finds_alpha_with_closed_eyes(cli, method):
    flags = ("--band", 8, 13, "--sources", 1284)
    opened, closed = (shared(f"recordings/S001R0{run}.edf") for run in (1, 2))
    assert "sensor noise" in cli.ok("calibrate", opened, *flags, "-o", "rest.cal")
    cli.ok("invert", closed, *flags, "--calibration", "rest.cal", "--method", method, "-o", "a.npz")
    result = dict(np.load(cli.folder / "a.npz"))
    assert result["positions"][result["power"].argmax(), 1] < -0.045
    assert "--band 8 13" in cli.refused(
        "invert", closed, "--calibration", "rest.cal", "-o", "b.npz"
    )


def test_calibrating_on_a_stream_and_on_a_sessions_first_seconds(cli):
    with Device(stream_info(unique(), TEN_TWENTY)) as device:
        process = cli.start("calibrate", "--stream", device.name, "--duration", 3, "-o", "c.npz")
        with Live(device.name, "calibration.seconds=3", "inverse.method=lcmv") as live:
            live.wait(lambda: len(live.infos) == 2)
        assert process.wait(60) == 0
    assert Calibration.load(cli.folder / "c.npz").baseline.shape == (750, 19)
    assert [(i["method"], i["calibrated"]) for i in live.infos] == [
        ("sloreta", False),
        ("lcmv", True),
    ]
