"""Nearest points on a triangle mesh."""

import numpy as np

_CANDIDATES = 48


def nearest_on_surface(
    points: np.ndarray, nodes: np.ndarray, triangles: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and barycentric weights, each `(points, 3)`, of the nearest surface points."""
    centres = nodes[triangles].mean(axis=1)
    distance = (centres**2).sum(axis=1) - 2 * points @ centres.T
    near = triangles[np.argpartition(distance, _CANDIDATES, axis=1)[:, :_CANDIDATES]]
    corners = nodes[near] - points[:, None, None]  # with each point as the origin
    options = np.stack([_on_face(corners), *(_on_edge(corners, i) for i in range(3))], axis=2)
    reach = np.linalg.norm(options @ corners, axis=-1)
    reach[(options < 0).any(axis=-1)] = np.inf
    triangle, option = np.divmod(reach.reshape(len(points), -1).argmin(axis=1), 4)
    each = np.arange(len(points))
    return near[each, triangle], options[each, triangle, option]


def _on_face(corners: np.ndarray) -> np.ndarray:
    edges = corners[..., 1:, :] - corners[..., :1, :]
    along = np.linalg.solve(edges @ edges.mT, -edges @ corners[..., 0, :, None])[..., 0]
    return np.concatenate([1 - along.sum(axis=-1, keepdims=True), along], axis=-1)


def _on_edge(corners: np.ndarray, first: int) -> np.ndarray:
    second = (first + 1) % 3
    edge = corners[..., second, :] - corners[..., first, :]
    along = np.clip(-np.vecdot(corners[..., first, :], edge) / np.vecdot(edge, edge), 0, 1)
    weights = np.zeros(corners.shape[:-1])
    weights[..., first], weights[..., second] = 1 - along, along
    return weights
