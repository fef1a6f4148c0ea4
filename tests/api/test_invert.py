import mne
import numpy as np
import pytest

import rtinv
from tests.live.rig import SOURCE, dipole_signal
from tests.support import SAMPLES, TEN_TWENTY, relative_error

SFREQ = 200
VOLTS = dipole_signal(TEN_TWENTY, SFREQ)(np.arange(2000)) * 1e-6


@pytest.fixture
def raw():
    with mne.use_log_level("error"):
        info = mne.create_info(TEN_TWENTY, SFREQ, "eeg")
        yield mne.io.RawArray(VOLTS.T.copy(), info, first_samp=1000)


def invert(data, **flags):
    return rtinv.invert(data, sources=1284, **flags)


def peak(result):
    return result.positions[result.power.argmax()]


def test_an_object_and_a_path_give_the_commands_files(raw, cli):
    raw.save(path := cli.folder / "in_raw.fif", fmt="double")
    for out in ("o.npz", "o.stc"):
        cli.ok("invert", path, "--sources", 1284, "--method", "eloreta", "--band", 2, 30, "-o", out)
    for data in (raw, path, str(path)):
        result = invert(data, method="eloreta", band=(2, 30))
        result.save(cli.folder / "own.npz")
        with np.load(cli.folder / "o.npz") as theirs, np.load(cli.folder / "own.npz") as own:
            assert set(own) == set(theirs)
            for key, value in theirs.items():
                np.testing.assert_array_equal(own[key], value, strict=True)
                np.testing.assert_array_equal(getattr(result, key), value)
    ours, theirs = result.to_stc(), mne.read_source_estimate(cli.folder / "o")
    np.testing.assert_array_equal(ours.data, theirs.data)
    np.testing.assert_array_equal(ours.vertices, theirs.vertices)
    assert (ours.subject, ours.tmin, ours.sfreq) == ("fsaverage", 0, SFREQ)
    np.testing.assert_array_equal(result.to_stc(1, 2).data, ours.crop(1, 2).data)
    np.testing.assert_array_equal(raw.get_data().T, VOLTS)


def test_a_recorded_session_keeps_its_settings_and_gaps(cli):
    cli.ok("invert", SAMPLES / "session-v1.xdf", "-o", "o.stc")
    stc = rtinv.invert(SAMPLES / "session-v1.xdf").to_stc()
    np.testing.assert_array_equal(stc.data, mne.read_source_estimate(cli.folder / "o").data)


def test_bad_channels_are_left_out(raw):
    without = invert(raw.copy().drop_channels(["C4"]))
    raw.apply_function(lambda x: 50 * x, picks=["C4"]).info["bads"] = ["C4"]
    np.testing.assert_array_equal(invert(raw).regions, without.regions)


def test_positions_are_used_unless_they_are_the_standard_ones(raw):
    by_label = invert(raw)
    raw.set_montage("colin27_1005")
    np.testing.assert_array_equal(invert(raw).power, by_label.power)
    points = raw.get_montage().get_positions()
    for name in ("C3", "Cz", "C4"):
        points["ch_pos"][name][1] -= 0.025
    askew = invert(raw.set_montage(mne.channels.make_dig_montage(**points)))
    np.testing.assert_array_equal(askew.power, invert(raw, montage="recording").power)
    assert relative_error(askew.power, by_label.power) > 0.05


def test_labels_need_not_be_standard_if_there_are_positions(raw):
    raw.set_montage("colin27_1005").rename_channels(lambda name: f"wire {TEN_TWENTY.index(name)}")
    assert np.linalg.norm(peak(invert(raw)) - SOURCE) < 0.025


def test_annotations_reach_plugins_and_bad_spans_leave_the_power(raw):
    quiet = invert(raw)
    raw.set_annotations(mne.Annotations([1, 2, 3, 8], [0, 0, 0, 2], ["go"] * 3 + ["BAD_jaw"]))
    raw.apply_function(lambda x: x * np.where(np.arange(len(x)) >= 1600, 3, 1))
    result = invert(raw, plugins={"evoked": {"labels": ["go"]}})
    evoked = [message for message in result.messages if message.kind == "evoked"]
    assert [(m["sample"], m["n_epochs"]) for m in evoked] == [(200, 1), (400, 2), (600, 3)]
    assert evoked[0].data.shape[1] == 1284
    assert [marker.label for marker in result.markers] == ["go", "go", "go", "BAD_jaw"]
    np.testing.assert_array_equal(np.flatnonzero(result.rejected), np.arange(1600, 2000))
    assert relative_error(result.power, quiet.power) < 0.05


def test_epochs_and_averages_keep_their_time_axis(raw):
    events = mne.make_fixed_length_events(raw, start=1, stop=9)
    epochs = mne.Epochs(raw, events, tmin=-0.1, tmax=0.4, baseline=None)
    operator = rtinv.make_operator(rtinv.HeadModel.template(TEN_TWENTY, 1284))
    result = invert(epochs, band=(0, 0))
    np.testing.assert_allclose(result.times, np.tile(epochs.times, 8), atol=1e-12)
    np.testing.assert_array_equal(result.epoch, np.repeat(range(8), 101))
    assert "8 epochs of -0.1 to 0.4 s" in repr(result)
    evoked = epochs.average()
    stcs = [*result.to_stc(), invert(evoked, band=(0, 0)).to_stc()]
    for stc, eeg in zip(stcs, [*epochs.get_data(), evoked.data], strict=True):
        np.testing.assert_allclose(stc.times, epochs.times, atol=1e-12)
        assert relative_error(stc.data.T, operator.apply(eeg.T)) < 1e-5


def test_it_shows_itself(raw):
    result = invert(raw, method="random-sloreta", config={"inverse": {"c": 50}})
    assert repr(result).startswith(f"<Result random-sloreta on {len(result.power)} sources, 19 ")
    assert repr(result).endswith("-lh>")
    assert 'src="data:image/png;base64,iVBOR' in result._repr_html_()
    assert len(result.to_stc().data) == len(result.power)


def test_mistakes_are_told_with_their_fix(raw, monkeypatch):
    monkeypatch.setattr("rtinv.api.result.MAX_STC_BYTES", 1 << 20)
    mistakes = {
        "rtinv.Imager": lambda: invert(VOLTS),
        "no file": lambda: invert("absent.edf"),
        'Give unit="V"': lambda: invert(raw, unit="uV"),
        'no keyword "stream"': lambda: invert(raw, stream="a"),
        "times go from 0 to 9.995": lambda: invert(raw).to_stc(20, 30),
        "Give tmin and tmax": lambda: invert(raw).to_stc(),
    }
    for words, act in mistakes.items():
        with pytest.raises(rtinv.InputError, match=words):
            act()
