import numpy as np
import pytest

from rtinv.head import fsaverage
from rtinv.head.electrodes.files import read_montage

C3 = [-(0.5**0.5), 0, 0.5**0.5]


@pytest.mark.parametrize(
    ("name", "text", "labels", "first", "axes", "fiducials"),
    [
        (
            "polhemus.elp",
            "3 2\n%N Name\n0 2\n%F .1 0 0\n%F 0 .07 0\n%F 0 -.07 0\n"
            "//Sensor\n%S 400\n%N C3\n0 .06 .07\n%S 400\n0 -.06 .07\n",
            ["C3", "2"],
            [0, 0.06, 0.07],
            "ALS",
            3,
        ),
        ("besa.elp", "C3 -45 0\nFz 45 90\n", ["C3", "Fz"], C3, "RAS", 0),
        ("radius.elp", "2\nEEG C3 -45 0 85\nFID LPA -110 0 85\n", ["C3"], C3, "RAS", 1),
        (
            "scan.dat",
            "Left 76 -7 0 0\nC3 69 -6 0 7\nCentroid 67 0 0 0\n",
            ["C3"],
            [-6, 0, 7],
            "RAS",
            1,
        ),
        ("bare.ced", "1\tC3\t-90\t.25\t0\t6\t7\t90\t45\t9\tEEG\n", ["C3"], [0, 6, 7], "ALS", 0),
        ("mixed.locs", "1 -90\t0.25\tC3\n2 90\t0.25\tC4\n", ["C3", "C4"], C3, "RAS", 0),
        ("prime.sfp", 'C3 -6 0 7\nC3" -6 -2 7\n', ["C3", 'C3"'], [-6, 0, 7], "RAS", 0),
    ],
)
def test_each_layout_gives_its_points(tmp_path, name, text, labels, first, axes, fiducials):
    (tmp_path / name).write_text(text)
    montage = read_montage(tmp_path / name)
    assert (montage.labels, montage.axes, len(montage.fiducials)) == (labels, axes, fiducials)
    np.testing.assert_allclose(montage.points[0], first, atol=1e-9)


def test_o9_and_o10_are_i1_and_i2():
    np.testing.assert_array_equal(fsaverage.place(["O9", "O10"]), fsaverage.place(["I1", "I2"]))
