import mne
import numpy as np
import pytest
from mne.minimum_norm import apply_inverse, make_inverse_operator

import rtinv
from tests import mne_oracle
from tests.support import relative_error

CASES = [
    ("mne", "MNE", None, {}),
    ("wmne", "MNE", 0.8, {}),
    ("dspm", "dSPM", 0.8, {}),
    ("sloreta", "sLORETA", 0.8, {"standardize": "scalar"}),
    ("sloreta", "sLORETA", 2.0, {"standardize": "scalar", "depth": 2.0}),
    ("eloreta", "eLORETA", 0.8, {}),
]
EEG = np.random.default_rng(1).normal(0, 1e-5, (20, 64))


@pytest.mark.parametrize("orientation", ["free", "fixed"])
@pytest.mark.parametrize(("method", "theirs", "depth", "options"), CASES)
def test_methods_match(method, theirs, depth, options, orientation):
    info, forward = mne_oracle.sphere_forward()
    cov = mne_oracle.noise_covariance(info)
    loose = {"loose": 1.0} if orientation == "free" else {"fixed": True}
    inverse = make_inverse_operator(info, forward, cov, depth=depth, **loose)
    expected = apply_inverse(mne.EvokedArray(EEG.T, info), inverse, 1 / 4, theirs).data.T
    head = rtinv.HeadModel.from_mne(forward).oriented(orientation)
    operator = rtinv.make_operator(head, method, noise_cov=cov, snr=2, **options)
    assert relative_error(operator.apply(EEG), expected) < 1e-5
    assert relative_error(operator.apply(EEG.astype(np.float32)), expected) < 1e-5


def test_bad_channels_and_projectors_match():
    info, forward = mne_oracle.sphere_forward()
    pattern = np.random.default_rng(2).normal(size=64)
    evoked = mne.EvokedArray(EEG.T, info)
    data = {"nrow": 1, "ncol": 64, "row_names": None, "col_names": info.ch_names}
    evoked.add_proj(mne.Projection(data=data | {"data": pattern[None]}))
    evoked.info["bads"] = ["C3", "Oz"]
    cov = mne_oracle.noise_covariance(info)
    inverse = make_inverse_operator(evoked.info, forward, cov, loose=1.0)
    operator = rtinv.make_operator(
        rtinv.HeadModel.from_mne(forward),
        "dspm",
        noise_cov=cov,
        bads=["C3", "Oz"],
        projectors=pattern,
    )
    assert operator.rank == 60
    assert relative_error(operator.apply(EEG), apply_inverse(evoked, inverse).data.T) < 1e-5


def test_region_time_courses_match_mean_flip():
    info, forward = mne_oracle.sphere_forward()
    cov = mne_oracle.noise_covariance(info)
    inverse = make_inverse_operator(info, forward, cov, fixed=True)
    estimate = apply_inverse(mne.EvokedArray(EEG.T, info), inverse, method="MNE")
    head = rtinv.HeadModel.from_mne(forward)
    members = np.flatnonzero((head.positions[:642, 1] < -0.07) & (head.positions[:642, 0] < -0.02))
    names = np.where(np.isin(np.arange(1284), members), "back", "")
    label = mne.Label(members, hemi="lh", subject="coarse")
    expected = estimate.extract_label_time_course(label, inverse["src"], "mean_flip").T
    operator = rtinv.make_operator(
        head.with_regions(names).oriented("fixed"), "wmne", noise_cov=cov
    )
    assert relative_error(operator.regions.time_courses(operator.modes(EEG)), expected) < 1e-5


@pytest.mark.parametrize("weight_norm", ["unit-noise-gain-invariant", "unit-noise-gain", None])
@pytest.mark.parametrize("orientation", ["free", "fixed", "max-power"])
def test_lcmv_matches(orientation, weight_norm):
    info, forward = mne_oracle.sphere_forward()
    if orientation == "fixed":
        forward = mne.convert_forward_solution(forward, force_fixed=True)
    noise_cov, data_cov = mne_oracle.noise_covariance(info), mne_oracle.noise_covariance(info, 1)
    active = forward["sol"]["data"][:, ::300].astype(float) * 1e-7
    data_cov["data"] += active @ active.T
    options = {"weight_norm": weight_norm, "noise_cov": noise_cov, "data_cov": data_cov}
    options["reg"] = 0.05
    options["pick_ori"] = "max-power" if orientation == "max-power" else None
    filters = mne.beamformer.make_lcmv(info, forward, **options)
    expected = mne.beamformer.apply_lcmv(mne.EvokedArray(EEG.T, info), filters).data.T
    estimate = rtinv.make_operator(rtinv.HeadModel.from_mne(forward), "lcmv", **options).apply(EEG)
    if orientation == "max-power":  # MNE takes the sign from the z axis, rtinv from the normal
        estimate, expected = np.abs(estimate), np.abs(expected)
    assert relative_error(estimate, expected) < 1e-5
