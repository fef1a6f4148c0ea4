"""What differs between systems. Most of it can be tested on any of them."""

import asyncio
import os
import selectors
import shutil
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pylsl
import pytest

import rtinv
from rtinv.base.storage import atomic_write
from rtinv.system import clocks, files, processes
from rtinv.system.loops import BatchSelector, Loop
from tests.server.rig import EIGHT, Phone, Server
from tests.support import PATIENCE, TEN_TWENTY, Device, stream_info, unique

on_windows = pytest.mark.skipif(sys.platform != "win32", reason="only Windows has this rule")


def test_the_clock_is_lsls():
    assert pylsl.local_clock() - 1e-4 < clocks.clock() < pylsl.local_clock() + 1e-4


def test_a_coarse_monotonic_time_lands_on_the_fine_clock(monkeypatch):
    true = [0.0]
    monkeypatch.setattr(clocks, "fine_clock", lambda: 70 + true[0])
    monkeypatch.setattr(
        clocks, "time", type("Time", (), {"monotonic": lambda: true[0] // 0.016 * 0.016})
    )
    convert, errors = clocks.FromMonotonic(), []
    for true[0] in np.arange(200) * 0.0413:
        errors.append(convert(true[0] - 0.01) - (70 + true[0] - 0.01))
    assert np.abs(errors).max() < 0.001


@pytest.mark.parametrize("count", [0, 3, 600])
def test_select_takes_no_socket_and_more_than_windows_does(count, monkeypatch):
    processes.allow_many_files()
    if sys.platform != "win32":  # whose `select` limits the descriptors' values instead
        monkeypatch.setattr("rtinv.system.loops._MOST_SOCKETS", 2)
        count = min(count, 7)
    with BatchSelector() as selector, ExitStack() as stack:
        ends = [stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in range(count)]
        for end in ends:
            end.bind(("127.0.0.1", 0))
            selector.register(end, selectors.EVENT_READ)
        assert selector.select(0.01) == []
        for end in ends[-1:]:
            end.sendto(b"x", end.getsockname())
            deadline = time.monotonic() + PATIENCE
            while not (ready := selector.select(1)):
                assert time.monotonic() < deadline
            assert [key.fileobj for key, _ in ready] == [end]


@pytest.mark.parametrize("loop", [None, Loop])
def test_async_for_works_on_the_default_loop_too(cli, loop):
    async def first(endpoint):
        async with rtinv.Subscriber(endpoint, timeout=PATIENCE) as frames:
            return [await anext(frames) for _ in range(5)]

    with (
        Device(stream_info(unique(), TEN_TWENTY)) as device,
        asyncio.Runner(loop_factory=loop) as run,
    ):
        frames = run.run(first(cli.engine(device.name)[1]))
    assert np.diff([frame["seq"] for frame in frames]).tolist() == [1] * 4


@pytest.mark.parametrize("name", ["a:b.npz", "NUL", "con.xdf", "Com1 .npz", "a?.npz", "a.npz."])
def test_names_that_windows_forbids(name):
    assert files.windows_name_problem(name)
    assert files.windows_name_problem(f"x{name}".replace(":", "").replace("?", "") + "x") is None


@on_windows
def test_a_forbidden_name_is_refused(tmp_path):
    with (
        pytest.raises(rtinv.InputError, match="allows no ':'"),
        atomic_write(tmp_path / "ab:c.npz"),
    ):
        pass


@on_windows
def test_a_result_is_kept_when_the_old_file_is_open(tmp_path):
    (path := tmp_path / "a.npz").write_bytes(b"old")
    with (
        path.open(),
        pytest.raises(rtinv.InputError, match="has it open"),
        atomic_write(path) as file,
    ):
        file.write(b"new")
    assert sorted(each.read_bytes() for each in tmp_path.iterdir()) == [b"new", b"old"]


def test_a_private_file_is_new_and_holds_its_bytes(tmp_path):
    with open(files.create_new(tmp_path / "a", private=True), "wb") as file:
        file.write(b"a\nb")
    assert (tmp_path / "a").read_bytes() == b"a\nb"
    with pytest.raises(FileExistsError):
        files.create_new(tmp_path / "a", private=True)


def test_a_code_page_gets_plain_spellings():
    code = "from rtinv.system.processes import *; spell_out_unencodable()"
    code += "; print('\\u03c4\\u2588\\u4e00')"
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert done.stdout.strip() == rb"tau#\u4e00"


@pytest.fixture
def no_liblsl(tmp_path, monkeypatch):
    """For child processes: pylsl as it is installed on ARM, without its library."""
    libraries = shutil.ignore_patterns("*.so*", "*.dll", "*.dylib")
    shutil.copytree(Path(pylsl.__file__).parent, tmp_path / "bare" / "pylsl", ignore=libraries)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "bare"))
    monkeypatch.delenv("PYLSL_LIB", raising=False)
    if not subprocess.run([sys.executable, "-c", "import pylsl"], capture_output=True).returncode:
        pytest.skip("this system has a liblsl of its own")


def test_senders_are_served_without_lsl(no_liblsl, tmp_path):
    with Server(tmp_path, "[plugins.feedback]\nbaseline = 1") as server, Phone(server.ingest, "a"):
        with rtinv.Subscriber(server.publish, "feedback", session="a") as frames:
            assert 0 < frames.receive(PATIENCE)["latency"] < PATIENCE
        assert "liblsl" in server.events("no_lsl")[0]["message"]


def test_files_need_no_lsl_and_the_rest_says_how_to_get_it(no_liblsl, cli):
    eeg = np.random.default_rng(0).normal(0, 10, (1500, 8))
    np.savetxt(cli.folder / "a.csv", eeg, delimiter=",", header=",".join(EIGHT), comments="")
    flags = "--sfreq", 250, "--sources", 1284, "--plugin", "feedback", "--events", "a.jsonl"
    cli.ok("invert", "a.csv", "-o", "a.npz", *flags, "--set", "plugins.feedback.baseline=2")
    assert '"feedback"' in (cli.folder / "a.jsonl").read_text()
    for command in ["run"], ["streams"], ["demo"], ["inspect"], ["replay", "a.csv"]:
        assert "PYLSL_LIB" in cli.refused(*command)
