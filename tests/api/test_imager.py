import json
import subprocess
import sys
import threading
import time

import mne
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rtinv
from tests.live.rig import dipole_signal
from tests.support import PATIENCE, TEN_TWENTY, Commands, relative_error

SFREQ = 200
EEG = dipole_signal(TEN_TWENTY, SFREQ)(np.arange(2400)).astype(np.float32).astype(float)
EEG[1300:1500, 8] += np.random.default_rng(1).normal(0, 60, 200)  # an alarm
EEG[1700:, 3] = 0  # another operator
EVENTS = [250, 500, 750, 1000]
PLUGINS = {"consistency": {"baseline": 4, "window": 0.3}, "evoked": {}}


def imager(**flags):
    return rtinv.Imager(TEN_TWENTY, SFREQ, **{"unit": "uV", "sources": 1284} | flags)


def joined(outputs, name):
    return np.concatenate([getattr(output, name) for output in outputs])


@pytest.fixture(scope="module")
def command(tmp_path_factory):
    """The .npz, the sources and the events of `rtinv invert`."""
    cli = Commands(tmp_path_factory.mktemp("command"))
    raw = mne.io.RawArray(EEG.T * 1e-6, mne.create_info(TEN_TWENTY, SFREQ, "eeg"), verbose="error")
    raw.set_annotations(mne.Annotations(np.divide(EVENTS, SFREQ), 0, "go"))
    raw.save(cli.folder / "in_raw.fif", fmt="double", verbose="error")
    sets = [f"--set=plugins.consistency.{k}={v}" for k, v in PLUGINS["consistency"].items()]
    for out in ("o.npz", "o.stc"):
        flags = ("--sources", 1284, "--method", "sstr", "--plugin", "evoked", *sets)
        cli.ok("invert", "in_raw.fif", "-o", out, "--events", "e.jsonl", *flags)
    events = list(map(json.loads, (cli.folder / "e.jsonl").read_text().splitlines()))
    sources = mne.read_source_estimate(cli.folder / "o").data.T
    return dict(np.load(cli.folder / "o.npz")), sources, events


@settings(max_examples=6)
@given(st.lists(st.integers(0, len(EEG)), max_size=60))
def test_any_chunking_gives_the_commands_numbers(command, cuts):
    (npz, sources, events), outputs = command, []
    edges = sorted([0, *cuts, *EVENTS, len(EEG)])
    with imager(method="sstr", plugins=PLUGINS) as subject:
        for start, stop in zip(edges, edges[1:], strict=False):  # noqa: RUF007
            if start in EVENTS and stop > start:
                subject.mark("go")
            outputs.append(subject.push(EEG[start:stop]))
        outputs.append(subject.close())
    np.testing.assert_allclose(joined(outputs, "times"), npz["times"], atol=1e-9)
    assert relative_error(joined(outputs, "regions"), npz["regions"]) < 1e-6
    assert relative_error(joined(outputs, "sources"), sources) < 1e-6
    assert npz["alarm"].any()
    np.testing.assert_array_equal(joined(outputs, "alarm"), npz["alarm"])
    assert [marker.sample for output in outputs for marker in output.markers] == EVENTS
    messages = [message for output in outputs for message in output.messages]
    assert sorted((m.kind, m["sample"]) for m in messages) == sorted(
        (e["kind"], e["sample"]) for e in events
    )
    assert {"alarm", "consistency", "evoked"} <= {message.kind for message in messages}


def test_a_sample_comes_out_of_the_call_that_takes_it():
    subject = imager()
    out = subject.push(EEG[:1])
    assert (out.times.shape, out.regions.shape, out.sources.shape) == ((1,), (1, 68), (1, 1284))
    assert len(subject.region_names) == 68
    assert subject.push(EEG[:0]).sources.shape == (0, 1284)
    assert repr(subject) == "<Imager sloreta, 19 electrodes at 200 Hz, 1284 sources>"


def test_without_a_unit_it_is_judged_and_told():
    subject, buffer, outputs = imager(unit=None), np.empty((10, 19)), []
    for start in range(0, 200, 10):
        buffer[:] = EEG[start : start + 10] * 1e-6
        outputs.append(subject.push(buffer))
    assert relative_error(joined(outputs, "regions"), imager().push(EEG[:200]).regions) < 1e-6
    assert "Assumed V" in subject.notes[0]


def test_less_than_the_probe_comes_out_at_the_end():
    subject = imager(unit=None)
    assert (len(subject.push(EEG[:20])), len(subject.close()), len(subject.close())) == (0, 20, 0)


def test_stamps_give_the_times_and_show_losses():
    rows, subject = np.r_[:600, 700:1200], imager()
    outputs = [subject.push(EEG[part], 1000 + part / SFREQ) for part in np.split(rows, 110)]
    np.testing.assert_allclose(joined(outputs, "times"), 1000 + rows / SFREQ, atol=1e-4)


def test_a_class_is_a_plugin_and_a_dict_a_config():
    class Count(rtinv.Stage):
        def close(self):
            self.context.publish("band", {"band": self.context.band})

    config = {"signal": {"band": [8, 13]}, "inverse": {"snr": 2}}
    subject = imager(plugins=[Count], config=config, set={"signal.order": 2})
    subject.push(EEG[:100])
    assert subject.close().messages[-1]["band"] == [8, 13]
    assert config == {"signal": {"band": [8, 13]}, "inverse": {"snr": 2}}


def test_one_that_is_dropped_ends_its_threads():
    before = set(threading.enumerate())
    imager(plugins=["evoked"]).push(EEG[:100])
    deadline = time.monotonic() + PATIENCE
    while set(threading.enumerate()) - before:
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.mark.parametrize(
    ("act", "words"),
    [
        (lambda: imager().push(EEG[:100].T), r"\(samples, 19\), not \(19, 100\). Transpose it"),
        (lambda: imager().push(EEG[0]), r"as \[sample\]"),
        (lambda: imager().push([["a"] * 19]), "real numbers"),
        (lambda: imager().push([[1] * 19, [1]]), "rows of one length"),
        (lambda: imager().push(EEG[:5], [1, 2]), "each of the 5 samples"),
        (lambda: imager().push(EEG * 1e-6), 'Give unit="V"'),
        (lambda: imager(unit="V").push(EEG), 'Give unit="uV"'),
        (lambda: imager(unit="furlong"), "V, mV, uV or nV"),
        (lambda: imager(metod="mne"), 'Did you mean "method"'),
        (lambda: imager(method="sloretta"), 'Did you mean "sloreta"'),
        (lambda: imager(snr=2), 'config={"inverse"'),
        (lambda: imager(publish="tcp://127.0.0.1:1"), 'no keyword "publish"'),
        (lambda: imager(plugins=["evokd"]), 'Did you mean "evoked"'),
        (lambda: imager(plugins=[3]), "name or its class"),
        (lambda: imager(config=3), "path or a dict"),
        (lambda: imager(head=EEG), "Save it"),
        (lambda: imager().mark("go", "now"), "number of seconds"),
        (lambda: rtinv.Imager("C3,C4", 200), "list of labels"),
        (lambda: rtinv.Imager(64, 200), "list of labels"),
        (lambda: rtinv.Imager(TEN_TWENTY, float("nan")), "samples a second"),
    ],
)
def test_a_mistake_is_told_with_its_fix(act, words):
    with pytest.raises(rtinv.InputError, match=words):
        act()


def test_a_refused_chunk_loses_nothing_and_a_closed_imager_takes_none():
    subject = imager()
    first = subject.push(EEG[:100])
    with pytest.raises(rtinv.InputError, match="every chunk, or with none"):
        subject.push(EEG[100:200], np.arange(100))
    both = joined([first, subject.push(EEG[100:200])], "regions")
    assert relative_error(both, imager().push(EEG[:200]).regions) < 1e-6
    subject.close()
    with pytest.raises(rtinv.InputError, match="closed"):
        subject.push(EEG)


def test_it_needs_no_lsl_socket_or_mne():
    code = (
        "import sys; sys.modules.update(pylsl=None, zmq=None, mne=None); import numpy, rtinv;"
        f"imager = rtinv.Imager({TEN_TWENTY}, 200, 'uV', plugins=['consistency', 'feedback']);"
        "assert imager.push(numpy.random.default_rng(0).normal(0, 9, (400, 19))).messages"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
