import sys

import mne
import numpy as np
import psutil
import pylsl
import pytest
import pyxdf
from hypothesis import given
from hypothesis import strategies as st

import rtinv
from rtinv.errors import InputError
from rtinv.inputs.files.xdf import session_file
from rtinv.inputs.stream import Channel, Chunk, Description, Marker
from rtinv.results.recorder import Recorder
from tests.live.rig import dipole_signal
from tests.support import (
    PATIENCE,
    SAMPLES,
    TEN_TWENTY,
    Device,
    ask_to_stop,
    relative_error,
    state,
    stream_info,
    unique,
    until,
)

ABOUT = Description(
    "a <b> & c", 100.0, (Channel("C3", "EEG", "µV"), Channel("C4\x00", "", "", 0.5))
)
DATA = np.arange(40.0).reshape(20, 2)
TIMES = 1000 + np.r_[:10, 15:25] / 100


def write_sample(path):
    recorder = Recorder(path, ABOUT, {"inverse": {"method": "dspm"}}, 100, pytest.fail)
    recorder.samples(Chunk(DATA[:10], TIMES[:10], 0, TIMES[:10] + 7))
    recorder.marker(Marker(1000.05, "=go\n", "keys"))
    recorder.swap(102, 108)
    recorder.gap(5)
    recorder.samples(Chunk(DATA[10:], TIMES[10:]))
    recorder.close(wait=False)
    recorder._thread.join()
    return recorder.path


@pytest.mark.parametrize("stored", [None, 1, 2], ids=["written now", "version 1", "version 2"])
def test_it_reads_back_whole(tmp_path, stored):
    path = SAMPLES / f"recording-v{stored}.xdf" if stored else write_sample(tmp_path / "a.xdf")
    recording = session_file.read(path)
    chunks = list(recording.chunks())
    assert (recording.description, recording.n_samples) == (ABOUT, 20)
    assert [chunk.gap for chunk in chunks] == [0, 5]
    np.testing.assert_array_equal(np.concatenate([chunk.data for chunk in chunks]), DATA)
    assert recording.markers == [(pytest.approx(0.05), "=go\n", "keys")]
    assert recording.session.swaps == {2: 8}
    uncleaned = {"signal": {"clean": False}} if stored == 1 else {}
    assert session_file.recorded_settings(path) == {"inverse": {"method": "dspm"}} | uncleaned
    eeg, stamps, markers, _ = pyxdf.load_xdf(path, dejitter_timestamps=False)[0]
    np.testing.assert_array_equal(eeg["time_series"], DATA)
    np.testing.assert_allclose(eeg["time_stamps"], TIMES)
    assert (stamps["time_series"][0, 0], markers["time_series"]) == (1007, [["=go\n", "keys"]])


@given(cut=st.integers(4, 4500))
def test_a_file_cut_anywhere_gives_its_start_or_a_message(tmp_path_factory, cut):
    path = tmp_path_factory.mktemp("cut") / "cut.xdf"
    path.write_bytes((SAMPLES / "recording-v1.xdf").read_bytes()[:cut])
    try:
        data = np.concatenate([chunk.data for chunk in session_file.read(path).chunks()])
    except InputError:
        return
    np.testing.assert_array_equal(data, DATA[: len(data)])


def test_it_never_overwrites(cli):
    (cli.folder / "a.xdf").write_text("mine")
    assert "never overwrites" in cli.refused(
        "run", "--record", "a.xdf", "--publish", "tcp://127.0.0.1:*"
    )
    assert write_sample(cli.folder / "a.xdf").name == "a-2.xdf"
    assert (cli.folder / "a.xdf").read_text() == "mine"


def test_after_kill_9_invert_repeats_what_was_published(cli):
    """With an assumed unit, a loss, a bad electrode, a marker and a calibration in the session."""
    eeg, name = dipole_signal(TEN_TWENTY, 250), unique()
    keys = pylsl.StreamOutlet(pylsl.StreamInfo(unique(), "Markers", 1, 0, "string", name + "m"))
    flags = ("--record", "s.xdf", "--calibrate", 3, "--band", 2, 30, "--method", "sstr")
    process, endpoint = cli.engine(name, *flags, "--set", "engine.max_lag=10")
    with rtinv.Subscriber(endpoint, ["sources", "status"]) as frames:
        until(frames, state("waiting"))
        with Device(stream_info(name, TEN_TWENTY, unit=""), eeg) as device:
            seen = until(frames, lambda frame: frame.kind == "sources" and frame.sample > 300)
            device.lose = 3
            keys.push_sample(["go"])
            seen += until(frames, lambda f: f.kind == "sources" and f.info["calibrated"])
            device.signal = lambda rows: eeg(rows) * (np.arange(19) != 4)
            seen += until(frames, lambda f: f.kind == "sources" and f.info["bads"])
            last = seen[-1].sample + 500
            seen += until(frames, lambda frame: frame.kind == "sources" and frame.sample > last)
            process.kill()
    published = [frame for frame in seen if frame.kind == "sources"]
    assert len({frame.model for frame in published}) == 3
    cli.ok("invert", "s.xdf", "-o", "again.stc")
    again = mne.read_source_estimate(cli.folder / "again").data.T
    assert len(again) > published[-1].sample - 250
    for frame in published:
        if frame.sample + 50 < len(again):
            rows = again[frame.sample : frame.sample + len(frame.data)]
            assert relative_error(rows, frame.data) < 1e-5
    streams = pyxdf.load_xdf(cli.folder / "s.xdf")[0]
    assert streams[2]["time_series"][0][0] == "go"


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits another process")
def test_a_full_disk_raises_an_alarm_and_the_stream_goes_on(cli):
    with Device(stream_info(unique(), TEN_TWENTY)) as device:
        process, endpoint = cli.engine(device.name, "--record", "s.xdf")
        with rtinv.Subscriber(endpoint, ["regions", "alarm"]) as frames:
            seen = until(frames, lambda frame: frame.sample > 100)
            limit = psutil.Process(process.pid).rlimit
            limit(psutil.RLIMIT_FSIZE, (30_000, psutil.RLIM_INFINITY))
            seen += until(frames, lambda frame: frame.kind == "alarm")
            assert (seen[-1]["state"], seen[-1]["cause"]) == ("raised", "recording")
            seen += until(frames, lambda frame: frame.sample > seen[-1].sample + 100)
            limit(psutil.RLIMIT_FSIZE, (psutil.RLIM_INFINITY, psutil.RLIM_INFINITY))
            seen += until(frames, lambda frame: frame.kind == "alarm")
            assert seen[-1]["state"] == "cleared"
        ask_to_stop(process)
        assert process.wait(PATIENCE) == 0
    assert not any(frame.gap or frame.missed for frame in seen)
    recording = session_file.read(cli.folder / "s.xdf")
    assert recording.n_samples >= seen[-1].sample
    assert not any(chunk.gap for chunk in recording.chunks())
