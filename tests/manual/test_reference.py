import threading
import time
import tomllib

import rtinv
from rtinv.inputs.lsl.outlet import Player
from rtinv.inputs.simulated.evoked import EvokedSimulator
from tests.manual.blocks import PAGES
from tests.support import PATIENCE, ROOT, unique
from tools.manual.__main__ import NOTICE, pages
from tools.manual.messages import COMMON, catalogue


def test_the_generated_pages_are_up_to_date():
    stale = [path.name for path, text in pages().items() if path.read_text("utf-8") != text]
    assert not stale, "run python -m tools.manual"


def test_the_manual_stays_short():
    texts = [page.read_text("utf-8") for page in [*PAGES, ROOT / "CONTRIBUTING.md"]]
    assert sum(len(text.split()) for text in texts if not text.startswith(NOTICE)) <= 23_500


def test_the_citation_has_this_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def test_each_key_that_an_engine_publishes_is_in_the_catalogue(cli):
    known = {
        kind: {key for keys in entry.get("keys", {}) for key in keys.split(", ")}
        for kind, entry in catalogue().items()
    }
    kinds = known.keys() - {COMMON, "truth", "sessions"}
    wanted = kinds - {"alarm", "pattern", "trigger", "trigger-error"}
    plugins = ["--plugin", "conductivity", "--set", "plugins.sofomore.iterations=2"]
    plugins += ["--set", "plugins.consistency.baseline=3", "--set", "plugins.feedback.baseline=3"]
    simulator = EvokedSimulator(unique(), 0.012)
    player = Player(simulator.description, simulator.markers())
    threading.Thread(target=player.play, args=(simulator.chunks, 10), daemon=True).start()
    _, endpoint = cli.engine(simulator.description.name, *plugins)
    unknown, deadline = set(), time.monotonic() + 3 * PATIENCE
    try:
        with rtinv.Subscriber(endpoint, list(kinds), timeout=PATIENCE) as frames:
            while wanted and time.monotonic() < deadline:
                frame = frames.receive()
                wanted.discard(frame.kind)
                others = frame.header.keys() - known[frame.kind] - known[COMMON]
                unknown |= {(frame.kind, key) for key in others}
    finally:
        player.stop.set()
    assert (unknown, wanted) == (set(), set())
