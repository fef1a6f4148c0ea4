"""Which stream is imaged, and what is said of one that cannot be, or that was misjudged."""

import numpy as np
import pylsl
import pytest
from scipy import signal

import rtinv
from rtinv.inputs.lsl import streams
from rtinv.inputs.lsl.markers import on_eeg_clock
from rtinv.inputs.stream import Marker
from rtinv.live.status import LossWatch, Status
from rtinv.signal.filters import MAX_STEP, Filter, FilterDesign, FilterSettings
from tests.live.rig import Live
from tests.support import TEN_TWENTY, Device, stream_info, unique


def test_another_device_with_the_same_name_is_announced():
    name = unique()
    first = Device(stream_info(name, TEN_TWENTY, sid="first"))
    with Live(name) as live:
        live.wait_for_samples(100)
        first.close()
        live.wait_for_state("lost")
        with Device(stream_info(name, TEN_TWENTY, sid="second")):
            live.wait(lambda: any('its id is "second", not "first"' in x for x in live.lines))
            live.wait_for_samples(100)  # liblsl can crash if an outlet closes as an inlet joins


@pytest.mark.parametrize(
    ("rate", "kind", "words"), [(0, "float32", "rate"), (250, "string", "text")]
)
def test_an_unusable_stream_is_named_with_its_fault(rate, kind, words):
    info = pylsl.StreamInfo("Headset", "EEG", 4, rate, kind, "id")
    assert words in str(streams.missing([info], None, 1)).partition("Headset")[2]


def test_steady_loss_is_told_once_a_minute():
    lines = []
    watch = LossWatch(status := Status(list, lines.append), 0)
    for second in range(1, 71):
        status.counts["received"] += 90 - second // 60
        watch.count += 10
        watch.check(second)
    assert len(lines) == 1  # the second has the same words as the first
    assert lines[0].startswith("10% of the last 5 s")


def test_a_marker_on_unix_time_needs_no_correction_of_its_hosts_clock():
    marker = Marker(1.7e9 + 100 - 20, "go", "task")
    assert on_eeg_clock(marker, 100.01, -20, 99.9, -1.7e9).time == pytest.approx(100)


@pytest.mark.parametrize("fault", ["hum", "zeros"])
def test_the_unit_is_revised_when_the_eeg_begins(tmp_path, fault):
    eeg = np.random.default_rng(0).normal(0, 20, (2400, 19))
    labels = [f"{name} (uV)" for name in TEN_TWENTY] if fault == "hum" else TEN_TWENTY
    values = eeg.copy() if fault == "hum" else eeg * 1e-6
    values[:400] = 2e4 * np.sin(np.arange(400))[:, None] * (fault == "hum")
    results = []
    for data, names in ((values, labels), (eeg, [f"{name} (uV)" for name in TEN_TWENTY])):
        np.savetxt(tmp_path / "a.csv", data, delimiter=",", header=",".join(names), comments="")
        results.append(rtinv.invert(tmp_path / "a.csv", sfreq=200, sources=1284, clean=False))
    assert any("now shows that its unit is" in note for note in results[0].notes)
    late = [result.regions[-300:].std() for result in results]
    assert late[0] == pytest.approx(late[1], rel=0.02)


def test_a_counter_under_an_electrodes_name_is_told():
    data = np.random.default_rng(0).normal(0, 20, (600, 19))
    data[:, 0] = np.arange(600) % 256
    with rtinv.Imager(TEN_TWENTY, 250, "uV", sources=1284) as imager:
        imager.push(data)
        assert any(f"{TEN_TWENTY[0]} is a counter" in note for note in imager.notes)


def test_a_short_pulse_leaves_no_step_in_the_filter():
    design, pulse = FilterDesign(FilterSettings(), 1000), np.zeros((1000, 1))
    pulse[100:104, 0] = 0.045 * np.array([1, 0.6, 0.3, 0.1])
    linear = signal.sosfilt(design.sections, pulse, axis=0)
    assert abs(Filter(design, 1, MAX_STEP).process(pulse)).max() < 0.01 * abs(linear).max()
