import json
import os

import numpy as np
import pytest
from rtinv_evoked import Epoch
from rtinv_sofomore.pool import Pool

import rtinv
from rtinv.config.loading import load_config
from rtinv.inputs.stream import Channel, Chunk, Description, Marker, Recording
from rtinv.pipeline import offline
from rtinv.stages.worker import Worker
from tests.live.rig import Live
from tests.live.test_faults import assert_every_sample_is_delivered_or_counted
from tests.support import TEN_TWENTY, Collector, Device, shared, stream_info, unique

SFREQ, SOURCE = 100, 300
SETS = ["head.sources=1284", "head.orientation=fixed", "plugins.sofomore.iterations=40"]


def signal(names=TEN_TWENTY, error=0.0, size=15.0, period=100):
    """Microvolts with a response 0.2 s after each multiple of `period` samples."""
    rng = np.random.default_rng(0)
    field = rtinv.HeadModel.template(names, 1284, orientation="fixed").leadfield[:, SOURCE]
    field = size * (field / field.std() + rng.normal(0, error, len(names)))

    def values(rows):
        phase = (rows % period - 20) / 2
        wave = (1 - phase**2) * np.exp(-(phase**2) / 2)
        return np.outer(wave, field) + rng.normal(0, 2, (len(rows), len(names)))

    return values


def invert(data, markers, *sets, names=TEN_TWENTY):
    about = Description("test", SFREQ, tuple(Channel(name, "EEG", "uV") for name in names))
    chunk = Chunk(data, np.arange(len(data)) / SFREQ)
    marks = [Marker(float(time), label, "file") for time, label in markers]
    sink = Collector("sofomore")
    sink.lines, recording = [], Recording(about, len(data), lambda: iter([chunk]), marks)
    pipeline = offline.invert(recording, load_config(sets=[*SETS, *sets]), sink, sink.lines.append)
    assert pipeline.steps.stages.status()["sofomore"]["state"] == "running", (
        pipeline.steps.stages.status()
    )
    return sink


def each_second(count, labels="a"):
    return [(n, labels[n % len(labels)]) for n in range(1, count + 1)]


def test_fits_are_spaced_and_a_right_forward_model_stays():
    sink = invert(signal()(np.arange(4100)), each_second(40, "ab"))
    headers = sink.headers("sofomore")
    assert [h["n_epochs"] for h in headers] == [4, 4, 16, 16, 20, 20]
    assert {h["label"] for h in headers} == {"a", "b"}
    assert not any(h["better"] or h["proposed"] for h in headers)
    assert len(sink.infos) == 1
    last = headers[-1]
    np.testing.assert_allclose(last["location"], sink.operator.positions[SOURCE])
    assert last["peak"] == pytest.approx(0.2, abs=0.03)
    assert sink.messages[-1][2].shape == (61, 1284)


@pytest.mark.parametrize("propose", [True, False])
def test_a_wrong_forward_model_is_replaced_if_that_is_wanted(propose):
    data, setting = signal(error=0.2)(np.arange(4200)), f"plugins.sofomore.propose={propose}"
    sink = invert(data, each_second(32), setting.lower(), "plugins.sofomore.first=32")
    (header,) = sink.headers("sofomore")
    assert header["better"]
    assert header["proposed"] == propose
    assert len(sink.infos) == 1 + propose


def test_a_correction_that_stops_helping_is_withdrawn():
    data = np.vstack([signal(error=0.2)(np.arange(1700)), signal()(np.arange(5000))])
    sink = invert(data, each_second(64), "plugins.sofomore.first=16", "plugins.sofomore.memory=16")
    assert [h["proposed"] for h in sink.headers("sofomore")] == [True, False]
    first, corrected, last = (info["model"] for info in sink.infos)
    assert first == last != corrected


def test_strong_moments_stand_in_for_markers_and_a_dead_electrode_is_left_out():
    data = signal()(np.arange(1500))
    data[:, TEN_TWENTY.index("F7")] = 0
    sink = invert(data, [])
    last = sink.headers("sofomore")[-1]
    assert (last["label"], last["bads"]) == ("", ["F7"])
    assert last["n_epochs"] >= 10
    assert np.linalg.norm(last["location"] - sink.operator.positions[SOURCE]) < 0.02


def test_four_electrodes_and_an_average_that_is_shorter_than_an_epoch():
    names = ["TP9", "AF7", "AF8", "TP10"]
    sink = invert(signal(names)(np.arange(95, 135)), [(0.05, "mean")], names=names)
    (header,) = sink.headers("sofomore")
    assert (header["n_epochs"], header["tmin"], header["gain"]) == (1, -0.05, None)
    assert header["explained_variance"] > 0.8


@pytest.mark.parametrize(
    ("markers", "size", "words"), [([], 0, "no clean moment"), (each_second(5), 400, "rejected")]
)
def test_it_says_why_nothing_was_fitted(markers, size, words):
    sink = invert(signal(size=size)(np.arange(700)), markers)
    assert not sink.headers("sofomore")
    assert any("Nothing was fitted" in line and words in line for line in sink.lines)


def test_a_brief_fault_costs_its_epochs_and_a_long_one_its_electrode():
    pool = Pool(4, np.inf)
    for n in range(20):
        pool.add(Epoch("a", n, n, np.ones((9, 3)), 1), ["Cz"] * (n == 0) + ["Pz"] * (n > 10))
    epochs, bads = pool.take([])
    assert (len(epochs), bads, epochs[0].eeg.shape) == (19, ["Pz"], (3, 3))


def test_the_command_fits_a_real_average_and_proposes_nothing(cli):
    path = shared("recordings/sub-015_ses-P3_task-P3_ave.fif")
    cli.ok("invert", path, "--sources", 1284, "--plugin", "sofomore", "--events", "out.jsonl")
    lines = map(json.loads, (cli.folder / "out.jsonl").read_text().splitlines())
    (line,) = (line for line in lines if line["kind"] == "sofomore")
    assert 0.9 < line["explained_variance"] < 1
    assert np.isfinite(line["evidence"])
    assert not line["proposed"]


def test_a_live_fit_runs_in_the_worker_with_no_lost_sample(monkeypatch):
    monkeypatch.setattr(os, "setpriority", lambda *_: None, raising=False)
    call, running, overlaps = Worker.call, [], []

    def counted(self, work, arguments):
        overlaps.append(len(running))
        running.append(work)
        result = call(self, work, arguments)
        running.pop()
        return result

    monkeypatch.setattr(Worker, "call", counted)
    device = Device(stream_info(unique(), TEN_TWENTY, SFREQ), signal(period=40))
    sets, kinds = [*SETS, "plugins.sofomore.first=1"], ("modes", "status", "sofomore")
    with device, Live(device.name, *sets, kinds=kinds) as live:
        live.wait(lambda: len(live.headers("sofomore")) >= 2)
        live.wait_for_samples(20)
    assert len(overlaps) >= 2
    assert not any(overlaps)
    assert live.headers("sofomore")[0]["explained_variance"] > 0.8
    assert not any(header["gap"] for header in live.headers("modes"))
    assert_every_sample_is_delivered_or_counted(live)
