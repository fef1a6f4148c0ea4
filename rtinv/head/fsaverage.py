"""The shipped fsaverage anatomy and its compressed three-layer BEM (see tools/template)."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np

from rtinv.base.compiled import compiled
from rtinv.base.disk_cache import cached
from rtinv.errors import InputError, listed
from rtinv.head.labels import label_key
from rtinv.head.surface import nearest_on_surface

SOURCE_COUNTS = (1284, 5124, 20484)
SKULL_CONDUCTIVITY = 0.006  # S/m, MNE-Python's default, with 0.3 S/m for brain and scalp

_FILE = Path(__file__).parent / "data" / "fsaverage.npz"
_DIPOLES_PER_BLOCK = 256
_WORTH_KEEPING = 500_000  # values of a lead field
# Above this, in S/m, MNE-Python drops the isolated-skull correction and its solution steps by 3%.
_SOLVER_CHANGE = 0.03


@cache
def part(name: str) -> np.ndarray:
    """One array of the template, read on first use."""
    with np.load(_FILE, allow_pickle=False) as arrays:
        array: np.ndarray = arrays[name]
    array.flags.writeable = False
    return array


def on_cortex(name: str, n_sources: int) -> np.ndarray:
    """A per-vertex array on one of the grids, left hemisphere first."""
    if n_sources not in SOURCE_COUNTS:
        raise InputError(
            f"The template has no grid of {n_sources} sources. Choose from {listed(SOURCE_COUNTS)}."
        )
    return np.concatenate(part(name)[:, : n_sources // 2])


def triangles(n_sources: int) -> np.ndarray:
    left, right = part(f"triangles_{n_sources // 2}").astype(np.int32)
    return np.concatenate([left, right + n_sources // 2])


@cache
def standard_electrodes() -> dict[str, np.ndarray]:
    """The 10-05 positions in MNI coordinates, by their standard spelling."""
    places = dict(zip(part("electrode_names").tolist(), part("electrode_positions"), strict=True))
    return places | {"O9": places["I1"], "O10": places["I2"]}  # their names in the 10-10 system


def place(channels: Sequence[str]) -> np.ndarray:
    """Positions `(channels, 3)` of 10-05 electrodes, however their labels are spelled."""
    known = {label_key(name): point for name, point in standard_electrodes().items()}
    if unknown := [name for name in channels if label_key(name) not in known]:
        raise InputError(
            f"These channels are not in the 10-05 system: {listed(unknown)}. "
            "Leave them out, or give their positions."
        )
    return np.array([known[label_key(name)] for name in channels]).reshape(-1, 3)


def on_scalp(points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nearest scalp points, and the nodes and weights `(points, 3)` that interpolate them."""
    scalp = part("bem_nodes")[0].astype(float)
    nodes, weights = nearest_on_surface(points, scalp, part("bem_triangles"))
    return np.einsum("pk,pkx->px", weights, scalp[nodes]), nodes, weights


class Conductor:
    """The template as a volume conductor, seen from one set of electrodes.

    Parameters
    ----------
    electrodes : array, (channels, 3)
        MNI positions in metres. Each is moved to the nearest point of the scalp.
    """

    def __init__(self, electrodes: np.ndarray) -> None:
        self.electrodes, nodes, weights = on_scalp(electrodes)
        self._pickup = np.einsum("pk,pkr->pr", weights, part("scalp_basis")[nodes].astype(float))

    def transfer(self, skull_conductivity: float) -> np.ndarray:
        """The map `(channels, inner skull nodes)` that `leadfield` applies."""
        weights = _conductivity_weights(skull_conductivity) * part("core_scale")
        core = np.zeros(part("cores").shape[1:], np.float32)
        for weight, knot in zip(weights, part("cores"), strict=True):
            core += np.float32(weight) * knot
        return np.asarray((self._pickup @ core).astype(np.float32) @ part("skull_basis"))

    def leadfield(self, positions: np.ndarray, skull_conductivity: float) -> np.ndarray:
        """V per A·m, `(channels, dipoles, 3)`, for dipoles anywhere in the brain."""
        return leadfield(self.transfer(skull_conductivity), positions)

    def on_grid(self, positions: np.ndarray, skull_conductivity: float) -> np.ndarray:
        """The same, kept on disk if it is large, in the float32 that it is computed in."""
        shape = len(self.electrodes), len(positions), 3
        if np.prod(shape) < _WORTH_KEEPING:
            return self.leadfield(positions, skull_conductivity)
        inputs = self._pickup, positions, np.array([skull_conductivity, _FILE.stat().st_size])
        return cached(
            "leadfield-v1",
            inputs,
            shape,
            lambda: self.leadfield(positions, skull_conductivity).astype(np.float32),
        ).astype(float)


def leadfield(transfer: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Apply a `Conductor.transfer` to the infinite-medium potentials of dipoles."""
    nodes = np.ascontiguousarray(part("bem_nodes")[2].T)
    result = np.empty((len(transfer), len(positions), 3))
    for start in range(0, len(positions), _DIPOLES_PER_BLOCK):
        block = np.array(positions[start : start + _DIPOLES_PER_BLOCK], np.float32, order="C")
        potentials = np.empty((len(block), 3, nodes.shape[1]), np.float32)
        _infinite_medium(block, nodes, potentials)
        fields = transfer @ potentials.reshape(-1, nodes.shape[1]).T
        result[:, start : start + len(block)] = fields.reshape(len(transfer), -1, 3)
    return result


@compiled(nogil=True, fastmath=True, error_model="numpy")
def _infinite_medium(dipoles: np.ndarray, nodes: np.ndarray, out: np.ndarray) -> None:
    for d in range(len(dipoles)):
        at_x, at_y, at_z = dipoles[d, 0], dipoles[d, 1], dipoles[d, 2]
        for n in range(nodes.shape[1]):
            x, y, z = nodes[0, n] - at_x, nodes[1, n] - at_y, nodes[2, n] - at_z
            squared = x * x + y * y + z * z
            scale = np.float32(1) / (squared * np.sqrt(squared))
            out[d, 0, n], out[d, 1, n], out[d, 2, n] = x * scale, y * scale, z * scale


def _conductivity_weights(skull: float) -> np.ndarray:
    """Weights of the stored solutions: polynomial interpolation in log conductivity."""
    stored = part("conductivities")
    if not stored[0] * (1 - 1e-9) <= skull <= stored[-1] * (1 + 1e-9):
        raise InputError(
            f"The template covers skull conductivities from {stored[0]:g} to {stored[-1]:g} S/m, "
            f"not {skull:g}."
        )
    near = (stored > _SOLVER_CHANGE) == (skull > _SOLVER_CHANGE)
    weights = np.zeros(len(stored))
    powers = np.vander(np.log(stored[near] / skull))
    weights[near] = np.linalg.solve(powers.T, np.eye(len(powers))[-1])
    return weights
