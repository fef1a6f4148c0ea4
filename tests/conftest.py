import os
import tempfile
import uuid
from pathlib import Path

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

import rtinv
from rtinv.inputs.lsl.streams import LOOPBACK_CONFIG
from rtinv.inputs.simulated.moving import CAP_64
from rtinv.system.files import cache_folder
from tests.support import Commands

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    """Keep this process and its children on loopback, in an LSL session of their own."""
    folder = tempfile.TemporaryDirectory()
    config.add_cleanup(folder.cleanup)
    path = Path(folder.name, "lsl_api.cfg")
    path.write_text(f"{LOOPBACK_CONFIG}SessionID = {uuid.uuid4().hex}\n")
    os.environ["LSLAPICFG"] = str(path)
    os.environ.setdefault("NUMBA_CACHE_DIR", str(cache_folder()))  # compile once, for all runs
    os.environ["XDG_CACHE_HOME"] = folder.name
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    threadpool_limits(1)


@pytest.fixture(scope="session")
def head():
    return rtinv.HeadModel.template(CAP_64, 1284)


@pytest.fixture(scope="session")
def fixed_head(head):
    return head.oriented("fixed")


@pytest.fixture
def cli(tmp_path):
    commands = Commands(tmp_path)
    yield commands
    commands.close()
