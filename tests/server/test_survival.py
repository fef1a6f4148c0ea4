"""Outages, floods, crowds, and a server that is killed."""

import contextlib
import shutil
import socket
import sqlite3
import time
from contextlib import ExitStack, closing

import numpy as np
import psutil
import pytest
import zmq

import rtinv
from rtinv.inputs.files.formats import open_recording
from rtinv.pipeline.model.calibration import Calibration
from rtinv.server.state import FILE_NAME, State
from rtinv.transport import wire
from tests.server.rig import EIGHT, Phone, Server, assert_continuous, eventually
from tests.support import PATIENCE, SAMPLES, hangs_up, relative_error, until
from tools.bench.fleet import CHANNELS, EEG
from tools.bench.light_sender import GREETING, READY
from tools.bench.relay import RESET
from tools.fuzz import HELLO


def test_heartbeats_among_a_backlog_on_a_connection_that_is_reset(server):
    """With a limit on ZeroMQ's own queue, this aborts the process."""
    message, ping = b"\1\6a/eeg/\1\1x\0\0", b"\4\7\4PING\0\0"
    for _ in range(30):
        with socket.create_connection(("127.0.0.1", int(server.ingest.rpartition(":")[2]))) as end:
            end.sendall(GREETING + READY)
            time.sleep(0.02)
            end.sendall((message * 40 + ping) * 10)
            end.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, RESET)
    assert "sessions" in server.ask("server", "list")


@hangs_up
@pytest.mark.parametrize("size", [8, 500_000])
def test_a_flood_takes_bounded_memory_and_no_sample_from_another(tmp_path, size):
    with Server(tmp_path) as server, Phone(server.ingest, "meek") as phone:
        server.wait("meek", state="running")
        process = psutil.Process(server.process.pid)
        with (
            rtinv.Subscriber(server.publish, session="meek") as frames,
            zmq.Context.instance().socket(zmq.DEALER) as flood,
        ):
            before = peak = process.memory_info().rss
            flood.linger, flood.sndhwm, flood.sndtimeo = 0, 100, 100
            flood.connect(server.ingest)
            message, end = [b"loud/eeg/", b"x", bytes(size)], time.monotonic() + 3
            while time.monotonic() < end:
                with contextlib.suppress(zmq.Again):
                    for _ in range(200):
                        flood.send_multipart(message, copy=size < 100)
                peak = max(peak, process.memory_info().rss)
            seen = until(frames, lambda frame, sent=phone.sent: frame["sample"] > sent)
        assert peak - before < 200e6
        assert not any(frame["gap"] for frame in seen)
        assert_continuous(seen)


def test_hellos_and_control_requests_have_a_rate(tmp_path):
    with Server(tmp_path, "server.max_message_rate = 10") as server:
        for endpoint, topic, header in (
            (server.ingest, b"a/hello/", HELLO),
            (server.control, b"a/list/", {}),
        ):
            with zmq.Context.instance().socket(zmq.DEALER) as client:
                client.linger, client.rcvtimeo = 0, 1000 * PATIENCE
                client.connect(endpoint)
                reasons = set()
                for _ in range(2000):
                    client.send_multipart(wire.encode(topic, 0, header))
                    reasons.add(wire.decode(client.recv_multipart())[2].get("reason"))
            assert reasons == {None, "rate"}


def test_a_crowd_gets_what_invert_makes_of_its_recordings(tmp_path):
    """They go together once the crowd has compiled, and two are steered on the way."""
    (folder := tmp_path / "records").mkdir()
    names, seen = [f"s{k}" for k in range(6)], {}
    with Server(tmp_path, f"output.record = '{folder}'") as server, ExitStack() as stack:
        frames = {
            n: stack.enter_context(rtinv.Subscriber(server.publish, session=n)) for n in names
        }
        with ExitStack() as inner:
            senders = [
                inner.enter_context(rtinv.Sender(server.ingest, n, CHANNELS, 250, unit="uV"))
                for n in names
            ]
            for step in range(600):
                for k, sender in enumerate(senders):
                    sender.push(EEG[(step + 150 * k) % len(EEG)])
                    if step in (30, 200):
                        sender.flush(PATIENCE)
                if step == 30:
                    eventually(lambda: server.events("crowd"))
                if step == 200:
                    server.ask("s0", "method", method="eloreta")
                    server.ask("s1", "recalibrate", seconds=3)
                time.sleep(0.008)
        for name in names:
            seen[name] = until(frames[name], lambda f: f["sample"] + len(f.data) == 6000)
    assert (seen["s0"][-1].info["method"], seen["s1"][-1].info["calibrated"]) == ("eloreta", True)
    for name, got in seen.items():
        assert_continuous(got)
        live = np.vstack([frame.data for frame in got])
        again = rtinv.invert(next(folder.glob(f"{name}-*.xdf"))).regions[-len(live) :]
        for rows in np.array_split(np.arange(len(live)), 20):
            assert relative_error(live[rows], again[rows]) < 1e-4, name


def test_a_recording_of_version_3_repeats_its_calibration_and_its_change():
    assert open_recording(SAMPLES / "recording-v3.xdf").session.calibration
    result = rtinv.invert(SAMPLES / "recording-v3.xdf")
    published = np.load(SAMPLES / "recording-v3-end.npy")
    assert relative_error(result.regions[-len(published) :], published) < 1e-3


def test_method_and_calibration_survive_a_kill_until_they_are_forgotten(tmp_path):
    with Server(tmp_path, "server.state = 'state'") as server, Phone(server.ingest, "ann"):
        with rtinv.Subscriber(server.publish, "regions", session="ann") as frames:
            until(frames, lambda frame: True)
            server.ask("ann", "method", method="eloreta", options={"snr": 5})
            server.ask("ann", "recalibrate", seconds=3)
            model = until(frames, lambda frame: frame.info["calibrated"])[-1]["model"]
        server.process.kill()
        server.process.wait()
        with closing(State(tmp_path / "state")) as state:
            kept = state.load("ann").calibration
        assert Calibration.unpacked(kept).baseline.shape == (0, 8)
        server.start()
        with rtinv.Subscriber(server.publish, "regions", session="ann") as frames:
            assert frames.receive(PATIENCE)["model"] == model
            server.ask("ann", "forget")
            until(frames, lambda frame: not frame.info["calibrated"])
        assert not any(kept[-300:] in file.read_bytes() for file in (tmp_path / "state").iterdir())
        with pytest.raises(rtinv.InputError, match="Nothing is kept"):
            server.ask("bob", "forget")


def test_state_of_version_1_opens_and_a_newer_one_is_refused(tmp_path):
    shutil.copy(SAMPLES / "state-v1.sqlite", tmp_path / FILE_NAME)
    with closing(State(tmp_path)) as state:
        kept = state.load("ann")
    assert kept.tables == {"inverse": {"method": "eloreta"}}
    assert len(Calibration.unpacked(kept.calibration).channels) == len(EIGHT)
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as database:
        database.execute("PRAGMA user_version = 2")
    with pytest.raises(rtinv.InputError, match="newer rtinv"):
        State(tmp_path)
