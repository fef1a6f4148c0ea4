"""What cleaning keeps of other labs' EEG, beside ASR: discharges, sleep, rhythms and flicker."""

import logging
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.signal import find_peaks

import rtinv
from tools.reproduce.cleaning import CAPS, are_named, asr, regions
from tools.reproduce.cleaning_trials import Cleaner, band, imaged, only
from tools.reproduce.offline import Run, markdown, read

# The recordings with which the constants were chosen come first.
DISCHARGES = {
    "icu_SZ1": "a generalised seizure",
    "icu_LPD1": "periodic discharges, right",
    "icu_LRDA1": "rhythmic delta, left frontal",
    "icu_GRDA1": "rhythmic delta, generalised",
    "icu_LPD3": "periodic discharges, left",
    "icu_GPD2": "periodic discharges, generalised",
    "icu_LRDA3": "rhythmic delta, right temporal",
    "icu_GRDA4": "rhythmic delta, generalised",
}
_CHOSEN_ON = ("icu_SZ1", "icu_LPD1", "icu_LRDA1", "icu_GRDA1", "icu_Other2", "rest00", "flicker01")
_LABELLED = (20, 30)  # the seconds that a clinical recording's published class is of
_SETTLED = 10  # s; ASR is calibrated on these
_ASR_CUTOFFS = (5, 20)
_BY_THE_EYES = (
    *("frontalpole", "medialorbitofrontal", "lateralorbitofrontal"),
    *("parsorbitalis", "temporalpole"),
)
_OCCIPITAL = ("lateraloccipital", "cuneus", "pericalcarine", "lingual")

Measure = Callable[[Run, Cleaner], float]


@cache
def recording(folder: Path, name: str) -> Run:
    return read(folder / f"{name}_raw.fif")


def ours(run: Run) -> Cleaner:
    return partial(imaged, run, clean=True)


def _courses(
    run: Run, clean: Cleaner, hz: tuple[float, float], chosen: np.ndarray
) -> list[np.ndarray]:
    """In a band and in some regions, with cleaning and without."""
    both = clean(run.eeg), imaged(run, run.eeg, False)
    return [band(regions(run, volts)[:, chosen], *hz, run.sfreq) for volts in both]


def _kept(cleaned: np.ndarray, uncleaned: np.ndarray) -> float:
    return float(np.vdot(cleaned, uncleaned) / np.vdot(uncleaned, uncleaned))


def discharge_kept(run: Run, clean: Cleaner) -> float:
    """The cortex beside the eyes is not counted, since these people blink too."""
    rows = slice(*(round(second * run.sfreq) for second in _LABELLED))
    courses = _courses(run, clean, (1, 20), ~are_named(run, _BY_THE_EYES))
    return _kept(*(each[rows] for each in courses))


def with_slow_waves(run: Run) -> np.ndarray:
    """From both frontal lobes, in a head with another skull: 0.7 to 2 Hz, and 40 µV RMS."""
    head = rtinv.HeadModel.template(run.names, 1284, orientation="fixed", skull_conductivity=0.012)
    distances = np.linalg.norm(head.positions - (0, 0.04, 0.03), axis=1)
    field = head.leadfield @ np.exp(-((distances / 0.03) ** 2) / 2)
    field -= field.mean()
    wave = band(np.random.default_rng(1).normal(size=len(run.eeg)), 0.7, 2, run.sfreq)
    wave[: round(_SETTLED * run.sfreq)] = 0
    return np.asarray(run.eeg + np.outer(40 * wave / wave.std(), field / np.abs(field).max()))


def slow_waves_kept(run: Run, clean: Cleaner) -> float:
    run = run._replace(eeg=run.eeg[: round(40 * run.sfreq)])
    asleep = with_slow_waves(run)
    waves = imaged(run, asleep, False) - imaged(run, run.eeg, False)
    return _kept(regions(run, clean(asleep)), regions(run, waves))


def alpha_kept(run: Run, clean: Cleaner) -> float:
    courses = _courses(run, clean, (8, 13), are_named(run, _OCCIPITAL))
    return _kept(*(each[round(_SETTLED * run.sfreq) :] for each in courses))


def flicker_kept(run: Run, clean: Cleaner) -> float:
    """At the frequency that each marker names, 2 to 4 s after it."""
    size, spectra = round(2 * run.sfreq), []
    trials = [(round((m.time + 2) * run.sfreq), m.label) for m in run.markers if "Hz" in m.label]
    for courses in _courses(run, clean, (5, 40), are_named(run, _OCCIPITAL)):
        spectra.append(
            [
                np.fft.rfft(courses[at : at + size].T * np.hanning(size))[:, 2 * int(label[:2])]
                for at, label in trials
                if at + size <= len(courses)
            ]
        )
    return float(np.linalg.norm(spectra[0]) / np.linalg.norm(spectra[1]))


def blinks_left(run: Run, clean: Cleaner) -> float:
    """At the frontal poles. A rule finds the blinks: large at Fp1 and Fp2, and not at F3 and F4."""
    sfreq, slow = round(run.sfreq), band(run.eeg, 1, 8, run.sfreq)
    at = dict(zip(run.names, (slow - np.median(slow, axis=1, keepdims=True)).T, strict=True))
    front = np.minimum(at["Fp1"], at["Fp2"])
    peaks = find_peaks(front, 50, distance=sfreq // 2)[0]
    peaks = peaks[(peaks > _SETTLED * sfreq) & (peaks < len(front) - sfreq)]
    peaks = peaks[(at["F3"] + at["F4"] < front)[peaks]]
    rows = np.add.outer(peaks, np.arange(-sfreq // 5, sfreq // 2))
    cleaned, uncleaned = _courses(run, clean, (1, 8), are_named(run, ("frontalpole",)))
    return float(cleaned[rows].std() / uncleaned[rows].std())


def _figures(run: Run, measure: Measure) -> list[float]:
    contenders = [ours(run), *(asr(run, cutoff, _SETTLED) for cutoff in _ASR_CUTOFFS)]
    return [measure(run, clean) for clean in contenders]


def _row(name: str, what: str, figures: list[float] | np.ndarray) -> list[str]:
    role = "" if not name else "chosen on" if name in _CHOSEN_ON else "held out"
    return [what, name and f"`{name}`", role, *(f"{figure:.0%}" for figure in figures)]


def _draw_seizure(run: Run, path: Path) -> None:
    before, after = (imaged(run, run.eeg, clean) * 1e6 for clean in (False, True))
    rows = np.arange(round(19 * run.sfreq), round(27 * run.sfreq))
    figure = Figure(figsize=(8, 3.8), layout="constrained")
    axes, names = figure.subplots(), ("Fp1", "F3", "Fz", "F8", "Cz", "O1")
    for place, name in enumerate(names):
        for eeg, colour, label in ((before, "#D55E00", "before"), (after, "#0072B2", "after")):
            trace = eeg[rows, run.names.index(name)] - eeg[rows].mean(axis=1) - 500 * place
            axes.plot(
                rows / run.sfreq, trace, colour, linewidth=0.8, label=None if place else label
            )
    axes.set_yticks(-500 * np.arange(len(names)), names)
    axes.set(xlabel="seconds", ylabel="500 µV between traces", xlim=(19, 27))
    figure.legend(frameon=False, ncols=2, loc="outside upper right")
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


def report(images: Path, recordings: Path) -> dict[str, str]:
    logging.disable(logging.WARNING)
    run_of = partial(recording, recordings.parent / "labs")
    _draw_seizure(run_of("icu_SZ1"), images / "seizure.png")
    header = ["", "recording", "", "rtinv", *(f"ASR, cutoff {k}" for k in _ASR_CUTOFFS)]
    kept = {}
    for name in DISCHARGES:
        few = only(run_of(name), CAPS[8].split())
        kept[name] = [*_figures(run_of(name), discharge_kept), discharge_kept(few, ours(few))]
    discharges = [_row(name, what, kept[name]) for name, what in DISCHARGES.items()]
    discharges.append(_row("", "median", np.median(list(kept.values()), axis=0)))
    others: list[tuple[str, Measure, str]] = [
        ("simulated slow waves that are kept", slow_waves_kept, "rest00 rest30ch"),
        ("occipital alpha that is kept", alpha_kept, "rest00 rest30ch"),
        ("the response to flicker that is kept", flicker_kept, "flicker01 flicker03"),
        ("real blinks that are left", blinks_left, "icu_Other2 icu_LRDA3"),
    ]
    rows = [
        _row(name, what, _figures(run_of(name), measure))
        for what, measure, names in others
        for name in names.split()
    ]
    return {
        "discharges": markdown([*header, "rtinv, 8 electrodes"], discharges),
        "other-labs": markdown(header, rows),
    }
