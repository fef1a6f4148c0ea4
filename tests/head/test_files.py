import mne
import numpy as np
import pytest
from scipy.io import savemat

from rtinv import HeadModel, InputError, make_operator
from tests import mne_oracle
from tests.support import relative_error

RNG = np.random.default_rng(0)
GAIN, POINTS = RNG.normal(0, 50, (4, 7, 3)), RNG.uniform(-0.07, 0.07, (7, 3))
NAMES = ["Fp1", "Cz", "C4", "Oz"]


@pytest.mark.parametrize("suffix", [".mat", ".npz"])
@pytest.mark.parametrize(
    "variables",
    [
        {"leadfield": GAIN, "positions": POINTS},
        {"Gain": GAIN.reshape(4, -1), "GridLoc": POINTS},
        {"L": GAIN.reshape(4, -1).T, "pos": POINTS.T * 1000},
        {"LF": GAIN.transpose(1, 0, 2), "pos": POINTS * 100},
    ],
)
def test_lead_field_layouts(variables, suffix, tmp_path):
    path = tmp_path / f"head{suffix}"
    variables = variables | {"ch_names": NAMES}
    savemat(path, variables) if suffix == ".mat" else np.savez(path, **variables)
    head = HeadModel.load(path)
    assert head.channels == NAMES
    np.testing.assert_array_equal(head.leadfield, GAIN)
    np.testing.assert_allclose(head.positions, POINTS)


def test_fieldtrip_cells(tmp_path):
    cells = np.empty(7, object)
    for source in range(7):
        cells[source] = GAIN[:, source] if source != 2 else np.empty((0, 0))
    grid = {"leadfield": cells, "pos": POINTS, "label": np.array(NAMES, object)}
    savemat(tmp_path / "grid.mat", {"grid": grid})
    head = HeadModel.load(tmp_path / "grid.mat")
    np.testing.assert_array_equal(head.leadfield, np.delete(GAIN, 2, axis=1))
    np.testing.assert_array_equal(head.positions, np.delete(POINTS, 2, axis=0))


@pytest.mark.parametrize(
    ("variables", "words"),
    [
        ({"G": GAIN, "pos": POINTS}, "head.electrodes"),
        ({"G": GAIN, "labels": NAMES}, "head.positions"),
        ({"G": GAIN, "pos": POINTS[:5], "labels": NAMES}, "does not suit"),
        ({"a": GAIN, "b": GAIN}, "no lead field"),
    ],
)
def test_incomplete_lead_fields(variables, words, tmp_path):
    np.savez(tmp_path / "head.npz", **variables)
    with pytest.raises(InputError, match=words):
        HeadModel.load(tmp_path / "head.npz")


def test_forward_file(tmp_path):
    _, forward = mne_oracle.sphere_forward()
    mne.write_forward_solution(path := tmp_path / "a-fwd.fif", forward)
    leadfield = HeadModel.load(path).leadfield
    assert relative_error(leadfield.reshape(64, -1), forward["sol"]["data"]) < 1e-6
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(InputError, match="damaged"):
        HeadModel.load(path)


@pytest.mark.parametrize(
    ("method", "options"),
    [("eloreta", {}), ("mne", {"depth": 0.5}), ("mne", {"source_prior": -np.ones(1284)})],
)
def test_a_prior_is_never_ignored(head, method, options):
    with pytest.raises(InputError, match="source_prior"):
        make_operator(head, method, **{"source_prior": np.ones(1284)} | options)
