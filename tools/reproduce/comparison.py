"""Each method's error, and each skull's, when the template locates sources in other heads."""

from pathlib import Path
from typing import Any

import numpy as np

import rtinv
from tools.reproduce.offline import markdown
from tools.reproduce.people import SFREQ, People, Trial, spread

EACH = 60  # trials from each head
CONDITIONS = ((64, 10), (64, 0), (19, 10), (8, 10))  # electrodes, dB
SKULLS = (0.003, 0.006, 0.01, 0.02, 0.04)
METHODS: list[tuple[str, dict[str, Any]]] = [
    *((name, {}) for name in ("mne", "wmne", "loreta", "dspm", "sloreta", "eloreta")),
    ("sstr", {}),
    ("sstr", {"standardize": True}),
    ("random-sloreta", {}),
    ("lcmv", {}),
    ("lcmv", {"reg": 0.05}),
    ("rtinv.locate", {}),
]


def errors(
    head: rtinv.HeadModel, method: str, options: dict[str, Any], trials: list[Trial]
) -> np.ndarray:
    if method == "rtinv.locate":
        found = [rtinv.locate(head, trial.response, trial.noise).position for trial in trials]
    elif method == "lcmv":
        found = [_beamformer(head, options, trial).locate(trial.response) for trial in trials]
    else:
        rate = {"sfreq": SFREQ} if method == "sstr" else {}
        operator = rtinv.make_operator(head, method, **options, **rate)
        found = [operator.locate(trial.response) for trial in trials]
    return np.asarray(np.linalg.norm(np.subtract(found, [t.position for t in trials]), axis=1))


def _beamformer(head: rtinv.HeadModel, options: dict[str, Any], trial: Trial) -> rtinv.Operator:
    covariance = np.cov(np.vstack([trial.noise, trial.response]).T)
    return rtinv.make_operator(head, "lcmv", data_cov=covariance, **options)


def methods(people: People) -> str:
    columns = []
    for count, decibels in CONDITIONS:
        names = people.cap(count)
        head, trials = rtinv.HeadModel.template(names), list(people.trials(names, decibels, EACH))
        columns.append([spread(errors(head, *method, trials)) for method in METHODS])
    labels = [
        ", ".join([f"`{method}`", *(f"`{key}={value}`" for key, value in options.items())])
        for method, options in METHODS
    ]
    header = ["median / 90th percentile, mm", *(f"{n} electrodes, {dB} dB" for n, dB in CONDITIONS)]
    return markdown(header, zip(labels, *columns, strict=True))


def skulls(people: People) -> str:
    trials, rows = list(people.trials(people.channels, 10, 3 * EACH)), []
    for skull in SKULLS:
        head = rtinv.HeadModel.template(people.channels, skull_conductivity=skull)
        found = errors(head, "rtinv.locate", {}, trials)
        rows.append([skull, *(spread(found[k::3]) for k in range(3)), spread(found)])
    truths = (f"true {skull:g}" for skull in people.heads[0]["skull"])
    return markdown(["assumed S/m", *truths, "all"], rows)


def report(images: Path, recordings: Path) -> dict[str, str]:
    people = People(recordings)
    return {"comparison": methods(people), "skulls": skulls(people)}
