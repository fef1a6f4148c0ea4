"""Binary recordings, against MNE, pyxdf and values written here."""

import gzip
import shutil
import struct

import edfio
import h5py
import mne
import numpy as np
import pytest
import pyxdf
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from rtinv.errors import InputError
from rtinv.inputs.files import blocks
from rtinv.inputs.files.formats import open_recording
from rtinv.inputs.units import volts_per
from tests.support import shared

LABELS = ["Fp1", "Cz", "O2"]
DATA = np.random.default_rng(0).normal(0, 20, (400, 3)).astype(np.float32)


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_VALUES", 20_000)


def load(path, **options):
    recording = open_recording(path, **options)
    chunks = list(recording.chunks())
    data, times = (np.concatenate([chunk[n] for chunk in chunks]) for n in (0, 1))
    assert data.shape == (recording.n_samples, len(recording.description.channels))
    assert (np.diff(times) > 0).all()
    return recording, data, times, [chunk.gap for chunk in chunks if chunk.gap]


def events(recording):
    return [(round(marker.time, 3), marker.label) for marker in recording.markers]


@pytest.mark.parametrize("name", ["S001R03.edf", "mne_test.bdf", "test.vhdr", "eeglab_data.set"])
def test_public_files_match_mne(name):
    path = shared(f"recordings/{name}")
    recording, data, times, gaps = load(path)
    raw = mne.io.read_raw(path, verbose="error")
    channels = recording.description.channels
    assert [channel.label for channel in channels] == raw.ch_names
    assert volts_per(channels[0].unit) == 1e-6
    assert_allclose(data[:, :26] * 1e-6, raw.get_data()[:26].T, rtol=1e-6, atol=1e-12)
    assert_allclose(times, raw.times)
    assert [m.label for m in recording.markers] == list(raw.annotations.description)
    assert_allclose([m.time for m in recording.markers], raw.annotations.onset, atol=1e-5)
    assert not gaps
    if name.endswith("bdf"):
        assert_array_equal(data[:, -1], raw.get_data()[-1].astype(int) & 0xFFFF)
    if name.endswith("set"):
        ours = np.array(list(recording.description.positions.values()))
        theirs = np.array([ch["loc"][:3] for ch in raw.info["chs"]])
        assert_allclose(ours / 0.095, theirs / np.linalg.norm(theirs, axis=1)[:, None], atol=1e-3)


def write_edf(path):
    signals = [
        edfio.EdfSignal(column / 1e3, 100, label=label, physical_dimension="mV")
        for label, column in zip(LABELS, DATA.T.astype(float), strict=True)
    ]
    signals.append(edfio.EdfSignal(np.sin(np.arange(800.0)), 200, label="Pz"))
    edfio.Edf(signals, annotations=[edfio.EdfAnnotation(1.5, None, "Augen zu ä")]).write(path)
    return path


def test_edf_keeps_its_unit_and_the_rate_of_its_eeg(tmp_path):
    recording, data, _, _ = load(write_edf(tmp_path / "a.edf"))
    assert recording.description.sfreq == 100
    assert [c.unit for c in recording.description.channels] == ["mV", "mV", "mV", ""]
    assert recording.description.channels[3].type == "sampled at 200 Hz"
    assert_allclose(data[:, :3], DATA / 1e3, atol=1e-5)
    assert events(recording) == [(1.5, "Augen zu ä")]


def test_a_pause_in_edf_is_a_gap(tmp_path):
    path = write_edf(tmp_path / "a.edf")
    content = path.read_bytes().replace(b"EDF+C", b"EDF+D").replace(b"+3\x14\x14", b"+8\x14\x14")
    path.write_bytes(content)
    _, _, times, gaps = load(path)
    assert gaps == [500]
    assert_allclose(times[299:301], [2.99, 8])


def test_edf_that_was_not_closed_is_read_with_a_note(tmp_path):
    path = write_edf(tmp_path / "a.edf")
    content = path.read_bytes()
    path.write_bytes(content[:236] + b"-1      " + content[244:-10])
    recording, *_ = load(path)
    assert recording.n_samples == 300
    assert "closed" in recording.notes[0]


def write_fif(path):
    info = mne.create_info([*LABELS, "STI 014"], 100, ["eeg"] * 3 + ["stim"])
    raw = mne.io.RawArray(np.vstack([DATA.T * 1e-6, np.zeros(400)]), info, 250, verbose="error")
    points = dict(zip(LABELS, np.eye(3) * 0.09, strict=True))
    fiducials = {"nasion": [0, 0.1, 0], "lpa": [-0.08, 0, 0], "rpa": [0.08, 0, 0]}
    raw.set_montage(mne.channels.make_dig_montage(points, **fiducials, coord_frame="head"))
    raw.info["bads"] = ["Cz"]
    raw.set_annotations(mne.Annotations([1.0], [0], ["go"]))
    raw.save(path, verbose="error")
    return raw


@pytest.mark.parametrize("name", ["a_raw.fif", "any name.fif.gz"])
def test_raw_fif(tmp_path, name):
    write_fif(tmp_path / name)
    recording, data, _, _ = load(tmp_path / name)
    about = recording.description
    assert [c.type for c in about.channels] == ["eeg", "eeg", "eeg", "stim"]
    assert [c.bad for c in about.channels] == [False, True, False, False]
    assert_allclose(data[:, :3], DATA * 1e-6, rtol=1e-6)
    assert events(recording) == [(1.0, "go")]
    assert_allclose([about.positions[k] for k in ("Cz", "LPA")], [[0, 0.09, 0], [-0.08, 0, 0]])


def test_epochs_and_other_fif_files(tmp_path):
    raw = write_fif(tmp_path / "a_raw.fif")
    found = np.array([[300, 0, 1], [500, 0, 1]])
    epochs = mne.Epochs(raw, found, {"go": 1}, -0.1, 0.39, None, preload=True, verbose="error")
    epochs.save(tmp_path / "a-epo.fif", verbose="error")
    recording, data, _, _ = load(tmp_path / "a-epo.fif")
    assert_allclose(data[:, :3], DATA[np.r_[40:90, 240:290]] * 1e-6, rtol=1e-6)
    assert events(recording) == [(0.1, "go"), (0.6, "go")]
    mne.make_ad_hoc_cov(raw.info, verbose="error").save(tmp_path / "a-cov.fif", verbose="error")
    with pytest.raises(InputError, match="no raw data"):
        open_recording(tmp_path / "a-cov.fif")


def test_an_evoked_condition_is_chosen():
    path = shared("recordings/sub-015_ses-P3_task-P3_ave.fif")
    evokeds = mne.read_evokeds(path, verbose="error")
    recording, data, _, _ = load(path)
    assert_allclose(data, evokeds[0].data.T)
    assert "first condition" in recording.notes[-1]
    for stream in ("2", evokeds[1].comment):
        assert_allclose(load(path, stream=stream)[1], evokeds[1].data.T)
    with pytest.raises(InputError, match="matches 3 conditions"):
        open_recording(path, stream="target")


def write_set(path, data, trials=1, nested=False):
    places = [(label, x, 0.0, 85.0 - x) for label, x in zip(LABELS, (85.0, 0, -85), strict=True)]
    eeg = {"data": data, "srate": 100.0, "nbchan": 3, "pnts": 400 // trials, "trials": trials}
    eeg["chanlocs"] = np.array(places, [(key, object) for key in ("labels", "X", "Y", "Z")])
    eeg["event"] = np.array([(7.0, 101.0)], [("type", object), ("latency", object)])
    savemat(path, {"EEG": eeg} if nested else eeg, appendmat=False)
    return path


@pytest.mark.parametrize(("trials", "nested"), [(1, False), (4, True)])
def test_eeglab_with_its_samples_inside(tmp_path, trials, nested):
    stored = DATA.reshape(trials, -1, 3).T.squeeze()
    recording, data, _, _ = load(write_set(tmp_path / "a.set", stored, trials, nested))
    assert_array_equal(data, DATA)
    assert events(recording) == [(1.0, "7")]
    assert_allclose(recording.description.positions["Fp1"], [0, 0.085, 0])


def test_eeglab_in_matlab_7_3(tmp_path):
    path = tmp_path / "a.set"
    with h5py.File(path, "w", userblock_size=512) as file:

        def put(name, value, kind="double"):
            file[name] = np.atleast_2d(value)
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
            return file[name].ref

        for key, value in {"srate": 100.0, "nbchan": 3.0, "pnts": 400.0, "data": DATA}.items():
            put(f"EEG/{key}", value)
        texts = [put(f"#refs#/{x}", np.uint16([[ord(c)] for c in x]), "char") for x in LABELS]
        file.create_dataset("EEG/chanlocs/labels", data=[[t] for t in texts], dtype=h5py.ref_dtype)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    recording, data, _, _ = load(path)
    assert [channel.label for channel in recording.description.channels] == LABELS
    assert_array_equal(data, DATA)


def test_companion_files(tmp_path):
    path = write_set(tmp_path / "new.set", "old.fdt")
    with pytest.raises(InputError, match=r"old\.fdt.*missing"):
        open_recording(path)
    DATA.tofile(tmp_path / "new.fdt")
    recording, data, _, _ = load(tmp_path / "new.fdt")
    assert_array_equal(data, DATA)
    assert "in its place" in recording.notes[0]
    DATA[:99].tofile(tmp_path / "new.fdt")
    with pytest.raises(InputError, match="truncated"):
        open_recording(path)


def test_renamed_brainvision(tmp_path):
    path = tmp_path / "new.vhdr"
    shutil.copyfile(shared("recordings/test.vhdr"), path)
    with pytest.raises(InputError, match=r"test\.eeg.*missing"):
        open_recording(path)
    shutil.copyfile(shared("recordings/test.eeg"), tmp_path / "new.eeg")
    recording, data, _, _ = load(path)
    assert_allclose(data, np.fromfile(tmp_path / "new.eeg", "<i2").reshape(-1, 32) * 0.5)
    assert "no markers" in recording.notes[-1]


def write_xdf(path, *streams):
    def chunk(tag, body):
        return struct.pack("<BIH", 4, len(body) + 2, tag) + body

    content = b"XDF:" + chunk(1, b"<info><version>1.0</version></info>")
    for number, (name, kind, rate, stamps, values) in enumerate(streams, 1):
        key = struct.pack("<I", number)
        header = (
            f"<info><name>{name}</name><type>{kind}</type><source_id>id-{name}</source_id>"
            f"<channel_count>{len(values[0])}</channel_count><nominal_srate>{rate}</nominal_srate>"
            "<channel_format>float32</channel_format></info>"
        )
        content += chunk(2, key + header.encode())
        for stamp, row in zip(stamps, np.asarray(values, "<f4"), strict=True):
            content += chunk(3, key + struct.pack("<BBBd", 1, 1, 8, stamp) + row.tobytes())
        content += chunk(6, key + b"<info/>")
    path.write_bytes(content)
    return path


def test_xdf_losses_markers_and_choice(tmp_path):
    stamps = 900 + np.r_[0:250, 300:450] / 100 + np.r_[0, np.tile([1e-3, -1e-3, 0], 133)]
    path = write_xdf(
        tmp_path / "a.xdf",
        ("amp", "EEG", 100, stamps, DATA),
        ("other", "EEG", 100, stamps, -DATA),
        ("keys", "Markers", 0, [901, 904], [[3], [4]]),
    )
    for stream in (None, "nothing"):
        with pytest.raises(InputError, match=r'1 "amp".*2 "other"'):
            open_recording(path, stream=stream)
    for stream in ("other", "2", "id-other"):
        recording, data, times, gaps = load(path, stream=stream)
        assert_array_equal(data, -DATA)
    assert gaps == [50]
    assert_allclose(times, stamps - 900, atol=3e-3)
    assert events(recording) == [(1.0, "3"), (4.0, "4")]


def test_xdf_that_is_packed_or_cut_off(tmp_path):
    path = write_xdf(tmp_path / "a.xdf", ("amp", "EEG", 100, np.arange(400) / 100, DATA))
    (tmp_path / "a.xdfz").write_bytes(gzip.compress(path.read_bytes()))
    assert_array_equal(load(tmp_path / "a.xdfz")[1], DATA)
    whole = path.read_bytes()
    for lost in range(100, 134):  # at every place in a chunk
        path.write_bytes(whole[:-lost])
        recording, data, _, _ = load(path)
        assert_array_equal(data, DATA[: len(data)])
        assert len(data) > 390
        assert "truncated" in recording.notes[0]


@pytest.mark.parametrize("name", ["muselsl2_P001.xdf", "minimal.xdf", "eeglab_test.xdf"])
def test_public_xdf_matches_pyxdf(name):
    path = shared(f"recordings/{name}")
    recording, data, times, gaps = load(path)
    streams, _ = pyxdf.load_xdf(path)
    (eeg,) = (stream for stream in streams if stream["info"]["type"] == ["EEG"])
    assert_array_equal(data, eeg["time_series"])
    assert_allclose(times, eeg["time_stamps"] - eeg["time_stamps"][0], atol=0.03)
    assert not gaps
    if name == "minimal.xdf":
        assert events(recording)[1] == (0.2, "Hello")


@pytest.mark.parametrize("name", ["a.edf", "a.fif", "a.set"])
@pytest.mark.parametrize("kept", [0, 0.004, 0.1, 0.63])
def test_truncated_files_are_refused_quietly(tmp_path, capfd, name, kept):
    path = tmp_path / name
    {"edf": write_edf, "fif": write_fif, "set": lambda p: write_set(p, DATA.T)}[name[2:]](path)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    capfd.readouterr()
    with pytest.raises(InputError, match=r"truncated|cut short|empty|damaged"):
        open_recording(path)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", ["a.bdf", "a.xdf", "a.vhdr", "a.eeg", "a.csv", "a.png"])
def test_noise_is_refused(tmp_path, name):
    (tmp_path / name).write_bytes(np.random.default_rng(1).bytes(5000))
    with pytest.raises(InputError, match=name):
        open_recording(tmp_path / name)


def test_folders_and_limits(tmp_path):
    with pytest.raises(InputError, match="folder"):
        open_recording(tmp_path)
    with (tmp_path / "a.csv").open("wb") as file:
        file.truncate(17 << 30)
    with pytest.raises(InputError, match="limit"):
        open_recording(tmp_path / "a.csv")
