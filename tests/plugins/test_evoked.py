from itertools import islice, takewhile

import mne
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from rtinv_evoked import Average
from rtinv_evoked.epochs import Cutter
from rtinv_evoked.moments import Moments
from scipy import signal

import rtinv
from rtinv.inputs.simulated.evoked import EvokedSimulator
from rtinv.inputs.simulated.moving import CAP_64
from tests.support import relative_error, shared
from tools.reproduce.offline import Run, invert, read


def test_the_visual_response_is_mne_pythons_average():
    run = read(shared("recordings/eeglab_data.set"))
    sets = ("plugins.evoked.labels=square", "plugins.evoked.reject=150e-6", "signal.band=[1,30]")
    last = invert(run, None, *sets)["evoked"][-1]
    sections = signal.butter(4, (1, 30), "bandpass", fs=run.sfreq, output="sos")
    eeg = signal.sosfilt(sections, run.eeg - run.eeg[0], axis=0) * 1e-6
    info = mne.create_info(run.names, run.sfreq, "eeg")
    raw = mne.io.RawArray((eeg - eeg.mean(axis=1, keepdims=True)).T, info, verbose="error")
    events = [[round(m.time * run.sfreq), 0, 1] for m in run.markers if m.label == "square"]
    options = {"baseline": (None, -1 / run.sfreq), "reject": {"eeg": 150e-6}, "verbose": "error"}
    epochs = mne.Epochs(raw, np.array(events), tmin=-0.1, tmax=0.5, preload=True, **options)
    assert (last["n_epochs"], last["n_rejected"]) == (len(epochs), 80 - len(epochs))
    assert 0 < last["n_rejected"] < 20
    operator = rtinv.make_operator(rtinv.HeadModel.template(run.names, 1284))
    assert relative_error(last["data"], operator.apply(epochs.average().data.T)) < 1e-4


@given(
    st.lists(st.integers(0, 300), max_size=12).map(sorted), st.integers(0, 320), st.integers(0, 300)
)
def test_an_epoch_is_whole_exactly_when_its_samples_were_seen(cuts, event, lost):
    cutter, data, found = Cutter(5, 10, 320, 1), np.arange(300.0)[:, None], []
    cutter.add("a", 0.0, event)
    for rows in np.split(np.arange(300), sorted([*cuts, lost, lost + 1])):
        if len(rows) and rows[0] != lost:
            cutter.push(rows[0], data[rows], True)
            found += cutter.ready()
    assert len(found) == (event + 10 <= 300 - (lost == 299))
    for epoch, whole in found:
        assert whole == (event >= 5 and not event - 5 <= lost < event + 10)
        assert not whole or np.array_equal(epoch.eeg, data[event - 5 : event + 10])


def test_a_forgetting_average_knows_its_noise():
    average, rng = Average(np.zeros((200, 100))), np.random.default_rng(0)
    for _ in range(60):
        average.add(rng.normal(size=(200, 100)), memory=10)
    np.testing.assert_allclose([average.effective, 1 / average.eeg.var()], 19, rtol=0.03)


def test_moments_are_the_separate_peaks():
    strength, moments, found = np.ones(1000), Moments(100, 3, 20), []
    strength[[300, 305, 310, 500, 700]] = 4, 6, 5, 2, 9
    for start in range(0, 1000, 10):
        found += moments.push(
            start, np.arange(start, start + 10) / 100, strength[start : start + 10]
        )
    assert found == [(3.05, 305), (7.0, 700)]


def test_the_location_closes_in_as_the_average_grows():
    simulator, rng = EvokedSimulator("evoked", 0.009), np.random.default_rng(0)
    eeg = np.vstack([chunk.data for chunk in islice(simulator.chunks(), 200)])
    markers = list(takewhile(lambda marker: marker.time < 39, simulator.markers()))
    run = Run(eeg + rng.normal(0, 12, eeg.shape), list(CAP_64), 250.0, markers)
    found = invert(run, None, "plugins.evoked.labels=right-wrist")["location"]
    assert [one["n_epochs"] for one in found] == list(range(1, 28))
    first, last = next(one for one in found if one["radius"]), found[-1]
    assert found[0]["position"] is None or first["radius"] > last["radius"]
    assert last["one_source"]
    assert np.linalg.norm(last["position"] - simulator.positions[0]) < last["radius"] < 0.022
    assert next(iter(last["regions"])) in ("postcentral-lh", "precentral-lh")
