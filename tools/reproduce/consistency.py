"""False alarms and detection of the `consistency` plugin, on real EEG with injected faults."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from rtinv.inputs.stream import Chunk
from tools.reproduce.offline import Run, invert, markdown, read

BASELINE = 30  # s
TRIALS = 128
_BEFORE, _DURING, _AFTER = 0.5, 0.75, 1.75  # s in a trial

Fault = Callable[[np.ndarray, int, np.random.Generator], list[int]]


def noisy(eeg: np.ndarray, channel: int, rng: np.random.Generator) -> list[int]:
    eeg[:, channel] += rng.normal(0, 60, len(eeg))
    return [channel]


def dead(eeg: np.ndarray, channel: int, rng: np.random.Generator) -> list[int]:
    eeg[:, channel] = rng.normal(0, 0.5, len(eeg))
    return [channel]


def floating(eeg: np.ndarray, channel: int, rng: np.random.Generator) -> list[int]:
    hum = 100 * np.sin(2 * np.pi * 60 / 160 * np.arange(len(eeg)))
    eeg[:, channel] = hum + rng.normal(0, 40, len(eeg)).cumsum()
    return [channel]


def swapped(eeg: np.ndarray, channel: int, rng: np.random.Generator) -> list[int]:
    pair = [channel, (channel + int(rng.integers(1, eeg.shape[1]))) % eeg.shape[1]]
    eeg[:, pair] = eeg[:, pair[::-1]]
    return pair


def doubled(eeg: np.ndarray, channel: int, rng: np.random.Generator) -> list[int]:
    eeg[:, channel] *= 2
    return [channel]


FAULTS: dict[str, Fault] = {
    "60 µV RMS of white noise": noisy,
    "detached and dead": dead,
    "detached, with drift and hum": floating,
    "two electrodes swapped": swapped,
    "gain doubled": doubled,
}


def flagged_share(run: Run, then: Run | None = None) -> float:
    """Of the 30 s after the baseline, or of the first 30 s of another run."""
    split = round(BASELINE * run.sfreq)
    second = run.eeg[split : 2 * split] if then is None else then.eeg[:split]
    chunks = [(run.eeg[:split], 0), (second, 0 if then is None else round(run.sfreq))]
    events = invert(run, _joined(chunks, run.sfreq), "plugins.consistency.mode=calibrated")
    return float(np.mean([header["flagged"] for header in events["consistency"]]))


def detected_share(run: Run, fault: Fault, trials: int = TRIALS) -> float:
    """Trials in which an alarm names the electrode within 0.5 s. Each electrode takes its turn."""
    rng, sfreq = np.random.default_rng(0), run.sfreq
    split, length = round(BASELINE * sfreq), round((_BEFORE + _DURING + _AFTER) * sfreq)
    parts, onsets = [(run.eeg[:split], 0)], []
    for trial in range(trials):
        start = rng.integers(split, 2 * split - length)
        eeg = run.eeg[start : start + length].copy()
        onset = round((_BEFORE + rng.uniform(0, 0.25)) * sfreq)
        faulty = fault(eeg[onset : onset + round(_DURING * sfreq)], trial % eeg.shape[1], rng)
        parts.append((eeg, round(sfreq)))
        onsets.append((onset, {run.names[c] for c in faulty}))
    chunks = _joined(parts, sfreq)
    alarms = invert(run, chunks, "plugins.consistency.mode=calibrated")["alarm"]
    raised = [(a["time"], set(a["channels"])) for a in alarms if a["state"] == "raised"]
    hits = [
        any(0 <= time - chunk.times[onset] <= 0.5 and names & named for time, named in raised)
        for chunk, (onset, names) in zip(chunks[1:], onsets, strict=True)
    ]
    return float(np.mean(hits))


def _joined(parts: list[tuple[np.ndarray, int]], sfreq: float) -> list[Chunk]:
    chunks, sample = [], 0
    for eeg, gap in parts:
        chunks.append(Chunk(eeg, (sample + gap + np.arange(len(eeg))) / sfreq, gap))
        sample += gap + len(eeg)
    return chunks


def report(images: Path, recordings: Path) -> dict[str, str]:
    runs = [read(recordings / f"S00{subject}R01.edf") for subject in (1, 2)]
    closed = [read(recordings / f"S00{subject}R02.edf") for subject in (1, 2)]
    rows = [["windows flagged at rest, eyes open", *map(flagged_share, runs)]]
    rows.append(["windows flagged with the eyes closed", *map(flagged_share, runs, closed)])
    rows += [
        [f"named within 0.5 s: {name}", *(detected_share(run, fault) for run in runs)]
        for name, fault in FAULTS.items()
    ]
    cells = [[row[0], *(f"{v:.1%}" for v in row[1:])] for row in rows]
    return {"faults": markdown(["", "S001", "S002"], cells)}
