"""Method options from users' files: an MNE inverse operator's, and a noise covariance."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rtinv.errors import InputError, listed
from rtinv.head.files import FIF_STARTS
from rtinv.head.labels import label_key
from rtinv.head.variables import Variables, is_array_file, reading
from rtinv.inverse.whitening import covariance_matrix

PRIOR_METHODS = ("mne", "wmne", "dspm", "sloreta")


class Covariance(NamedTuple):
    data: np.ndarray  # a matrix or variances
    ch_names: list[str] | None
    bads: list[str]


def inverse_options(inverse: Any, method: str, picks: Sequence[int]) -> dict[str, Any]:
    """What makes `method` repeat a prepared MNE inverse operator, on some of its channels."""
    colorer = inverse["colorer"][picks]
    kept, axes = np.linalg.eigh(inverse["proj"])
    options: dict[str, Any] = {"noise_cov": colorer @ colorer.T}
    if (kept < 0.5).any():
        options["projectors"] = axes[picks][:, kept < 0.5].T
    if method in PRIOR_METHODS:
        prior = np.array(inverse["source_cov"]["data"], float)
        if len(prior) > inverse["nsource"]:
            own_axes = np.array(inverse["source_nn"], float).reshape(-1, 3, 3)
            prior = own_axes.mT @ (prior.reshape(-1, 3, 1) * own_axes)
        options["source_prior"] = prior
    return options | ({"standardize": "scalar"} if method == "sloreta" else {})


def read_covariance(path: Path) -> Covariance:
    if is_array_file(path):
        variables = Variables(path, "noise covariance")
        data = variables.array("noisecov cov covariance data c", or_only=(1, 2))
        names = variables.labels()
        if data is None or data.shape not in ((data.size,), data.shape[:1] * 2) or not data.ndim:
            raise InputError(
                f'"{path.name}" holds no covariance: it has {variables}. Expected a square matrix '
                "named noise_cov, and its channels."
            )
        if names is not None and len(names) != len(data):
            raise InputError(f'"{path.name}" has {len(names)} labels for {len(data)} channels.')
        return Covariance(data, names, [])
    with reading(path, "noise covariance"), path.open("rb") as file:
        if not file.read(4).startswith(FIF_STARTS):
            raise InputError(f'"{path}" is not a covariance. Give a -cov.fif, .npz or .npy file.')
        import mne

        found = mne.read_cov(path, verbose="error")
    return Covariance(found.data, list(found.ch_names), list(found["bads"]))


def covariance_for(
    covariance: Covariance, name: str, electrodes: Sequence[str], labels: Sequence[str]
) -> np.ndarray:
    """The matrix for channels that are known by their electrodes or by their own labels."""
    what = f'The noise covariance "{name}"'
    if covariance.ch_names is None:
        matrix = covariance_matrix(covariance.data, electrodes, what)
    else:
        keys = [label_key(label) for label in covariance.ch_names]
        if twice := [n for n in covariance.ch_names if keys.count(label_key(n)) > 1]:
            raise InputError(f"{what} names a channel twice: {listed(twice)}.")
        own = all(label_key(label) in keys for label in labels)
        matrix = covariance_matrix(covariance, labels if own else electrodes, what)
    variance = np.median(np.diag(matrix))
    if not 1e-20 < variance < 1e-5:
        raise InputError(
            f"{what} has variances near {variance:.1g}, which is not EEG in V². "
            "If they are in µV², multiply them by 1e-12."
        )
    return matrix
