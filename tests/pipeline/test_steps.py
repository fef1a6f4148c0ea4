"""Each step on its own."""

import numpy as np
from scipy import signal

import rtinv
from rtinv.inputs.channels import Layout
from rtinv.inputs.stream import Chunk
from rtinv.pipeline.filtering import Filtering
from rtinv.pipeline.power import PowerWindows
from rtinv.pipeline.projection import Projection
from rtinv.pipeline.results import Results
from rtinv.pipeline.samples import Cleaned
from rtinv.signal.filters import Filter, FilterDesign, FilterSettings
from tests.support import relative_error

TIMES = np.arange(300) / 200
EEG = np.random.default_rng(0).normal(0, 1e-5, (300, 64))
DESIGN = FilterDesign(FilterSettings(), 200)


def cleaned(start, stop):
    eeg = EEG[start:stop]
    return Cleaned(TIMES[start:stop], eeg, eeg, np.zeros(len(eeg), bool))


def test_filtering_picks_scales_and_filters_and_names_a_flat_electrode():
    stored = EEG[:, :5] * 1e6
    stored[:, 3] = 0
    step = Filtering(Layout([4, 0, 1, 3], ["Cz", "C3", "C4", "Pz"], {}, {}), DESIGN)
    rows, changes = [], []
    for piece in step.pieces(Chunk(stored, TIMES)):
        filtered = step.push(piece, np.full(4, 1e-6))
        rows.append(filtered.samples.eeg)
        changes.append(step.judge(filtered))
    sections = signal.butter(4, (1, 40), "bandpass", fs=200, output="sos")
    expected = signal.sosfilt(sections, (stored - stored[0])[:, [4, 0, 1, 3]], axis=0) * 1e-6
    assert relative_error(np.vstack(rows), expected) < 1e-9
    assert [change and change.bad for change in changes] == [None, {"Pz": "flat"}] + [None] * 4


def test_projection_keeps_each_row_with_its_time_through_a_lag_and_a_gap(head):
    operator = rtinv.make_operator(head, "sstr", sfreq=200, lag=8)
    step = Projection(operator, sample=40)
    assert step.push(cleaned(0, 5)) is None
    first, rest = step.push(cleaned(5, 20)), step.flush()
    step.skip(7)
    later = step.push(cleaned(27, 40))
    assert [(e.sample, e.gap, len(e.modes)) for e in (first, rest, later)] == [
        (40, 0, 12),
        (52, 0, 8),
        (67, 7, 5),
    ]
    np.testing.assert_array_equal(rest.samples.times, TIMES[12:20])
    assert relative_error(rest.modes, operator.modes(EEG[:20])[12:]) < 1e-9


def test_results_and_power_are_the_operators(head):
    operator = rtinv.make_operator(head)
    estimates = Projection(operator).push(cleaned(0, 300))
    step = Results(200, 1, {"regions", "sources"}.__contains__)
    header = step.header(estimates, (), (), ())
    messages = list(step.messages(estimates, header, expand=True))
    assert [kind for kind, *_ in messages] == ["regions", "sources"]
    assert relative_error(messages[1][2], operator.apply(EEG)) < 1e-5
    windows = PowerWindows(200)
    ended = [window.message() for window in windows.push(estimates, header) + windows.flush()]
    assert [(h["sample"], h["n_samples"]) for _, h, _ in ended] == [(0, 200), (200, 100)]
    assert relative_error(ended[1][2][0], np.mean(operator.apply(EEG[200:]) ** 2, axis=0)) < 1e-9


def test_sessions_of_one_shape_can_share_a_call():
    sessions = np.split(EEG, 8, axis=1)
    alone = [Filter(DESIGN, 8).process(eeg) for eeg in sessions]
    np.testing.assert_array_equal(Filter(DESIGN, 64).process(EEG), np.hstack(alone))
