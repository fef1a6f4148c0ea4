"""Drive the feedback stage through the real pipeline, or alone with chosen operators and alarms."""

from functools import cache

import numpy as np
from rtinv_feedback import Feedback

import rtinv
from rtinv.inputs.stream import Chunk
from rtinv.system.clocks import clock
from tests.support import TEN_TWENTY
from tools.reproduce.offline import Run, invert

SFREQ = 128
HOP = 4


@cache
def small_head():
    return rtinv.HeadModel.template(TEN_TWENTY, 1284)


@cache
def operator(method="sloreta", bads=()):
    return rtinv.make_operator(small_head(), method, bads=list(bads))


def pattern(region):
    """Volts from 100 nA·m at one source of a region."""
    head = small_head()
    source = np.flatnonzero(head.region_index == head.region_names.index(region))[3]
    return head.leadfield[:, source] @ head.normals[source] * 100e-9


def noise(seconds, level=2e-6, seed=0):
    return np.random.default_rng(seed).normal(0, level, (round(seconds * SFREQ), len(TEN_TWENTY)))


def rhythm(seconds, start=0, stop=np.inf, hz=10.5, region="lateraloccipital-lh"):
    times = np.arange(round(seconds * SFREQ)) / SFREQ
    wave = np.cos(2 * np.pi * hz * times) * ((times >= start) & (times < stop))
    return np.outer(wave, pattern(region))


def through_pipeline(eeg, *sets, cuts=(), sfreq=SFREQ, **settings):
    run = Run(eeg * 1e6, TEN_TWENTY, sfreq, [])
    times = np.arange(len(eeg)) / sfreq
    chunks = list(map(Chunk, np.split(run.eeg, cuts), np.split(times, cuts)))
    own = [f"plugins.feedback.{key}={value}" for key, value in settings.items()]
    return invert(run, chunks, *own, *sets)["feedback"]


class Bench:
    """A context without filters. `play` feeds its stage."""

    name, session, sfreq, band = "feedback", "main", SFREQ, (1, 40)
    cleans = False
    now = staticmethod(clock)

    def __init__(self, live=False, **settings):
        self.live = live
        self.operator = operator()
        self.messages, self.marks, self.reports, self.waiting = [], [], [], []
        self.sample = 0
        self.stage = Feedback(Feedback.Settings.parse({"baseline": 4} | settings), self)

    def play(self, eeg, alarms=(), lost=0):
        first = len(self.messages)
        self.sample += lost
        for part in np.split(eeg, len(eeg) // HOP):
            times = (self.sample + np.arange(HOP)) / SFREQ
            modes = self.operator.modes(part)
            block = rtinv.Block(self.sample, times, part, modes, self.operator, lost, alarms)
            self.sample, lost = self.sample + HOP, 0
            self.stage.observe(block)
        return self.messages[first:]

    def delay(self, frequency):
        return 0.0

    def autocorrelation(self, length):
        return np.eye(1, length)[0]

    def response(self, frequencies):
        return np.ones(len(frequencies), complex)

    def publish(self, kind, header, data=None):
        self.messages.append(header)

    def mark(self, label):
        self.marks.append((label, self.sample / SFREQ))

    def report(self, message):
        self.reports.append(message)

    def in_thread(self, work, done):
        self.waiting.append(done)


def column(messages, key, start=0, stop=np.inf):
    return np.array([m[key] for m in messages if start <= m["time"] < stop])
