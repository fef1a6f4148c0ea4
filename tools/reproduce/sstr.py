"""Cazacu's chapters 5 and 6: SSTR against Tikhonov and LORETA, which are tuned on the truth."""

from collections.abc import Callable, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.cluster.vq import kmeans2

import rtinv
from tools.reproduce.offline import markdown, read
from tools.reproduce.pictures import STYLES
from tools.reproduce.sstr_trial import BAND, Current, Trial, band_pass, observe, reference

RUNS = ("S001R05", "S001R07")
NOISE = (0.18, 0.27, 0.36, 0.45, 0.54, 0.63, 0.72)
WIDTHS = (5, 10, 20)  # ms
LAGS = (0, 1, 2, 4, 8, 16, 32)
CRITERIA = ("risk", "evidence", "gcv", "lcurve")
METHODS = ("Tikhonov", "LORETA", "SSTR")
PARCELS = 14
# Table 6.1, in the order of METHODS.
PRINTED = [
    (5.32, 5.49, 5.36), (5.38, 5.55, 5.36), (5.50, 5.63, 5.39), (5.65, 5.73, 5.45),
    (5.79, 5.84, 5.49), (5.95, 5.94, 5.55), (6.07, 6.07, 5.61),
]  # fmt: skip
# Departures from the headline case, which is 72% noise and 20 ms.
CASES: dict[str, dict[str, Any]] = {
    "σ = 20 ms": {},
    "σ = 10 ms": {"width": 10},
    "σ = 5 ms": {"width": 5},
    "20 ms, data from a skull of 0.012 S/m": {"skull": 0.012},
    "20 ms, data from a skull of 0.003 S/m": {"skull": 0.003},
    "20 ms, no band-pass after the noise": {"filtered": False},
    "20 ms, a rougher truth (`snr=30`)": {"snr": 30},
    "20 ms, another person (S002R01, S002R02)": {"runs": ("S002R01", "S002R02")},
}
_METRICS = (
    "dipoles: mean absolute difference, nA·m",
    "dipoles: RMSE, nA·m",
    "dipoles: relative error",
    "dipoles: correlation",
    "parcels: RMSE, nA·m",
    "parcels: mean correlation",
    "parcels: lowest correlation",
)


class Study:
    def __init__(self, recordings: Path) -> None:
        self.recordings = recordings
        self.head = rtinv.HeadModel.template(read(recordings / f"{RUNS[0]}.edf").names)
        self.tikhonov = rtinv.make_operator(self.head, "mne")
        self.loreta = rtinv.make_operator(self.head, "loreta", depth=0)
        labels = kmeans2(self.head.positions, PARCELS, 50, minit="++", seed=0)[1]
        self.parcel_mean = np.eye(PARCELS)[labels] / np.bincount(labels)

    def trials(
        self,
        noise: float = NOISE[-1],
        width: float = WIDTHS[-1],
        runs: Sequence[str] = RUNS,
        skull: float | None = None,
        filtered: bool = True,
        snr: float = 3,
    ) -> list[Trial]:
        source, trials = self.head, []
        if skull:
            source = rtinv.HeadModel.template(self.head.channels, skull_conductivity=skull)
        for seed, name in enumerate(runs):
            run = read(self.recordings / f"{name}.edf")
            minutes = len(run.eeg) // round(60 * run.sfreq)  # zeros follow
            real = band_pass(1e-6 * run.eeg[: minutes * round(60 * run.sfreq)], run.sfreq)
            truth = reference(source, real, width / 1000 * run.sfreq, snr)
            eeg = observe(source, truth, noise, seed)
            eeg = band_pass(eeg, run.sfreq) if filtered else eeg
            trials.append(Trial(self.head, truth, eeg, run.sfreq, BAND if filtered else None))
        return trials

    def scores(self, trial: Trial) -> list[list[float]]:
        """For each method, `Trial.error` and then the metrics of §5.4 and eq. 6.1."""
        estimates = [trial.tuned(self.tikhonov), trial.tuned(self.loreta)]
        estimates.append(trial.batch(**trial.select("risk")))
        truth = _magnitudes(trial.truth)
        return [[trial.error(e), *self._metrics(_magnitudes(e), truth)] for e in estimates]

    def _metrics(self, found: np.ndarray, truth: np.ndarray) -> list[float]:
        rmse = np.sqrt(np.mean((found - truth) ** 2, axis=0))
        parcels, true_parcels = found @ self.parcel_mean, truth @ self.parcel_mean
        agreement = _correlation(parcels, true_parcels)
        return [
            np.abs(found - truth).mean(),
            rmse.mean(),
            np.mean(rmse / np.sqrt(np.mean(truth**2, axis=0))),
            _correlation(found, truth).mean(),
            np.sqrt(np.mean((parcels - true_parcels) ** 2)),
            agreement.mean(),
            agreement.min(),
        ]

    def gains(self, trials: list[Trial], estimates: Callable[[Trial], list[Current]]) -> np.ndarray:
        """How far each estimate's error lies below tuned Tikhonov's, as a share of that."""
        errors = [[t.error(e) for e in (t.tuned(self.tikhonov), *estimates(t))] for t in trials]
        mean = np.mean(errors, axis=0)
        return np.asarray(1 - mean[1:] / mean[0])


def _magnitudes(current: Current) -> np.ndarray:
    dipoles = current.dipoles()
    return np.asarray(np.sqrt(np.einsum("tsx,tsx->ts", dipoles, dipoles)))


def _correlation(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    products = (first - first.mean(axis=0)) * (second - second.mean(axis=0))
    return np.asarray(products.mean(axis=0) / (first.std(axis=0) * second.std(axis=0)))


def _selected(trial: Trial) -> list[Current]:
    choices = [*map(trial.select, CRITERIA), trial.select("risk", 10), trial.tuned_lambdas()]
    return [trial.batch(**lambdas) for lambdas in choices]


def _lagged(trial: Trial) -> list[Current]:
    lambdas = trial.select("risk")
    return [*(trial.live(lag=lag, **lambdas) for lag in LAGS), trial.batch(**lambdas)]


def selection(study: Study) -> str:
    rows = [
        [name, *_percent(study.gains(study.trials(**case), _selected))]
        for name, case in CASES.items()
    ]
    columns = [*(f"`{name}`" for name in CRITERIA), "`risk` on 10 s", "tuned on the truth"]
    return markdown(["gain at 72% noise", *columns], rows)


def lags(study: Study) -> str:
    rows = [
        [f"{noise:.0%}, {width} ms", *_percent(study.gains(study.trials(noise, width), _lagged))]
        for noise, width in product(NOISE[::3], WIDTHS)
    ]
    return markdown(["gain: noise, σ", *(f"lag {lag}" for lag in LAGS), "batch"], rows)


def by_noise(scores: np.ndarray) -> str:
    rows = []
    for noise, found, printed in zip(NOISE, scores.swapaxes(0, 1), PRINTED, strict=True):
        errors = [_joined(width[:, 0], ".2f") for width in found]
        ours = _joined(1 - found[:, 2, 1] / found[:, 0, 1], ".0%")
        thesis = f"{_joined(printed, '.2f')} ({1 - printed[2] / printed[0]:.0%})"
        rows.append([f"{noise:.0%}", *errors, ours, thesis])
    widths = [f"error, σ = {width} ms" for width in WIDTHS]
    return markdown(["noise", *widths, "gain in Δ, for each σ", "thesis: Δ × 10⁴ (gain)"], rows)


def metrics(scores: np.ndarray) -> str:
    rows = [
        [name, *(_joined(level[:, k], ".3f") for level in scores[-1, ::3])]
        for k, name in enumerate(_METRICS, 1)
    ]
    return markdown(["σ = 20 ms", *(f"{noise:.0%} noise" for noise in NOISE[::3])], rows)


def _draw(scores: np.ndarray, path: Path) -> None:
    figure = Figure(figsize=(10, 6), layout="constrained")
    panels = figure.subplots(2, len(WIDTHS), sharex=True, sharey="row")
    labels = ("Tikhonov, tuned on the truth", "LORETA, tuned on the truth", 'SSTR, select="risk"')
    for column, width, found in zip(panels.T, WIDTHS, scores, strict=True):
        for panel, metric in zip(column, (0, -2), strict=True):
            for values, label, style in zip(found[..., metric].T, labels, STYLES, strict=False):
                panel.plot(np.multiply(NOISE, 100), values, label=label, **style)
            panel.grid(alpha=0.3)
        column[0].set_title(f"σ = {width} ms")
        column[1].set_xlabel("noise, % of the signal's RMS")
    panels[0, 0].set_ylabel("relative error of the current")
    panels[1, 0].set_ylabel("mean correlation of 14 parcels")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig(path, dpi=100)


def _joined(values: Any, spec: str) -> str:
    return " / ".join(format(value, spec) for value in values)


def _percent(shares: np.ndarray) -> list[str]:
    return [f"{share:.1%}" for share in shares]


def report(images: Path, recordings: Path) -> dict[str, str]:
    study = Study(recordings)
    scores = np.array(  # (widths, noise levels, methods, metrics), averaged over the runs
        [[list(map(study.scores, study.trials(n, w))) for n in NOISE] for w in WIDTHS]
    ).mean(axis=2)
    _draw(scores, images / "sstr.png")
    return {
        "sstr-selection": selection(study),
        "sstr-noise": by_noise(scores),
        "sstr-metrics": metrics(scores),
        "sstr-lags": lags(study),
    }
