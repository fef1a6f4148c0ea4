import subprocess
import sys

import mne
import numpy as np
import pytest
from nibabel.freesurfer import read_annot, write_annot
from scipy.io import loadmat

from rtinv import InputError, make_operator
from rtinv.config.loading import load_config
from rtinv.head import fsaverage
from rtinv.inputs.simulated.moving import CAP_64
from rtinv.inputs.stream import Channel, Description
from rtinv.pipeline.model.plan import plan_session
from tests import mne_oracle
from tests.support import TEN_TWENTY, relative_error, shared

BIOSEMI = ["Trig1", *(f"{bank}{n}" for bank in "ABCD" for n in range(1, 33)), "EX1", "AUX1"]


def plan(labels, montage=None, recorded=None, flags=None, **head):
    about = Description("eeg", 250, tuple(map(Channel, labels)), positions=recorded or {})
    given = {f"head.{key}": value for key, value in head.items()} | {"input.montage": montage}
    return plan_session(about, load_config(flags=given | (flags or {})))


def test_the_default_path_imports_nothing_slow():
    code = (
        "import sys; from rtinv.pipeline.model.plan import *; from rtinv.config.schema import *;"
        "plan_session(Description('a', 250, (Channel('C3'), Channel('C4'))), Config());"
        "assert not {'mne', 'nibabel', 'scipy.signal', 'scipy.optimize'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("size", [16, 64, 128])
def test_biosemi_sockets_follow_the_cap(size):
    layout = plan(BIOSEMI, f"biosemi{size}").layout
    assert layout.names == mne.channels.make_standard_montage(f"biosemi{size}").ch_names
    assert layout.columns == list(range(1, size + 1))


@pytest.mark.parametrize(
    ("labels", "montage", "words"),
    [
        (BIOSEMI, None, "--montage biosemi64"),
        (BIOSEMI, "standard_1020", "BioSemi sockets"),
        (BIOSEMI[:33], "biosemi64", "32 BioSemi sockets"),
        (["Ch1", "Ch2", "Ch3"], "biosemi16", "cannot be matched"),
        (["", "", "", "Sample Index"], None, "3 EEG channels and no labels.*--device"),
        (["Fp1", "Fp2"], "GSN-HydroCel-128", "are not in"),
        (TEN_TWENTY, "recording", "no electrode positions"),
        (TEN_TWENTY, "biosemi65", "Did you mean"),
    ],
)
def test_unplaceable_channels(labels, montage, words):
    with pytest.raises(InputError, match=words):
        plan(labels, montage)


def test_numbered_and_unlabelled_channels():
    cap = mne.channels.make_standard_montage("biosemi16").ch_names
    for labels in ([""] * 16, [f"Ch{n}" for n in range(16)]):
        layout = plan(labels, "biosemi16").layout
        assert layout.names == cap
        assert "by order" in layout.notes[0]
    labels = ["EEG 003", "EEG 001", "EEG 020", "EEG 002"]
    layout = plan(labels, "GSN-HydroCel-32", flags={"input.exclude": "EEG 002"}).layout
    assert layout.names == ["E3", "E1", "E20"]
    assert plan([f"E{n}" for n in range(1, 66)], "GSN-HydroCel-65_1.0").layout.names[-1] == "Cz"


def test_recorded_positions_win_over_names_that_look_standard():
    labels = [f"{bank}{n}" for bank in "ABCD" for n in range(1, 17)]
    truth = fsaverage.on_scalp(fsaverage.place(CAP_64))[0]
    positions = dict(zip(labels, truth * 1000, strict=True))
    positions |= dict(
        zip(["LPA", "Nasion", "RPA"], fsaverage.part("fiducials") * 1000, strict=True)
    )
    found = plan(labels, recorded=positions, sources=1284)
    assert "its own positions" in found.layout.notes[0]
    assert np.abs(found.head.electrodes - truth).max() < 0.002


@pytest.mark.parametrize("kind", [{"loose": 0.2}, {"loose": 1.0, "depth": None}, {"fixed": True}])
def test_inverse_operator_matches_mne(kind, tmp_path):
    info, forward = mne_oracle.sphere_forward()
    rng = np.random.default_rng(0)
    evoked = mne.EvokedArray(rng.normal(0, 1e-5, (64, 5)), info)
    evoked.info["bads"] = ["C3"]
    evoked.add_proj(mne.compute_proj_evoked(evoked, n_eeg=1))
    noise = mne_oracle.noise_covariance(info)
    inverse = mne.minimum_norm.make_inverse_operator(evoked.info, forward, noise, **kind)
    mne.minimum_norm.write_inverse_operator(path := tmp_path / "a-inv.fif", inverse)
    for method in ("MNE", "dSPM", "sLORETA"):
        found = plan(CAP_64[::-1], file=path, flags={"inverse.method": method})
        operator = make_operator(found.head, method, **found.options())
        actual = operator.apply(evoked.data[::-1][found.layout.columns].T)
        expected = mne.minimum_norm.apply_inverse(evoked, inverse, 1 / 9, method).data.T
        assert relative_error(actual, expected) < 1e-4
    np.testing.assert_allclose(found.head.positions, forward["source_rr"], atol=1e-6)
    with pytest.raises(InputError, match="already settles"):
        plan(CAP_64, file=path, flags={"inverse.depth": 0.5})


def test_noise_covariance_is_matched_by_label(tmp_path):
    noise = mne_oracle.noise_covariance(mne.create_info(["Oz", "C4", "C3", "Fz"], 250, "eeg"))
    noise["bads"] = ["Fz"]
    noise.save(tmp_path / "a-cov.fif")
    np.savez(tmp_path / "a.npz", cov=noise.data, channels=noise.ch_names)
    np.save(tmp_path / "a.npy", noise.data[2::-1, 2::-1])
    for name, more in (("a-cov.fif", ["Fz"]), ("a.npz", []), ("a.npy", [])):
        options = plan(["c3", "C4.", "OZ", *more], noise_cov=tmp_path / name).options()
        np.testing.assert_allclose(options["noise_cov"], noise.data[2::-1, 2::-1])
    with pytest.raises(InputError, match="lacks the channels Pz"):
        plan(["C3", "Pz"], noise_cov=tmp_path / "a.npz")


def annotate(folder, size):
    table = np.array([[9, 9, 9, 0], [1, 2, 3, 0], [4, 5, 6, 0]])
    for side in ("lh", "rh"):
        write_annot(folder / f"{side}.a.annot", np.arange(size) % 3, table, ["unknown", "a", "b"])


def test_annotations_must_suit_the_model(tmp_path):
    mne.write_forward_solution(forward := tmp_path / "a-fwd.fif", mne_oracle.sphere_forward()[1])
    for size, head in ((163842, {"sources": 1284}), (642, {"file": forward})):
        annotate(tmp_path, size)
        model = plan(TEN_TWENTY, regions=tmp_path, **head).head
        assert model.region_names == ["a-lh", "b-lh", "a-rh", "b-rh"]
        assert model.region_index[[0, 1, 2, 642, 643]].tolist() == [-1, 0, 1, -1, 2]
        annotate(tmp_path, 20000)
        with pytest.raises(InputError, match="same subject"):
            plan(TEN_TWENTY, regions=tmp_path, **head)


def test_public_annotation():
    path = shared("atlases/rh.Yeo2011_7Networks_N1000.annot")
    head = plan(TEN_TWENTY, regions=path, sources=1284).head
    assert len(head.region_names) == 14
    index, _, names = read_annot(path)
    for place, name in enumerate(names[1:], 1):
        own = head.region_index == head.region_names.index(f"{name.decode()}-rh")
        np.testing.assert_array_equal(head.vertices[own, 1], np.flatnonzero(index[:642] == place))


def test_public_lead_field_of_patches():
    files = {
        "file": shared("headmodels/leadfield_75_20k.mat"),
        "electrodes": shared("headmodels/electrode_75.mat"),
        "positions": shared("headmodels/fs_cortex_20k.mat"),
    }
    with pytest.raises(InputError, match="file that maps them"):
        plan(CAP_64, **files)
    mapping = shared("headmodels/fs_cortex_20k_region_mapping.mat")
    head = plan(TEN_TWENTY, regions=mapping, **files).head
    assert head.leadfield.shape == (19, 994)
    rows = [row["labels"] for row in loadmat(files["electrodes"], simplify_cells=True)["eloc75"]]
    gain = loadmat(files["file"])["fwd"]
    np.testing.assert_allclose(head.leadfield, gain[[rows.index(n) for n in TEN_TWENTY]], rtol=1e-6)
    # Patches have 4 to 156 vertices, and their gains differ 35-fold. So it is the shape of a
    # topography, not its size, that tells which electrode a patch lies under.
    shapes = head.leadfield - head.leadfield.mean(axis=0)
    shapes /= np.linalg.norm(shapes, axis=0)
    under = np.median(head.positions[np.abs(shapes).argsort(axis=1)[:, -15:]], axis=1)
    assert np.linalg.norm(under - fsaverage.place(TEN_TWENTY), axis=1).max() < 0.05


@pytest.mark.parametrize(
    "head",
    [
        {"file": "a.npz", "sources": 5124},
        {"file": "a.npz", "skull_conductivity": 0.01},
        {"file": "a.npz", "montage": "standard_1020"},
        {"positions": "a.npz"},
    ],
)
def test_settings_without_effect_are_refused(head):
    with pytest.raises(InputError, match=r"head\.file"):
        plan(TEN_TWENTY, **head)


@pytest.mark.parametrize(
    ("text", "words"),
    [("version = 1\nsession =\xa0'a'\n", "line 2.*no-break"), ("```toml\n```\n", "Remove the ```")],
)
def test_a_config_copied_from_a_page_names_the_cause(text, words, tmp_path):
    (path := tmp_path / "c.toml").write_text(text, "utf-8")
    with pytest.raises(InputError, match=words):
        load_config(path)
