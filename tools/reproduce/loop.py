"""The envelope and phase of real occipital alpha: the plugin, beside published estimators."""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from rtinv_feedback import places
from rtinv_feedback.fitted.spatial import Place
from scipy import optimize, signal

import rtinv
from tools.reproduce import loop_peers as peers
from tools.reproduce.cleaning_trials import band
from tools.reproduce.offline import Run, invert, markdown, read

PEOPLE, ALPHA, SFREQ = ("S001", "S002", "S003"), (8.0, 12.0), 160
DELAYS = (0, 8, 16)  # samples
BASELINE, TEST = slice(2 * SFREQ, 30 * SFREQ), slice(33 * SFREQ, 57 * SFREQ)

Score = Callable[[np.ndarray, slice], float]  # lower is better


class Person:
    """All estimators get the same weighted sum of the electrodes, with the eyes closed."""

    def __init__(self, path: Path) -> None:
        whole = read(path)
        self._run = Run(whole.eeg[: 59 * SFREQ], whole.names, whole.sfreq, [])
        operator = rtinv.make_operator(rtinv.HeadModel.template(whole.names, 1284))
        weights = Place(operator, places.select(operator, ["occipital"])).standard().rows[0]
        self.signal = band(
            self._run.eeg @ weights, 1, 40, SFREQ
        )  # with no phase lag, for the peers
        self.truth = signal.hilbert(band(self._run.eeg @ weights, *ALPHA, SFREQ))

    def ours(self, delay: int) -> np.ndarray:
        """Through the whole pipeline, with its causal filter."""
        own = ["measure=phase", f"band={list(ALPHA)}", f"delay={delay / SFREQ}", f"rate={SFREQ}"]
        found = np.zeros(len(self.signal), complex)
        for m in invert(self._run, None, *(f"plugins.feedback.{line}" for line in own))["feedback"]:
            found[m["sample"]] = m["amplitude"] * np.exp(1j * np.radians(m["value"]))
        return found

    def unlikeness(self, delay: int, found: np.ndarray, part: slice) -> float:
        return -float(np.corrcoef(abs(found[part]), abs(np.roll(self.truth, delay)[part]))[0, 1])

    def phase_error(self, found: np.ndarray, part: slice) -> float:
        return float(np.abs(np.angle(found[part] * self.truth[part].conj(), deg=True)).mean())


def _best(candidates: Iterable[np.ndarray], score: Score) -> np.ndarray:
    return min(candidates, key=lambda found: score(found, BASELINE))


def _kalman(x: np.ndarray, delay: int, score: Score) -> np.ndarray:
    def cost(parameters: np.ndarray) -> float:
        return score(peers.kalman(x, SFREQ, delay, parameters), BASELINE)

    bounds = [ALPHA, (-7, 0), (-7, 1), (-5, 8), (-5, 8)]
    best = optimize.minimize(cost, [10, -3.5, -2, 1, 1], method="Nelder-Mead", bounds=bounds)
    return peers.kalman(x, SFREQ, delay, best.x)


def envelopes(people: list[Person]) -> str:
    rows = []
    for delay in DELAYS:
        cells = []
        for person in people:
            x, score = person.signal, partial(person.unlikeness, delay)
            cfirs = (peers.cfir(x, SFREQ, ALPHA, delay, s) for s in (0.15, 0.25, 0.35, 0.5, 1, 2))
            found = person.ours(delay), _best(cfirs, score), _kalman(x, delay, score)
            cells.append([-score(one, TEST) for one in found])
        rows.append(
            [f"{1000 * delay // SFREQ} ms", *(_cell(one, ".3f") for one in np.transpose(cells))]
        )
    return markdown(["correlation with the envelope", "rtinv", "cFIR", "Kalman"], rows)


def phases(people: list[Person]) -> str:
    cells = []
    for person in people:
        x, score = person.signal, person.phase_error
        forecasts = product((0.5, 1), (0.12, 0.2, 0.3), (0.03, 0.06), (8, 15))
        corrections = product(np.arange(9, 11.6, 0.25), (4, 6), (0.25, 0.5), (1, 2))
        found = (
            person.ours(0),
            _best((peers.autoregressive(x, SFREQ, ALPHA, *own) for own in forecasts), score),
            _best((peers.echt(x, SFREQ, *own) for own in corrections), score),
        )
        cells.append([score(one, TEST) for one in found])
    row = ["at the newest sample", *(_cell(one, ".1f") for one in np.transpose(cells))]
    return markdown(["mean phase error, degrees", "rtinv", "autoregressive", "ecHT"], [row])


def _cell(values: np.ndarray, form: str) -> str:
    return f"**{values.mean():{form}}** ({', '.join(format(value, form) for value in values)})"


def report(images: Path, recordings: Path) -> dict[str, str]:
    people = [Person(recordings / f"{name}R02.edf") for name in PEOPLE]
    return {"envelopes": envelopes(people), "phases": phases(people)}
