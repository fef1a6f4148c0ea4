"""Cleaning keeps the brain's large and unusual waves, on EEG from other labs."""

import numpy as np
import pytest
from scipy.signal.windows import tukey

import rtinv
from tests.support import shared
from tools.reproduce import labs
from tools.reproduce.cleaning import CAPS
from tools.reproduce.cleaning_trials import only


def recording(name):
    shared(f"labs/{name}_raw.fif")
    return labs.recording(shared("labs"), name)


def measured(measure, name, electrodes=None):
    run = only(recording(name), electrodes.split()) if electrodes else recording(name)
    return measure(run, labs.ours(run))


def messages(run, kind="quality", **flags):
    with rtinv.Imager(run.names, run.sfreq, "uV", sources=1284, **flags) as imager:
        return [message for message in imager.push(run.eeg).messages if message.kind == kind]


def test_seizures_periodic_discharges_and_rhythmic_delta_are_kept():
    kept = [measured(labs.discharge_kept, name) for name in labs.DISCHARGES]
    assert min(kept) > 0.8
    assert np.median(kept) > 0.95


def test_eight_electrodes_keep_most_of_them():
    kept = [measured(labs.discharge_kept, name, CAPS[8]) for name in labs.DISCHARGES]
    assert min(kept) > 0.55
    assert np.median(kept) > 0.9
    assert measured(labs.slow_waves_kept, "rest00", CAPS[8]) > 0.8


@pytest.mark.parametrize("name", ["icu_LPD1", "icu_LPD3", "icu_LRDA1"])
def test_a_focus_stays_where_it_is(name):
    run = recording(name)
    operator = rtinv.make_operator(rtinv.HeadModel.template(run.names, 1284))
    both = (labs.imaged(run, run.eeg, clean)[4000:6000] for clean in (True, False))
    assert np.linalg.norm(np.subtract(*map(operator.locate, both))) < 0.01


@pytest.mark.parametrize(
    ("measure", "name"),
    [
        (labs.slow_waves_kept, "rest00"),
        (labs.slow_waves_kept, "rest30ch"),
        (labs.alpha_kept, "rest30ch"),
        (labs.flicker_kept, "flicker01"),
        (labs.flicker_kept, "flicker03"),
    ],
)
def test_sleep_rhythms_and_flicker_are_kept(measure, name):
    assert measured(measure, name) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("name", ["icu_Other2", "icu_LRDA3"])
def test_real_blinks_still_go(name):
    assert measured(labs.blinks_left, name) < 0.5


def test_a_seizure_is_not_called_an_artifact():
    during = messages(recording("icu_SZ1"))[22:30]
    assert not [q["message"] for q in during if "Repaired" in q["message"] or "jaw" in q["message"]]
    assert max(sum(q["removed_share"].values()) for q in during) < 0.1


def test_a_larger_seizure_is_kept_with_a_doubt():
    run = recording("icu_SZ1")
    run = run._replace(eeg=2.5 * run.eeg)
    assert labs.discharge_kept(run, labs.ours(run)) > 0.8
    during = messages(run)[23:30]
    assert {q["verdict"] for q in during} == {"doubtful"}
    assert all("may be movement or the brain's" in q["message"] for q in during)


def test_tau2_blames_no_electrode_for_a_seizure():
    windows = messages(
        recording("icu_SZ1"), "consistency", plugins={"consistency": {"baseline": 15}}
    )
    causes = [window["cause"] for window in windows if 22 < window["time"] <= 30]
    assert "electrode" not in causes
    assert causes.count("activity") > 0.75 * len(causes)


@pytest.mark.parametrize("name", ["sums03", "sums20", "rest30ch"])
def test_good_eeg_is_usable_and_inputs_that_share_nothing_are_not(name):
    run = recording(name)
    run = run._replace(eeg=run.eeg[: round(58 * run.sfreq)])
    assert "unusable" not in {q["verdict"] for q in messages(run)}
    shifted = [np.roll(each, round(1.9 * k * run.sfreq)) for k, each in enumerate(run.eeg.T)]
    verdicts = [q["verdict"] for q in messages(run._replace(eeg=np.transpose(shifted)))[10:]]
    assert verdicts.count("unusable") > 0.9 * len(verdicts)


def test_millivolts_of_hum_are_unusable():
    result = rtinv.invert(shared("labs/icu_Other1_raw.fif"), sources=1284)
    assert set(result.quality_verdict[10:]) == {"unusable"}  # until then, its unit is in doubt


@pytest.mark.parametrize("leak", [0.3, 0.5, 0.7])
def test_slow_waves_that_reach_the_eog_channels_are_kept(leak):
    rest = recording("rest00")
    rest = only(
        rest._replace(eeg=rest.eeg[:20000]), ["Fp1", "Fp2", "F3", "F4", "C3", "C4", "O1", "O2"]
    )
    scalp = only(rest, rest.names[2:])
    waves = labs.with_slow_waves(scalp) - scalp.eeg
    waves -= waves[:, -1:]  # as against the ears
    eeg = np.hstack([scalp.eeg + waves, 0.5 * rest.eeg[:, :2] + leak * waves[:, :2]])
    night = scalp._replace(eeg=eeg, names=[*scalp.names, "EOG1", "EOG2"])
    cleaned, plain = (labs.imaged(night, eeg, clean)[5000:] for clean in (True, False))
    cleaned, plain = (each - each.mean(axis=1, keepdims=True) for each in (cleaned, plain))
    assert np.vdot(cleaned, plain) / np.vdot(plain, plain) > 0.9


def test_short_bursts_on_a_flat_background_are_mostly_kept():
    run = recording("icu_SZ1")
    eeg, burst = 0.3 * np.vstack([run.eeg[:4000]] * 2), run.eeg[4800:5100]
    for start in range(2400, 7000, 1400):
        eeg[start : start + 300] += (burst - burst.mean(axis=0)) * tukey(300, 0.15)[:, None]
    cleaned, plain = (labs.regions(run, labs.imaged(run, eeg, clean)) for clean in (True, False))
    assert np.vdot(cleaned, plain) / np.vdot(plain, plain) > 0.65
