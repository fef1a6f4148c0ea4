from dataclasses import fields

import mne
import numpy as np
import pytest

import rtinv
from rtinv.base import storage
from tests import mne_oracle
from tests.support import SAMPLES, relative_error


@pytest.mark.parametrize("orientation", ["free", "fixed"])
def test_save_and_load_keep_everything(head, orientation, tmp_path):
    head = head.oriented(orientation)
    head.save(tmp_path / "mine.head")
    loaded = rtinv.HeadModel.load(tmp_path / "mine.head")
    for field in fields(head):
        np.testing.assert_array_equal(getattr(loaded, field.name), getattr(head, field.name))


def test_version_1_file_opens():
    head = rtinv.HeadModel.load(SAMPLES / "head-v1.npz")
    assert head.channels == ["C3", "Cz", "C4"]
    assert head.region_names == ["left", "right"]
    np.testing.assert_array_equal(head.leadfield, np.arange(36.0).reshape(3, 4, 3))
    np.testing.assert_array_equal(head.region_index, [0, 0, -1, 1])


def test_foreign_files_are_refused(tmp_path):
    path = tmp_path / "file.npz"
    storage.save(path, "head model", 99, {}, {})
    with pytest.raises(rtinv.InputError, match="Upgrade rtinv"):
        rtinv.HeadModel.load(path)
    np.savez(path, header=np.array([{}], object))
    with pytest.raises(rtinv.InputError, match="not a head model"):
        rtinv.HeadModel.load(path)
    path.write_bytes((SAMPLES / "head-v1.npz").read_bytes()[:500])
    with pytest.raises(rtinv.InputError, match="damaged"):
        rtinv.HeadModel.load(path)
    with pytest.raises(rtinv.InputError, match="No such file"):
        rtinv.HeadModel.load(tmp_path / "absent.npz")


def test_from_mne_in_every_orientation():
    _, forward = mne_oracle.sphere_forward()
    free = rtinv.HeadModel.from_mne(forward)
    assert relative_error(free.leadfield.reshape(64, -1), forward["sol"]["data"]) < 1e-6
    turned = rtinv.HeadModel.from_mne(mne.convert_forward_solution(forward, surf_ori=True))
    assert relative_error(turned.leadfield, free.leadfield) < 1e-6
    fixed = rtinv.HeadModel.from_mne(mne.convert_forward_solution(forward, force_fixed=True))
    assert relative_error(fixed.leadfield, free.oriented("fixed").leadfield) < 1e-6


@pytest.mark.parametrize(
    ("leadfield", "positions", "words"),
    [
        (np.ones((5, 2)), np.ones((5, 3)), r"\(2, sources\)"),
        (np.ones((2, 15)), np.ones((5, 3)), "positions must have shape"),
        (np.full((2, 5), np.nan), np.ones((5, 3)), "NaN"),
        (np.zeros((2, 5)), np.ones((5, 3)), "zeros"),
    ],
)
def test_from_arrays_refusals(leadfield, positions, words):
    with pytest.raises(rtinv.InputError, match=words):
        rtinv.HeadModel.from_arrays(leadfield, positions, ["a", "b"])


def test_pick_matches_by_label(head):
    picked = head.pick(["o2", "Fp1."])
    np.testing.assert_array_equal(picked.leadfield, head.leadfield[[63, 0]])
