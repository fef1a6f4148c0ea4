import json

import mne
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from rtinv import InputError
from rtinv.head import fsaverage
from rtinv.head.electrodes.files import open_montage, read_montage
from rtinv.head.electrodes.fit import fit
from rtinv.head.electrodes.montage import FIDUCIALS, make_montage
from rtinv.inputs.simulated.moving import CAP_64
from tests.support import shared

TRUTH = fsaverage.on_scalp(fsaverage.place(CAP_64))[0]
NUMBERED = [f"E{n}" for n in range(1, 65)]
TO_ALS = np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]])


def errors(fitted, truth=TRUTH):
    return np.linalg.norm(np.array(list(fitted.positions.values())) - truth, axis=1)


def fitted(labels, points):
    return fit(make_montage("cap", zip(labels, points, strict=True)))


@pytest.mark.parametrize("mirror", [1, -1])
@pytest.mark.parametrize("labels", [CAP_64, NUMBERED])
def test_any_frame_is_undone_and_reported(labels, mirror):
    points = np.concatenate([TRUTH, fsaverage.part("fiducials")]) * [mirror, 1, 1]
    points = Rotation.from_euler("xyz", [70, -20, 130], degrees=True).apply(points) * 930 + 41
    result = fitted([*labels, *FIDUCIALS], points)
    assert errors(result).max() < 0.003
    assert ("mirrored" if mirror < 0 else "turned") in result.notes[0]


@pytest.mark.parametrize(
    ("turn", "words"), [(np.eye(3), "+y to the nose"), (TO_ALS, "+x to the nose")]
)
def test_axes_without_anchors_are_assumed_aloud(turn, words):
    result = fitted(NUMBERED, TRUTH @ turn * 100)
    assert errors(result).max() < 0.006
    assert words in result.notes[0]


def test_a_known_cap_gives_the_orientation():
    cap = open_montage("biosemi128")
    result = fitted(cap.labels, cap.points[:, [2, 0, 1]])
    assert errors(result, np.array(list(fit(cap).positions.values()))).max() < 0.012
    assert "likeness to biosemi128" in result.notes[0]


@pytest.mark.parametrize("row", ["E 2 1 2 3", '"E2 1 2 3', "E2 1 two 3"])
def test_a_shifted_row_is_refused(row, tmp_path):
    (path := tmp_path / "cap.txt").write_text(f"name x y z\nE1 1 2 3\n{row}")
    with pytest.raises(InputError, match="Line 3"):
        read_montage(path)


def test_an_electrode_stays_where_the_montage_puts_it():
    points = TRUTH.copy()
    points[CAP_64.index("C3")] = fsaverage.on_scalp(fsaverage.place(["PPO4"]))[0]
    result = fitted(CAP_64, points)
    assert errors(result, points).max() < 0.003
    assert "C3" in result.notes[0]


@pytest.mark.parametrize(
    ("labels", "points", "words"),
    [
        (NUMBERED, np.random.default_rng(0).uniform(-1, 1, (64, 3)), "cap|shape of a head"),
        (CAP_64, np.random.default_rng(0).permutation(TRUTH), "far from where"),
        (NUMBERED, TRUTH * [1, 1, 0], "flat"),
        (NUMBERED, TRUTH[:, [0, 2, 1]], "top towards"),
        (NUMBERED, TRUTH * 0, "no distinct"),
        (NUMBERED[:4], TRUTH[::16], "too few"),
        (["Cz", "CZ"], TRUTH[:2], "two positions"),
    ],
)
def test_hopeless_positions(labels, points, words):
    with pytest.raises(InputError, match=words):
        fitted(labels, points)


@pytest.mark.parametrize("name", ["Standard_1020", "BIOSEMI64", "easycap-m1", "colin27_primed"])
def test_named_montages_land_near_the_standard_positions(name):
    positions = fit(open_montage(name)).positions
    for label in ("C3", "C4", "O1", "Fz"):
        assert np.linalg.norm(positions[label] - fsaverage.place([label])[0]) < 0.012


@pytest.mark.parametrize(
    ("name", "count", "left", "front"),
    [
        ("EGI-sensorplacement2.xyz", 128, "E46", "E16"),
        ("GSN-HydroCel-257.sfp", 257, "E69", "E31"),
        ("GSN65v2_0.sfp", 65, "E24", "E7"),
        ("Standard-10-20-Cap81.ced", 81, "T7", "FPZ"),
        ("eeglab_chan32.locs", 32, "T7", "FPz"),
        ("eetrak124.elc", 124, "FTT7h", "Fpz"),
        ("bids_eeg_ds000117/sub-01_electrodes.tsv", 70, "EEG029", "EEG002"),
        ("bids_eeg_face13/sub-001_electrodes.tsv", 128, "D10", "C17"),
    ],
)
def test_public_files(name, count, left, front):
    result = fit(read_montage(shared(f"electrodes/{name}")))
    assert len(result.positions) == count
    assert result.distance < 0.004
    assert result.positions[left][0] < -0.06
    assert result.positions[front][1] > 0.07
    assert ("declares mm" in str(result.notes)) == ("ds000117" in name)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.locs", "1 -18 .51 Fp1..\n2 90 .25 C4..\n3 180 .5 Oz\n"),
        ("a.sfp", "Fp1 -2 8 1\nC4 6 0 7\nOz 0 -9 1\n"),
        ("a.xyz", "1\t-2\t8\t1\tFp1\n2\t6\t0\t7\tC4\n3\t0\t-9\t1\tOz\n"),
        ("a.csv", "name,x,y,z\nFp1,-2,8,1\nC4,6,0,7\nOz,0,-9,1\n"),
        ("a.txt", "Site Theta Phi\nFp1 -92 -72\nC4 46 0\nOz 92 -90\n"),
        (
            "a.bvef",
            "<Electrodes><Electrode><Name>Fp1</Name><Theta>-90</Theta><Phi>-72</Phi>"
            "<Radius>1</Radius></Electrode></Electrodes>",
        ),
    ],
)
def test_formats_match_mne(name, text, tmp_path):
    (path := tmp_path / name).write_text(text)
    expected = np.array(
        list(mne.channels.read_custom_montage(path).get_positions()["ch_pos"].values())
    )
    points = read_montage(path).points
    np.testing.assert_allclose(
        points / np.linalg.norm(points), expected / np.linalg.norm(expected), atol=1e-9
    )


@pytest.mark.parametrize(
    "text",
    [
        "My cap\n\nZ (mm);Label;X (mm);Y (mm)\n3;EEG 1;1,5;-2\n;;;\n6;EEG 2;4;5\n",
        '"EEG 1", 1.5, -2, 3\r\n"EEG 2", 4, 5, 6\r\n',
        "# cap\nEEG 1  1,5  −2  3\nEEG 2  4  5  6e0",
        "#,Name,X,Y,Z\n1,EEG 1,1.5,-2,3\n2,EEG 2,4,5,6",
        "# name x y z\nEEG 1 1.5 -2 3\nEEG 2 4 5 6",
        "NumberPositions= 2\nPositions\nEEG 1 : 1.5 -2 3\nEEG 2 : 4 5 6\nLabels\nEEG 1\tEEG 2\n",
    ],
)
def test_ways_to_write_a_table(text, tmp_path):
    (path := tmp_path / "cap.txt").write_text(text, "utf-16")
    montage = read_montage(path)
    assert montage.labels == ["EEG 1", "EEG 2"]
    np.testing.assert_array_equal(montage.points, [[1.5, -2, 3], [4, 5, 6]])


def test_bids_axes_come_from_the_sidecar(tmp_path):
    rows = ["\t".join([k, *map(str, p)]) for k, p in zip(NUMBERED, TRUTH @ TO_ALS, strict=True)]
    path = tmp_path / "sub-1_electrodes.tsv"
    path.write_text("\n".join(["name\tx\ty\tz", *rows, "EOG\tn/a\tn/a\tn/a"]))
    (tmp_path / "sub-1_coordsystem.json").write_text(json.dumps({"EEGCoordinateSystem": "CTF"}))
    result = fit(read_montage(path))
    assert errors(result).max() < 0.006
    assert "format" in result.notes[0]


WORDS = (
    'Cz C3 C4 Oz LPA RPA Nz E1 name x y z theta phi radius 0 1 -2.5 7,5 1e300 1e-300 n/a # : < " '
)
WORDS += "NumberPositions= Positions Labels"


@settings(max_examples=150)
@given(
    st.lists(st.lists(st.sampled_from(WORDS.split()), max_size=5), max_size=8),
    st.sampled_from("\t ,;"),
    st.sampled_from([".sfp", ".locs", ".ced", ".tsv", ".elc", ".bvef", ".mat"]),
    st.sampled_from(["", "name x y z\n", "C3 -1 0 1\nC4 1 0 1\nOz 0 -1 0\n"]),
)
def test_any_text_is_fitted_or_refused(tmp_path_factory, rows, mark, suffix, start):
    path = tmp_path_factory.getbasetemp() / f"any{suffix}"
    path.write_text(start.replace(" ", mark) + "\n".join(map(mark.join, rows)))
    try:
        positions = fit(read_montage(path)).positions
    except InputError:
        return
    assert np.abs(list(positions.values())).max() < 0.2


def test_labels_and_digits_beyond_ascii(tmp_path):
    path = tmp_path / "cap.csv"
    path.write_text("name,x,y,z\nSchla\u0308fe,\uff0d\uff11.5,2,3\n", "utf-8")
    found = read_montage(path)
    assert (found.labels, found.points.tolist(), found.notes) == (["Schläfe"], [[-1.5, 2, 3]], [])
    path.write_text("name,x,y,z\nЛоб,1,2,3\n", "cp1251")
    assert "not UTF-8" in read_montage(path).notes[0]
