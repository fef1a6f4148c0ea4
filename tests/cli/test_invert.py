import contextlib
import time

import mne
import numpy as np
import psutil
import pytest

from tests.support import TEN_TWENTY, relative_error, shared

OCCIPITAL = ("lateraloccipital", "cuneus", "pericalcarine", "lingual")


@pytest.mark.parametrize("subject", ["S001", "S002"])
def test_closing_the_eyes_raises_occipital_alpha(cli, subject):
    for run in ("R01", "R02"):
        cli.ok(
            "invert", shared(f"recordings/{subject}{run}.edf"), "--band", 8, 13, "-o", f"{run}.npz"
        )
    opened, closed = (dict(np.load(cli.folder / f"{run}.npz")) for run in ("R01", "R02"))
    back = [name.split("-")[0] in OCCIPITAL for name in closed["region_names"]]
    assert closed["region_power"][back].mean() > 5 * opened["region_power"][back].mean()
    for rise in (closed["power"] / opened["power"], closed["power"] - opened["power"]):
        assert closed["positions"][rise.argmax(), 1] < -0.045
    assert closed["regions"].shape == (9760, 68)
    np.testing.assert_allclose(closed["times"], np.arange(9760) / 160, atol=1e-9)
    assert list(closed["channels"][:2]) == ["FC5", "FC3"]


def write_fif(path, seconds):
    data = np.random.default_rng(0).normal(0, 2e-5, (19, 200 * seconds))
    raw = mne.io.RawArray(data, mne.create_info(TEN_TWENTY, 200, "eeg"), verbose="error")
    raw.save(path, verbose="error")


@pytest.mark.parametrize("method", ["sstr", "random-wmne"])
def test_mne_opens_the_stc(cli, method):
    write_fif(cli.folder / "a_raw.fif", 4)
    for out in ("out.stc", "out.npz"):
        cli.ok("invert", "a_raw.fif", "--sources", 1284, "--method", method, "-o", out)
    estimate, summary = (
        mne.read_source_estimate(cli.folder / "out"),
        dict(np.load(cli.folder / "out.npz")),
    )
    np.testing.assert_allclose(estimate.times, summary["times"], atol=1e-6)
    np.testing.assert_array_equal(
        np.r_[estimate.vertices[0], estimate.vertices[1] + 642], summary["sources"]
    )
    assert relative_error((estimate.data.astype(float) ** 2).mean(axis=1), summary["power"]) < 1e-5


@pytest.mark.parametrize("out", ["out.stc", "out.npz"])
def test_memory_does_not_grow_with_the_recording(cli, out):
    peaks = []
    for seconds in (150, 300 if out == "out.stc" else 1500):
        write_fif(cli.folder / f"{seconds}_raw.fif", seconds)
        process = cli.start("invert", f"{seconds}_raw.fif", "--sources", 1284, "-o", out)
        watched, peak = psutil.Process(process.pid), 0
        while process.poll() is None:
            with contextlib.suppress(psutil.NoSuchProcess):  # it has just ended
                peak = max(peak, watched.memory_info().rss)
            time.sleep(0.01)
        assert process.returncode == 0
        peaks.append(peak)
    assert peaks[1] - peaks[0] < 40e6  # the longer result is 75 to 150 MB larger


def test_a_failure_leaves_the_old_result_and_no_litter(cli):
    write_fif(cli.folder / "a_raw.fif", 1)
    (cli.folder / "out.npz").write_text("old")
    assert "below 100 Hz" in cli.refused("invert", "a_raw.fif", "--band", 1, 150, "-o", "out.npz")
    assert (cli.folder / "out.npz").read_text() == "old"
    assert sorted(path.name for path in cli.folder.iterdir()) == ["a_raw.fif", "out.npz"]
    assert ".npz or .stc" in cli.refused("invert", "a_raw.fif", "-o", "out.csv")
    assert "Cannot write" in cli.refused("invert", "a_raw.fif", "-o", "absent/out.npz")
    assert "no file" in cli.refused("invert", "absent.edf", "-o", "new.npz")
