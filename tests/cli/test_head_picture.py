from rtinv.cli.head_picture import head_picture
from rtinv.head import fsaverage
from tests.support import TEN_TWENTY


def test_a_poor_electrode_is_drawn_where_it_sits():
    states = {"Fp1": "noisy", "O2": "flat"}
    quality = {
        "state": [states.get(name, "good") for name in TEN_TWENTY],
        "noise": [87e-6 if name == "Fp1" else 3e-6 for name in TEN_TWENTY],
    }
    lines = head_picture(quality, fsaverage.place(TEN_TWENTY))
    (noisy,), (flat,) = (
        [(row, line.index(mark)) for row, line in enumerate(lines) if mark in line]
        for mark in ("87!", "x")
    )
    assert noisy[0] < 3 < 9 < flat[0]
    assert noisy[1] < lines[0].index("^") < flat[1]
    assert "".join(lines).count("3") == 17
    assert "87!" in "".join(head_picture(quality, None))
