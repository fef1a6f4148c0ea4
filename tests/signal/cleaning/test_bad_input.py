"""Cleaning gives numbers for any input, recovers from a bad second, and says what it has done."""

import gc
import weakref

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

import rtinv
from rtinv.inputs.simulated.moving import CAP_64
from tests.support import TEN_TWENTY, relative_error
from tools.reproduce.cleaning import CAPS
from tools.reproduce.cleaning_trials import Keep, band

SFREQ = 250
EIGHT = CAPS[8].split()
KINDS = ("noise", "eyes", "muscle", "pops", "mains")
BLINK = {"Fp1": 1, "Fp2": 1, "F3": 0.35, "F4": 0.35, "Fz": 0.3, "F7": 0.4, "F8": 0.4}


def brain(names, seconds):
    """µV from all of the cortex, through another skull than the template's."""
    rng = np.random.default_rng(0)
    head = rtinv.HeadModel.template(names, 1284, orientation="fixed", skull_conductivity=0.012)
    moments = rng.normal(size=(round(seconds * SFREQ), 321))
    eeg = lfilter([1], [1, -0.93], moments @ head.leadfield[:, ::4].T, axis=0)
    return 15 * eeg / eeg.std() + rng.normal(0, 1, eeg.shape)


def times_of(eeg):
    return np.arange(len(eeg)) / SFREQ


def blinks(names, times, every=4.0):
    course = 250 * np.exp(-(((times % every - every / 2) / 0.09) ** 2))
    return np.outer(course, [BLINK.get(name, 0.08) for name in names])


def tone(times, hz, size, start, stop, count=8):
    course = size * np.sin(2 * np.pi * hz * times) * (times > start) * (times < stop)
    return np.outer(course, np.linspace(0.5, 1.5, count))


def run(names, eeg, unit="uV", **flags):
    with rtinv.Imager(names, SFREQ, unit, sources=1284, plugins=[Keep], **flags) as imager:
        out = imager.push(eeg)
    out.notes = imager.notes
    out.quality = [message for message in out.messages if message.kind == "quality"]
    out.imaged = np.vstack([message.data for message in out.messages if message.kind == "imaged"])
    return out


montages = st.one_of(
    st.sampled_from([["C3", "Cz", "C4"], ["Fp1", "Fp2"], ["Fp1", "Fpz", "Fp2"], EIGHT, TEN_TWENTY]),
    st.lists(st.sampled_from(CAP_64), min_size=2, max_size=20, unique=True),
)
faults = st.tuples(
    st.sampled_from(["scale", "constant", "copy", "noise"]),
    st.sampled_from([0, 1e-300, 1e-20, 1e-6, 1e2, 1e4, 1e7, 1e11, 1e13, 1e30, -1e300]),
    st.sampled_from([slice(0, 1), slice(1, 3), slice(None), slice(1, None)]),
    st.sampled_from([slice(600, 601), slice(700, 950), slice(520, 1400), slice(900, None)]),
)


@settings(max_examples=80)
@given(
    montages,
    st.lists(faults, max_size=3),
    st.sampled_from([(1, 40), (0, 0), (0, 40)]),
    st.booleans(),
)
def test_no_finite_input_gives_an_estimate_that_is_not_finite(names, spoilers, passband, eog):
    eeg = brain(names, 7)
    eeg += blinks(names, times_of(eeg), 2)
    if eog:
        names, eeg = [*names, "VEOG"], np.hstack([eeg, blinks(["Fp1"], times_of(eeg), 2)])
    sound = eeg.copy()
    for kind, size, columns, rows in spoilers:
        part = sound[rows, columns]
        noise = np.random.default_rng(0).normal(size=part.shape)
        ways = {"scale": part, "constant": 1.0, "copy": sound[rows, :1], "noise": noise}
        eeg[rows, columns] = ways[kind] * size
    with rtinv.Imager(names, SFREQ, "uV", sources=1284, band=passband, clean=True) as imager:
        imager.push(eeg[:500])
        out = imager.push(eeg[500:])
    assert np.isfinite(out.regions).all()
    assert np.isfinite(out.sources).all()
    for quality in (message for message in out.messages if message.kind == "quality"):
        assert np.isfinite([*quality["noise"], *quality["removed"].values()]).all()
        assert 0 <= sum(quality["removed_share"].values()) <= 1 + 1e-9


def test_three_electrodes_in_a_row_are_left_as_they_are():
    names = ["C3", "Cz", "C4"]
    eeg = brain(names, 30)
    assert relative_error(run(names, eeg).regions, run(names, eeg, clean=False).regions) < 0.01


@pytest.mark.parametrize("names", [EIGHT, TEN_TWENTY])
@pytest.mark.parametrize(
    ("electrodes", "size"), [("Fp1", 3e3), ("Fp1 Fp2", 5e3), ("O1", 1e4), ("Fp2", 1e32)]
)
def test_blinks_go_as_before_after_a_bad_second(names, electrodes, size):
    quiet = brain(names, 60)
    eeg, late = quiet + blinks(names, times_of(quiet)), times_of(quiet) > 40
    spoilt, columns = eeg.copy(), [names.index(name) for name in electrodes.split()]
    spoilt[5000:5750, columns] += size * np.exp(-times_of(quiet)[:750, None] / 0.3)
    truth = run(names, quiet, clean=False).regions[late]
    whole, usual, after = (
        np.linalg.norm(out.regions[late] - truth)
        for out in (run(names, eeg, clean=False), run(names, eeg), run(names, spoilt))
    )
    assert usual < 0.6 * whole
    assert after < usual + 0.05 * whole


class TestMains:
    def line(self, out, hz, start, stop):
        rows = slice(start * SFREQ, stop * SFREQ)
        wave = np.exp(2j * np.pi * hz * times_of(out.imaged)[rows])
        return np.abs(2 * wave @ out.imaged[rows] / len(wave)).mean()

    def test_a_passing_tone_neither_locks_the_notch_nor_stays_notched(self):
        eeg = brain(EIGHT, 50)
        times = times_of(eeg)
        eeg += tone(times, 50, 30, 5, 6) + tone(times, 60, 300, 15, 99) + tone(times, 50, 2, 40, 99)
        out = run(EIGHT, eeg, band=(1, 100))
        assert max(self.line(out, 60, second, second + 1) for second in range(17, 50)) < 0.02 * 300
        assert self.line(out, 50, 42, 50) == pytest.approx(2, rel=0.2)
        assert "60 Hz, is not notched" in out.quality[15]["message"]
        assert "60 Hz, is notched" in out.quality[-1]["message"]

    def test_both_lines_at_once_are_notched(self):
        eeg = brain(EIGHT, 10)
        eeg += tone(times_of(eeg), 50, 100, 0, 99) + tone(times_of(eeg), 60, 300, 0, 99)
        out = run(EIGHT, eeg, band=(1, 100))
        assert max(self.line(out, hz, 5, 10) for hz in (50, 60)) < 2
        assert out.quality[-1]["mains"] == 60


@pytest.mark.parametrize(("factor", "words"), [(1e3, "far larger"), (1e-3, "far smaller")])
def test_a_unit_that_is_off_by_a_thousand_gets_a_hint(factor, words):
    out = run(TEN_TWENTY, brain(TEN_TWENTY, 8) * factor)
    for quality in out.quality:
        assert quality["verdict"] != "good"
        assert words in quality["message"]
        assert "--unit" in quality["message"]
        assert "jaw" not in quality["message"]
    assert any("--unit" in note and "Quality" in note for note in out.notes)


@pytest.fixture(scope="module")
def parts():
    """The brain and each kind of artifact, which come at different times or places."""
    quiet, rng = brain(CAP_64, 24), np.random.default_rng(1)
    times, parts = times_of(quiet), {kind: np.zeros_like(quiet) for kind in KINDS}
    parts["noise"][:, CAP_64.index("P3")] = band(rng.normal(0, 40, len(times)), 2, 35, SFREQ)
    electrodes = rtinv.HeadModel.template(CAP_64, 1284).electrodes
    nearness = np.linalg.norm(np.abs(electrodes[:, None, :1]) - 0.03, axis=2) ** 2
    field = (nearness[:, 0] + ((electrodes[:, 1:] - (0.09, -0.05)) ** 2).sum(axis=1)) ** -1.0
    parts["eyes"] = np.outer(blinks(["Fp1"], times)[:, 0] * (times < 16), field / field.max())
    muscle = band(rng.normal(0, 150, (SFREQ, 2)), 25, 100, SFREQ)
    parts["muscle"][17 * SFREQ : 18 * SFREQ, [CAP_64.index("T7"), CAP_64.index("T8")]] = muscle
    parts["pops"][20 * SFREQ :, CAP_64.index("C4")] = 600 * np.exp(-times[: 4 * SFREQ] / 0.3)
    parts["mains"] = tone(times, 50, 100, 0, 99, 64)
    filtered = {kind: run(CAP_64, part, clean=False).imaged for kind, part in parts.items()}
    return quiet + sum(parts.values()), filtered


class TestKinds:
    @pytest.mark.parametrize("kept", [None, *KINDS])
    def test_each_can_be_kept_alone(self, parts, kept):
        eeg, filtered = parts
        out, settled = run(CAP_64, eeg, keep=kept), slice(12 * SFREQ, None)
        for kind, part in filtered.items():
            part = (part - part.mean(axis=1, keepdims=True))[settled]
            left = np.vdot(out.imaged[settled], part) / np.vdot(part, part)
            assert left == pytest.approx(float(kind == kept), abs=0.2), kind
            share = max(quality["removed_share"][kind] for quality in out.quality[12:])
            assert (share > 0.005) == (kind != kept), kind

    def test_the_share_is_that_of_the_power(self, parts):
        eeg = parts[0] - tone(times_of(parts[0]), 50, 100, 0, 99, 64)
        out, plain = run(CAP_64, eeg, keep="noise,muscle,pops"), run(CAP_64, eeg, clean=False)
        second = slice(14 * SFREQ, 15 * SFREQ)
        removed, whole = (plain.imaged - out.imaged)[second], plain.imaged[second]
        expected = removed.var(axis=1).mean() / whole.var(axis=1).mean()
        assert out.quality[14]["removed_share"]["eyes"] == pytest.approx(expected, abs=0.05)
        assert expected > 0.2

    def test_the_flag_and_a_wrong_kind(self, cli, tmp_path):
        np.savetxt(
            tmp_path / "a.csv", brain(EIGHT, 4), delimiter=",", header=",".join(EIGHT), comments=""
        )
        flags = (
            "invert",
            "a.csv",
            "--sfreq",
            SFREQ,
            "--unit",
            "uV",
            "--sources",
            1284,
            "-o",
            "a.html",
        )
        cli.ok(*flags, "--keep", "eyes,pops", "--keep", "mains")
        assert (tmp_path / "a.html").read_text().count("kept as asked") == 3
        assert "'noise', 'muscle', 'pops', 'eyes' or 'mains'" in cli.refused(
            *flags, "--keep", "blinks"
        )


def test_eyes_that_take_most_for_seconds_on_end_are_doubted():
    eeg = brain(TEN_TWENTY, 30)
    eeg += blinks(TEN_TWENTY, times_of(eeg), 0.7) * (times_of(eeg) > 14)[:, None]
    out = run(TEN_TWENTY, eeg)
    assert {q["verdict"] for q in out.quality[4:14]} == {"good"}
    assert all(q["verdict"] == "doubtful" for q in out.quality[20:])
    assert "--keep eyes" in out.quality[-1]["message"]
    assert sum("--keep eyes" in note for note in out.notes) == 1
    assert run(TEN_TWENTY, eeg, keep="eyes").quality[-1]["message"].startswith("The signal is good")


def test_a_rhythm_that_few_electrodes_cannot_tell_from_the_eyes_is_kept_with_a_doubt():
    names = ["TP9", "AF7", "AF8", "TP10"]
    eeg = brain(names, 30)
    rhythm = np.outer(250 * np.sin(4 * np.pi * times_of(eeg)) * (times_of(eeg) > 12), [0, 1, 1, 0])
    out, plain = (run(names, eeg + rhythm, clean=clean) for clean in (True, False))
    assert relative_error(out.regions[20 * SFREQ :], plain.regions[20 * SFREQ :]) < 0.1
    assert all("the eyes' or the brain's" in q["message"] for q in out.quality[20:])


def test_a_restless_electrode_floods_neither_the_notes_nor_the_operator():
    eeg, rng = brain(TEN_TWENTY, 240), np.random.default_rng(0)
    tense = times_of(eeg) % 12 > 8
    eeg[tense, 7] += rng.normal(0, 80, tense.sum())
    with rtinv.Imager(TEN_TWENTY, SFREQ, "uV", sources=1284) as imager:
        operators = [imager.push(second) and imager.operator for second in np.split(eeg, 240)]
    assert 1 < len({id(operator) for operator in operators}) <= 5
    assert [note for note in imager.notes if "With only" not in note] == [
        "T7 is noisy, and is left out until it recovers.",
        "T7 has recovered.",
        "T7 is noisy again. From now on it is left out whenever faulty, with no more notes.",
    ]


def test_an_ended_session_leaves_no_patterns_that_another_head_could_get():
    """They are shared by their head's identity, which a new head may reuse."""
    imager = rtinv.Imager(["F7", "Fz", "F8", "Oz", "T8"], SFREQ, "uV", sources=1284)
    imager.push(brain(["F7", "Fz", "F8", "Oz", "T8"], 3))
    patterns = weakref.ref(imager._steps.cleaning.cleaner.model.patterns)
    imager.close()
    del imager
    gc.collect()
    assert patterns() is None


def test_the_last_note_is_never_better_than_the_truth():
    eeg = brain(TEN_TWENTY, 40)
    eeg[8 * SFREQ : 14 * SFREQ] = eeg[28 * SFREQ :] = 0
    notes = [note for note in run(TEN_TWENTY, eeg).notes if note.startswith("Quality")]
    assert [note.split()[1] for note in notes] == ["unusable.", "good.", "unusable."]
