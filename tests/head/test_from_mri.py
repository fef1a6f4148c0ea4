"""The steps of docs/guides/heads.md, on a small FreeSurfer subject made from the template."""

import subprocess
import sys

import mne
import nibabel.freesurfer
import numpy as np
from scipy.spatial import ConvexHull

import rtinv
from rtinv.head import fsaverage
from tests import mne_oracle
from tests.support import ROOT, TEN_TWENTY, Device, stream_info, unique
from tools.bench.rig import free_endpoint


def mesh(nodes):
    """Triangles that face outwards."""
    rays = nodes - nodes.mean(axis=0)
    faces = ConvexHull(rays / np.linalg.norm(rays, axis=1, keepdims=True)).simplices
    return np.where(np.linalg.det(rays[faces])[:, None] > 0, faces, faces[:, ::-1])


def write_subject(folder):
    for name in ("surf", "bem", "label"):
        (folder / name).mkdir(parents=True)
    for side, name in enumerate(("lh", "rh")):
        points = fsaverage.part("white")[side, :642] * 1000
        mne.write_surface(
            folder / f"surf/{name}.white", points, fsaverage.part("triangles_642")[side].astype(int)
        )
        colours = np.array([[200, 0, 0, 0], [0, 0, 200, 0]])
        halves = (points[:, 1] > -20).astype(int)
        annotation = folder / f"label/{name}.aparc.annot"
        nibabel.freesurfer.write_annot(annotation, halves, colours, ["back", "front"])
    layers = sorted(fsaverage.part("bem_nodes"), key=np.ptp)
    for name, nodes in zip(("inner_skull", "outer_skull", "outer_skin"), layers, strict=True):
        mne.write_surface(folder / f"bem/{name}.surf", nodes[:162] * 1000, mesh(layers[0][:162]))


def test_a_freesurfer_subject_reaches_a_live_session(cli, monkeypatch):
    folder = cli.folder
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder))
    write_subject(folder / "subjects/small")
    mne.io.write_info(
        folder / "cap-info.fif", mne_oracle.make_info(TEN_TWENTY, fsaverage.place(TEN_TWENTY))
    )
    mne.write_trans(folder / "cap-trans.fif", mne_oracle.IDENTITY)
    arguments = "subjects small cap-info.fif cap-trans.fif own --spacing all --ico 0"
    script = ROOT / "examples/head_from_mri.py"
    subprocess.run([sys.executable, script, *arguments.split()], cwd=folder, check=True)

    truth = rtinv.HeadModel.template(TEN_TWENTY)
    source = np.linalg.norm(truth.positions - [-0.04, 0.02, 0.04], axis=1).argmin()
    field, rng = truth.leadfield[:, source] @ [-0.1, 0, 0.1], np.random.default_rng(0)

    def signal(rows):
        return np.outer(np.sin(rows / 4), field) + rng.normal(0, 0.5, (len(rows), 19))

    with Device(stream_info(unique(), TEN_TWENTY), signal) as device:
        endpoint = free_endpoint()
        cli.start("run", "own/session.toml", "--stream", device.name, "--publish", endpoint)
        with rtinv.Subscriber(endpoint, "power") as frames:
            frame = [frames.receive(60) for _ in range(8)][-1]
    info, strongest = frame.info, frame.data.argmax()
    assert (info["coordinates"], info["plugins"]) == ("head", ["conductivity"])
    assert info["regions"][info["region_index"][strongest]] == "front-lh"
    assert np.linalg.norm(info["positions"][strongest] - truth.positions[source]) < 0.02
