"""A real two-node Ray cluster. Ray probes other addresses, so it starts only where none exist."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import threading

import psutil
import pytest
import zmq

import rtinv
from rtinv.transport import wire
from tests.server.rig import EIGHT, Phone, Server, assert_continuous, eventually
from tests.support import Device, ask_to_stop, stream_info, until
from tools.bench.network import quiet_ray

NODES = """
import sys
from ray.cluster_utils import Cluster

small = {"num_cpus": 1, "object_store_memory": 80 << 20, "node_ip_address": "127.0.0.1"}
cluster = Cluster(initialize_head=True, head_node_args=small | {"include_dashboard": False})
other = cluster.add_node(**small)
print(cluster.address, other.node_id[:8], flush=True)
sys.stdin.readline()
cluster.remove_node(other, allow_graceful=False)
sys.stdin.readline()
cluster.shutdown()
"""


@pytest.fixture
def cluster(monkeypatch, tmp_path):
    pytest.importorskip("ray")
    if [
        name
        for _, name in socket.if_nameindex()
        if name != "lo" and psutil.net_if_stats()[name].isup
    ]:
        pytest.skip("Ray is started only in a network namespace that has nothing but loopback")
    for name, value in quiet_ray(tmp_path).items():
        if name != "RAY_TMPDIR":  # which would be too long for a socket's path
            monkeypatch.setenv(name, value)
    monkeypatch.setenv("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", NODES], **pipes) as nodes:
        yield nodes, *nodes.stdout.readline().split()


def test_sessions_resume_with_their_calibration_when_a_worker_and_then_a_node_dies(
    cluster, tmp_path
):
    nodes, address, other = cluster
    with Server(tmp_path, "calibration.seconds = 3", "--ray", address) as server:
        eventually(lambda: len(server.events("worker_joined")) == 2)
        with (
            Phone(server.ingest, "phone") as phone,
            Device(stream_info("lab", EIGHT)),
            rtinv.Subscriber(server.publish, "regions", session="phone") as pushed,
            rtinv.Subscriber(server.publish, expand=True, kinds="sources", session="lab") as pulled,
        ):
            frames = {"phone": pushed, "lab": pulled}
            seen = {name: until(frames[name], lambda f: f.info["calibrated"]) for name in frames}
            hosts = {name: server.session(name)["host"] for name in frames}
            assert len({host.split("/")[0] for host in hosts.values()}) == 2
            _, spared = sorted(hosts, key=lambda name: not hosts[name].startswith(other))

            def moves(name, times):
                now = server.wait(name, state="running", reconnects=times)
                reached = now["received"] + now["lost"]
                seen[name] += until(frames[name], lambda frame: frame["sample"] > reached)
                return now["host"]

            os.kill(int(hosts[spared].split("/")[1]), signal.SIGKILL)
            before, hosts[spared] = hosts[spared], moves(spared, 1)
            assert hosts[spared] != before
            eventually(lambda: len(server.events("worker_joined")) == 3)  # Ray has restarted it
            nodes.stdin.write("\n")
            nodes.stdin.flush()
            for name in frames:
                times = (name == spared) + hosts[name].startswith(other)
                assert not moves(name, times).startswith(other)
        assert phone.error is None
    for name, got in seen.items():
        assert_continuous(got)
        first = next(place for place, frame in enumerate(got) if frame.info["calibrated"])
        assert {frame["model"] for frame in got[first:]} == {got[first]["model"]}
        assert name == "phone" or any(frame["gap"] for frame in got)


class OldSender(rtinv.Sender):
    """As in version 0.1, it knows of no workers."""

    def _greeting(self):
        return {key: value for key, value in super()._greeting().items() if key != "avoid"}


class Reader(threading.Thread):
    """Keeps a subscriber's frames, and a plain socket's as a client of version 0.1 gets them."""

    def __init__(self, endpoint, session, is_old):
        super().__init__()
        self.frames, self.over = [], threading.Event()
        self._arguments = endpoint, session, is_old
        self.start()

    def run(self):
        endpoint, session, is_old = self._arguments
        with (
            zmq.Context.instance().socket(zmq.SUB) as old,
            rtinv.Subscriber(endpoint, session="nobody" if is_old else session) as new,
        ):
            old.linger = 0
            old.subscribe(wire.topic(session if is_old else "nobody", "regions"))
            old.connect(endpoint)
            while not self.over.is_set():
                while old.poll(0):
                    self.frames.append(rtinv.Frame(*wire.decode(old.recv_multipart())))
                with contextlib.suppress(TimeoutError):
                    self.frames.append(new.receive(0.02))

    def passes(self, sample):
        eventually(lambda: self.frames and self.frames[-1]["sample"] > sample)


def test_clients_old_and_new_get_each_sample_through_a_drain_and_a_restart_of_the_front(
    cluster, tmp_path
):
    with (
        Server(tmp_path, "rules = [{ source = 'push' }]", "--ray", cluster[1]) as server,
        contextlib.ExitStack() as stack,
    ):
        eventually(lambda: len(server.events("worker_joined")) == 2)
        readers = {
            (name, is_old): Reader(server.publish, name, is_old)
            for name in ("old", "new")
            for is_old in (True, False)
        }
        for reader in readers.values():
            stack.callback(reader.join)
            stack.callback(reader.over.set)
        phones = {"new": stack.enter_context(Phone(server.ingest, "new"))}
        phones["old"] = stack.enter_context(Phone(server.ingest, "old", kind=OldSender))

        def go_on():
            for (name, _), reader in readers.items():
                reader.passes(phones[name].sent + 500)

        go_on()
        assert [phone.is_direct for phone in phones.values()] == [True, False]
        for name in phones:
            joined, host = len(server.events("worker_joined")), server.session(name)["host"]
            server.ask("server", "drain", worker=host, restart=True)
            eventually(lambda joined=joined: len(server.events("worker_joined")) > joined)
            assert server.session(name)["host"] != host
            go_on()
        for reader in readers.values():
            assert_continuous(reader.frames)
            assert not any(frame["gap"] for frame in reader.frames)
        host = server.session("new")["host"]
        ask_to_stop(server.process)
        assert server.process.wait() == 0
        readers["new", False].passes(phones["new"].sent + 500)
        server.start()
        assert server.wait("new", state="running")["host"] == host
        go_on()
        assert_continuous(readers["new", False].frames)
        assert not any(frame["gap"] for frame in readers["new", False].frames)
        assert not any(phone.error for phone in phones.values())
