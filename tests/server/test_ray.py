"""A real two-node Ray cluster. Ray probes other addresses, so it starts only where none exist."""

import os
import signal
import socket
import subprocess
import sys

import psutil
import pytest

import rtinv
from tests.server.rig import EIGHT, Phone, Server, assert_continuous, eventually
from tests.support import Device, stream_info, until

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
    monkeypatch.setenv("RAY_USAGE_STATS_ENABLED", "0")
    monkeypatch.setenv("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")
    monkeypatch.setenv("HOME", str(tmp_path))  # Ray keeps a token there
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
            doomed, spared = sorted(hosts, key=lambda name: not hosts[name].startswith(other))

            def moves(name, times):
                now = server.wait(name, state="running", reconnects=times)
                reached = now["received"] + now["lost"]
                seen[name] += until(frames[name], lambda frame: frame["sample"] > reached)
                return now["host"]

            os.kill(int(hosts[spared].split("/")[1]), signal.SIGKILL)
            assert moves(spared, 1) == hosts[doomed]
            eventually(lambda: len(server.events("worker_joined")) == 3)  # Ray has restarted it
            nodes.stdin.write("\n")
            nodes.stdin.flush()
            for name in frames:
                assert not moves(name, 1 + (name == spared)).startswith(other)
        assert phone.error is None
    for name, got in seen.items():
        assert_continuous(got)
        first = next(place for place, frame in enumerate(got) if frame.info["calibrated"])
        assert {frame["model"] for frame in got[first:]} == {got[first]["model"]}
        assert name == "phone" or any(frame["gap"] for frame in got)
