"""Streams that are late, die, go silent or change; markers; overload."""

import time

import numpy as np
import pylsl
import pytest

from rtinv.pipeline.pipeline import Pipeline
from rtinv.pipeline.steps import make_steps
from tests.live.rig import Live, dipole_signal
from tests.support import TEN_TWENTY, Device, stream_info, unique


def assert_every_sample_is_delivered_or_counted(live, kind="modes"):
    frames = [(h, len(data)) for name, h, data in live.messages if name == kind]
    for (first, rows), (second, _) in zip(frames, frames[1:], strict=False):  # noqa: RUF007
        assert second["sample"] == first["sample"] + rows + second["gap"]
        assert second["time"] > first["time"]


def test_a_stream_that_is_late_goes_silent_dies_and_changes():
    name = unique()
    with Live(name) as live:
        live.wait(lambda: "Waiting" in live.status.get("message", ""))
        with Device(stream_info(name, TEN_TWENTY)) as device:
            live.wait_for_state("running")
            device.paused = True
            live.wait_for_state("stalled")
            device.paused = False
            live.wait_for_state("running")
            live.wait_for_samples(50)
        live.wait_for_state("lost")
        with Device(stream_info(name, TEN_TWENTY)):
            live.wait_for_state("running")
            live.wait_for_samples(50)
        assert len(live.infos) == 1
        gaps = [frame["gap"] for frame in live.headers("modes") if frame["gap"]]
        assert len(gaps) == 2
        assert gaps[0] >= 250
        last = live.headers("modes")[-1]
        assert last["sample"] == pytest.approx(
            (last["time"] - live.headers("modes")[0]["time"]) * 250, abs=2
        )
        live.wait_for_state("lost")
        with Device(stream_info(name, [""] * 8)):
            live.wait_for_state("error")
            assert "no labels" in live.status["message"]
        with Device(stream_info(name, TEN_TWENTY[:10], 500)):
            live.wait_for_state("running")
            live.wait_for_samples(50)
    assert (live.infos[-1]["channels"], live.infos[-1]["sfreq"]) == (TEN_TWENTY[:10], 500)
    assert any("10 channels at 500 Hz, after 19" in line for line in live.status["warnings"])
    assert live.status["reconnects"] == 2
    assert_every_sample_is_delivered_or_counted(live)


def test_a_silent_stream_gives_way_to_its_replacement():
    name = unique()
    with Device(stream_info(name, TEN_TWENTY)) as old, Live(name) as live:
        live.wait_for_state("running")
        old.paused = True
        with Device(stream_info(name, TEN_TWENTY[:5])):
            live.wait(lambda: len(live.infos) == 2)
            live.wait_for_samples(50)


def test_a_bad_electrode_is_swapped_out_live_with_no_lost_sample():
    eeg = dipole_signal(TEN_TWENTY, 250)
    with Device(stream_info(unique(), TEN_TWENTY), eeg) as device:
        with Live(device.name, "inverse.method=sstr") as live:
            live.wait_for_samples(50)
            device.signal = lambda rows: eeg(rows) * np.where(np.arange(19) == 4, np.nan, 1)
            live.wait(lambda: live.status["bad_channels"] == {"Fz": "not finite"})
            device.signal = eeg
            live.wait(lambda: len(live.infos) == 3)
            live.wait_for_samples(50)
        assert [info["n_modes"] for info in live.infos] == [18, 17, 18]
    assert not any(frame["gap"] for frame in live.headers("modes"))
    assert_every_sample_is_delivered_or_counted(live)


@pytest.mark.parametrize("offset", [0, 1.8e9])
def test_markers_arrive_on_the_eegs_clock(offset):
    names = [unique(), unique()]
    words = pylsl.StreamOutlet(pylsl.StreamInfo(names[0], "Markers", 1, 0, "string", names[0]))
    codes = pylsl.StreamOutlet(pylsl.StreamInfo(names[1], "Markers", 1, 0, "int32", names[1]))
    device = Device(stream_info(unique(), TEN_TWENTY), stamps=lambda t, _: t + offset)
    with device, Live(device.name) as live:
        live.wait(lambda: words.have_consumers() and codes.have_consumers() and live.count > 100)
        now = pylsl.local_clock() - 0.1
        words.push_sample(["<b>stim</b> é"], now)
        words.push_sample([b"\xff"], now)
        codes.push_sample([42], now + offset)
        live.wait(lambda: len(live.headers("markers")) == 3)
    markers, first = live.headers("markers"), live.headers("modes")[0]
    assert {(m["label"], m["source"]) for m in markers} == {
        ("<b>stim</b> é", names[0]),
        ("\ufffd", names[0]),
        ("42", names[1]),
    }
    for marker in markers:
        assert marker["time"] == pytest.approx(now, abs=0.05 if offset else 0.002)
        assert marker["sample"] == pytest.approx((marker["time"] - first["time"]) * 250, abs=1)


def test_overload_sheds_sources_first_then_samples_and_counts_both(monkeypatch):
    push, delay = Pipeline.push, [0.0]

    def slow(pipeline, chunk, expand=True):
        time.sleep(delay[0] * len(chunk.times) / 250)
        push(pipeline, chunk, expand)

    monkeypatch.setattr(Pipeline, "push", slow)
    device = Device(stream_info(unique(), TEN_TWENTY))
    kinds = ("modes", "sources", "status")
    with device, Live(device.name, "engine.max_lag=0.1", kinds=kinds) as live:
        live.wait_for_samples(50)
        delay[0] = 2.0
        live.wait(lambda: live.status["shed"] and live.status["shed_sources"])
        delay[0] = 0.0
        recovered = len(live.headers("sources")) + 30
        live.wait(lambda: len(live.headers("sources")) > recovered)
    status = live.status
    assert sum(frame["gap"] for frame in live.headers("modes")) == status["shed"]
    assert sum(f["gap"] for f in live.headers("sources")) == status["shed"] + status["shed_sources"]
    assert live.count + status["shed"] == status["received"]
    for kind in kinds[:2]:
        assert_every_sample_is_delivered_or_counted(live, kind)


def test_samples_that_overflow_the_backlog_are_not_blamed_on_the_link(monkeypatch):
    monkeypatch.setattr("rtinv.live.status._LOSS_WINDOW", 0.5)
    monkeypatch.setattr("rtinv.inputs.lsl.inlet._BUFFER_BYTES", 0)
    push, pause = Pipeline.push, []

    def halting(pipeline, chunk, expand=True):
        time.sleep(pause.pop() if pause else 0)
        push(pipeline, chunk, expand)

    monkeypatch.setattr(Pipeline, "push", halting)
    device = Device(stream_info(unique(), TEN_TWENTY, 2000), chunk=40)
    with device, Live(device.name, "engine.max_lag=10") as live:
        live.wait_for_samples(500)
        pause.append(1.5)
        live.wait(lambda: live.status["shed"])
        live.wait_for_samples(4000)
    assert live.status["lost"] == 0
    assert not [note for note in live.status["warnings"] if "lost on the way" in note]


def test_a_slow_build_does_not_start_a_waiting_player(monkeypatch):
    info = stream_info(unique(), TEN_TWENTY)
    outlet, consumers = pylsl.StreamOutlet(info), []

    def slow(*arguments):
        time.sleep(1.5)
        consumers.append(outlet.have_consumers())
        return make_steps(*arguments)

    monkeypatch.setattr("rtinv.live.session.make_steps", slow)
    with Live(info.name()) as live:
        live.wait(outlet.have_consumers)
        live.wait(lambda: consumers)
    assert consumers == [False]
