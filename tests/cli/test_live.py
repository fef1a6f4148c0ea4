import asyncio
import re
import signal
import socket

import mne
import msgpack
import numpy as np
import pytest
import zmq

import rtinv
from tests.support import (
    PATIENCE,
    TEN_TWENTY,
    Device,
    ask_to_stop,
    free_endpoint,
    relative_error,
    shared,
    state,
    stream_info,
    unique,
    until,
)


def test_a_replayed_recording_arrives_whole_and_equals_offline(cli):
    path, name = shared("recordings/S001R02.edf"), unique()
    cli.ok("invert", path, "--sources", 1284, "-o", "offline.stc")
    expected = mne.read_source_estimate(cli.folder / "offline").data.T
    _, endpoint = cli.engine(name, "--set", "engine.max_lag=10")
    with rtinv.Subscriber(endpoint, ["sources", "status"]) as frames:
        until(frames, state("waiting"))
        replay = cli.start("replay", path, "--name", name, "--speed", 10, "--chunk", 16)
        seen = [frame for frame in until(frames, state("lost")) if frame.kind == "sources"]
    assert replay.wait(PATIENCE) == 0
    assert [frame.seq for frame in seen] == list(range(len(seen)))
    assert [frame.sample for frame in seen] == [0, *np.cumsum([len(f.data) for f in seen[:-1]])]
    assert not any(frame.gap or frame.missed for frame in seen)
    np.testing.assert_allclose(np.diff(np.concatenate([f.times for f in seen])), 1 / 160, rtol=0.01)
    assert relative_error(np.concatenate([frame.data for frame in seen]), expected) < 1e-6


@pytest.fixture
def live(cli):
    with Device(stream_info(unique(), TEN_TWENTY)) as device:
        process, endpoint = cli.engine(device.name)
        yield process, endpoint, device


def test_subscribers_of_every_sort(live, cli):
    _, endpoint, device = live
    with (
        rtinv.Subscriber(endpoint, ["sources", "regions", "power"]) as direct,
        rtinv.Subscriber(endpoint, "regions", newest=True) as newest,
    ):
        first = newest.receive(PATIENCE)
        with rtinv.Subscriber(endpoint, "modes", expand=True) as late:
            expanded = late.receive(PATIENCE)
        seen = until(direct, lambda f: f.kind == "power" and f.sample > expanded.sample + 100)
        twin = next(f for f in seen if f.kind == "sources" and f.sample == expanded.sample)
        np.testing.assert_array_equal(expanded.data, twin.data)
        assert (expanded.kind, expanded.unit, expanded.model) == ("sources", twin.unit, twin.model)
        assert seen[-1].data.shape == (1, 1284)
        assert first.data.shape[1] == len(first.info["regions"]) == 68
        fresh = newest.receive(PATIENCE)
        assert fresh.sample > expanded.sample + 100
        assert fresh.missed == fresh.seq - first.seq - 1 > 0

    async def listen():
        async with rtinv.Subscriber(endpoint, "status", timeout=PATIENCE) as frames:
            async for frame in frames:
                return frame

    status = asyncio.run(listen())
    assert (status["state"], status["lost"]) == ("running", 0)
    assert status["latency"] > 0

    with zmq.Context.instance().socket(zmq.SUB) as plain:  # nothing of rtinv's
        plain.rcvtimeo = PATIENCE * 1000
        plain.connect(endpoint)
        plain.subscribe(b"main/info/")
        topic, header, _ = plain.recv_multipart()
    info = msgpack.unpackb(header)
    assert (topic, info["v"], info["channels"]) == (b"main/info/", 1, TEN_TWENTY)
    assert np.shape(info["positions"]) == (1284, 3)
    assert 0 < info["delay"] < 0.05

    assert "strongest regions" in cli.ok("watch", endpoint, "--duration", 2.5)
    assert device.name in cli.ok("streams")
    assert "another port" in cli.refused("run", "--publish", endpoint)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_it_cleanly(live, number):
    process, endpoint, _ = live
    with rtinv.Subscriber(endpoint, ["status", "sources"]) as frames:
        until(frames, lambda frame: frame.kind == "sources")
        ask_to_stop(process, number)
        until(frames, state("stopped"))
    assert process.wait(PATIENCE) == 0
    assert "Traceback" not in process.stderr.read()


def test_with_no_name_it_takes_the_only_eeg_stream(cli):
    flags = ("run", "--sources", 1284, "--publish", free_endpoint(), "--duration", 1)
    motion = stream_info(unique(), ["x", "y"], kind="Accelerometer")
    with Device(stream_info(unique(), TEN_TWENTY)) as first, Device(motion):
        assert f'Imaging "{first.name}"' in cli.ok(*flags)
        with Device(stream_info(unique(), TEN_TWENTY)) as second:
            message = cli.refused(*flags)
    assert all(word in message for word in (first.name, second.name, "--stream"))


def test_a_missing_stream_or_wrong_key_gets_one_message(cli):
    message = cli.refused(
        "run", "--stream", "it's [red]", "--wait", 1, "--publish", free_endpoint()
    )
    assert 'No EEG stream named "it\'s [red]"' in message
    (cli.folder / "c.toml").write_text("[signal]\nbandd = [1, 2]")
    assert cli.refused("run", "c.toml") == 'Unknown setting "signal.bandd". Did you mean "band"?\n'


@pytest.mark.parametrize(
    "command",
    [
        "run --calibration typo.cal",
        "run --montage typo.sfp",
        "inspect --head typo.npz",
        "calibrate -o rest.cal --set head.regions=typo.annot",
        "serve --duration 0 --set head.noise_cov=typo.fif",
    ],
)
def test_a_missing_file_is_refused_before_any_stream_appears(cli, command):
    assert 'file "typo.' in cli.refused(*command.split())


def test_a_short_watch_into_a_pipe_says_something(cli):
    assert "Waiting for session" in cli.ok("watch", free_endpoint(), "--duration", 0.2)


def test_a_taken_dashboard_port_gets_a_plain_message(cli):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        message = cli.refused("view", "--no-browser", "--port", taken.getsockname()[1])
    assert ": Address already in use. Choose a free --port" in message


def test_a_subscriber_with_no_engine_times_out():
    with rtinv.Subscriber(free_endpoint(), timeout=0.05) as frames, pytest.raises(TimeoutError):
        next(frames)
    with pytest.raises(rtinv.InputError, match="looks like"):
        rtinv.Subscriber("localhost")


def test_the_demo_finds_its_sources(cli):
    output = cli.ok("demo", "--no-browser", "--duration", 4, "--publish", free_endpoint())
    assert np.median([int(mm) for mm in re.findall(r"error +(\d+) mm", output)]) < 15
    assert all(word in output for word in ("left, true", "strongest regions", "latency"))
