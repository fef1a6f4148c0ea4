"""Each device of docs/guides/headset.md, imitated by a real outlet."""

import json
import time
from dataclasses import dataclass, field

import mne
import numpy as np
import pylsl
import pytest

from rtinv.errors import InputError
from rtinv.inputs.devices import DEVICES
from tests.live.rig import SOURCE, Live, dipole_signal
from tests.support import TEN_TWENTY, Device, stream_info, unique

RNG = np.random.default_rng(0)
MUSE = ["TP9", "AF7", "AF8", "TP10"]
BIOSEMI = mne.channels.make_standard_montage("biosemi32").ch_names
UNIX = time.time() - pylsl.local_clock()


@dataclass
class Imitation:
    electrodes: list
    sfreq: int = 250
    chunk: int = 10
    labels: list | None = None  # of the EEG, if they are not the electrodes' names
    before: tuple = ()
    after: tuple = ()
    unit: str = "microvolts"
    kind: str = "EEG"
    dtype: str = "float32"
    per_microvolt: float = 1.0
    offset: float = 0.0
    stamps: object = None
    sets: tuple = ()
    wrapper: bool = True
    extra: dict = field(default_factory=dict)
    said: str = ""

    def start(self):
        labels = [*self.before, *(self.labels or self.electrodes), *self.after]
        info = pylsl.StreamInfo(
            unique(), self.kind, len(labels), self.sfreq, self.dtype, "constant"
        )
        parent = info.desc().append_child("channels") if self.wrapper else info.desc()
        for label in labels if any(labels) else ():
            node = parent.append_child("channel")
            fields = {"label" if self.wrapper else "name": label, "unit": self.unit, "type": "EEG"}
            for key, value in (fields | self.extra).items():
                node.append_child_value(key, value)
        eeg = dipole_signal(self.electrodes, self.sfreq)

        def signal(rows):
            pulses = np.where(rows % self.sfreq < 5, 7.0, 0)[:, None]
            values = (eeg(rows) + self.offset) * self.per_microvolt
            return np.hstack(
                [pulses.repeat(len(self.before), 1), values, pulses.repeat(len(self.after), 1)]
            )

        return Device(info, signal, self.chunk, self.stamps)


def jitter(exact, rows):
    return exact + RNG.uniform(-0.025, 0.025)


def jump(exact, rows):
    return exact + 15 * (rows // 500)


def burst(exact, rows):
    return exact[-1] + 1e-5 * np.arange(len(rows))


IMITATIONS = {
    "muselsl": Imitation(
        MUSE, 256, 12, after=["Right AUX"], stamps=lambda t, _: t + UNIX, said="only 4 electrodes"
    ),
    "OpenBCI GUI": Imitation(
        DEVICES["openbci-cyton"].channels.split(),
        labels=[""] * 8,
        offset=180e3,
        stamps=jitter,
        sets=["input.device=openbci-cyton"],
    ),
    "BioSemi": Imitation(
        BIOSEMI,
        2048,
        27,
        labels=[f"A{n + 1}" for n in range(32)],
        before=["Trig1"],
        after=["EX1", "EX2", "AUX1"],
        offset=-25e3,
        sets=["input.device=biosemi32"],
    ),
    "LiveAmp": Imitation(
        TEN_TWENTY, after=["ACC_X", "SampleCounter", "DeviceTrigger"], stamps=jump
    ),
    "BrainAmp": Imitation(
        TEN_TWENTY,
        after=["triggerStream"],
        dtype="int16",
        per_microvolt=10,
        extra={"scaling_factor": "0.1"},
    ),
    "eego": Imitation(
        TEN_TWENTY,
        500,
        labels=[f"Ch{n + 1}" for n in range(19)],
        per_microvolt=1e-6,
        sets=["input.channels=" + ",".join(TEN_TWENTY)],
        said="Assumed V",
    ),
    "Emotiv": Imitation(
        DEVICES["emotiv-epoc"].channels.split(),
        128,
        1,
        before=["Timestamp", "Counter", "Interpolate"],
        after=["HardwareMarker", "Markers"],
        unit="µV",
        offset=4200,
    ),
    "Neuroelectrics": Imitation(
        TEN_TWENTY, 500, unit="", per_microvolt=1e3, wrapper=False, said="Assumed nV"
    ),
    "Unicorn": Imitation(
        DEVICES["unicorn"].channels.split(),
        chunk=1,
        labels=[""] * 8,
        after=[""] * 9,
        kind="Data",
        sets=["input.device=unicorn"],
    ),
    "DSI": Imitation(TEN_TWENTY, 300, after=["TRG"], stamps=burst),
    "MNE-LSL player": Imitation(
        TEN_TWENTY, unit="0", kind="", dtype="double64", per_microvolt=1e-6
    ),
}


@pytest.mark.parametrize("name", IMITATIONS)
def test_each_device_gives_the_right_map_on_a_steady_axis(name):
    imitation = IMITATIONS[name]
    with imitation.start() as device, Live(device.name, *imitation.sets) as live:
        live.wait_for_samples(2.2 * imitation.sfreq)
        now = pylsl.local_clock()
    assert live.infos[0]["channels"] == imitation.electrodes
    assert len(live.infos) == 1  # no electrode was taken for bad
    frames = live.headers("modes")
    assert not any(frame["gap"] for frame in frames)
    period = np.diff([f["time"] for f in frames]) / np.diff([f["sample"] for f in frames])
    np.testing.assert_allclose(period, 1 / imitation.sfreq, rtol=0.1)
    assert abs(frames[-1]["time"] - now) < 5
    expected = live.operator.apply(dipole_signal(imitation.electrodes, 250)(np.arange(250)) * 1e-6)
    assert live.rows("power")[3:].max(axis=1).mean() == pytest.approx(
        (expected**2).mean(0).max(), rel=0.4
    )
    location = live.headers("power")[-2]["location"]
    if len(imitation.electrodes) >= len(TEN_TWENTY):
        assert np.linalg.norm(location - SOURCE) < 0.03
    else:  # too few electrodes to find the source, so the map is compared with the plain one
        assert np.corrcoef(live.rows("power")[3:].mean(0), (expected**2).mean(0))[0, 1] > 0.9
    assert imitation.said in "\n".join(live.lines)
    if name in ("BioSemi", "LiveAmp", "BrainAmp", "DSI", "Emotiv"):
        assert {marker["label"] for marker in live.headers("markers")} <= {"7", "0.7"}
        assert live.headers("markers")


@pytest.mark.parametrize(
    ("name", "words"),
    [("OpenBCI GUI", "--device"), ("BioSemi", "--montage"), ("eego", "--channels")],
)
def test_without_its_setting_a_device_gets_one_sentence(name, words):
    with (
        IMITATIONS[name].start() as device,
        Live(device.name) as live,
        pytest.raises(InputError, match=words),
    ):
        live.wait_for_samples(1)


def test_a_muses_other_streams_are_passed_over_and_its_losses_counted(cli):
    name = unique()
    ppg = stream_info(name, ["PPG1", "PPG2", "PPG3"], 64, "mmHg", "PPG", sid="muse")
    eeg = stream_info(name, [*MUSE, "Right AUX"], 256, sid="muse")
    with Device(ppg), Device(eeg, chunk=12, stamps=lambda t, _: t + UNIX) as muse:
        found = json.loads(cli.ok("inspect", "--stream", name, "--json"))
        with Live(name) as live:
            live.wait_for_samples(300)
            muse.lose = 2
            live.wait(lambda: live.status.get("lost"))
    assert (found["eeg"], found["ignored"], found["unit"]) == (MUSE, ["Right AUX"], "µV")
    assert [frame["gap"] for frame in live.headers("modes") if frame["gap"]] == [24]
    assert (live.status["lost"], live.status["gaps"]) == (24, 1)
    assert "cannot resolve" in live.infos[0]["resolution"]


def test_a_real_rate_far_from_the_nominal_is_reported():
    with Device(stream_info(unique(), TEN_TWENTY), rate=200) as device, Live(device.name) as live:
        live.wait(
            lambda: any(
                "real rate is about 200" in line for line in live.status.get("warnings", ())
            )
        )
    assert live.status["lost"] == 0
