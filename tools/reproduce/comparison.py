"""Each method's localisation error on the same dipoles, off the grid and under a wrong skull."""

from pathlib import Path
from typing import Any

import numpy as np

import rtinv
from rtinv.inputs.simulated.moving import CAP_64
from tools.reproduce.dipoles import noisy, off_grid
from tools.reproduce.offline import markdown

DIPOLES, DECIBELS, SFREQ = 100, (20, 0, -10), 250
METHODS: list[tuple[str, dict[str, Any]]] = [
    *((name, {}) for name in ("mne", "wmne", "loreta", "dspm", "sloreta", "eloreta")),
    ("sstr", {}),
    ("sstr", {"standardize": True}),
    ("random-sloreta", {}),
    ("lcmv", {}),
]
_WAVE = np.sin(2 * np.pi * 10 * np.arange(SFREQ) / SFREQ)


def locate(head: rtinv.HeadModel, method: str, options: dict[str, Any], trials: np.ndarray) -> Any:
    if method == "lcmv":
        return [rtinv.make_operator(head, method, data_cov=np.cov(t.T)).locate(t) for t in trials]
    rate = {"sfreq": SFREQ} if method == "sstr" else {}
    return list(map(rtinv.make_operator(head, method, **options, **rate).locate, trials))


def report(images: Path, recordings: Path) -> dict[str, str]:
    rng, (positions, fields) = np.random.default_rng(0), off_grid(CAP_64)
    head, picks = rtinv.HeadModel.template(CAP_64), rng.choice(len(fields), DIPOLES, replace=False)
    clean = _WAVE[:, None] * fields[picks, None]
    trials, rows = np.concatenate([noisy(clean, level, rng) for level in DECIBELS]), []
    for method, options in METHODS:
        found = np.reshape(locate(head, method, options, trials), (len(DECIBELS), -1, 3))
        errors = 1000 * np.linalg.norm(found - positions[picks], axis=-1)
        cells = (f"{np.median(e):.1f} / {np.percentile(e, 90):.1f}" for e in errors)
        rows.append([", ".join(f"`{word}`" for word in (method, *options)), *cells])
    header = ["median / 90th percentile, mm", *(f"{level} dB" for level in DECIBELS)]
    return {"comparison": markdown(header, rows)}
