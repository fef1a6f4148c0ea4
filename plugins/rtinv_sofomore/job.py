"""One fit of the stage. It takes and gives plain values, so that a worker process can do it."""

from typing import Any

import numpy as np

import rtinv
from rtinv_sofomore.fitting import Space, estimate
from rtinv_sofomore.validation import MIN_EPOCHS, pooled, validate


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
        space, rows = Space(head, **sensors), np.concatenate(shown)
        found = estimate(space, pooled(epochs, labels), rows, True, iterations)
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
