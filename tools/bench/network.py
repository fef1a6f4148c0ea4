"""Several hosts on one Linux machine, each in a network namespace, with no route out.

It takes root and iproute2. Nothing outlasts the process, and nothing outside it is changed.
"""

import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import psutil


def isolate() -> None:
    """Start this program again in a namespace of its own, unless it has only loopback already."""
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        os.execvp("unshare", ["unshare", "--net", *sys.orig_argv])


def quiet_ray(home: Path) -> dict[str, str]:
    """An environment in which Ray reports nothing, asks for no cloud, and keeps to this folder."""
    (home / "ray_bootstrap_config.yaml").write_text("provider: {type: local}")
    return {
        "HOME": str(home),
        "RAY_TMPDIR": str(home),
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:1",
    }


class Network:
    """This process is on the switch that joins the hosts."""

    def __init__(self, count: int, stack: ExitStack) -> None:
        self.addresses = [f"10.77.0.{2 + k}" for k in range(count)]
        self._stack, self._holders = stack, list[int]()
        _ip("link set lo up", "link add switch type bridge", "addr add 10.77.0.1/24 dev switch")
        _ip("link set switch up")
        stack.callback(_ip, "link del switch")
        for k, address in enumerate(self.addresses):
            holder = self._started(["unshare", "--net", "sleep", "infinity"]).pid
            while psutil.Process(holder).name() != "sleep":
                time.sleep(0.01)
            self._holders.append(holder)
            _ip(f"link add port{k} type veth peer name eth0 netns {holder}")
            _ip(f"link set port{k} master switch up")
            for line in ("link set lo up", f"addr add {address}/24 dev eth0", "link set eth0 up"):
                subprocess.run([*self._inside(k), "ip", *line.split()], check=True)

    def start(
        self, host: int, command: Sequence[object], **options: Any
    ) -> "subprocess.Popen[bytes]":
        return self._started([*self._inside(host), *map(str, command)], **options)

    def plug(self, host: int, is_in: bool) -> None:
        """Out of the switch, its packets vanish without a word."""
        _ip(f"link set port{host} {'master switch' if is_in else 'nomaster'}")

    def _inside(self, host: int) -> list[str]:
        return ["nsenter", f"--net=/proc/{self._holders[host]}/ns/net"]

    def _started(self, command: list[str], **options: Any) -> "subprocess.Popen[bytes]":
        process = subprocess.Popen(command, process_group=0, **options)
        self._stack.callback(_end, process)
        return process


def _end(process: "subprocess.Popen[bytes]") -> None:
    with suppress(psutil.Error):
        for child in psutil.Process(process.pid).children(recursive=True):
            with suppress(psutil.Error):
                child.kill()
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()


def _ip(*lines: str) -> None:
    for line in lines:
        subprocess.run(["ip", *line.split()], check=True)
