import json
import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rtinv.config.loading import load_config
from rtinv.errors import InputError
from rtinv.inputs.stream import Channel, Chunk, Description, Marker, Recording
from rtinv.pipeline import offline
from tests.live.rig import Live
from tests.live.test_faults import assert_every_sample_is_delivered_or_counted
from tests.support import ROOT, TEN_TWENTY, Collector, Device, relative_error, stream_info, unique

DATA = np.random.default_rng(0).normal(0, 20, (600, 19))
TIMES = np.arange(600) / 200
ABOUT = Description("test", 200.0, tuple(Channel(name, "EEG", "uV") for name in TEN_TWENTY))
KINDS = ("modes", "regions", "eeg", "status", "alarm", "echo", "heard", "closed", "worked")


def stage(name, **values):
    pairs = {"use": f"tests.stages.fixtures:{name}"} | values
    return [f"plugins.it.{key}={json.dumps(value)}" for key, value in pairs.items()]


def invert(*sets, chunks=None, markers=()):
    sink, chunks = Collector(*KINDS), chunks or [Chunk(DATA, TIMES)]
    recording = Recording(ABOUT, len(DATA), lambda: iter(chunks), list(markers))
    config = load_config(
        sets=["head.sources=1284", "engine.stage_timeout=1", "signal.clean=false", *sets]
    )
    sink.status = offline.invert(recording, config, sink, print).steps.stages.status().get("it")
    return sink


@settings(max_examples=10)
@given(st.lists(st.integers(0, 600), max_size=20).map(sorted))
def test_windows_hold_what_was_published_whatever_the_chunking(cuts):
    chunks = list(map(Chunk, np.split(DATA, cuts), np.split(TIMES, cuts)))
    sink = invert("inverse.method=sstr", *stage("Echo", window=0.35), chunks=chunks)
    assert [header["sample"] for header in sink.headers("echo")] == list(range(0, 600, 70))
    assert [header["time"] for header in sink.headers("echo")] == list(TIMES[::70])
    published = np.hstack([sink.rows(kind) for kind in ("eeg", "modes", "regions")])
    np.testing.assert_allclose(sink.rows("echo"), published, rtol=1e-5, atol=1e-12)
    assert len(sink.headers("closed")) == 1


def test_a_stage_hears_of_markers_and_gaps():
    chunks = [Chunk(DATA[:100], TIMES[:100]), Chunk(DATA[130:], TIMES[130:], 30)]
    sink = invert(*stage("Echo", window=1), chunks=chunks, markers=[Marker(2.0, "go", "file")])
    lost, marker = sink.headers("heard")
    assert (lost["lost"], marker["label"], marker["sample"]) == (30, "go", 400)
    assert [(h["sample"], h["gap"]) for h in sink.headers("echo")][:3] == [
        (0, 0),
        (130, 30),
        (200, 0),
    ]


@pytest.mark.parametrize("fault", ["raise", "exit", "shape", "nan", "spin", "block"])
def test_a_broken_transform_is_isolated_and_the_output_says_so(fault):
    plain, sink = invert().rows("modes"), invert(*stage("Double", fault=fault))
    assert sink.status["state"] == ("hung" if fault in ("spin", "block") else "failed")
    assert relative_error(sink.rows("modes"), np.vstack([2 * plain[:100], plain[100:]])) < 1e-12
    assert all(h["missing"] == ["it"] * (h["sample"] >= 100) for h in sink.headers("modes"))
    if fault == "raise":
        assert sink.status["message"].startswith("ZeroDivisionError: division by zero (fixtures.py")


@pytest.mark.parametrize("deed", ["write", "forge", "header", "model", "thread"])
def test_a_broken_observer_changes_nothing_and_leaves_no_alarm(deed):
    sink = invert(*stage("Vandal", deed=deed))
    assert sink.status["state"] == "failed"
    assert [header["state"] for header in sink.headers("alarm")] == ["raised", "cleared"]
    np.testing.assert_array_equal(sink.rows("modes"), invert().rows("modes"))


@pytest.mark.parametrize("fault", ["spin", "slow"])
def test_a_live_stream_outlasts_a_transform_that_hangs_or_is_late(fault):
    sets = ["engine.stage_timeout=1.5", *stage("Double", fault=fault)]
    with Device(stream_info(unique(), TEN_TWENTY)) as device, Live(device.name, *sets) as live:
        wanted = "hung" if fault == "spin" else "lagging"
        live.wait(lambda: live.status.get("plugins", {}).get("it", {}).get("state") == wanted)
        live.wait_for_samples(100)
        live.wait(lambda: live.headers("modes")[-1]["missing"] == ["it"] * (fault == "spin"))
    assert any(header["missing"] for header in live.headers("modes"))
    assert not any(header["gap"] for header in live.headers("modes"))
    assert_every_sample_is_delivered_or_counted(live)


def test_a_lagging_observer_skips_and_is_told():
    device = Device(stream_info(unique(), TEN_TWENTY))
    with device, Live(device.name, *stage("Echo", sleep=0.1), kinds=KINDS) as live:
        live.wait(lambda: live.status.get("plugins", {}).get("it", {}).get("state") == "lagging")
        live.wait(lambda: any(header["gap"] for header in live.headers("echo")))
    assert not any(header["gap"] for header in live.headers("modes"))
    assert_every_sample_is_delivered_or_counted(live, "echo")


@pytest.mark.parametrize("operator", [False, True])
def test_a_model_from_a_worker_process_is_swapped_in_with_no_lost_sample(operator):
    sets = ["inverse.method=wmne", *stage("Proposer", operator=operator)]
    with Device(stream_info(unique(), TEN_TWENTY)) as device:
        with Live(device.name, *sets, kinds=KINDS) as live:
            live.wait(lambda: len(live.infos) == 2)
            live.wait_for_samples(50)
        assert live.infos[1]["method"] == ("dspm" if operator else "wmne")
    assert live.headers("worked")[0]["pid"] != os.getpid()
    assert {h["model"] for h in live.headers("modes")} == {info["model"] for info in live.infos}
    assert not any(header["gap"] for header in live.headers("modes"))
    assert_every_sample_is_delivered_or_counted(live)


@pytest.mark.parametrize(
    ("sets", "words"),
    [
        (["plugins.consistancy.alpha=0.1"], 'Did you mean "consistency"'),
        (["plugins.consistency.alfa=0.1"], 'Unknown setting "plugins.consistency.alfa"'),
        (["plugins.consistency.alpha=7"], "plugins.consistency.alpha"),
        (["plugins.it.use=absent.module:Stage"], "ModuleNotFoundError"),
        (["plugins.it.use=json:loads"], "not a subclass"),
        (["plugins=3"], "plugins"),
    ],
)
def test_a_wrong_plugin_or_setting_is_refused(sets, words):
    with pytest.raises(InputError, match=words):
        load_config(sets=sets)


def test_a_recording_cannot_load_code():
    use = "tests.stages.fixtures:Echo"
    with pytest.raises(InputError, match="may not load code"):
        load_config(recorded={"plugins": {"echo": {"use": use}}})
    config = load_config(recorded={"plugins": {"echo": {"use": "x:Y", "window": 2}}}, plugins=[use])
    assert config.plugins == {"echo": {"use": use, "window": 2}}


def test_the_documented_plugin_installs_from_outside_the_tree(cli, monkeypatch):
    source, package = (ROOT / "examples" / "loudest.py").read_text(), cli.folder / "package"
    page = (ROOT / "docs" / "guides" / "plugins.md").read_text()
    assert source in page
    package.mkdir()
    (package / "loudest.py").write_text(source)
    entry = page.split("```toml\n")[2].split("```")[0]
    (package / "pyproject.toml").write_text(f'[project]\nname = "loud"\nversion = "1"\n{entry}')
    install = ["install", "--no-deps", "--no-index", "--no-build-isolation", "--target", "site"]
    subprocess.run(
        [sys.executable, "-m", "pip", "-q", *install, package], cwd=cli.folder, check=True
    )
    monkeypatch.setenv("PYTHONPATH", str(cli.folder / "site"))
    np.savetxt(
        cli.folder / "eeg.csv", DATA, delimiter=",", header=",".join(TEN_TWENTY), comments=""
    )
    flags = ["--sfreq", 200, "--unit", "uV", "--sources", 1284, "--events", "events.jsonl"]
    cli.ok("invert", "eeg.csv", *flags, "--plugin", "loudest", "-o", "out.npz")
    lines = list(map(json.loads, (cli.folder / "events.jsonl").read_text().splitlines()))
    lines = [line for line in lines if line["kind"] != "quality"]
    assert [(line["kind"], line["time"]) for line in lines] == [
        ("loudest", t) for t in TIMES[::100]
    ]
    with np.load(cli.folder / "out.npz") as result:
        loudest = (result["regions"][:100] ** 2).mean(axis=0).argmax()
        assert lines[0]["region"] == result["region_names"][loudest]
