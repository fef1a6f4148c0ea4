"""Read an MNE-Python forward solution or inverse operator into a head model's fields."""

from typing import Any

import numpy as np

from rtinv.errors import InputError


def forward_fields(forward: Any) -> dict[str, Any]:
    """Keyword arguments for `HeadModel`."""
    import mne

    if not isinstance(forward, mne.Forward):
        raise InputError(
            f"Expected an mne.Forward, not {type(forward).__name__}. "
            "Read a file with mne.read_forward_solution first."
        )
    if not len(mne.pick_types(forward["info"], meg=False, eeg=True, exclude=[])):
        raise InputError("This forward solution has no EEG channels. Compute it with eeg=True.")
    forward = mne.pick_types_forward(forward, meg=False, eeg=True, exclude=[])
    channels = list(forward["sol"]["row_names"])
    leadfield = np.array(forward["sol"]["data"], float, order="C")
    spaces = forward["src"]
    on_surface = spaces.kind == "surface"
    if mne.forward.is_fixed_orient(forward):
        normals = np.array(forward["source_nn"], float)
    else:
        # Columns follow the three axes in source_nn, which may be each source's own.
        axes = forward["source_nn"].reshape(-1, 3, 3)
        leadfield = np.einsum("csk,skx->csx", leadfield.reshape(len(channels), -1, 3), axes)
        normals = None
        if on_surface:
            turned = mne.convert_forward_solution(forward, surf_ori=True, verbose="error")
            normals = np.array(turned["source_nn"][2::3], float)
    located = {channel["ch_name"]: channel["loc"][:3] for channel in forward["info"]["chs"]}
    in_head_frame = forward["coord_frame"] == mne.io.constants.FIFF.FIFFV_COORD_HEAD
    return {
        "leadfield": np.ascontiguousarray(leadfield),
        "positions": np.array(forward["source_rr"], float),
        "channels": channels,
        "electrodes": np.array([located[name] for name in channels]),
        "normals": normals,
        "frame": "head" if in_head_frame else "mri",
    } | (_mesh(spaces) if on_surface else {})


def inverse_fields(inverse: Any) -> dict[str, Any]:
    """The same for a prepared inverse operator, whose SVD is multiplied out and unweighted."""
    import mne

    channels, info, spaces = list(inverse["noise_cov"]["names"]), inverse["info"], inverse["src"]
    eeg = {info["ch_names"][pick] for pick in mne.pick_types(info, eeg=True, exclude=[])}
    if not eeg.issuperset(channels):
        raise InputError(
            "This inverse operator uses MEG channels. Make one from EEG alone, or give the "
            "forward solution."
        )
    variance = np.array(inverse["source_cov"]["data"], float)
    weight = variance if inverse["eigen_leads_weighted"] else np.sqrt(variance)
    patterns = inverse["colorer"] @ inverse["eigen_fields"]["data"].T * inverse["sing"]
    leadfield = patterns @ inverse["eigen_leads"]["data"].T / np.where(weight > 0, weight, np.inf)
    normals = np.array(inverse["source_nn"], float)
    if len(variance) > inverse["nsource"]:
        axes = normals.reshape(-1, 3, 3)
        leadfield = np.einsum("csk,skx->csx", leadfield.reshape(len(channels), -1, 3), axes)
        normals = axes[:, 2]
        if np.allclose(axes, np.eye(3)):
            normals = np.concatenate([space["nn"][space["vertno"]] for space in spaces])
    located = {channel["ch_name"]: channel["loc"][:3] for channel in info["chs"]}
    in_head_frame = inverse["coord_frame"] == mne.io.constants.FIFF.FIFFV_COORD_HEAD
    return {
        "leadfield": np.ascontiguousarray(leadfield),
        "positions": np.concatenate([space["rr"][space["vertno"]] for space in spaces]),
        "channels": channels,
        "electrodes": np.array([located[name] for name in channels]),
        "frame": "head" if in_head_frame else "mri",
    } | (_mesh(spaces) | {"normals": normals} if spaces.kind == "surface" else {})


def _mesh(spaces: Any) -> dict[str, Any]:
    vertices: list[tuple[int, int]] = []
    triangles = [np.empty((0, 3), np.int32)]
    for hemisphere, space in enumerate(spaces):
        source = np.full(space["np"], -1, np.int32)
        source[space["vertno"]] = len(vertices) + np.arange(space["nuse"])
        vertices += [(hemisphere, vertex) for vertex in space["vertno"]]
        if space["use_tris"] is not None:
            mapped = source[space["use_tris"]]
            triangles.append(mapped[(mapped >= 0).all(axis=1)])
    mesh = np.concatenate(triangles)
    return {"vertices": np.array(vertices), "triangles": mesh if len(mesh) else None}
