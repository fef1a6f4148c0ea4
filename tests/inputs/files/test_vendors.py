"""Vendors' formats, BIDS, and the columns and titles that tables have been misread by."""

import struct

import edfio
import mne
import numpy as np
import pytest

import rtinv
from rtinv.config.loading import load_config
from rtinv.inputs.files.formats import open_recording
from rtinv.inputs.files.xdf import chunks
from rtinv.inputs.triggers import Triggers
from rtinv.pipeline.model.plan import plan_session
from tests.support import shared

NAMES = ["C3", "C4", "O1", "O2"]
VALUES = np.random.default_rng(0).integers(-300, 300, (400, 4))
CODES = np.where(np.arange(400) % 150 == 70, 5, 0)


def understood(path, *sets, sfreq=None):
    """The rate, the electrodes, their microvolts and the markers' rows."""
    recording = open_recording(path, sfreq)
    plan = plan_session(recording.description, load_config(sets=sets))
    parts = [*recording.chunks()]
    data, rate = np.vstack([chunk.data for chunk in parts]), recording.description.sfreq
    triggers = Triggers(plan.layout.triggers)
    markers = recording.markers + [m for chunk in parts for m in triggers.markers(chunk)]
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


@pytest.mark.parametrize(
    ("shift", "jump", "error"), [(1.7e9, 0, 0.3), (20, 0, 0.3), (0, -10, 0.01)]
)
def test_xdf_markers_on_another_clock_are_placed_by_the_files_order(tmp_path, shift, jump, error):
    def header(stream, kind, count, rate, form):
        fields = f"<name>{kind}</name><type>{kind}</type><channel_count>{count}</channel_count>"
        fields += f"<nominal_srate>{rate}</nominal_srate><channel_format>{form}</channel_format>"
        return chunks.chunk(2, stream, f"<info>{fields}</info>".encode())

    true = 5000 + np.arange(4000) / 100
    parts = [b"XDF:", header(1, "EEG", 4, 100, "float32"), header(2, "Markers", 1, 0, "string")]
    for start in range(0, 4000, 25):
        stamps = true[start : start + 25] + jump * (start >= 2000)
        parts.append(chunks.numbers(1, "float32", stamps, VALUES[:25]))
        if start % 500 == 250:
            parts.append(chunks.texts(2, true[start + 10] + shift, "go"))
    (tmp_path / "a.xdf").write_bytes(b"".join(parts))
    times = [marker.time for marker in open_recording(tmp_path / "a.xdf").markers]
    np.testing.assert_allclose(times, np.arange(2.6, 40, 5), atol=error)


def test_gdf_has_its_microvolts_and_events(tmp_path):
    def each(form, value):
        return struct.pack(f"<4{form}", *[value] * 4)

    head = b"GDF 1.25".ljust(168) + b"2021030400000000" + struct.pack("<q44xqIII", 1280, 4, 1, 1, 4)
    head += b"".join(name.encode().ljust(16) for name in NAMES) + b" " * 320 + b"uV      " * 4
    head += each("d", -1000) + each("d", 1000) + each("q", -2000) + each("q", 2000) + b" " * 320
    head += each("i", 100) + each("i", 3) + bytes(128)
    records = (2 * VALUES).astype("<i2").reshape(4, 100, 4).transpose(0, 2, 1)
    events = struct.pack("<BHxI2I2H", 1, 100, 2, 71, 221, 769, 770)
    (tmp_path / "a.gdf").write_bytes(head + records.tobytes() + events)
    rate, names, microvolts, rows = understood(tmp_path / "a.gdf")
    assert (rate, names, rows) == (100, NAMES, [70, 220])
    np.testing.assert_allclose(microvolts, VALUES, atol=1e-6)


def test_persyst_opens_by_either_of_its_files(tmp_path):
    (4 * VALUES).astype("<i2").tofile(tmp_path / "a.dat")
    sections = {
        "FileInfo": "File=a.dat FileType=Interleaved SamplingRate=200 HeaderLength=0 "
        "Calibration=0.25 WaveformCount=4 DataType=0",
        "Patient": "Sex= Hand= BirthDate=02/03/90 TestDate=03/04/2021 TestTime=10:00:00",
        "ChannelMap": " ".join(f"{name}-Ref={n}" for n, name in enumerate(NAMES, 1)),
    }
    text = " ".join(f"[{name}] {entries}" for name, entries in sections.items())
    (tmp_path / "a.lay").write_text(text.replace(" ", "\n") + "\n")
    for name in "a.lay", "a.dat":
        rate, names, microvolts, _ = understood(tmp_path / name)
        assert (rate, names) == (200, NAMES)
        np.testing.assert_allclose(microvolts, VALUES, atol=1e-3)


def test_v_amp_has_a_channel_more_than_its_header_says(tmp_path):
    np.column_stack([VALUES, 0 * CODES]).astype("<f4").tofile(tmp_path / "a.eeg")
    lines = ["Brain Vision V-Amp Data Header File Version 1.0", "[Common Infos]", "DataFile=a.eeg"]
    lines += ["DataFormat=BINARY", "DataOrientation=MULTIPLEXED", "NumberOfChannels=4"]
    lines += ["SamplingInterval=4000", "[Binary Infos]", "BinaryFormat=IEEE_FLOAT_32"]
    lines += ["[Channel Infos]", *(f"Ch{n}={name},,1,uV" for n, name in enumerate(NAMES, 1))]
    (tmp_path / "a.ahdr").write_text("\n".join(lines))
    np.testing.assert_allclose(understood(tmp_path / "a.ahdr")[2], VALUES, atol=1e-3)


def test_emotivs_contact_qualities_are_no_electrodes(tmp_path):
    columns = {"COUNTER": np.arange(400) % 129, "INTERPOLATED": 0 * CODES}
    columns |= dict(zip(NAMES, VALUES.T + 4200, strict=True))
    columns |= {f"CQ_{name}": 0 * CODES + 4 for name in NAMES} | {"GYROX": VALUES[:, 0] + 1700}
    signals = [
        edfio.EdfSignal(
            values * 1.0, 100, label=label, physical_dimension="uV", physical_range=(0, 16000)
        )
        for label, values in columns.items()
    ]
    edfio.Edf(signals).write(tmp_path / "a.edf")
    _, names, microvolts, _ = understood(tmp_path / "a.edf")
    assert names == NAMES
    np.testing.assert_allclose(microvolts, VALUES + 4200, atol=0.2)
