import mne
import numpy as np
import pytest

import rtinv
from tests.support import TEN_TWENTY, relative_error, shared

DATA = np.random.default_rng(0).normal(0, 5e-6, (4, 19, 90))
OFFSETS = np.random.default_rng(1).normal(0, 1e-4, (4, 19, 1))


def epochs(data, **options):
    info = mne.create_info(TEN_TWENTY, 200, "eeg")
    return mne.EpochsArray(data, info, tmin=-0.2, verbose="error", **options)


def test_a_real_n20_needs_no_flags(cli):
    path = shared("people/median_nerve-ave.fif")
    for out in ("o.stc", "o.npz", "o.html"):
        cli.ok("invert", path, "-o", out)
    stc, result = mne.read_source_estimate(cli.folder / "o"), np.load(cli.folder / "o.npz")
    assert (stc.tmin, result["times"][0]) == pytest.approx((-0.1, -0.1))
    peak = result["positions"][stc.data[:, 148].argmax()]
    assert np.linalg.norm(peak - [-0.040, -0.025, 0.055]) < 0.01
    page = (cli.folder / "o.html").read_text(encoding="utf-8")
    assert "<td>23.3 ms</td>" in page
    assert "postcentral-lh" in page.partition("<h2>Cortex")[0]


def test_the_baseline_gives_the_level_and_the_noise():
    result = rtinv.invert(epochs(DATA + OFFSETS), sources=1284, method="dspm")
    levelled = (DATA - DATA[..., :40].mean(axis=2, keepdims=True)).mT
    before = levelled[:, :40].reshape(-1, 19)
    before = before - before.mean(axis=1, keepdims=True)
    noise = 0.8 * before.T @ before / 160 + 0.2 * np.mean(before**2) * np.eye(19)
    operator = rtinv.make_operator(result.operator.head, "dspm", noise_cov=noise)
    for stc, eeg in zip(result.to_stc(), levelled, strict=True):
        assert stc.tmin == pytest.approx(-0.2)
        assert relative_error(stc.data.T, operator.apply(eeg)) < 1e-4


def test_a_users_own_baseline_and_noise_stand():
    given = epochs(DATA + OFFSETS, baseline=(-0.2, -0.1))
    result = rtinv.invert(given, sources=1284, set={"inverse.noise_cov": 1e-11})
    operator = rtinv.make_operator(result.operator.head, noise_cov=1e-11)
    assert relative_error(result.to_stc()[2].data.T, operator.apply(given.get_data()[2].T)) < 1e-4


@pytest.mark.parametrize("method", ["sloreta", "sstr"])
def test_nothing_is_filtered_or_smoothed_across_two_epochs(method):
    flags = {"sources": 1284, "band": (1, 30), "method": method}
    together, alone = (rtinv.invert(epochs(data), **flags) for data in (DATA, DATA[2:3]))
    assert relative_error(together.regions[together.epoch == 2], alone.regions) < 1e-5
    assert any("causal" in note for note in together.notes)


def test_the_npz_has_each_rows_epoch_and_time(cli):
    epochs(DATA).save(cli.folder / "in-epo.fif", verbose="error")
    cli.ok("invert", "in-epo.fif", "--sources", 1284, "-o", "o.npz")
    with np.load(cli.folder / "o.npz") as result:
        np.testing.assert_array_equal(result["epoch"], np.arange(4).repeat(90))
        np.testing.assert_allclose(result["times"], np.tile(np.arange(-40, 50) / 200, 4), atol=1e-7)
