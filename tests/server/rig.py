import json
import subprocess
import threading
import time
import urllib.request

import numpy as np
import pytest

import rtinv
from rtinv.cli.sessions import ask
from tests.support import PATIENCE, TEN_TWENTY, ask_to_stop, start_rtinv
from tools.bench.rig import free_endpoint

EIGHT = TEN_TWENTY[:8]


def eventually(condition):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return result


class Server:
    """`rtinv serve` on free ports. Every line of its log must be JSON."""

    def __init__(self, folder, config="", *flags):
        (folder / "server.toml").write_text(f"{config}\n[head]\nsources = 1284\n")
        self.publish, self.ingest, self.control, self.http = (free_endpoint() for _ in range(4))
        self.keys = (None, None)
        self._command = ["serve", folder / "server.toml", *flags]
        self._command += ["--publish", self.publish, "--ingest", self.ingest]
        self._command += ["--control", self.control, "--http", self.http[6:]]
        self._command += ["--set", "engine.max_lag=10"]
        self.start()

    def start(self):
        self.process, self._lines = start_rtinv(*self._command, stdout=subprocess.DEVNULL), []
        self._reader = threading.Thread(
            target=self._read, args=(self.process, self._lines), daemon=True
        )
        self._reader.start()
        eventually(lambda: self.events("listening") or self.process.poll() is not None)
        assert self.process.poll() is None

    @staticmethod
    def _read(process, lines):
        with process.stderr:
            for line in process.stderr:
                lines.append(line)

    def events(self, name):
        if self.process.poll() is not None:
            self._reader.join(1)
        lines = list(self._lines)
        assert all(line.startswith("{") for line in lines), "".join(lines)
        return [event for event in map(json.loads, lines) if event["event"] == name]

    def ask(self, session, command, **arguments):
        return ask(self.control, *self.keys, session, command, **arguments)

    def session(self, name):
        sessions = self.ask("server", "list")["sessions"]
        return next((each for each in sessions if each["name"] == name), {})

    def wait(self, name, **wanted):
        return eventually(lambda: wanted.items() <= (s := self.session(name)).items() and s)

    def get(self, path):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"http://{self.http[6:]}{path}") as response:
            return response.read().decode()

    def __enter__(self):
        return self

    def __exit__(self, error, *_):
        ask_to_stop(self.process)
        try:
            assert self.process.wait(PATIENCE) == 0 or error
            assert not self.events("fault")
        finally:
            self.process.kill()
            self.process.wait()


class Phone:
    """A sender that pushes noise in real time, on a thread."""

    def __init__(self, endpoint, name, kind=rtinv.Sender, **options):
        self.sent, self.error = 0, None
        self._sender = kind(endpoint, name, EIGHT, 250, unit="uV", **options)
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run)
        self._thread.start()

    @property
    def is_direct(self):
        return self._sender._way.is_direct

    def _run(self):
        rng, start = np.random.default_rng(0), time.monotonic()
        try:
            with self._sender:
                while not self._stop.wait(max(0, start + self.sent / 250 - time.monotonic())):
                    self._sender.push(rng.normal(0, 20, (10, 8)))
                    self.sent += 10
        except (rtinv.InputError, TimeoutError) as error:
            self.error = error

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()


def assert_continuous(frames):
    for first, second in zip(frames, frames[1:], strict=False):  # noqa: RUF007
        assert second["sample"] == first["sample"] + len(first.data) + second["gap"]
        assert not second.missed


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    config = """
    [server]
    linger = 0.5
    [[rules]]
    name = "broken*"
    config.plugins.it = { use = "tests.stages.fixtures:Double", fault = "raise" }
    [[rules]]
    source = "lsl"
    name = "lab*"
    [[rules]]
    source = "push"
    """
    with Server(tmp_path_factory.mktemp("server"), config) as running:
        yield running
