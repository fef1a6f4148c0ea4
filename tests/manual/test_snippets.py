"""Outside the tutorials, each snippet runs, or is at least accepted if it needs a live stream."""

import runpy
import shutil
import tomllib
from itertools import islice

import mne
import numpy as np
import pytest
from typer.main import get_command
from typer.testing import CliRunner

import rtinv
from rtinv.cli import options
from rtinv.cli.app import app
from rtinv.inputs.simulated.resting import CAP_32, RestingPerson
from rtinv.server.config import load_server_config
from tests.manual.blocks import blocks, name, with_blocks
from tests.support import ROOT

NEEDS_A_SERVER = ("rtinv.Subscriber(", "rtinv.Sender(")  # the tutorials run these


@pytest.fixture(scope="module")
def microvolts():
    return np.concatenate([chunk.data for chunk in islice(RestingPerson("").chunks(250), 24)])


@pytest.fixture
def raw(microvolts, tmp_path, monkeypatch):
    """It is also rest.edf and table.csv in the current folder."""
    monkeypatch.chdir(tmp_path)
    raw = mne.io.RawArray(microvolts.T * 1e-6, mne.create_info(CAP_32, 250, "eeg"), verbose=False)
    raw.export("rest.edf", verbose=False)
    np.savetxt("table.csv", microvolts[:1000], "%.2f", ",", header=",".join(CAP_32), comments="")
    return raw


@pytest.mark.parametrize("page", with_blocks("sh"), ids=name)
def test_commands(page, raw, tmp_path):
    runs = page.stem != "commands"  # its examples repeat those of the guides
    for words in [words for block in blocks(page) for words in block.commands]:
        command, rest = get_command(app), list(words)
        while hasattr(command, "commands"):
            command = command.commands[rest.pop(0)]
        given = command.make_context(words[0], rest).params
        if words[0] in ("run", "invert"):
            options.configure(None, {key: given[key] for key in ("sets", "plugins", "method")})
        if runs and (words[0] == "design" or {"rest.edf", "table.csv"} & set(words)):
            done = CliRunner().invoke(app, words)
            assert done.exit_code == 0, (words, done.exception)
            assert "-o" not in words or (tmp_path / words[words.index("-o") + 1]).exists()


@pytest.mark.parametrize("page", with_blocks("toml"), ids=name)
def test_configs(page, microvolts, tmp_path):
    shutil.copy(ROOT / "examples" / "loudest.py", tmp_path)
    for text in [block.text for block in blocks(page) if block.language == "toml"]:
        (path := tmp_path / "config.toml").write_text(text, encoding="utf-8")
        tables = tomllib.loads(text)
        if "rules" in tables:
            assert len(load_server_config(path).rules) == len(tables["rules"])
        elif "project" not in tables:  # test_stages.py installs that one
            with rtinv.Imager(CAP_32, 250, "uV", config=path, sources=1284) as imager:
                assert len(imager.push(microvolts[:500]).times) == 500


@pytest.mark.parametrize("page", with_blocks("python"), ids=name)
def test_python(page, raw, microvolts, tmp_path):
    head, eeg = rtinv.HeadModel.template(CAP_32, 1284), microvolts[:200] * 1e-6
    average = np.random.default_rng(0).normal(0, 1e-7, (100, 32))
    average[60:70] += 5e-8 * np.outer(np.hanning(10), head.leadfield[:, 300, 2])
    names = {
        **{"rtinv": rtinv, "raw": raw, "channels": CAP_32, "sfreq": 250, "head": head, "eeg": eeg},
        **{"chunk": microvolts[:100], "chunks": np.split(microvolts[:500], 5)},
        **{"average": average, "tmin": -0.2, "response": average[60:70], "noise": average[:50]},
    }
    for text in [block.text for block in blocks(page) if block.language == "python"]:
        parts = [part for part in text.split("\n\n") if not any(w in part for w in NEEDS_A_SERVER)]
        (path := tmp_path / "snippet.py").write_text("\n\n".join(parts), encoding="utf-8")
        with mne.use_log_level("error"):
            runpy.run_path(str(path), names)
