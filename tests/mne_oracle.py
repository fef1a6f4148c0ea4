"""MNE-Python's objects for the template's cortex, to compare against."""

import tempfile
from functools import cache
from pathlib import Path

import mne
import numpy as np

from rtinv.head import fsaverage
from rtinv.inputs.simulated.moving import CAP_64

mne.set_log_level("error")
IDENTITY = mne.transforms.Transform("head", "mri")


def make_info(channels, positions, sfreq=250.0):
    info = mne.create_info(list(channels), sfreq, "eeg")
    places = dict(zip(channels, positions, strict=True))
    return info.set_montage(mne.channels.make_dig_montage(places, coord_frame="head"))


@cache
def source_space():
    """Every vertex of the template's coarsest grid."""
    with tempfile.TemporaryDirectory() as subjects:
        folder = Path(subjects, "coarse", "surf")
        folder.mkdir(parents=True)
        for side, name in enumerate(("lh", "rh")):
            points = fsaverage.part("white")[side, :642] * 1000
            faces = fsaverage.part("triangles_642")[side].astype(int)
            mne.write_surface(folder / f"{name}.white", points, faces)
        return mne.setup_source_space("coarse", "all", subjects_dir=subjects, add_dist=False)


@cache
def sphere_forward():
    """An info with an average reference, and a forward solution that rtinv had no part in."""
    centre = np.array([0, -0.02, 0.01])
    rays = fsaverage.place(CAP_64) - centre
    info = make_info(CAP_64, centre + 0.115 * rays / np.linalg.norm(rays, axis=1, keepdims=True))
    sphere = mne.make_sphere_model(centre, 0.115)
    forward = mne.make_forward_solution(info, IDENTITY, source_space(), sphere, meg=False)
    evoked = mne.EvokedArray(np.zeros((64, 1)), info).set_eeg_reference(projection=True)
    return evoked.info, forward


def noise_covariance(info, seed=0):
    mixing = np.random.default_rng(seed).normal(size=(len(info.ch_names), 200))
    return mne.Covariance(mixing @ mixing.T / 200 * 1e-12, info.ch_names, [], [], 200)
