"""MNE-Python's three-layer boundary element solution on the template's surfaces."""

import tempfile
from pathlib import Path
from typing import Any

import mne
import numpy as np

SOFT_TISSUE = 0.3  # S/m, brain and scalp


def solve(nodes: np.ndarray, triangles: np.ndarray, skull: float) -> Any:
    """Solve the BEM for nodes `(scalp | outer skull | inner skull, nodes, 3)` in metres."""
    with tempfile.TemporaryDirectory() as subjects:
        folder = Path(subjects, "fsaverage", "bem")
        folder.mkdir(parents=True)
        for name, points in zip(("outer_skin", "outer_skull", "inner_skull"), nodes, strict=True):
            mne.write_surface(folder / f"{name}.surf", points * 1000, triangles.astype(int))
        model = mne.make_bem_model(
            "fsaverage", None, (SOFT_TISSUE, skull, SOFT_TISSUE), subjects, verbose="error"
        )
    return mne.make_bem_solution(model, verbose="error")


def scalp_transfer(nodes: np.ndarray, triangles: np.ndarray, skull: float) -> np.ndarray:
    """The map from `q·(r - r0) / |r - r0|³` at all nodes to volts at the scalp's nodes."""
    bem = solve(nodes, triangles, skull)
    per_layer = nodes.shape[1]
    scale = np.repeat(bem["source_mult"] / (4 * np.pi), per_layer)
    return np.asarray(bem["solution"][:per_layer] * scale)
