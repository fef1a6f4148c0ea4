"""What cleaning removes and what it keeps, on real EEG and beside ASR."""

import copy
import logging
from functools import cache, partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.signal import lfilter

import rtinv
from tools.reproduce import cleaning_trials as trials
from tools.reproduce.cleaning_trials import Cleaner, during, imaged
from tools.reproduce.offline import Run, markdown, read

PEOPLE = ("S001", "S002", "S003")
CAPS = {
    19: "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2",
    8: "Fp1 Fp2 C3 C4 P7 P8 O1 O2",
}
ASR_CUTOFFS = (1, 2.5, 5, 20)
_ASR_BLOCK = 0.25  # s
_SETTLED = 10  # s
_SECONDS = 59  # the runs end in zeros


@cache
def _operator(names: tuple[str, ...]) -> rtinv.Operator:
    return rtinv.make_operator(rtinv.HeadModel.template(names, 1284))


def regions(run: Run, volts: np.ndarray) -> np.ndarray:
    operator = _operator(tuple(run.names))
    return operator.regions.time_courses(operator.modes(volts))


def are_named(run: Run, beginnings: tuple[str, ...]) -> np.ndarray:
    """Marks the regions whose names begin so."""
    names = _operator(tuple(run.names)).regions.names
    return np.array([name.startswith(beginnings) for name in names])


def peaks(run: Run, volts: np.ndarray) -> np.ndarray:
    """Each settled second's strongest source, in mm."""
    seconds = volts.reshape(-1, round(run.sfreq), len(run.names))[_SETTLED:]
    return np.array([1000 * _operator(tuple(run.names)).locate(second) for second in seconds])


def change(actual: np.ndarray, expected: np.ndarray) -> float:
    return float(np.linalg.norm(actual - expected) / np.linalg.norm(expected))


def asr(run: Run, cutoff: float, seconds: float) -> Cleaner:
    """meegkit's, calibrated on the run's first seconds. It sees each whole block at once."""
    from meegkit.asr import ASR

    fitted, block = ASR(sfreq=run.sfreq, cutoff=cutoff), round(_ASR_BLOCK * run.sfreq)
    fitted.fit(imaged(run, run.eeg, False)[: round(seconds * run.sfreq)].T)

    def clean(eeg: np.ndarray) -> np.ndarray:
        own, volts = copy.deepcopy(fitted), imaged(run, eeg, False)
        blocks = np.split(volts, range(block, len(volts) - block + 1, block))
        return np.vstack([own.transform(each.T).T for each in blocks])

    return clean


class Person:
    def __init__(self, recordings: Path, name: str) -> None:
        runs = (read(recordings / f"{name}R0{number}.edf") for number in (1, 2))
        self.opened, self.closed = (
            r._replace(eeg=r.eeg[: round(_SECONDS * r.sfreq)]) for r in runs
        )
        eyes = trials.eye_patterns(self.opened)
        self._spoilt = {
            kind: trials.with_events(self.closed, trials.artifacts(self.closed, eyes, kind))
            for kind in trials.KINDS
        }

    def ours(self, clean: bool = True) -> Cleaner:
        return partial(imaged, self.closed, clean=clean)

    def asr(self, cutoff: float) -> Cleaner:
        """Calibrated on the quiet 20 s before the artifacts."""
        return asr(self.closed, cutoff, trials.FIRST)

    def errors(self, clean: Cleaner) -> list[float]:
        """By each kind of artifact, and then the change of the quiet EEG."""
        run, settled = self.closed, round(_SETTLED * self.closed.sfreq)
        quiet, raw = (regions(run, each(run.eeg)) for each in (clean, self.ours(clean=False)))
        spoilt = (during(regions(run, clean(eeg)), run.sfreq) for eeg in self._spoilt.values())
        by_kind = [change(rows, during(quiet, run.sfreq)) for rows in spoilt]
        return [*by_kind, change(quiet[settled:], raw[settled:])]

    def where(self, clean: bool) -> list[float]:
        back = peaks(self.closed, self.ours(clean)(self.closed.eeg))[:, 1] < -40
        _, y, z = peaks(self.opened, self.ours(clean)(self.opened.eeg)).T
        return [float(back.mean()), float(np.mean((y > 35) & (z < 10)))]

    def kept(self, count: int) -> list[float]:
        """The size of a burst, and of alpha as the eyes close, over that without cleaning."""
        names = CAPS[count].split() if count in CAPS else self.opened.names
        run, closed = trials.only(self.opened, names), trials.only(self.closed, names)
        burst = trials.with_events(run, trials.bursts(run, 100))
        closing = np.vstack([run.eeg, closed.eeg[: round(20 * run.sfreq)]])
        occipital = are_named(run, ("lateraloccipital", "cuneus"))
        added, alpha = [], []
        for clean in (True, False):
            rows = [regions(run, imaged(run, eeg, clean)) for eeg in (burst, run.eeg, closing)]
            added.append(during(rows[0] - rows[1], run.sfreq))
            alpha.append(trials.band(rows[2][len(run.eeg) :, occipital], 8, 13, run.sfreq).std())
        return [float(np.vdot(*added) / np.vdot(added[1], added[1])), alpha[0] / alpha[1]]


def simulated_rest(run: Run, head: dict[str, np.ndarray]) -> np.ndarray:
    """EEG that is surely clean: all of another head's cortex at 15 µV, and 1 µV of noise."""
    rng = np.random.default_rng(0)
    fields = np.vecdot(head["leadfield"][1], head["normals"])
    moments = rng.normal(0, rng.lognormal(0, 0.5, fields.shape[1]), (len(run.eeg), fields.shape[1]))
    eeg = lfilter([1], [1, -0.9], moments @ fields.T, axis=0)
    return np.asarray(15 * eeg / eeg.std(axis=1).mean() + rng.normal(0, 1, eeg.shape))


def location_errors(run: Run, head: dict[str, np.ndarray], db: float, seed: int) -> np.ndarray:
    """`(with | without cleaning, trials)` in mm, for a bump each second in running EEG."""
    rng, eeg, size = np.random.default_rng(seed), run.eeg.copy(), round(run.sfreq)
    bump, noise = np.hanning(15)[1:-1], trials.band(run.eeg, 1, 40, run.sfreq).std(axis=1)
    onsets = range(_SETTLED * size, len(eeg) - size, size)
    sources = rng.choice(len(head["mni"]), len(onsets), replace=False)
    for onset, source in zip(onsets, sources, strict=True):
        field = head["leadfield"][source % 3, :, source] @ head["normals"][source]
        event = np.outer(bump, field - field.mean())
        eeg[onset : onset + len(bump)] += event / event.std() * np.median(noise) * 10 ** (db / 20)
    operator, errors = _operator(tuple(run.names)), []
    for clean in (True, False):
        volts = imaged(run, eeg, clean)
        found = [operator.locate(volts[onset + 4 : onset + len(bump)]) for onset in onsets]
        errors.append(1000 * np.linalg.norm(found - head["mni"][sources], axis=1))
    return np.array(errors)


def evoked_bias(run: Run, head: dict[str, np.ndarray]) -> list[float]:
    """How the size and the pattern of 5 µV responses change, for ten sources."""
    size, rng, figures = round(run.sfreq), np.random.default_rng(0), []
    wave = np.tile(np.pad(np.hanning(16), (0, size - 16)), len(run.eeg) // size)
    quiet = [imaged(run, run.eeg, clean) for clean in (True, False)]
    for source in rng.choice(len(head["mni"]), 10, replace=False):
        field = head["leadfield"][1, :, source] @ head["normals"][source]
        eeg = run.eeg + np.outer(wave, 5 * field / np.ptp(field))
        means = []
        for clean, without in zip((True, False), quiet, strict=True):
            mean = (imaged(run, eeg, clean) - without).reshape(-1, size, len(field))[_SETTLED:]
            means.append(mean.mean(axis=0) - mean.mean(axis=(0, 2))[:, None])
        gain = np.vdot(*means) / np.vdot(means[1], means[1])
        figures.append([gain, change(means[0] / gain, means[1])])
    return list(np.median(figures, axis=0))


def draw_blink(run: Run, path: Path) -> None:
    before, after = (imaged(run, run.eeg, clean) * 1e6 for clean in (False, True))
    size, front = round(run.sfreq), run.names.index("Fp1")
    peak = 30 * size + int(before[30 * size : 50 * size, front].argmax())
    rows = slice(peak - size, peak + 2 * size)
    figure = Figure(figsize=(8, 3.8), layout="constrained")
    axes, names = figure.subplots(), ("Fp1", "AF4", "F7", "Fz", "Cz", "O1")
    for place, name in enumerate(names):
        for eeg, colour, label in ((before, "#D55E00", "before"), (after, "#0072B2", "after")):
            trace = eeg[rows, run.names.index(name)] - eeg[rows].mean(axis=1) - 200 * place
            shown = None if place else label
            axes.plot(np.arange(3 * size) / size - 1, trace, colour, linewidth=1, label=shown)
    axes.set_yticks(-200 * np.arange(len(names)), names)
    axes.set(xlabel="seconds from the blink", ylabel="200 µV between traces", xlim=(-1, 2))
    axes.legend(frameon=False, ncols=2)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


def _percent(values: np.ndarray) -> list[str]:
    """For each column, every row's value."""
    return [" / ".join(f"{100 * value:.0f}" for value in column) for column in np.transpose(values)]


def _against_asr(people: list[Person], head: dict[str, np.ndarray]) -> str:
    first = people[0]
    spotless = copy.copy(first)
    spotless.closed = first.closed._replace(eeg=simulated_rest(first.closed, head))
    contenders = {"no cleaning": partial(Person.ours, clean=False), "rtinv": partial(Person.ours)}
    contenders |= {f"ASR, cutoff {k:g}": partial(Person.asr, cutoff=k) for k in ASR_CUTOFFS}
    rows, rest = [], spotless.closed
    for name, make in contenders.items():
        means = np.mean([person.errors(make(person)) for person in people], axis=0)
        cleaned, raw = (regions(rest, c(rest.eeg)) for c in (make(spotless), first.ours(False)))
        figures = [*means[:4], means[:4].mean(), means[4], change(cleaned, raw)]
        rows.append([name, *(f"{figure:.0%}" for figure in figures)])
    return markdown(["", *trials.KINDS, "mean", "change at rest", "change of clean EEG"], rows)


def _locations(people: list[Person], heads: list[dict[str, np.ndarray]]) -> str:
    rows = []
    for db in (10, 0):
        pairs = enumerate((person.opened, head) for person in people for head in heads)
        errors = np.hstack([location_errors(run, head, db, seed) for seed, (run, head) in pairs])
        cells = ("{:.0f} / {:.0f}".format(*np.percentile(row, [50, 90])) for row in errors[::-1])
        rows.append([f"{db} dB", *cells])
    return markdown(["median / 90th percentile, mm", "without cleaning", "with it"], rows)


def report(images: Path, recordings: Path) -> dict[str, str]:
    logging.disable(logging.WARNING)
    people = [Person(recordings, name) for name in PEOPLE]
    heads = [dict(np.load(path)) for path in sorted((recordings.parent / "people").glob("*.npz"))]
    draw_blink(people[2].opened, images / "blink.png")
    where = [
        [name, *_percent(np.array([person.where(clean) for person in people]))]
        for name, clean in (("without cleaning", False), ("with it", True))
    ]
    kept = [[n, *_percent(np.array([person.kept(n) for person in people]))] for n in (64, *CAPS)]
    bias = _percent(np.array([evoked_bias(person.opened, heads[0]) for person in people]))
    return {
        "where": markdown(["% of seconds", "eyes closed: posterior", "eyes open: orbits"], where),
        "artifacts": _against_asr(people, heads[0]),
        "kept": markdown(["electrodes", "a 100 µV burst, %", "alpha as the eyes close, %"], kept),
        "locations": _locations(people, heads),
        "evoked": markdown(["its size, %", "error of its pattern, %"], [bias]),
    }
