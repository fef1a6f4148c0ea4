import threading
from itertools import islice, takewhile

import numpy as np
import pytest
from rtinv_conductivity import Conductivity

import rtinv
from rtinv.inputs.lsl.outlet import Player
from rtinv.inputs.simulated.evoked import EvokedSimulator
from rtinv.inputs.simulated.moving import CAP_64
from rtinv.stages.context import SessionContext
from tests.live.rig import Live
from tests.live.test_faults import assert_every_sample_is_delivered_or_counted
from tests.plugins.test_conductivity import AXES, POSITIONS, cache_folder, fields  # noqa: F401
from tests.support import TEN_TWENTY, relative_error, shared, unique
from tools.reproduce.conductivity_recordings import fields_of, recording
from tools.reproduce.offline import Run, invert, read


def track(run, *sets, **settings):
    own = [f"plugins.conductivity.{k}={v}" for k, v in ({"update": "false"} | settings).items()]
    return invert(run, None, *own, *sets)


def assert_found(events, sigma, within):
    last = events["conductivity"][-1]
    assert last["identifiable"], last["reason"]
    assert last["sigma"] == pytest.approx(sigma, rel=within)
    assert last["interval"][0] < sigma < last["interval"][1]


def assert_never_a_number(events):
    assert len(events["conductivity"]) >= 2
    assert all(m["sigma"] is None and not m["identifiable"] for m in events["conductivity"])


@pytest.mark.parametrize(
    ("sigma", "options"), [(0.003, {"labels": ()}), (0.035, {"latency": 0.4, "labels": "ab"})]
)
def test_a_different_dipole_for_each_event(sigma, options):
    run = recording(CAP_64, 4 * fields_of(CAP_64, POSITIONS, AXES, sigma), 35, **options)
    events = track(run)
    assert_found(events, sigma, 0.05)
    found = np.array([dipole["position"] for dipole in events["dipole"]])
    assert np.linalg.norm(found - POSITIONS, axis=1).mean() < 0.002


def test_sub_averages_share_no_epoch_and_doubled_markers_count_once(fields):  # noqa: F811
    events = track(recording(CAP_64, np.tile(fields[2], (70, 1)), 7))
    assert_found(events, 0.012, 0.25)
    counts = [dipole["n_epochs"] for dipole in events["dipole"]]
    assert min(counts) > 1
    assert sum(counts) <= 70
    run = recording(CAP_64, fields[:6], 30)
    run.markers.extend([m._replace(time=m.time + 0.01, label="echo") for m in run.markers])
    run.markers.sort()
    assert track(run)["conductivity"][-1]["n_events"] == 6


@pytest.mark.parametrize(("snr", "brain"), [(30, False), (15, True), (-60, False)])
def test_two_sources_and_noise_are_not_identifiable(fields, snr, brain):  # noqa: F811
    pair = fields[POSITIONS[:, 0].argmin()] + fields[POSITIONS[:, 0].argmax()]
    run = recording(CAP_64, np.tile(pair, (14, 1)) * min(1, 10 ** (snr / 20)), snr, brain=brain)
    assert_never_a_number(track(run))


def test_few_electrodes_are_named_as_the_reason():
    few = TEN_TWENTY[4:12]
    events = track(recording(few, fields_of(few, POSITIONS, AXES, 0.012), 40))
    assert_never_a_number(events)
    assert "too few electrodes" in events["conductivity"][-1]["reason"]


@pytest.mark.parametrize("name", ["S001R01.edf", "S001R03.edf", "eeglab_data.set"])
def test_real_eeg_is_not_identifiable(name):
    assert_never_a_number(track(read(shared(f"recordings/{name}"))))


def test_a_drifting_skull_is_followed_and_a_fixed_model_stays_fixed(monkeypatch):
    proposed = []
    spy = _after(SessionContext.propose, lambda context, head: proposed.append(head))
    monkeypatch.setattr(SessionContext, "propose", spy)
    simulator = EvokedSimulator("sim", 0.008, 0.02, drift=12)
    eeg = np.concatenate([chunk.data for chunk in islice(simulator.chunks(250), 24)])
    run = Run(eeg, CAP_64, 250.0, list(takewhile(lambda m: m.time < 23, simulator.markers())))
    events = track(run, "head.orientation=fixed", half_life=3, update="true")
    assert_found(events, 0.02, 0.1)
    assert next(m["sigma"] for m in events["conductivity"] if m["identifiable"]) < 0.011
    assert events["conductivity"][-1]["assumed"] == pytest.approx(0.02, rel=0.15)
    assert len(events["info"]) > 2
    assert {(head.orientation, *head.region_names) for head in proposed} == {
        ("fixed", *events["info"][0]["regions"])
    }


def test_a_slow_worker_costs_the_oldest_events_and_repeats_none(fields, monkeypatch):  # noqa: F811
    held, call = [], SessionContext.in_process

    def slow(context, *job):
        held.append(job)

    def release(stage, epoch, average):
        if average.count == 10:
            monkeypatch.setattr(SessionContext, "in_process", call)
            assert len(held) == 1
            call(stage.context, *held.pop())

    monkeypatch.setattr("rtinv_conductivity.stage._QUEUE", 4)
    monkeypatch.setattr(SessionContext, "in_process", slow)
    monkeypatch.setattr(Conductivity, "event", _after(Conductivity.event, release))
    events = track(recording(CAP_64, fields[:12], 30))
    last, samples = events["conductivity"][-1], [dipole["sample"] for dipole in events["dipole"]]
    # Ten epochs have ended by then: one is in the worker, four wait, and five are dropped.
    assert (last["n_events"], last["n_dropped"]) == (7, 5)
    assert samples == sorted(set(samples))


def _after(method, then):
    def both(*arguments):
        method(*arguments)
        then(*arguments)

    return both


def test_own_lead_fields_from_files(head, fields, tmp_path):  # noqa: F811
    conductor, sigmas = rtinv.Conductor(head.electrodes), [0.004, 0.008, 0.016, 0.028]
    paths = [str(tmp_path / f"{sigma}.npz") for sigma in sigmas]
    for sigma, path in zip(sigmas, paths, strict=True):
        leadfield = conductor.leadfield(head.positions, sigma)
        rtinv.HeadModel.from_arrays(leadfield, head.positions, CAP_64).save(path)
    run = recording(CAP_64, fields[:12], 35)
    events = track(run, leadfields=paths, conductivities=sigmas, update="true")
    assert_found(events, 0.012, 0.08)
    assert len(events["info"]) > 1
    with pytest.raises(rtinv.InputError, match="as many"):
        track(run, leadfields=paths, conductivities=sigmas[:3])


def test_live_an_operator_is_swapped_in_with_no_lost_sample():
    simulator = EvokedSimulator(unique(), 0.015)
    player = Player(simulator.description, simulator.markers())
    thread = threading.Thread(target=player.play, args=(simulator.chunks, 10))
    thread.start()
    kinds = ("modes", "status", "conductivity")
    try:
        with Live(player.source_id, "plugins.conductivity.update=true", kinds=kinds) as live:
            live.wait(lambda: len(live.infos) >= 2)
            live.wait_for_samples(50)
    finally:
        player.stop.set()
        thread.join()
    swapped = live.operator.head
    assert swapped.skull_conductivity == pytest.approx(0.015, rel=0.2)
    expected = rtinv.HeadModel.template(CAP_64, 1284, skull_conductivity=swapped.skull_conductivity)
    assert relative_error(swapped.leadfield, expected.leadfield) < 1e-4
    assert not any(header["gap"] for header in live.headers("modes"))
    assert_every_sample_is_delivered_or_counted(live)
