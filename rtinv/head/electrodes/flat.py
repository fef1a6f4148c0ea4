"""Electrodes as they are drawn: seen from above, with the nose up."""

import numpy as np

_CENTRE = np.array([0, -0.015, 0])  # m, of the template's head


def flattened(electrodes: np.ndarray | None, count: int) -> np.ndarray:
    """`(count, 2)` in the unit disc, x to the right and y down. Without positions, a grid."""
    if electrodes is None:
        side = int(np.ceil(np.sqrt(count)))
        return 1.4 * (
            (np.stack(np.divmod(np.arange(count), side)[::-1], axis=1) + 0.5) / side - 0.5
        )
    points = np.asarray(electrodes, float) - _CENTRE
    across = np.hypot(points[:, 0], points[:, 1]).clip(1e-9)
    angle = np.arctan2(across, points[:, 2])
    flat = points[:, :2] * [1, -1] * (angle / across)[:, None]
    return np.asarray(flat / max(np.pi / 2, angle.max()))
