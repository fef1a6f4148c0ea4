import time
from itertools import pairwise

import numpy as np
import pytest

import rtinv
from rtinv.transport import wire
from rtinv.transport.expanding import Expander, Trial
from tests.support import PATIENCE, TEN_TWENTY, Device, relative_error, stream_info, unique
from tools.bench.rig import free_endpoint

INFO = {"n_sources": 20484, "n_orientations": 3, "n_modes": 18, "sfreq": 1.0, "unit": "V"}


def test_a_large_map_passes_the_trial_unless_it_is_beyond_the_machine():
    hopeless, small, easy = (Trial(INFO | k) for k in ({"sfreq": 1e9}, {"n_sources": 1284}, {}))
    deadline = time.monotonic() + PATIENCE
    while not easy.has_passed and time.monotonic() < deadline:
        time.sleep(0.05)
    assert (hopeless.has_passed, small.has_passed, easy.has_passed) == (False, False, True)


def test_an_expansion_that_does_not_fit_its_header_is_refused():
    with pytest.raises(wire.WireError, match="does not match"):
        Expander(INFO, np.ones((30, 17), np.float32))


def test_the_change_over_to_modes_shows_in_no_frame(cli):
    endpoint = free_endpoint()
    with (
        Device(stream_info(unique(), TEN_TWENTY)) as device,
        rtinv.Subscriber(endpoint, "sources", timeout=PATIENCE) as chosen,
        rtinv.Subscriber(endpoint, "sources", expand=False, timeout=PATIENCE) as whole,
    ):
        cli.start("run", "--stream", device.name, "--publish", endpoint, "--wait", PATIENCE)
        got, expected, after = [], {}, 0
        while after < 30:
            got.append(chosen.receive())
            frame = whole.receive()
            expected[frame["sample"]] = frame.data
            after += chosen._inbox.has_expanded
            assert len(got) < 1500, "it never changed over"
    assert {frame.kind for frame in got} == {"sources"}
    for before, frame in pairwise(got):
        assert frame["sample"] - frame["gap"] == before["sample"] + len(before.data)
        assert frame.missed == 0
        if frame["sample"] in expected:
            assert relative_error(frame.data, expected[frame["sample"]]) < 1e-5
