"""What the first release gave, which every later one must give too."""

import numpy as np
import pytest

import rtinv
from tests.support import SAMPLES, relative_error

NAMES = (
    *("Block", "Conductor", "Context", "Frame", "GeneralizedChi2", "HeadModel", "InputError"),
    *("Marker", "Operator", "Sender", "Settings", "Stage", "Subscriber", "detectability"),
    "make_operator",
)


@pytest.mark.parametrize("name", sorted({*NAMES, *rtinv.__all__}))
def test_a_name_is_exported(name):
    assert getattr(rtinv, name).__name__ == name


def test_a_version_1_recording_gives_its_version_1_result(cli):
    cli.ok("invert", SAMPLES / "session-v1.xdf", "-o", "out.npz")
    with np.load(SAMPLES / "result-v1.npz") as then, np.load(cli.folder / "out.npz") as now:
        for key, value in then.items():
            assert now[key].dtype == value.dtype
            if value.dtype.kind == "f":
                assert relative_error(now[key], value) < 1e-5
            else:
                np.testing.assert_array_equal(now[key], value)
