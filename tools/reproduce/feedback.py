"""What the `feedback` plugin separates in real EEG, beside the electrodes, and its delays."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy import signal

from rtinv.inputs.stream import Chunk
from tools.reproduce.offline import Run, invert, markdown, read

TARGETS = {"S001": 0.95, "S002": 0.88}
ALPHA, MOTOR = [8, 13], [8, 30]
_GRID = "head.sources=5124"  # the default
_TRIAL = (1.5, 4.0)  # s after a cue at which the windows end, so they span 0.5 to 4 s

Series = tuple[np.ndarray, np.ndarray]  # the windows' last samples, and their power

PROTOCOLS = {
    "power, 8–13 Hz, 1 s (the default)": [],
    "power, 8–13 Hz, 0.25 s": ["window=0.25"],
    "envelope, 8–13 Hz, 0.25 s": ["measure=envelope"],
    "envelope, 8–13 Hz, 0.05 s, order 1": ["measure=envelope", "window=0.05", "order=1"],
    "envelope, 12–15 Hz, 0.5 s": ["measure=envelope", "band=[12,15]", "window=0.5"],
    "asymmetry, 8–13 Hz, 2 s": ["measure=asymmetry", "window=2"],
    "imaginary coherence, 8–13 Hz, 2 s": ["measure=imaginary-coherence", "partner=frontal"],
    "envelope correlation, 8–13 Hz, 5 s": ["measure=envelope-correlation", "partner=frontal"],
}


def auc(high: np.ndarray, low: np.ndarray) -> float:
    return float(np.mean((1 + np.sign(np.subtract.outer(high, low))) / 2))


def sources(run: Run, band: list[int], *regions: object) -> list[Series]:
    """The plugin's values, with one protocol for each entry of `regions`."""
    sets = [
        f"plugins.p{number}.{setting}"
        for number, names in enumerate(regions)
        for setting in ("use=feedback", f"regions={names}", f"band={band}")
    ]
    messages = invert(run, None, _GRID, *sets)["feedback"]
    own = [[m for m in messages if m["source"] == f"p{n}"] for n in range(len(regions))]
    return [(np.array([m["sample"] for m in o]), np.array([m["value"] for m in o])) for o in own]


def electrodes(
    run: Run, band: list[int], names: Sequence[str], ends: np.ndarray, average: bool = True
) -> Series:
    """Power in the same windows and through the same filters."""
    eeg = run.eeg - run.eeg.mean(axis=1, keepdims=True) if average else run.eeg
    eeg = eeg[:, [run.names.index(name) for name in names]]
    for order, edges in ((4, [1, 40]), (3, band)):
        sections = signal.butter(order, edges, "bandpass", fs=run.sfreq, output="sos")
        eeg = signal.sosfilt(sections, eeg - eeg[0], axis=0)
    size = round(run.sfreq)
    return ends, np.array([np.mean(eeg[end + 1 - size : end + 1] ** 2) for end in ends])


def eyes(recordings: Path, subject: str) -> list[float]:
    """The AUC of the sources, then of O1, Oz and O2 under the average and recorded reference."""
    values = []
    for number in (2, 1):
        run = read(recordings / f"{subject}R0{number}.edf")
        ((ends, power),) = sources(run, ALPHA, "occipital")
        kept = ((ends + 1) % round(run.sfreq) == 0) & (ends < 60 * run.sfreq)  # zeros follow
        scalp = [
            electrodes(run, ALPHA, ["O1", "Oz", "O2"], ends[kept], a)[1] for a in (True, False)
        ]
        values.append([power[kept], *scalp])
    return [auc(closed, opened) for closed, opened in zip(*values, strict=True)]


def _trials(run: Run, series: Series, label: str) -> np.ndarray:
    times, power = series[0] / run.sfreq, series[1]
    cues = [marker.time for marker in run.markers if marker.label == label]
    return np.array(
        [power[(times >= t + _TRIAL[0]) & (times <= t + _TRIAL[1])].mean() for t in cues]
    )


def fists(recordings: Path) -> list[list[str]]:
    """Power relative to rest in each hemisphere, and how well their ratio tells the hand."""
    found: dict[str, list[list[np.ndarray]]] = {}
    for number in (3, 7):
        run = read(recordings / f"S001R0{number}.edf")
        sides = ([f"precentral-{side}", f"postcentral-{side}"] for side in ("lh", "rh"))
        cortex = sources(run, MOTOR, *sides)
        pairs = {"precentral and postcentral": cortex}
        for name, average in (("average", True), ("recorded", False)):
            pairs[f"C3 and C4, {name} reference"] = [
                electrodes(run, MOTOR, [channel], cortex[0][0], average) for channel in ("C3", "C4")
            ]
        for name, pair in pairs.items():
            rest, left, right = (
                np.stack([_trials(run, side, label) for side in pair], axis=1)
                for label in ("T0", "T1", "T2")
            )
            found.setdefault(name, []).append([left / rest.mean(0), right / rest.mean(0)])
    rows = []
    for name, runs in found.items():
        left, right = (np.concatenate(hand) for hand in zip(*runs, strict=True))
        ratios = [hand[:, 0] / hand[:, 1] for hand in (left, right)]
        rng = np.random.default_rng(0)
        draws = [auc(*(rng.choice(r, len(r)) for r in ratios)) for _ in range(2000)]
        score = "{:.2f} ({:.2f}–{:.2f})".format(auc(*ratios), *np.percentile(draws, [2.5, 97.5]))
        means = ["{:.2f} / {:.2f}".format(*hand.mean(axis=0)) for hand in (left, right)]
        rows.append([name, *means, f"{len(left)} + {len(right)}", score])
    return rows


def delays(run: Run) -> list[list[str]]:
    count = round(6 * run.sfreq)
    start = [Chunk(run.eeg[:count], np.arange(count) / run.sfreq)]
    rows = []
    for name, settings in PROTOCOLS.items():
        sets = [f"plugins.feedback.{setting}" for setting in ("baseline=1", *settings)]
        rows.append([name, f"{invert(run, start, *sets)['feedback'][0]['delay'] * 1e3:.0f} ms"])
    return rows


def report(images: Path, recordings: Path) -> dict[str, str]:
    alpha = [
        [subject, f"{target:.2f}", *(f"{value:.3f}" for value in eyes(recordings, subject))]
        for subject, target in TARGETS.items()
    ]
    scalp = [f"O1, Oz, O2, {name} reference" for name in ("average", "recorded")]
    hands = ["left fist: left / right", "right fist: left / right", "trials", "AUC (95% interval)"]
    rest = read(recordings / "S001R01.edf")
    return {
        "eyes": markdown(["AUC", "target", "occipital sources", *scalp], alpha),
        "fists": markdown(["8–30 Hz power, of rest", *hands], fists(recordings)),
        "delays": markdown(["protocol, at 160 Hz", "delay"], delays(rest)),
    }
