import csv
import io
import json
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.image import imread
from typer.testing import CliRunner

import rtinv
from rtinv.cli.app import app
from rtinv.errors import InputError
from rtinv.results.cortex import CortexMap, cortex_png


def design(*arguments):
    return CliRunner().invoke(app, ["design", *map(str, arguments)], catch_exceptions=False).stdout


def found(*arguments):
    return json.loads(design("--json", *arguments))


def bright_share_of_views(png):
    """How much of each of the first row's four views has viridis's top colour."""
    red, green, blue = imread(io.BytesIO(png))[44:256, 24:1224, :3].transpose(2, 0, 1)
    yellow = (red > 0.4) & (green > 0.8 * red) & (blue < 0.3 * red)
    return yellow.reshape(212, 4, 300).mean(axis=(0, 2))


def test_the_default_states_its_assumptions():
    text = " ".join(design().split())
    assert "lateraloccipital-lh" in text
    assert "5,124 free sources; background 200 nA·m" in text
    assert "noise 1 µV RMS" in text


def test_more_electrodes_and_more_trials_do_better():
    few, many, averaged = (
        found("--sources", 1284, *flags)
        for flags in (
            ["--device", "openbci-cyton"],
            ["--montage", "biosemi32"],
            ["--device", "openbci-cyton", "--trials", 100],
        )
    )
    assert (len(few["channels"]), len(many["channels"]), len(many["regions"])) == (8, 32, 69)
    assert 5e-6 < many["scalp_V"] < 20e-6
    for key in ("error", "spread_m", "detectable_Am"):
        assert many["regions"][-1][key] < few["regions"][-1][key]
    gain = few["regions"][0]["detectable_Am"] / averaged["regions"][0]["detectable_Am"]
    assert gain == pytest.approx(10)


def test_the_best_electrodes_lie_over_the_target(tmp_path):
    flags = ("--target", "lateraloccipital", "--best", 4, "-o", tmp_path / "a.png")
    result = found("--sources", 1284, *flags)
    assert all(name[0] in "OPI" for name in result["channels"])
    assert result["selection"]["patterns"] < result["selection"]["patterns_of_all"]
    assert bright_share_of_views((tmp_path / "a.png").read_bytes()).max() > 0.005


def test_users_text_stays_text_and_unseen_sources_are_empty(head, tmp_path):
    names = ["=1+1", "$\\bad{$ 脳", "1-2", 'a,"b"\x1b[2J']
    leadfield = head.leadfield[:8, :40] * (np.arange(40) < 30)[:, None]
    own = rtinv.HeadModel.from_arrays(
        leadfield, head.positions[:40], head.channels[:8], regions=np.repeat(names, 10)
    )
    own.save(tmp_path / "own.npz")
    flags = ("--head", tmp_path / "own.npz", "--target", names[1], "--best", 4)
    assert "\x1b" not in design(*flags, "-o", tmp_path / "a.csv", "-o", tmp_path / "a.png")
    rows = list(csv.DictReader((tmp_path / "a.csv").read_text("utf-8-sig").splitlines()))
    expected = [*(f"'{name}" for name in names[:3]), 'a,"b"\\x1b[2J', "all sources"]
    assert [row["region"] for row in rows] == expected
    regions = found(*flags)["regions"]
    assert float(rows[0]["eta_Am"]) == regions[0]["eta_Am"]
    assert (rows[3]["detectable_Am"], regions[3]["detectable_Am"]) == ("", None)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--target cuneus", "Add --best"),
        ("--noise 1e-6", "--noise must be"),
        ("--alpha nan", "--alpha must be"),
        ("--background 1e6 --sources 1284", "times the noise"),
        ("-o a.pdf", "png or .csv"),
        ("-o absent/a.png", "Cannot write"),
        ("--montage recording", "no recording"),
        ("--channels x,y,z,w", "where its electrodes are"),
    ],
)
def test_bad_input_names_its_cause(flags, cause):
    with pytest.raises(InputError, match=cause):
        design(*flags.split())


@pytest.mark.parametrize("kind", ["template", "subset", "mesh", "points"])
def test_a_patch_shows_in_its_own_view(head, kind):
    patch = np.linalg.norm(head.positions - [0.06, -0.03, 0.01], axis=1) < 0.02
    sources = np.random.default_rng(0).permutation(head.n_sources)[:600]
    if kind in ("mesh", "points"):
        mesh = head.triangles if kind == "mesh" else None
        head = replace(head, positions=1.1 * head.positions, triangles=mesh, vertices=None)
    values, sources = (patch[sources], sources) if kind == "subset" else (patch, None)
    png = cortex_png(head, [CortexMap("$x_{$", 1e-20 * values, "$")], sources=sources)
    shares = bright_share_of_views(png)
    assert shares[:2].max() == 0
    assert shares[3] > max(0.01, 2 * shares[2])


def test_a_threshold_leaves_bare_cortex(head):
    left = 1.0 + (np.arange(head.n_sources) < head.n_sources // 2)
    pixels = imread(io.BytesIO(cortex_png(head, [CortexMap("left", left, threshold=1.5)])))
    colourfulness = np.ptp(pixels[44:256, 24:1224, :3], axis=2)
    assert colourfulness[:, :600].mean() > 0.2
    assert not colourfulness[:, 600:].any()


def test_maps_without_a_range_are_drawn_and_wrong_ones_refused(head):
    for value in (0, np.nan, -3):
        png = cortex_png(head, [CortexMap("flat", np.full(head.n_sources, value))])
        assert not bright_share_of_views(png).any()
    with pytest.raises(InputError, match="shape"):
        cortex_png(head, [CortexMap("short", [1, 2])])
    with pytest.raises(InputError, match="indices"):
        cortex_png(head, [CortexMap("beyond", [1])], sources=[5000])
