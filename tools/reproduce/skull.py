"""The conductivity in other people's heads: with the template, and with their own lead fields."""

import math
from collections.abc import Iterator
from functools import cache
from itertools import islice
from pathlib import Path

import numpy as np
from rtinv_conductivity import Scanner, Tracker
from rtinv_conductivity.evidence import Evidence

import rtinv
from rtinv.head.fsaverage import SKULL_CONDUCTIVITY as DEFAULT
from tools.reproduce.offline import markdown
from tools.reproduce.people import Head, People, Trial, spread

PLACES, EVENTS = 6, 12


def _sensory(head: Head) -> np.ndarray:
    return np.flatnonzero(np.char.startswith(head["region"], "postcentral"))


def _events(
    scanner: Scanner, head: Head, skull: int, source: int, rng: np.random.Generator
) -> Iterator[Evidence]:
    """At 30 dB, without end."""
    field = 50e-9 * head["leadfield"][skull, :, source] @ head["normals"][source]
    deviation = field.std() / 10**1.5
    while True:
        yield scanner.fit(field + deviation * rng.standard_normal(len(field)), deviation**2)


def with_template(people: People) -> str:
    @cache
    def template(skull: float) -> rtinv.HeadModel:
        return rtinv.HeadModel.template(people.channels, skull_conductivity=skull)

    def errors(skull: float, trials: list[Trial]) -> list[float]:
        found = (rtinv.locate(template(skull), trial.response, trial.noise) for trial in trials)
        return [math.dist(f.position, t.position) for f, t in zip(found, trials, strict=True)]

    rng, scanner = np.random.default_rng(2), Scanner(template(DEFAULT))
    trials = list(people.trials(people.channels, 10, 90))
    factors, covered = [], []
    rows: dict[str, list[float]] = {"the default": [], "the estimate": [], "the truth": []}
    for number, head in enumerate(people.heads):
        for index, skull in enumerate(head["skull"]):
            later = trials[90 * number + index : 90 * (number + 1) : 3]
            for source in rng.choice(_sensory(head), PLACES, replace=False):
                tracker = Tracker()
                for event in islice(_events(scanner, head, index, source, rng), EVENTS):
                    tracker.add(event)
                estimate = tracker.estimate
                if estimate.sigma is None or estimate.interval is None:
                    continue
                factors.append(max(estimate.sigma / skull, skull / estimate.sigma))
                covered.append(estimate.interval[0] <= skull <= estimate.interval[1])
                for row, used in zip(rows.values(), (DEFAULT, estimate.sigma, skull), strict=True):
                    row += errors(float(used), later)
    table = markdown(
        ["the template's skull is set to", "median / 90th percentile error of `locate`, mm"],
        [(name, spread(row, 1)) for name, row in rows.items()],
    )
    return (
        f"{len(factors)} of {3 * PLACES * len(people.heads)} sessions get an estimate. It is off "
        f"by a median factor of {np.median(factors):.1f}, and `interval` holds the truth in "
        f"{np.mean(covered):.0%}.\n\n{table}"
    )


def _own(head: Head, sources: np.ndarray, fixed: bool) -> Scanner:
    fields = head["leadfield"][:, :, sources]
    if fixed:
        fields = np.vecdot(fields, head["normals"][sources])
    models = {
        float(skull): rtinv.HeadModel.from_arrays(
            field, head["positions"][sources], head["channels"].tolist()
        )
        for skull, field in zip(head["skull"], fields, strict=True)
    }
    return Scanner(next(iter(models.values())), models)


def with_own_head(people: People) -> str:
    rng, rows = np.random.default_rng(3), []
    for name, fixed, shared in (
        ("free, and the source is between the model's", False, False),
        ("free, and the source is one of the model's", False, True),
        ("fixed, and the source is one of the model's", True, True),
    ):
        single, pooled = [], []
        for head in people.heads:
            places = rng.choice(_sensory(head), 2 * PLACES, replace=False)
            everywhere = np.arange(len(head["positions"]))
            scanner = _own(head, everywhere if shared else np.delete(everywhere, places), fixed)
            for source in places:
                events = list(islice(_events(scanner, head, 1, source, rng), EVENTS))
                tracker = Tracker()
                estimate = [tracker.add(event) for event in events][-1]
                single += [abs(event.sigma / head["skull"][1] - 1) for event in events]
                pooled.append(abs((estimate.sigma or np.inf) / head["skull"][1] - 1))
        rows.append([name, *(f"{np.mean(np.less_equal(e, 0.05)):.0%}" for e in (single, pooled))])
    return markdown(["orientations", "single events within 5%", f"{EVENTS} events pooled"], rows)


def report(images: Path, recordings: Path) -> dict[str, str]:
    people = People(recordings)
    return {"with-template": with_template(people), "with-own-head": with_own_head(people)}
