"""Artifacts and cortical sources with a known truth, to add to real EEG. All is in µV."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import signal

import rtinv
from tools.reproduce.offline import Run

KINDS = ("blink", "glance", "muscle", "pop")
FIRST, SPACING, COUNT = 20, 4, 9  # s, s, and events of one second each
_TEMPLES = ("FT7", "T7", "T9", "TP7", "FT8", "T8", "T10", "TP8")
_PATCHES = np.array([[-38, -22, 56], [15, -90, 10], [40, 25, 35]]) / 1000  # MNI, m

Cleaner = Callable[[np.ndarray], np.ndarray]  # from µV as recorded to filtered, cleaned volts


class Keep(rtinv.Stage):
    def observe(self, block: rtinv.Block) -> None:
        self.context.publish("imaged", data=block.eeg * 1e6)


def imaged(run: Run, eeg: np.ndarray, clean: bool) -> np.ndarray:
    """The volts that the pipeline hands to the operator."""
    with rtinv.Imager(run.names, run.sfreq, "uV", sources=1284, clean=clean, plugins=[Keep]) as it:
        messages = it.push(eeg).messages
    return np.vstack([m["data"] for m in messages if m.kind == "imaged"]).astype(float) * 1e-6


def only(run: Run, names: Sequence[str]) -> Run:
    return run._replace(eeg=run.eeg[:, [run.names.index(n) for n in names]], names=list(names))


def band(eeg: np.ndarray, low: float, high: float, sfreq: float) -> np.ndarray:
    sections = signal.butter(4, (low, high), "bandpass", fs=sfreq, output="sos")
    return np.asarray(signal.sosfiltfilt(sections, eeg, axis=0))


def during(rows: np.ndarray, sfreq: float) -> np.ndarray:
    """`(events, samples, columns)`"""
    return np.stack([rows[at] for at in _events(sfreq)])


def with_events(run: Run, events: Sequence[np.ndarray]) -> np.ndarray:
    eeg = run.eeg.copy()
    for at, event in zip(_events(run.sfreq), events, strict=True):
        eeg[at] += event
    return eeg


def _events(sfreq: float) -> Iterator[slice]:
    for second in range(FIRST, FIRST + COUNT * SPACING, SPACING):
        yield slice(round(second * sfreq), round((second + 1) * sfreq))


class EyePatterns(NamedTuple):
    blink: np.ndarray
    glance: np.ndarray


def eye_patterns(opened: Run) -> EyePatterns:
    """This person's own: every electrode regressed on the forehead, where that moves most."""
    slow = band(opened.eeg, 0.5, 4, opened.sfreq)

    def mean_of(*names: str) -> np.ndarray:
        return np.asarray(slow[:, [opened.names.index(name) for name in names]].mean(axis=1))

    def regressed(trace: np.ndarray, share: float) -> np.ndarray:
        top = np.abs(trace) > np.quantile(np.abs(trace), 1 - share)
        return np.asarray(np.linalg.lstsq(trace[top, None], slow[top])[0][0])

    vertical, sideways = mean_of("Fp1", "Fp2"), (mean_of("AF7", "F7") - mean_of("AF8", "F8")) / 2
    sideways -= vertical * np.dot(vertical, sideways) / np.dot(vertical, vertical)
    return EyePatterns(regressed(vertical, 0.03), regressed(sideways, 0.1))


def artifacts(run: Run, eyes: EyePatterns, kind: str, seed: int = 0) -> list[np.ndarray]:
    rng, times = np.random.default_rng(seed), np.arange(round(run.sfreq)) / run.sfreq
    events = np.zeros((COUNT, len(times), len(run.names)))
    temples = [place for place, name in enumerate(run.names) if name in _TEMPLES]
    for event in events:
        if kind == "blink":
            event += 300 * np.outer(np.exp(-((times - 0.3) ** 2) / (2 * 0.07**2)), eyes.blink)
        elif kind == "glance":
            event += 100 * np.outer(
                np.interp(times, [0, 0.04, 0.66, 0.7], [0, 1, 1, 0]), eyes.glance
            )
        elif kind == "muscle":
            event[:, temples] = band(
                rng.normal(0, 80, (len(times), len(temples))), 20, 75, run.sfreq
            )
        else:
            event[:, rng.integers(len(run.names))] = 600 * np.exp(-5 * times)
    return list(events)


def bursts(run: Run, peak: float) -> list[np.ndarray]:
    """Of 6, 10 and 20 Hz, from three patches of a head whose skull is not the inverse's."""
    head = rtinv.HeadModel.template(run.names, 1284, orientation="fixed", skull_conductivity=0.012)
    times, events = np.arange(round(run.sfreq)) / run.sfreq, []
    for hz in (6, 10, 20):
        for centre in _PATCHES:
            patch = np.linalg.norm(head.positions - centre, axis=1) < 0.015
            field = head.leadfield[:, patch].sum(axis=1)
            field -= field.mean()
            wave = np.hanning(len(times)) * np.sin(2 * np.pi * hz * times)
            events.append(np.outer(wave, peak * field / np.abs(field).max()))
    return events
