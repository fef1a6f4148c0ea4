"""Vendors' formats, BIDS, and the columns and titles that tables have been misread by."""

import mne
import numpy as np
import pytest

import rtinv
from rtinv.config.loading import load_config
from rtinv.inputs.files.formats import open_recording
from rtinv.inputs.triggers import Triggers
from rtinv.pipeline.model.plan import plan_session
from tests.support import shared

NAMES = ["C3", "C4", "O1", "O2"]
VALUES = np.random.default_rng(0).integers(-300, 300, (400, 4))
CODES = np.where(np.arange(400) % 150 == 70, 5, 0)


def understood(path, *sets, sfreq=None):
    """The rate, the electrodes, their microvolts and the markers' rows."""
    recording = open_recording(path, sfreq)
    plan, chunks = (
        plan_session(recording.description, load_config(sets=sets)),
        [*recording.chunks()],
    )
    data, rate = np.vstack([chunk.data for chunk in chunks]), recording.description.sfreq
    triggers = Triggers(plan.layout.triggers)
    markers = recording.markers + [m for chunk in chunks for m in triggers.markers(chunk)]
    microvolts = data[:, plan.layout.columns] * plan.scaling(data).factors * 1e6
    return rate, plan.layout.names, microvolts, [round(m.time * rate) for m in markers]


def table(path, top, *columns, separator=","):
    rows = np.column_stack([np.asarray(column, object) for column in columns])
    path.write_text("\n".join([*top, *(separator.join(map(str, row)) for row in rows), ""]))
    return path


@pytest.mark.parametrize(
    ("name", "reader", "package", "options"),
    [
        ("scan41_short.cnt", "cnt", "mne", {"data_format": "int16"}),
        ("test-ref.cnt", "ant", "antio", {}),
        ("test_egi.raw", "egi", "mne", {}),
        ("example_3.mff", "egi", "mffpy", {}),
        ("Float.cdt", "curry", "curryreader", {}),
        ("testdata.nedf", "nedf", "mne", {}),
        ("MB0400FU.EEG", "nihon", "mne", {}),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_a_public_file_has_mne_pythons_samples(name, reader, package, options):
    pytest.importorskip(package)
    path = shared(f"formats/{name}")
    raw = getattr(mne.io, f"read_raw_{reader}")(path, verbose="error", **options)
    recording = open_recording(path)
    assert recording.description.sfreq == raw.info["sfreq"]
    np.testing.assert_array_equal(np.vstack([c.data for c in recording.chunks()]), raw.get_data().T)


def test_a_missing_reader_names_the_extra(monkeypatch):
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    with pytest.raises(rtinv.InputError, match=r"rtinv\[formats\]"):
        open_recording(shared("formats/test-ref.cnt"))


def test_bci2000_has_its_names_gains_and_codes(tmp_path):
    lines = ["BCI2000V= 1.1 HeaderLen= 400 SourceCh= 4 StatevectorLen= 2 DataFormat= int16"]
    lines += ["StimulusCode 8 0 0 3", "Source int SamplingRate= 0.25kHz 256 1 % // rate"]
    lines += [f"Source list ChannelNames= 4 {' '.join(NAMES)} % % %"]
    lines += ["Source floatlist SourceChOffset= 4 7 7 7 7 0 % %"]
    lines += ["Source floatlist SourceChGain= 4 1 0.5 0.001mV 1muV", ""]
    stored = np.column_stack([VALUES * [1, 2, 1, 1] + 7, CODES << 3 | 1]).astype("<i2")
    (path := tmp_path / "a.dat").write_bytes(
        "\r\n".join(lines).ljust(400).encode() + stored.tobytes()
    )
    rate, names, microvolts, rows = understood(path)
    assert (rate, names, rows) == (250, NAMES, [70, 220, 370])
    np.testing.assert_allclose(microvolts, VALUES)


@pytest.mark.parametrize(("stored", "dtype"), [("INT_16", ">i2"), ("INT_32", ">i4")])
def test_big_endian_brainvision(tmp_path, stored, dtype):
    (VALUES * 10).astype(dtype).tofile(tmp_path / "a.eeg")
    lines = [
        "Brain Vision Data Exchange Header File Version 1.0",
        "[Common Infos]",
        "DataFile=a.eeg",
    ]
    lines += ["DataFormat=BINARY", "DataOrientation=MULTIPLEXED", "NumberOfChannels=4"]
    lines += ["SamplingInterval=4000", "[Binary Infos]", f"BinaryFormat={stored}"]
    lines += ["UseBigEndianOrder=YES", "[Channel Infos]"]
    lines += [f"Ch{n}={name},,0.1,uV" for n, name in enumerate(NAMES, 1)]
    (tmp_path / "a.vhdr").write_text("\n".join(lines))
    np.testing.assert_allclose(understood(tmp_path / "a.vhdr")[2], VALUES, atol=1e-3)


def test_a_bids_recording_brings_its_tables(tmp_path):
    path = table(tmp_path / "sub-01_task-a_eeg.csv", ["# srate = 250", ",".join(NAMES)], VALUES)
    texts = {
        "sub-01_task-a_channels": "name\ttype\tstatus\nC3\tEEG\tgood\nO1\tEEG\tbad\nO2\tEMG\tn/a",
        "sub-01_task-a_events": "onset\tduration\ttrial_type\n0.2\t0\tgo\nn/a\t0\tx",
        "sub-01_task-b_events": "onset\tduration\n1\t0",
        "sub-01_electrodes": "name\tx\ty\tz\nC3\t-60\t0\t70\nC4\t60\t0\t70",
    }
    for name, text in texts.items():
        (tmp_path / f"{name}.tsv").write_text(text)
    assert understood(path)[1::2] == (["C3", "C4"], [50])
    assert open_recording(path).description.positions["C4"] == (60, 0, 70)


@pytest.mark.parametrize(
    ("titles", "rate"),
    [
        (["# Gyro sampling rate 52 Hz", "# Sampling rate: 200"], 200),
        (["# PPG fs=64, EEG fs=256"], 256),
        (["# Sample rate (kHz): 0,5"], 500),
        (["# Sampling frequency = 2 kHz"], 2000),
        (["# Site FS, session 120"], None),
        (["# srate 100", "# srate 200"], None),
    ],
)
def test_the_rate_is_the_eegs_or_none(tmp_path, titles, rate):
    path = table(tmp_path / "a.csv", [*titles, ",".join(NAMES)], VALUES)
    if rate is None:
        with pytest.raises(rtinv.InputError, match="--sfreq"):
            open_recording(path)
    else:
        assert understood(path)[0] == rate


def test_counters_get_no_name_and_codes_are_markers(tmp_path):
    rows, channels = np.arange(400), f"input.channels={','.join(NAMES)}"
    top = ["Time:128Hz,Epoch,a,b,c,d,Event Id,Event Date,Event Duration"]
    events = [(code, 1.5, 0) if code else ("", "", "") for code in CODES]
    files = [
        (table(tmp_path / "openvibe.csv", top, rows / 128, rows // 32, VALUES, events), None),
        (
            table(tmp_path / "b.csv", ["seq,flags,a,b,c,d,label"], rows, 0 * rows, VALUES, CODES),
            128,
        ),
    ]
    for path, sfreq in files:
        rate, names, microvolts, marked = understood(path, channels, sfreq=sfreq)
        assert (rate, names, marked) == (128, NAMES, [70, 220, 370])
        np.testing.assert_allclose(microvolts, VALUES)
    path = table(tmp_path / "c.csv", [], rows % 25, VALUES)
    np.testing.assert_allclose(understood(path, channels, sfreq=128)[2], VALUES)


def test_neuroelectrics_text_is_in_nanovolts(tmp_path):
    eeg, stamps = np.tile(VALUES, 2) * 1000, 1_600_000_000_000 + 2 * np.arange(400)
    path = table(tmp_path / "a.easy", [], eeg, VALUES[:, :3], CODES, stamps, separator="\t")
    rate, _, microvolts, marked = understood(path, f"input.channels={','.join(NAMES)}")
    assert (rate, marked) == (500, [70, 220, 370])
    np.testing.assert_allclose(microvolts, VALUES)
