"""How often the radius of `rtinv.locate` holds a source in another head, and what it costs."""

import time
from pathlib import Path

import numpy as np

import rtinv
from tools.reproduce.offline import markdown
from tools.reproduce.people import People, Trial, askew, spread

EACH = 150  # trials from each head
COUNTS = (64, 32, 19, 8)


def _located(heads: list[rtinv.HeadModel], trials: list[Trial]) -> list[rtinv.Location]:
    return [rtinv.locate(heads[k % len(heads)], t.response, t.noise) for k, t in enumerate(trials)]


def _errors(found: list[rtinv.Location], trials: list[Trial]) -> np.ndarray:
    offsets = [one.position - trial.position for one, trial in zip(found, trials, strict=True)]
    return np.asarray(np.linalg.norm(offsets, axis=1))


def coverage(people: People) -> str:
    rows = []
    for count in COUNTS:
        names = people.cap(count)
        straight, turned = [rtinv.HeadModel.template(names)], [askew(names, k) for k in range(7)]
        for decibels in (10, 0):
            trials = list(people.trials(names, decibels, EACH))
            found, moved = _located(straight, trials), _located(turned, trials)
            held = [np.mean(_errors(f, trials) <= [x.radius for x in f]) for f in (found, moved)]
            first = [next(iter(one.regions.items())) for one in found]
            hits = np.mean([name == t.region for (name, _), t in zip(first, trials, strict=True)])
            radius = f"{1e3 * np.median([one.radius for one in found]):.0f}"
            shares = (f"{share:.0%}" for share in (*held, np.mean([p for _, p in first]), hits))
            rows.append([count, decibels, spread(_errors(found, trials)), radius, *shares])
    header = ["electrodes", "dB", "error, mm", "radius, mm", "holds", "holds, cap askew"]
    return markdown([*header, "first region: claimed", "right"], rows)


def doubts(people: People) -> str:
    cases = {"one source, 10 dB": (10, 1), "one source, 0 dB": (0, 1)}
    cases |= {"two equal sources, 10 dB": (10, 2), "noise alone": (-100, 1)}
    rows = []
    for count in COUNTS:
        names, row = people.cap(count), [str(count)]
        heads = [rtinv.HeadModel.template(names)]
        for decibels, sources in cases.values():
            found = _located(heads, list(people.trials(names, decibels, EACH, sources)))
            row.append(f"{np.mean([not one.one_source for one in found]):.0%}")
        rows.append(row)
    return markdown(["electrodes", *cases], rows)


def cost(people: People) -> str:
    head, seconds = rtinv.HeadModel.template(people.channels), []
    for trial in people.trials(people.channels, 10, 50):
        start = time.perf_counter()
        rtinv.locate(head, trial.response, trial.noise)
        seconds.append(time.perf_counter() - start)
    return (
        f"With 64 electrodes and 5,124 sources a call takes {1e3 * np.median(seconds):.1f} ms, "
        f"and the first with each head model {1e3 * seconds[0]:.0f} ms."
    )


def report(images: Path, recordings: Path) -> dict[str, str]:
    people = People(recordings)
    return {"coverage": coverage(people), "doubts": doubts(people), "cost": cost(people)}
