"""The example configs do their jobs, and the example subscribers hear a live engine."""

import shutil
import subprocess
import sys
from itertools import islice, takewhile

import numpy as np
import pytest

from rtinv.config.loading import load_config
from rtinv.inputs.files.formats import open_recording
from rtinv.inputs.simulated.evoked import EvokedSimulator
from rtinv.inputs.stream import Channel, Chunk, Description, Recording
from rtinv.pipeline import offline
from tests.live.rig import dipole_signal
from tests.plugins.feedback_support import SFREQ, column, noise, rhythm
from tests.plugins.test_conductivity import cache_folder  # noqa: F401
from tests.support import (
    PATIENCE,
    ROOT,
    TEN_TWENTY,
    Collector,
    Commands,
    Device,
    shared,
    stream_info,
    unique,
)

NODE = ROOT / "examples" / "node"


def run(name, recording, *sets, kind="feedback"):
    config = load_config(ROOT / "configs" / f"{name}.toml", sets=["head.sources=1284", *sets])
    sink = Collector(kind)
    pipeline = offline.invert(recording, config, sink, lambda line: None)
    assert {status["state"] for status in pipeline.steps.stages.status().values()} == {"running"}
    return sink.headers(kind)


@pytest.mark.parametrize(
    ("name", "hz", "region"),
    [
        ("occipital-alpha", 10, "lateraloccipital-lh"),
        ("sensorimotor-rhythm", 13.5, "precentral-rh"),
        ("frontal-asymmetry", 10, "rostralmiddlefrontal-rh"),
    ],
)
def test_a_protocol_rewards_its_rhythm(name, hz, region):
    eeg = noise(20) + 0.3 * rhythm(20, 14, hz=hz, region=region)
    about = Description(name, SFREQ, tuple(Channel(label, "EEG", "uV") for label in TEN_TWENTY))
    chunk = Chunk(eeg * 1e6, np.arange(len(eeg)) / SFREQ)
    recording = Recording(about, len(eeg), lambda: iter([chunk]), [])
    messages = run(name, recording, "plugins.feedback.baseline=6")
    messages = [m for m in messages if m["source"] == "feedback"]
    assert column(messages, "reward", 9, 14).mean() < 0.6
    assert column(messages, "reward", 16).mean() > 0.8


@pytest.mark.parametrize(
    ("name", "file"),
    [("muse", "muselsl_N170.csv"), ("openbci", "OpenBCI_GUI-v6-blinks-jawClench-alpha.txt")],
)
def test_a_device_config_trains_on_its_recording(name, file):
    whole = open_recording(shared(f"recordings/{file}"))
    count = min(whole.n_samples, round(90 * whole.description.sfreq))
    data = np.concatenate([chunk.data for chunk in whole.chunks()])[:count]
    chunk = Chunk(data, np.arange(count) / whole.description.sfreq)
    messages = run(name, Recording(whole.description, count, lambda: iter([chunk]), []))
    assert 0 < column(messages, "reward").mean() < 0.8
    # Cleaning reports the OpenBCI's clenches as beyond repair, before they can inhibit.
    withheld = {"muse": "inhibited", "openbci": "alarm"}[name]
    assert {"baseline", "training", withheld} <= set(column(messages, "state"))


def test_the_conductivity_config_finds_a_simulated_skull():
    simulator = EvokedSimulator("evoked", 0.012)
    chunks = list(islice(simulator.chunks(), 40))
    markers = list(takewhile(lambda marker: marker.time < 8, simulator.markers()))
    recording = Recording(simulator.description, 2000, lambda: iter(chunks), markers)
    last = run("evoked-conductivity", recording, kind="conductivity")[-1]
    assert last["sigma"] == pytest.approx(0.012, rel=0.15)


@pytest.fixture(scope="module")
def endpoint(tmp_path_factory):
    commands = Commands(tmp_path_factory.mktemp("engine"))
    with Device(stream_info(unique(), TEN_TWENTY)) as device:
        yield commands.engine(device.name, "--plugin", "feedback")[1]
        commands.close()


def assert_prints_feedback(*command):
    done = subprocess.run([*command, "5"], capture_output=True, text=True, timeout=PATIENCE)
    assert done.returncode == 0, done.stderr
    samples, states, values, rewards = zip(*map(str.split, done.stdout.splitlines()), strict=True)
    assert len(samples) == 5
    assert int(samples[-1]) > int(samples[0])
    assert set(states) <= {"baseline", "training", "gap"}
    assert all(0 < float(value) < 1e-6 for value in values)
    assert {reward.lower() for reward in rewards} <= {"true", "false"}


def test_the_python_subscriber(endpoint):
    assert_prints_feedback(sys.executable, ROOT / "examples" / "subscribe.py", endpoint)


@pytest.mark.skipif(not shutil.which("node"), reason="node is not installed")
@pytest.mark.skipif(
    not (NODE / "node_modules" / "zeromq").exists(), reason="run `npm install` in examples/node"
)
def test_the_node_subscriber(endpoint):
    assert_prints_feedback("node", NODE / "subscribe.js", endpoint)


def test_the_imager_behind_mne_lsl():
    example = ROOT / "examples" / "imager_behind_mne_lsl.py"
    with Device(stream_info(unique(), TEN_TWENTY), dipole_signal(TEN_TWENTY, 250)) as device:
        command = [sys.executable, example, device.name, "2"]
        done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
    assert done.returncode == 0, done.stderr
    regions = [line.split()[-1] for line in done.stdout.splitlines() if " s  " in line]
    assert regions[-1].endswith("central-lh")
