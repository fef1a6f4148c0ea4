import json

import numpy as np
import pytest

import rtinv
from tests.support import PATIENCE, ask_to_stop
from tools.bench.rig import free_endpoint

pytest.importorskip("brainflow")


@pytest.fixture
def cyton_file(tmp_path):
    """What BrainFlow saves of a Cyton, with 7 packets lost."""
    rows = np.delete(np.arange(1500), np.s_[300:307])
    table = np.zeros((len(rows), 24))
    table[:, 0], table[:, 22] = rows % 256, 1.7e9 + rows / 250
    table[:, 1:9] = np.random.default_rng(0).normal(0, 20, (len(rows), 8))
    np.savetxt(path := tmp_path / "cyton.csv", table, "%.6f", "\t")
    return path, table


class Kept:
    def __init__(self):
        self.eeg, self.lost, self.marks = [], 0, []

    def push(self, eeg, lost):
        self.eeg += list(eeg)
        self.lost += lost

    def mark(self, label):
        self.marks.append(label)


def test_a_board_gives_its_labels_samples_losses_and_markers(cyton_file):
    path, table = cyton_file
    with rtinv.Board("playback-file", file=str(path), master_board="Cyton") as board:
        board.forward(kept := Kept(), seconds=0.5)
        board.mark(3)
        board.forward(kept, seconds=1.5)
    assert (board.channels[:3], board.sfreq) == (["Fp1", "Fp2", "C3"], 250)
    assert (kept.lost, kept.marks) == (7, ["3"])
    np.testing.assert_allclose(kept.eeg, table[: len(kept.eeg), 1:9], atol=1e-5)


def test_run_and_inspect_read_a_board(cli):
    found = json.loads(cli.ok("inspect", "--board", "synthetic", "--json"))
    assert (found["sfreq"], len(found["eeg"]), found["unit"]) == (250, 16, "µV")
    endpoint = free_endpoint()
    flags = ("--publish", endpoint, "--sources", 1284, "--record", "a.xdf")
    engine = cli.start("run", "--board", "SYNTHETIC_BOARD", *flags)
    with rtinv.Subscriber(endpoint, "power") as frames:
        received = [frames.receive(PATIENCE) for _ in range(4)]
    assert received[-1].info["channels"] == found["eeg"]
    ask_to_stop(engine)
    assert engine.wait(PATIENCE) == 0
    assert len(rtinv.invert(cli.folder / "a.xdf").times) > 200


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--board", "cyten"], "cyton"),
        (["--board", "cyton", "--board-option", "port=3"], "serial_port"),
        (["--board", "cyton", "--board-option", "serial_port=no-such-port"], "does not answer"),
    ],
)
def test_a_board_that_cannot_be_read_is_explained(cli, flags, words):
    assert words in cli.refused("run", "--publish", free_endpoint(), "--sources", 1284, *flags)


def test_markers_arrive_as_they_were_given():
    with rtinv.Board("synthetic") as board:
        board.forward(kept := Kept(), 0.1)
        for code in (3, 3, -1, 65536):
            board.mark(code)
        with pytest.raises(rtinv.InputError, match="number other than 0"):
            board.mark("left")
        with pytest.raises(rtinv.InputError), rtinv.Board("synthetic"):
            pass  # the first goes on
        board.forward(kept, 0.5)
    assert kept.marks == ["3", "3", "-1", "65536"]
    with pytest.raises(rtinv.InputError, match="`with` block"):
        board.read()


def played(path, table, master, seconds):
    np.savetxt(path, table, "%.9f", "\t")
    with rtinv.Board("playback-file", file=str(path), master_board=master) as board:
        board.forward(kept := Kept(), seconds)
    return kept


def test_a_loss_beyond_the_counters_range_counts_in_full(tmp_path):
    rows = np.delete(np.arange(1500), np.s_[200:500])
    table = np.zeros((len(rows), 24))
    table[:, 0], table[:, 22] = rows % 256, 1.7e9 + rows / 250
    assert played(tmp_path / "a.csv", table, "cyton", 2).lost == pytest.approx(300, abs=20)


def test_an_eegos_volts_and_trigger_input_are_read(tmp_path):
    table = np.zeros((4000, 14))
    table[:, 0], table[:, 12] = np.arange(4000), 1.7e9 + np.arange(4000) / 2000
    table[:, 1:9], table[200:220, 11], table[600:620, 11] = 12e-6, 7, 7
    kept = played(tmp_path / "a.csv", table, "ant-neuro-ee-411", 0.5)
    np.testing.assert_allclose(kept.eeg, 12)
    assert kept.marks == ["7", "7"]


def test_a_missing_file_is_named():
    with pytest.raises(rtinv.InputError, match=r"absent\.csv"):
        rtinv.Board("playback-file", file="absent.csv", master_board="cyton")
