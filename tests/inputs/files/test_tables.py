"""Text tables, against the values that were written."""

import tracemalloc
from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from rtinv.errors import InputError
from rtinv.inputs.files.formats import open_recording
from tests.support import shared

DATA = np.random.default_rng(0).normal(0, 900, (700, 3)).round(2)
HEADER = "time,Fp1,Cz,O2"


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "a.csv"

    def load(content, sfreq=None, encoding="utf-8"):
        if isinstance(content, list):
            content = "\n".join(content) + "\n"
        path.write_bytes(content.encode(encoding))
        recording = open_recording(path, sfreq)
        chunks = list(recording.chunks())
        data, times = (np.concatenate([chunk[n] for chunk in chunks]) for n in (0, 1))
        assert len(data) == recording.n_samples
        return recording, data, times, [chunk.gap for chunk in chunks if chunk.gap]

    return load


def lines(stamps=None, data=DATA, separator=","):
    stamps = np.arange(len(data)) / 250 if stamps is None else stamps
    return [separator.join(map(str, [t, *row])) for t, row in zip(stamps, data, strict=False)]


def labels(recording):
    return [channel.label for channel in recording.description.channels]


@given(
    separator=st.sampled_from([",", ", ", ";", "\t", "|", " "]),
    decimal=st.sampled_from(".,"),
    quoted=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\r\r\n", "\n\n"]),
    title=st.sampled_from([[], ["Größe 3, Messung 12"], ["# exported", "", "sep=;"]]),
    form=st.sampled_from(["{:.2f}", "{:+.6e}", "{:.3f}"]),
    count=st.integers(8, 40),
)
def test_spellings(load, separator, decimal, quoted, encoding, newline, title, form, count):
    quoted |= decimal in separator
    rows = [["time[s]", "Fp1(µV)", "Cz[µV]", "O2_µV"]]
    for n, row in enumerate(DATA[:count]):
        rows.append([form.format(v).replace(".", decimal) for v in (n / 100, *row)])
    text = [separator.join(f'"{cell}"' if quoted else cell for cell in row) for row in rows]
    recording, data, times, _ = load(newline.join(title + text), encoding=encoding)
    assert [(c.label, c.unit) for c in recording.description.channels] == [
        (label, "µV") for label in ("Fp1", "Cz", "O2")
    ]
    assert_array_equal(data, DATA[:count])
    assert_allclose(times, np.arange(count) / 100, atol=1e-6)


@given(st.text('0123456789,;.\n\t "-eE#:t', max_size=120))
def test_any_text_is_read_or_refused_with_a_cause(load, text):
    try:
        load(text, 100)
    except InputError as error:
        assert "damaged" not in str(error)  # noqa: PT017


def dates(form):
    midnight = datetime(2024, 2, 1, 23, 59, 59)
    return lambda t: (midnight + timedelta(seconds=t)).strftime(form)


@pytest.mark.parametrize(
    ("name", "stamp"),
    [
        ("Time (s)", lambda t: round(t - 1, 3)),
        ("t", lambda t: t * 1000),
        ("time_ms", lambda t: round(t * 1000)),
        ("Timestamp", lambda t: round(1.7e12 + t * 1000)),
        ("lsl_timestamp", lambda t: 1.7e9 + t),
        ("when", dates("%Y-%m-%dT%H:%M:%S.%f+01:00")),
        ("Date", dates("%m/%d/%Y %I:%M:%S.%f %p")),
        ("Zeit", dates("%d.%m.%Y %H:%M:%S.%f")),
    ],
)
def test_stamps_give_the_rate_and_the_losses(load, name, stamp):
    exact = np.r_[0:500, 530:730] / 256
    recording, data, times, gaps = load([f"{name},Fp1,Cz,O2", *lines(map(stamp, exact))])
    assert recording.description.sfreq == 256
    assert gaps == [30]
    assert_array_equal(data, DATA)
    assert_allclose(times, exact, atol=2e-3)


def test_a_table_without_times_needs_a_rate(load):
    rows = [",".join(map(str, row)) for row in DATA]
    with pytest.raises(InputError, match="--sfreq"):
        load(rows)
    for top, expected in (([], [""] * 3), (["0,1,2"], [""] * 3), (["# a,b,c"], list("abc"))):
        recording, data, _, _ = load(top + rows, 200)
        assert (labels(recording), recording.description.sfreq) == (expected, 200)
        assert_array_equal(data, DATA)
    with pytest.raises(InputError, match="steps of 1"):
        load([HEADER, *lines(range(700))])


@pytest.mark.parametrize(("units", "unit"), [("s,mV,mV,mV", "mV"), ("-,-,-,-", "")])
def test_a_row_of_units(load, units, unit):
    recording, data, _, _ = load([HEADER, units, *lines()])
    assert recording.description.channels[1][:3] == ("Cz", "", unit)
    assert_array_equal(data, DATA)


def test_empty_cells_and_a_cut_off_end(load):
    rows = lines()
    rows[5] = "0.02,1,,n/a"
    recording, data, _, _ = load("\n".join([HEADER, *rows, "2.8,12"]))
    assert_array_equal(data[5], [1, np.nan, np.nan])
    assert_array_equal(data[6:], DATA[6:])
    assert "line 702" in recording.notes[0]


def test_a_cut_off_number_is_not_read(load):
    text = "\n".join(["a,b,c", *(",".join(f"{v:.2f}" for v in row) for row in DATA)])
    assert_array_equal(load(text, 100)[1], DATA)
    assert_array_equal(load(text[:-4], 100)[1], DATA[:-1])


def test_a_guessed_code_page_is_noted(load):
    rows = [f"{row},{'café' * (n == 25)}" for n, row in enumerate(lines())]
    recording, *_ = load([f"{HEADER},Event", *rows], encoding="cp1252")
    assert recording.markers == [(pytest.approx(0.1), "café", "Event")]
    assert "UTF-8" in recording.notes[0]


def test_unlabelled_row_numbers(load):
    for header in ("Fp1,Cz,O2", ",Fp1,Cz,O2"):
        recording, data, _, _ = load([header, *lines(range(1, 701))], 100)
        assert labels(recording) == ["Index", "Fp1", "Cz", "O2"]
        assert_array_equal(data[:, 1:], DATA)


@pytest.mark.parametrize("place", [0, 600])
@pytest.mark.parametrize("row", ["1,2", "1,2,3,4,5", "1,2,x,4", "#REF!,2,3,4", '1,"2,3,4'])
def test_a_bad_row_is_named(load, row, place):
    rows = lines()
    rows[place] = row
    with pytest.raises(InputError, match=f"Line {place + 2} "):
        load([HEADER, *rows])


def test_unclear_tables_are_refused(load):
    with pytest.raises(InputError, match="order of time"):
        load([HEADER, *lines()[::-1]])
    with pytest.raises(InputError, match="decimal mark"):
        load(["a;b", "1,234;2.345", "3.456;4,567"], 100)
    with pytest.raises(InputError, match="row for each sample"):
        load([",".join(map(str, column)) for column in DATA.T], 100)


@pytest.mark.parametrize("version", ["4", "5", "BrainFlow"])
def test_openbci_losses_are_counted_exactly(load, version):
    eeg, kept = np.tile(DATA, 3)[:, :8], np.r_[0:300, 303:703]
    top = ["%OpenBCI Raw EEG Data", "%Number of channels = 8", "%Sample Rate = 250.0 Hz"]
    stamps = 1.6e9 + kept // 30 * 0.12  # in bursts
    tails = [[0, 0, 1, "12:00:53.329", round(t * 1000)] for t in stamps]
    if version == "5":
        names = ", ".join(f"EXG Channel {n}" for n in range(8))
        top.append(f"Sample Index, {names}, Other, Timestamp, Timestamp (Formatted)")
        tails = [[0, t, "2020-09-13 12:00:53.329"] for t in stamps]
    elif version == "BrainFlow":
        top, tails = [], [[0] * 13 + [t, 0] for t in stamps]
    rows = [[*row, *tail] for row, tail in zip(eeg, tails, strict=True)]
    recording, data, times, gaps = load(top + lines(kept % 256, rows, ", " if top else "\t"))
    assert {channel[:3] for channel in recording.description.channels[:8]} == {("", "EEG", "µV")}
    assert_array_equal(data[:, :8], eeg)
    assert_allclose(times, kept / 250, atol=1e-6)
    assert gaps == [3]


def test_mind_monitor_events_are_not_samples(load):
    stamp, eeg = dates("%Y-%m-%d %H:%M:%S.%f"), np.tile(DATA, 2)[:, :5]
    rows = lines([stamp(n // 12 * 12 / 256) for n in range(700)], eeg)
    rows.insert(256, f"{stamp(1)},,,,,,/muse/elements/blink")
    header = "TimeStamp,Delta_TP9,RAW_TP9,RAW_AF7,RAW_AF8,RAW_TP10,Elements"
    recording, data, _, gaps = load([header, *rows])
    assert_array_equal(data, eeg)
    assert (recording.description.sfreq, gaps) == (256, [])
    assert [c.unit for c in recording.description.channels] == [""] + ["µV"] * 4
    assert recording.markers == [(pytest.approx(1, abs=0.05), "/muse/elements/blink", "Elements")]


@pytest.mark.parametrize(
    ("name", "skipped", "count", "sfreq"),
    [("muselsl_N170.csv", 1, 6, 256), ("OpenBCI_GUI-v6-blinks-jawClench-alpha.txt", 5, 8, 250)],
)
def test_public_exports_have_no_false_gaps(name, skipped, count, sfreq):
    path = shared(f"recordings/{name}")
    recording = open_recording(path)
    expected = np.loadtxt(path, delimiter=",", skiprows=skipped, usecols=range(1, count + 1))
    chunks = list(recording.chunks())
    assert_array_equal(np.concatenate([chunk.data for chunk in chunks])[:, :count], expected)
    assert_allclose(np.diff(np.concatenate([c.times for c in chunks])), 1 / sfreq, rtol=0.03)
    assert recording.description.sfreq == sfreq
    assert not any(chunk.gap for chunk in chunks)


@pytest.mark.parametrize("sfreq", [None, 256])
def test_a_sparse_export_is_refused(sfreq):
    with pytest.raises(InputError, match="too sparse"):
        open_recording(shared("recordings/testmusemonitor.csv"), sfreq)


def test_samples_are_not_kept_in_memory(tmp_path):
    path = tmp_path / "a.csv"
    np.savetxt(path, np.tile(DATA, (10, 5)), "%.2f", ",")
    tracemalloc.start()
    recording = open_recording(path, 250)
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < recording.n_samples * 15 * 8 / 4


def test_no_break_spaces_do_not_hide_an_export(load):
    header = ",".join(["time", *(f"EXG\xa0Channel\xa0{n}" for n in range(3))])
    channels = load([header, *lines()])[0].description.channels
    assert [channel[:3] for channel in channels] == [("", "EEG", "µV")] * 3


def test_markers_that_look_alike_are_alike(load):
    texts = {10: "Tür auf", 20: "Tu\u0308r auf", 30: "Tür\xa0auf", 40: "Tür auf\0"}
    rows = [f"{line},{texts.get(n, '')}" for n, line in enumerate(lines())]
    markers = load([HEADER + ",event", *rows])[0].markers
    assert [marker[1] for marker in markers] == ["Tür auf"] * 4
