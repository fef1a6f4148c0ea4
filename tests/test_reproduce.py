import shutil

import numpy as np
import pytest
from scipy import signal

import rtinv
from rtinv.inverse.methods.selection import Spectrum
from tools.pages import fill
from tools.reproduce.__main__ import DOCS, main
from tools.reproduce.sstr_trial import BAND, Trial, band_pass, observe, reference

SFREQ = 160
PAGE = "before\n<!-- begin a -->\nold\n<!-- end a -->\n<!-- begin ab -->\n<!-- end ab -->\n"


@pytest.fixture(scope="module")
def trial(head):
    """72% noise and σ = 20 ms, on 30 s of synthetic EEG with a falling spectrum."""
    white = np.random.default_rng(0).normal(size=(30 * SFREQ, len(head.channels)))
    leadfield = head.leadfield.reshape(len(head.channels), -1)
    mixed = white @ np.linalg.qr(leadfield.T, mode="r")
    eeg = band_pass(signal.lfilter([1], [1, -0.95], mixed, axis=0), SFREQ)
    truth = reference(head, eeg, 0.02 * SFREQ)
    return Trial(head, truth, band_pass(observe(head, truth, 0.72, 1), SFREQ), SFREQ, BAND)


def test_sstr_with_chosen_lambdas_beats_tuned_tikhonov_by_15_percent(head, trial):
    tikhonov = trial.error(trial.tuned(rtinv.make_operator(head, "mne")))
    chosen = trial.error(trial.batch(**trial.select("risk")))
    assert chosen < 0.85 * tikhonov
    assert chosen < 1.03 * trial.error(trial.batch(**trial.tuned_lambdas()))


@pytest.mark.parametrize("method", ["mne", "loreta"])
def test_the_tuned_rival_is_the_best_of_its_kind(head, trial, method):
    def dense_error(snr):
        op = rtinv.make_operator(head, method, snr=snr, depth=0)
        found = op.modes(trial.eeg[::10]) @ op.expansion.reshape(-1, op.rank).T
        return np.linalg.norm(found - truth) / np.linalg.norm(truth)

    truth = trial.truth.modes[::10] @ trial.truth.basis.T
    tuned = trial.error(trial.tuned(rtinv.make_operator(head, method, depth=0)))
    assert tuned == pytest.approx(min(map(dense_error, np.geomspace(1, 16, 13))), rel=0.02)


def test_risk_follows_the_true_error_up_to_a_line():
    rng, singular = np.random.default_rng(0), np.geomspace(3, 0.05, 40)
    currents = signal.lfilter([1], [1, -0.8], rng.normal(size=(4000, 40)), axis=0)
    data = currents * singular + rng.normal(size=currents.shape)
    head = rtinv.HeadModel.from_arrays(
        np.diag(singular), rng.normal(size=(40, 3)), list(map(str, range(40)))
    )
    spectrum, pairs = Spectrum(data, singular), []
    for lambda_s in (0.02, 0.1, 1):
        for lambda_t in (0, 0.5, 10):
            lambdas = {"lambda_s": lambda_s, "lambda_t": lambda_t}
            op = rtinv.make_operator(head, "sstr", depth=0, reference=None, **lambdas)
            pairs.append((spectrum.risk(**lambdas), np.sum((op.apply(data) - currents) ** 2)))
    assert np.corrcoef(np.transpose(pairs))[0, 1] > 0.99


@pytest.mark.parametrize("channels", [2, 4, 64])
@pytest.mark.parametrize("kind", ["noise", "constant"])
def test_risk_chooses_finite_lambdas_on_poor_data(head, channels, kind):
    data = np.random.default_rng(0).normal(size=(16, 64))
    data = data if kind == "noise" else np.tile(data[0], (16, 1))
    op = rtinv.make_operator(head, "sstr", select="risk", data=data, bads=head.channels[channels:])
    assert op.parameters["lambda_s"] > 0
    assert np.isfinite(op.apply(data)).all()


def test_fill_replaces_one_block_and_can_be_repeated(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(PAGE)
    for _ in range(2):
        fill(page, "a", "σ \\1\n")
        assert page.read_text(encoding="utf-8") == PAGE.replace("old", "\nσ \\1\n")


@pytest.mark.parametrize("text", ["", PAGE * 2, "<!-- end a -->\n<!-- begin a -->\n"])
def test_fill_leaves_a_page_without_one_pair_of_markers_alone(tmp_path, text):
    page = tmp_path / "page.md"
    page.write_text(text)
    with pytest.raises(ValueError, match="begin a"):
        fill(page, "a", "new")
    assert page.read_text() == text


def test_the_command_fills_a_page_and_prints_the_rest(tmp_path, capsys):
    page = shutil.copytree(DOCS / "evidence", tmp_path / "evidence") / "papers.md"
    fill(page, "table-1", "stale")
    main(["hughett", "--docs", str(tmp_path)])
    text = page.read_text(encoding="utf-8")
    assert "stale" not in text
    assert "30.762 / 30.762" in text
    assert "110.762 / 110.762" in capsys.readouterr().out
    assert (tmp_path / "images" / "hughett-five-sources.png").exists()


@pytest.mark.parametrize(("study", "words"), [("sstr", "S001R05.edf"), ("x", "Choose from")])
def test_the_command_refuses_before_it_starts(tmp_path, capsys, study, words):
    with pytest.raises(SystemExit):
        main(["hughett", study, "--recordings", str(tmp_path), "--docs", str(DOCS)])
    assert words in capsys.readouterr().err
