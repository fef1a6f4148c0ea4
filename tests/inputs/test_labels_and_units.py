import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtinv.config.loading import load_config
from rtinv.errors import InputError
from rtinv.head import fsaverage
from rtinv.inputs import units
from rtinv.inputs.stream import Channel, Chunk, Description
from rtinv.inputs.triggers import Triggers
from rtinv.pipeline.model.plan import plan_session

NOISE = np.random.default_rng(0).normal(0, 20, (100, 2))


def layout(labels, *sets):
    about = Description("amp", 250, tuple(Channel(label, "EEG") for label in labels))
    return plan_session(about, load_config(sets=sets)).layout


def test_spellings_and_other_channels():
    eeg = ["Fc5.", "FP1", "EEG Fp2-REF", "EEG_TP9", "RAW_TP10", " cz ", "T3", "t6", "EEG C3-LE"]
    other = ["Right AUX", "Trig1", "TRG", "EOG1", "VEOG", "ACC_X", "SampleCounter", "EX3", "ECG"]
    found = layout(other[:4] + eeg + other[4:])
    assert found.names == ["FC5", "Fp1", "Fp2", "TP9", "TP10", "Cz", "T7", "P8", "C3"]
    assert list(found.ignored) == other
    assert list(found.triggers.values()) == ["Trig1", "TRG"]


def test_no_standard_electrode_is_taken_for_something_else():
    names = list(fsaverage.standard_electrodes())
    assert layout(names).names == names


def test_a_shared_reference_in_the_label_is_not_bipolar():
    assert layout(["C3-Cz", "C4-Cz", "O1-Cz"]).names == ["C3", "C4", "O1"]


@pytest.mark.parametrize(
    ("labels", "words"),
    [
        (["Fp1-F7", "F7-T7", "T7-P7"], "bipolar"),
        (["EEG Fpz-Cz", "EEG Pz-Oz"], "bipolar"),
        (["C3", "T3", "t7"], "duplicates"),
        (["", "", ""], "--channels"),
        (["Ch1", "Ch2", "Ch3"], "--channels"),
        (["Cz", "TRG"], "at least 2"),
        ([f"E{n}" for n in range(2000)], "limit is 1024"),
    ],
)
def test_refusals(labels, words):
    with pytest.raises(InputError, match=words):
        layout(labels)


def test_given_names_and_exclusions():
    found = layout(["TRG", "Ch1", "Ch2", "Ch3", "Ch4"], "input.channels=C3,-,C4")
    assert (found.names, found.columns) == (["C3", "C4"], [1, 3])
    assert layout(["C3", "Cz", "C4"], "input.exclude=cz").names == ["C3", "C4"]


@pytest.mark.parametrize(
    ("factor", "spellings"),
    [
        (1e-6, ["microvolts", "uV", "µV", "μV", "MicroVolt", "[uV]", "micro-volts", "-6", "ÂµV"]),
        (1e-3, ["mV", "millivolts", "-3"]),
        (1e-9, ["nV", "nanovolts"]),
        (1.0, ["V", "volts", "0"]),
        (1e-7, ["0.1uV", "0,1 µV", "1e-7 V"]),
        (None, ["", "code", "milliGs", "0uV", "1"]),
    ],
)
def test_unit_spellings(factor, spellings):
    assert [units.volts_per(text) for text in spellings] == [pytest.approx(factor)] * len(spellings)


@given(st.text("0123456789.,e-+ uµmnvV", max_size=8))
def test_any_text_is_a_positive_factor_or_no_unit(text):
    factor = units.volts_per(text)
    assert factor is None or 0 < factor < np.inf


@pytest.mark.parametrize(
    ("declared", "values", "factor", "doubtful"),
    [
        ("microvolts", NOISE + 180e3, 1e-6, False),
        ("microvolts", NOISE * 1e-6, 1.0, True),
        ("V", NOISE, 1e-6, True),
        ("", NOISE * 1e3 + np.arange(100)[:, None] * 1e5, 1e-9, True),
        ("", NOISE * 0, 1e-6, True),
    ],
)
def test_the_unit_is_checked_against_the_signal(declared, values, factor, doubtful):
    scaling = units.resolve("amp", [Channel("", "", declared)] * 2, values, None, False)
    assert (list(scaling.factors), scaling.doubtful) == ([factor] * 2, doubtful)
    assert ("--unit" in scaling.reason) == doubtful


def test_converter_steps_need_a_unit():
    with pytest.raises(InputError, match="--unit"):
        units.resolve("amp", [Channel()] * 2, NOISE.round(), None, True)
    assert units.resolve("amp", [Channel()] * 2, NOISE, "0.5uV", True).factors[0] == 5e-7


@given(st.lists(st.integers(0, 9), max_size=6).map(sorted))
def test_triggers_whatever_the_chunking(cuts):
    codes = np.array([0, 0, 5, 5, 0, 7, 9, 9, 0])[:, None] + 0x1C0000
    triggers = Triggers({0: "Status"})
    chunks = map(Chunk, np.split(codes, cuts), np.split(np.arange(9.0), cuts))
    found = [marker[:2] for chunk in chunks for marker in triggers.markers(chunk)]
    assert found == [(2, "5"), (5, "7"), (6, "9")]
