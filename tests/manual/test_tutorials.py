"""Each tutorial, followed block by block with real processes. Only the ports are other ones."""

import re
import subprocess
import sys
import time

import pytest

from tests.manual.blocks import TUTORIALS, blocks
from tests.support import PATIENCE, ask_to_stop
from tools.bench.rig import free_endpoint

EXPECTED = {
    "live-cortex": ["T8", "strongest.py printed 20", "report.html"],
    "neurofeedback": ["Rewarded at level", "training.html"],
    "backend": ["ann ", "eloreta", "-lh", "http://127.0.0.1"],
}


class Reader:
    def __init__(self, cli):
        self.cli, self.said, self.engine, self.script = cli, "", None, None
        self.ports = {port: free_endpoint() for port in (5566, 5567, 5568)}

    def type(self, words):
        publish, ingest, control = self.ports.values()
        if words[0] == "simulate":
            self.cli.start(*words)
        elif words[0] == "run":
            own = ("--publish", publish, "--no-browser", "--wait", PATIENCE)
            self.engine = self.cli.start(*words, *own)
        elif words[0] == "serve":
            own = ("--publish", publish, "--ingest", ingest, "--control", control)
            self.cli.start(*words, *own, "--http", free_endpoint().removeprefix("tcp://"))
        elif words[0] == "sessions":
            self.said += self.cli.ok(*words, "--control", control)
        elif words[0] == "view":
            viewer = self.cli.start(*words, publish, "--no-browser", "--port", 0)
            self.said += viewer.stderr.readline()
        elif words[0] == "invert":
            time.sleep(5)  # as a reader would, and a report needs a baseline
            ask_to_stop(self.engine)
            self.engine.communicate(timeout=PATIENCE)
            self.cli.ok(*words)
            self.said += " ".join(path.name for path in self.cli.folder.iterdir())
        else:
            self.said += self.cli.ok(*words)

    def save(self, block):
        text = re.sub(r"tcp://127.0.0.1:(\d+)", lambda m: self.ports[int(m[1])], block.text)
        (self.cli.folder / block.file_name).write_text(text, encoding="utf-8")

    def run(self, name):
        options = {"cwd": self.cli.folder, "stdout": subprocess.PIPE, "text": True}
        self.script = subprocess.Popen([sys.executable, name], **options)
        if self.engine is None:  # it feeds a server, and goes on during the next step
            self.said += "".join(self.script.stdout.readline() for _ in range(8))
            return
        out, _ = self.script.communicate(timeout=1.5 * PATIENCE)
        assert self.script.returncode == 0
        self.said += f"{out}{name} printed {len(out.splitlines())}"

    def close(self):
        if self.script is not None:
            self.script.kill()
            self.script.communicate()


@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.stem)
def test_a_tutorial(page, cli):
    reader = Reader(cli)
    try:
        for block in blocks(page):
            for words in block.commands:
                reader.type(words)
            if block.language != "sh":
                reader.save(block)
            if block.language == "python":
                reader.run(block.file_name)
    finally:
        reader.close()
    assert [words for words in EXPECTED[page.stem] if words not in reader.said] == [], reader.said
