import numpy as np
import pytest

import rtinv
from rtinv.inputs.simulated.moving import CAP_64
from tests.support import ROOT, SAMPLES, relative_error


def test_template_is_within_one_percent_of_mne():
    """On every 10-05 electrode, against the solution that tools.template.oracle stores."""
    with np.load(SAMPLES / "mne-forward.npz") as oracle:
        expected, skull = oracle["leadfield"], float(oracle["skull"])
        head = rtinv.HeadModel.template(list(oracle["channels"]), 20484, skull_conductivity=skull)
        actual = head.leadfield[:, oracle["sources"]]
    assert relative_error(actual, expected) < 0.002
    each = np.linalg.norm(actual - expected, axis=(0, 2)) / np.linalg.norm(expected, axis=(0, 2))
    assert each.max() < 0.01


@pytest.mark.parametrize("n_sources", [1284, 5124, 20484])
def test_grids_nest_and_hold_every_region(n_sources, head):
    fine = rtinv.HeadModel.template(CAP_64[:4], n_sources)
    assert fine.leadfield.shape == (4, n_sources, 3)
    coarse = np.r_[0:642, n_sources // 2 : n_sources // 2 + 642]
    assert relative_error(fine.leadfield[:, coarse], head.leadfield[:4]) < 1e-4
    assert len(fine.region_names) == 68
    assert set(fine.region_index) == set(range(-1, 68))
    assert len(fine.triangles) == 2 * n_sources - 8  # two closed surfaces
    occipital = fine.positions[fine.region_index == fine.region_names.index("lateraloccipital-lh")]
    assert (occipital.mean(axis=0)[:2] < [-0.02, -0.08]).all()


def test_fixed_dipoles_point_out_of_the_cortex(head, fixed_head):
    assert fixed_head.leadfield.shape == (64, 1284)
    top = head.positions[:, 2].argmax()
    assert head.normals[top, 2] > 0.8
    assert fixed_head.leadfield[CAP_64.index("Cz"), top] > 0


def test_labels_may_be_spelled_as_devices_do():
    odd = rtinv.HeadModel.template(["Fc5.", "EEG FP1-REF", " t3", "RAW_TP9"], 1284)
    plain = rtinv.HeadModel.template(["FC5", "Fp1", "T7", "TP9"], 1284)
    np.testing.assert_array_equal(odd.leadfield, plain.leadfield)


@pytest.mark.parametrize(
    ("channels", "options", "words"),
    [
        (["Cz", "Banana"], {}, "Banana"),
        (["T3", "T7"], {}, "same electrode"),
        (["Cz", "Pz"], {"n_sources": 5000}, "1284, 5124, 20484"),
        (["Cz", "Pz"], {"skull_conductivity": 1.0}, "0.003 to 0.04"),
        (["Cz", "Pz"], {"orientation": "loose"}, "free"),
        (["Cz", "Pz"], {"electrodes": [[0, 0, 90], [0, -50, 80]]}, "metres"),
        ("Cz", {}, "list"),
    ],
)
def test_refusals(channels, options, words):
    with pytest.raises(rtinv.InputError, match=words):
        rtinv.HeadModel.template(channels, **{"n_sources": 1284} | options)


def test_template_is_under_25_megabytes():
    assert (ROOT / "rtinv/head/data/fsaverage.npz").stat().st_size < 25e6
