"""What cleaning costs for a chunk, in quiet EEG and during artifacts."""

import time

import numpy as np
from scipy import signal

import rtinv
from rtinv.signal.cleaning.cleaner import Cleaner
from rtinv.signal.cleaning.patterns import patterns_of
from rtinv.signal.filters import Filter, FilterDesign, FilterSettings
from tools.bench.rig import Load
from tools.reproduce.offline import markdown

_LOADS = (Load(8, 250), Load(64, 1000), Load(256, 2000))
_SECONDS, _SETTLED = 24, 8


def _eeg(head: rtinv.HeadModel, sfreq: int, eyes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cortex and uneven noise. Every fourth second has a blink, a pop and muscle at once."""
    rng, count = np.random.default_rng(0), len(head.channels)
    shape, times = (_SECONDS * sfreq, count), np.arange(sfreq) / sfreq
    fields = head.leadfield[:, ::4, 2]
    moments = signal.lfilter([1], [1, -0.97], rng.normal(size=(shape[0], fields.shape[1])), axis=0)
    eeg = moments @ fields.T
    eeg = 15e-6 * eeg / eeg.std() + rng.normal(0, rng.lognormal(-11.5, 0.6, count), shape)
    spoilt = np.arange(shape[0]) // sfreq % 4 == 3
    temples = np.argsort(-np.abs(np.asarray(head.electrodes)[:, 0]))[: count // 8]
    for second in eeg.reshape(_SECONDS, sfreq, count)[3::4]:
        second += np.outer(300e-6 * np.exp(-(((times - 0.3) / 0.1) ** 2)), eyes)
        second[:, rng.integers(count)] += 600e-6 * np.exp(-5 * times)
        second[:, temples] += rng.normal(0, 200e-6, (sfreq, len(temples)))
    return eeg, spoilt


def _row(load: Load) -> list[str]:
    head = rtinv.HeadModel.template(load.channels, 1284)
    design, patterns = FilterDesign(FilterSettings(), load.sfreq), patterns_of(head)
    assert patterns.eyes is not None
    eeg, spoilt = _eeg(head, load.sfreq, patterns.eyes[:, 0])
    cleaner, pushes, lessons = Cleaner(patterns, design), [], []
    for chunk in Filter(design, load.n_channels).process(eeg).reshape(-1, 8, load.n_channels):
        began = time.perf_counter()
        cleaner.push(chunk)
        pushed = time.perf_counter()
        pushes.append(pushed - began)
        if cleaner.learn():
            lessons.append(time.perf_counter() - pushed)
    first = _SETTLED * load.sfreq // 8
    took, spoilt = np.array(pushes[first:]), spoilt[::8][first:]
    figures = np.median(took), np.median(took[spoilt]), np.median(lessons)
    share = (sum(pushes) + sum(lessons)) / _SECONDS
    name = f"{load.n_channels} channels, {load.sfreq:,} Hz"
    return [name, *(f"{1e3 * figure:.3f}" for figure in figures), f"{share:.1%}"]


def report(seconds: float) -> str:
    header = ["8 samples", "median, ms", "in artifacts, ms", "learning, ms a second", "of a core"]
    return markdown(header, map(_row, _LOADS))
