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
