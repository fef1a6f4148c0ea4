"""The cache of compiled code lies outside the installation, and its faults cost only time."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import ROOT

KERNEL = """
from rtinv.base.compiled import compiled
from rtinv.constant import VALUE

@compiled()
def kernel():
    return VALUE
"""
PROGRAM = """
import logging
logging.basicConfig(format="%(message)s")
logging.getLogger("rtinv.compiling").setLevel("INFO")
from rtinv.kernel import kernel
print(kernel())
"""


class Installation:
    """A copy of what compiling needs, with a kernel whose constant lies in another module."""

    def __init__(self, folder):
        self.package, self.cache = folder / "site" / "rtinv", folder / "cache"
        for name in ("base", "system"):
            shutil.copytree(
                ROOT / "rtinv" / name, self.package / name, ignore=lambda *_: ["__pycache__"]
            )
        (self.package / "__init__.py").touch()
        (self.package / "kernel.py").write_text(KERNEL)
        (self.package / "constant.py").write_text("VALUE = 1")

    def run(self, first=""):
        """What the kernel returns, and whether it had to be compiled."""
        environment = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
        environment["XDG_CACHE_HOME"] = str(self.cache)
        command = [sys.executable, "-B", "-c", first + PROGRAM]
        options = {"cwd": self.package.parent, "env": environment, "text": True}
        done = subprocess.run(command, capture_output=True, **options)
        assert done.returncode == 0, done.stderr
        assert not list(self.package.rglob("*.nb?"))
        return int(done.stdout), "Compiling kernel 1: kernel" in done.stderr


@pytest.fixture
def installation(tmp_path):
    return Installation(tmp_path)


def test_it_is_compiled_once_and_again_when_a_constant_elsewhere_changes(installation):
    assert [installation.run(), installation.run()] == [(1, True), (1, False)]
    (installation.package / "constant.py").write_text("VALUE = 2")
    assert installation.run() == (2, True)


@pytest.mark.parametrize(
    ("pattern", "damage"),
    [
        ("*.nbi", lambda content: b""),
        ("*.nbc", lambda content: content[:900] + bytes(64) + content[964:]),
        ("*.json", lambda content: b"\xff"),
    ],
)
def test_a_damaged_cache_is_replaced(installation, pattern, damage):
    installation.run()
    (file,) = installation.cache.rglob(pattern)
    file.write_bytes(damage(file.read_bytes()))
    assert [installation.run(), installation.run()] == [(1, True), (1, False)]


def test_a_cache_that_cannot_be_made_costs_only_time(installation):
    installation.cache.touch()
    assert installation.run() == (1, True)


@pytest.mark.skipif(sys.platform == "win32", reason="a limit on files' size plays the full disk")
def test_a_full_disk_costs_only_time(installation):
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))"
    assert installation.run(full) == (1, True)
    assert [installation.run(), installation.run()] == [(1, True), (1, False)]


def test_an_earlier_releases_leftovers_are_named(tmp_path):
    (tmp_path / "rtinv" / "signal" / "__pycache__").mkdir(parents=True)
    shutil.copy(ROOT / "rtinv_launcher.py", tmp_path)
    command = [sys.executable, "-S", "-E", "-c", "import rtinv_launcher; rtinv_launcher.main()"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 1
    assert str(Path(tmp_path.name, "rtinv")) in done.stderr
    assert "Delete it" in done.stderr
    assert "Traceback" not in done.stderr
