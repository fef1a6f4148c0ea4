"""One fit of the stage. It takes and gives plain values, so that a worker process can do it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

import rtinv
from rtinv_sofomore.fitting import Space, estimate
from rtinv_sofomore.validation import MIN_EPOCHS, pooled, validate

_ROUGH = 0.01  # of the cortex's variance at an electrode, so that the prediction is stable
_REFERENCE = 100.0  # the same for what all electrodes share


def run(
    leadfield: np.ndarray,
    positions: np.ndarray,
    channels: list[str],
    epochs: np.ndarray,
    labels: np.ndarray,
    shown: np.ndarray,
    sensors: dict[str, Any],
    iterations: int,
) -> dict[str, Any]:
    """`shown` is `(conditions, samples, channels)`. A refusal comes back as `problem`."""
    head = rtinv.HeadModel.from_arrays(leadfield, positions, channels)
    try:
        eeg = pooled(epochs, labels)
        noise = with_electrode_noise(head, eeg, sensors.get("noise_cov"), sensors.get("bads", ()))
        space = Space(head, **sensors | {"noise_cov": noise})
        found = estimate(space, eeg, np.concatenate(shown), True, iterations)
        enough = len(epochs) >= MIN_EPOCHS
        test = validate(head, epochs, labels, iterations=iterations, **sensors) if enough else None
    except rtinv.InputError as error:
        return {"problem": str(error)}
    return {
        "sources": found.sources.astype(np.float32).reshape(*shown.shape[:2], -1),
        "leadfield": test.head.leadfield if test and test.better else None,
        "header": {
            "evidence": found.evidence,
            "explained_variance": found.explained_variance,
            "correction": found.correction,
            "iterations": len(found.free_energy) - 1,
            "converged": found.converged,
            "gain": test.gain if test else None,
            "gain_error": test.error if test else None,
            "better": bool(test and test.better),
        },
    }


def shrunk(noise_cov: np.ndarray, independent: float, good: np.ndarray) -> np.ndarray | None:
    """Towards white noise, the more so the fewer samples are behind it. None if it is zero."""
    block = noise_cov[np.ix_(good, good)]
    level = np.diag(block).mean() - block.mean()  # without what the reference adds to all
    if not level > 1e-9 * block.mean():
        return None
    share = max(0.05, len(block) / (len(block) + independent))
    return np.asarray((1 - share) * noise_cov + share * level * np.eye(len(good)))


def with_electrode_noise(
    head: rtinv.HeadModel, eeg: np.ndarray, noise_cov: Any, bads: Sequence[str] = ()
) -> Any:
    """Add the part of each electrode's response that the cortex and the others do not predict.

    A baseline misses an electrode's drift, which would become a source right under it.
    """
    count, good = len(head.channels), ~np.isin(head.channels, bads)
    if np.ndim(noise_cov) != 2:
        return noise_cov
    fields = head.leadfield.reshape(count, -1)[good]
    fields = fields - fields.mean(axis=0)
    cortex = fields @ fields.T / np.mean(np.sum(fields**2, axis=1))
    precision = np.linalg.inv(cortex + _ROUGH * np.eye(len(cortex)) + _REFERENCE)
    centred, own = eeg[:, good] - eeg[:, good].mean(axis=1, keepdims=True), np.zeros(count)
    own[good] = np.mean((centred @ precision / precision.diagonal()) ** 2, axis=0)
    return noise_cov + np.diag(own)
