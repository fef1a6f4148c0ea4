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


def test_without_cleaning_its_samples_give_that_result_too(cli):
    (cli.folder / "c.toml").write_text("[signal]\nband = [1, 25]\n[head]\nsources = 1284")
    with np.load(SAMPLES / "result-v1.npz") as then:
        released = then["regions"]
    results = [
        rtinv.invert(SAMPLES / "session-v1.xdf", config=cli.folder / "c.toml", clean=clean).regions
        for clean in (False, None)
    ]
    assert relative_error(results[0], released) < 1e-5
    assert relative_error(results[1], released) > 0.1
