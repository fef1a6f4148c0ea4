import socket
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pylsl
import pytest
from mne_lsl.stream import StreamLSL
from pythonosc.osc_packet import OscPacket

from rtinv.inputs.lsl.markers import MarkerStreams
from rtinv.inputs.lsl.streams import candidates
from tests.live.rig import Live, dipole_signal
from tests.plugins.feedback_support import noise, through_pipeline
from tests.support import PATIENCE, TEN_TWENTY, Device, stream_info, unique


@pytest.fixture
def receiver():
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as udp:
        udp.bind(("127.0.0.1", 0))
        udp.settimeout(PATIENCE)
        yield udp


def outputs(receiver, folder):
    own = ["baseline=1", "lsl=true", f"osc={receiver.getsockname()[1]}", f"log={folder}/log.jsonl"]
    return [*(f"plugins.feedback.{s}" for s in own), "plugins.outlet.use=outlet"]


def read_with_mne_lsl(live, name):
    stream = StreamLSL(10, name=name).connect(acquisition_delay=None, timeout=PATIENCE)
    try:
        live.wait(lambda: stream.acquire() or stream.n_new_samples >= 10)
        data, times = stream.get_data()
        return stream.info, stream.sinfo.get_channel_units(), data[:, -10:].T, times[-10:]
    finally:
        stream.disconnect()


def test_lsl_osc_and_the_log_carry_what_is_published(receiver, tmp_path):
    session, info = unique("s"), stream_info(unique(), TEN_TWENTY)
    sets = (f"session={session}", *outputs(receiver, tmp_path))
    with (
        Device(info, dipole_signal(TEN_TWENTY, 250)) as device,
        Live(device.name, *sets, kinds=("feedback", "regions", "markers")) as live,
    ):
        live.wait(lambda: live.headers("feedback"))
        packet = OscPacket(receiver.recv(4096))
        names = [f"rtinv-{session}-{name}" for name in ("feedback", "outlet")]
        with ThreadPoolExecutor() as pool:
            streams = pool.map(partial(read_with_mne_lsl, live), names)
        (about, units, rows, times), (atlas, _, courses, _) = streams
        own = pylsl.resolve_bypred(f"starts-with(name,'rtinv-{session}')", 2, PATIENCE)
        live.wait(lambda: len(live.headers("markers")) == 2)
    messages = live.headers("feedback")
    assert [m["label"] for m in live.headers("markers")] == [
        "feedback/baseline",
        "feedback/training",
    ]
    assert all(np.isfinite(m["latency"]) for m in messages)

    osc = {part.message.address: part.message.params[0] for part in packet.messages}
    prefix = f"/rtinv/{session}/feedback"
    assert osc[f"{prefix}/value"] == pytest.approx(messages[0]["value"], 1e-6, 0)
    assert (osc[f"{prefix}/state"], osc[f"{prefix}/reward"]) == ("baseline", 0)

    assert about.ch_names[:5] == ["value", "z", "threshold", "level", "reward"]
    assert (about["sfreq"], units[0]) == (31.25, messages[0]["unit"])
    assert {channel["unit_mul"] for channel in about["chs"]} == {0}
    assert list(rows[:, 0]) == [{m["time"]: m["value"] for m in messages}[t] for t in times]

    assert atlas.ch_names == live.operator.regions.names
    assert np.abs(live.rows("regions") - courses[-1]).max(axis=1).min() < 1e-9 * abs(courses).max()

    assert len(own) == 2
    assert not candidates(own, None)
    assert not any(map(MarkerStreams(True, print)._wanted, own))
    assert len((tmp_path / "log.jsonl").read_text().splitlines()) >= len(messages)


def test_offline_nothing_leaves_the_process(receiver, tmp_path, monkeypatch):
    opened = []
    monkeypatch.setattr(pylsl, "StreamOutlet", lambda *args, **_: opened.append(args))
    assert through_pipeline(noise(2), *outputs(receiver, tmp_path))
    assert not opened
    assert not list(tmp_path.iterdir())
    receiver.setblocking(False)
    with pytest.raises(BlockingIOError):
        receiver.recv(4096)
