"""Cleaning through the whole pipeline, on real people."""

import numpy as np
import pytest

import rtinv
from rtinv.inputs.files.formats import open_recording
from tests.support import relative_error, shared
from tools.reproduce import cleaning_trials as trials
from tools.reproduce.cleaning import CAPS, PEOPLE, Person, location_errors, simulated_rest
from tools.reproduce.cleaning_trials import imaged, only


@pytest.fixture(scope="module")
def people():
    shared("recordings/S003R02.edf")
    return {name: Person(shared("recordings"), name) for name in PEOPLE}


@pytest.fixture(scope="module")
def rest(people):
    return people["S001"].opened._replace(eeg=people["S001"].opened.eeg[:3200])


@pytest.fixture(scope="module")
def other_head():
    return dict(np.load(shared("people/sample_seeg.npz")))


def run(rest, eeg=None, **flags):
    with rtinv.Imager(rest.names, rest.sfreq, "uV", sources=1284, **flags) as imager:
        out = imager.push(rest.eeg if eeg is None else eeg)
    out.notes, out.operator = imager.notes, imager.operator
    return out


def of_kind(out, kind):
    return [message for message in out.messages if message.kind == kind]


def states(quality):
    return {n: s for n, s in zip(quality["channels"], quality["state"], strict=True) if s != "good"}


@pytest.mark.parametrize("name", PEOPLE)
def test_the_map_shows_the_brain_and_keeps_it(people, name):
    posterior, orbits = people[name].where(clean=True)
    assert posterior >= 0.85
    assert orbits <= 0.1
    assert min(people[name].kept(64)) > 0.85
    assert people[name].kept(8)[1] == pytest.approx(1, abs=0.05)


def test_artifacts_hardly_move_the_regions(people):
    errors = np.array([person.errors(person.ours())[:4] for person in people.values()])
    assert errors.mean() < 0.28
    assert errors[:, 3].max() < 0.12


def test_a_source_in_another_head_is_found_no_worse(people, other_head):
    runs = [run for person in people.values() for run in (person.opened, person.closed)]
    cleaned, plain = np.hstack([location_errors(r, other_head, 10, k) for k, r in enumerate(runs)])
    assert np.median(cleaned) == pytest.approx(np.median(plain), abs=1)
    assert np.quantile(cleaned, 0.9) < np.quantile(plain, 0.9)
    assert cleaned.mean() <= plain.mean()


def test_ordinary_eeg_is_good_and_noisy_electrodes_are_named(people):
    for name, noisy in (("S001", set()), ("S003", {"C4", "CP6"})):
        out = run(people[name].closed)
        quality = of_kind(out, "quality")
        assert [q["sample"] for q in quality] == list(range(159, 59 * 160, 160))
        assert quality[0]["verdict"] == "doubtful"
        assert {q["verdict"] for q in quality[3:]} <= {"good", "doubtful" if noisy else "good"}
        assert noisy <= set(states(quality[9]))
        assert list(states(quality[9]).values()).count("noisy") <= len(noisy) + 1
    assert {quality[9]["channels"][k] for k in np.argsort(quality[9]["noise"])[-2:]} == noisy
    assert any("C4" in note and "CP6" in note for note in out.notes)


@pytest.mark.parametrize("line", [50, 60])
def test_heavy_hum_is_found_and_notched(rest, line):
    sizes = np.random.default_rng(0).uniform(200, 800, 64)
    eeg = rest.eeg + np.outer(np.sin(2 * np.pi * (line + 0.05) * np.arange(3200) / 160), sizes)
    out = run(rest, eeg)
    last = of_kind(out, "quality")[-1]
    assert (last["mains"], last["verdict"]) == (line, "doubtful")
    assert f"µV at {line} Hz" in last["message"]
    assert relative_error(out.regions[1600:], run(rest).regions[1600:]) < 0.3


@pytest.mark.parametrize("fault", ["noise", "huge", "rail", "zero"])
def test_open_inputs_are_unusable(rest, fault):
    rng, eeg = np.random.default_rng(0), rest.eeg.copy()
    sizes = {"noise": 40, "huge": 2000, "rail": 0, "zero": 0}
    eeg[:, 12:] = rng.normal(187500 if fault == "rail" else 0, sizes[fault], (3200, 52))
    assert {q["verdict"] for q in of_kind(run(rest, eeg), "quality")[4:]} == {"unusable"}


def test_bridged_electrodes_are_named(rest):
    eeg, (a, b) = rest.eeg.copy(), map(rest.names.index, ("C3", "CP3"))
    eeg[:, [a, b]] = eeg[:, [a, b]].mean(axis=1, keepdims=True)
    eeg[:, a] += np.random.default_rng(0).normal(0, 0.7, 3200)
    last = of_kind(run(rest, eeg), "quality")[-1]
    assert (last["verdict"], last["bridged"]) == ("doubtful", [["C3", "CP3"]])


@pytest.mark.parametrize("size", [1500, 50000])
def test_a_stimulators_pulse_is_told(rest, size):
    eeg = rest.eeg.copy()
    eeg[2000] += size * np.random.default_rng(0).normal(size=64)
    quality = of_kind(run(rest, eeg), "quality")
    assert [second for second, q in enumerate(quality) if q["pulses"]] == [12]
    assert "stimulator" in quality[12]["message"]
    assert quality[12]["verdict"] != "good"
    assert quality[-1]["verdict"] == "good"


def test_a_reference_of_zeros_is_data_and_a_dead_input_is_not(rest):
    cz = rest.names.index("Cz")
    out = run(rest, rest.eeg - rest.eeg[:, [cz]])
    assert states(of_kind(out, "quality")[-1])["Cz"] == "reference"
    assert relative_error(out.regions, run(rest).regions) < 0.1
    dead = np.where(np.arange(64) == cz, 0, rest.eeg)
    assert states(of_kind(run(rest, dead), "quality")[-1])["Cz"] == "flat"


def test_offsets_that_no_filter_removes_are_left_alone(rest):
    offsets = np.random.default_rng(0).normal(0, 5000, 64)
    plain, moved, level = (
        run(rest, eeg, band=(0, 40)) for eeg in (rest.eeg, rest.eeg + offsets, [offsets])
    )
    assert relative_error(moved.regions - level.regions[0], plain.regions) < 1e-3
    assert of_kind(moved, "quality")[-1]["verdict"] == "good"


@pytest.mark.parametrize("names", [CAPS[19], "F3 Fz F4 C3 Cz C4 T7 T8 P7 P3 Pz P4 P8 O1 O2"])
def test_eog_channels_help(people, other_head, names):
    """Without electrodes on the forehead, nothing else tells of a blink."""
    whole = people["S003"].opened
    eyes, rng = trials.eye_patterns(whole), np.random.default_rng(0)
    brain = whole._replace(eeg=simulated_rest(whole, other_head))
    blinking = trials.with_events(brain, trials.artifacts(brain, eyes, "blink"))
    eog = 1.5 * (blinking - brain.eeg)[:, [whole.names.index("Fp1")]]
    eog += rng.normal(0, 5, eog.shape)
    cap, eeg = only(brain, names.split()), only(brain._replace(eeg=blinking), names.split()).eeg
    truth = imaged(cap, cap.eeg, clean=False)
    alone = imaged(cap, eeg, clean=True)
    helped = imaged(cap._replace(names=[*cap.names, "VEOG"]), np.hstack([eeg, eog]), clean=True)
    errors = [trials.during(e - truth, 160)[2:].std(axis=2).mean() for e in (helped, alone)]
    assert errors[0] < 0.85 * errors[1]


def test_openbci_loses_its_hum_and_blinks_and_says_that_a_clench_stays():
    path = shared("recordings/OpenBCI_GUI-v6-blinks-jawClench-alpha.txt")
    flags = {"device": "openbci-cyton", "plugins": [trials.Keep]}
    result, plain = (rtinv.invert(path, clean=clean, **flags) for clean in (True, False))
    quality = of_kind(result, "quality")
    assert quality[5]["mains"] == 60
    assert all(quality[second]["removed"]["eyes"] > 20e-6 for second in (5, 15))
    assert sum("beyond repair" in q["message"] for q in quality[8:14]) >= 2
    unrepaired = [second for second in range(15, 60) if quality[second]["unrepaired"]]
    assert unrepaired == [24, 25]  # a pop of 150 µV at Fp2, which might as well be the brain's
    assert "muscle and mild noise" in quality[0]["limits"]
    blinks = slice(round(15.3 * 250), round(16.7 * 250))
    ours, theirs = (np.vstack([m.data for m in of_kind(r, "imaged")]) for r in (result, plain))
    assert (ours[blinks, 0] - ours[blinks, 2]).std() < 0.3 * (
        theirs[blinks, 0] - theirs[blinks, 2]
    ).std()


def test_a_muse_loses_its_few_blinks_and_nothing_else():
    path = shared("recordings/muselsl_N170.csv")
    result, plain = (rtinv.invert(path, sources=1284, clean=clean) for clean in (True, False))
    ours, theirs = (r.regions[: 119 * 256].reshape(119, -1) for r in (result, plain))
    blinks = theirs.std(axis=1) > 3 * np.median(theirs.std(axis=1))
    assert ours[blinks].std() < 0.5 * theirs[blinks].std()
    assert np.median(list(map(relative_error, ours, theirs))) < 0.02
    assert np.mean(result.quality_verdict == "good") > 0.9


def test_a_calibration_gives_a_head_start(people, cli):
    path, closed = shared("recordings/S003R01.edf"), people["S003"].closed
    cli.ok("calibrate", path, "-o", "rest.cal", "--duration", 20, "--sources", 1284)
    out = run(closed, closed.eeg[:160], calibration=cli.folder / "rest.cal", plugins=[trials.Keep])
    assert of_kind(out, "quality")[0]["verdict"] == "good"
    first = np.vstack([message.data for message in of_kind(out, "imaged")])
    column = closed.names.index("CP6")
    unprepared = 1e6 * imaged(closed, closed.eeg[:160], True)  # which begins after 0.25 s
    assert first[:40, column].std() < 0.7 * unprepared[:40, column].std()


def test_it_is_off_for_a_given_noise_and_for_averages(rest):
    noise = {"inverse.noise_cov": 1e-11}
    plain = run(rest, set=noise, clean=False)
    np.testing.assert_array_equal(run(rest, set=noise).regions, plain.regions)
    assert not plain.messages
    assert not run(rest, band=(0, 0)).messages
    assert of_kind(run(rest, set=noise, clean=True), "quality")
    path = shared("recordings/sub-015_ses-P3_task-P3_ave.fif")
    assert open_recording(path).description.epochs.average
    assert not len(rtinv.invert(path, sources=1284).quality_verdict)


class TestWithPlugins:
    PLUGINS = {  # noqa: RUF012
        "consistency": {"baseline": 15},
        "feedback": {"baseline": 10, "regions": "occipital"},
    }

    def feedback_states(self, out):
        messages = of_kind(out, "feedback")
        late = [m for m in messages if m["time"] >= 20 and (m["time"] - 20) % 4 < 1]
        return np.array([m["state"] for m in late if m["time"] < 54])

    @pytest.mark.parametrize("name", PEOPLE)
    def test_feedback_goes_on_through_blinks_that_tau2_still_sees(self, people, name):
        person = people[name]
        events = trials.artifacts(person.closed, trials.eye_patterns(person.opened), "blink")
        eeg = trials.with_events(person.closed, events)
        # With cleaning, S002's tense T7 is left out at other times.
        flags = {"plugins": self.PLUGINS, "set": {"input.exclude": ["T7"]}}
        cleaned, plain = (run(person.closed, eeg, clean=c, **flags) for c in (1, 0))
        tau2 = [[m["tau2"] for m in of_kind(out, "consistency")] for out in (cleaned, plain)]
        np.testing.assert_allclose(*tau2)
        assert np.mean(self.feedback_states(cleaned) == "training") > 0.8
        eyes = [m for m in of_kind(cleaned, "consistency") if m["cause"] == "eye"]
        assert np.mean([m["repaired"] for m in eyes] or [1]) > 0.8

    def test_tau2_names_the_electrode_that_cleaning_hid(self, rest):
        eeg = rest.eeg.copy()
        eeg[2700:, rest.names.index("P3")] += np.random.default_rng(0).normal(0, 60, 500)
        alarm = of_kind(run(rest, eeg, plugins={"consistency": {"baseline": 15}}), "alarm")[-1]
        assert (alarm["state"], alarm["channels"], alarm["repaired"]) == ("raised", ["P3"], True)
        assert "repaired" in alarm["message"]

    @pytest.mark.parametrize("plugins", [["feedback"], ["consistency", "feedback"]])
    def test_the_reward_is_withheld_when_repair_fails(self, people, plugins):
        closed, rng = people["S001"].closed, np.random.default_rng(0)
        eeg = trials.with_events(closed, rng.normal(0, 150, (trials.COUNT, 160, 64)))
        out = run(closed, eeg, plugins={name: self.PLUGINS[name] for name in plugins})
        assert np.mean(self.feedback_states(out) == "alarm") > 0.85
        during = [m for m in of_kind(out, "consistency") if 20 <= m["time"] < 21]
        assert not any(m["repaired"] for m in during)

    @pytest.mark.parametrize("name", PEOPLE)
    def test_closing_the_eyes_is_no_alarm(self, people, name):
        opened, closed = people[name].opened, people[name].closed
        eeg = np.vstack([opened.eeg[:4800], closed.eeg[:4800] + opened.eeg[4799] - closed.eeg[0]])
        alarms = of_kind(run(opened, eeg, plugins=["consistency"]), "alarm")
        assert not [
            a
            for a in alarms
            if a["cause"] == "activity" or not a["repaired"]
            if a["state"] == "raised"
        ]

    def test_averages_are_of_uncleaned_eeg(self):
        path = shared("recordings/eeglab_data.set")
        flags = {"sources": 1284, "plugins": ["evoked"]}
        both = (of_kind(rtinv.invert(path, clean=c, **flags), "evoked") for c in (True, False))
        np.testing.assert_array_equal(*(messages[-1].data for messages in both))
