"""The code blocks of the README and the manual."""

import re
import shlex
from typing import NamedTuple

from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
TUTORIALS = [page for page in PAGES if page.parent.name == "tutorials"]


class Block(NamedTuple):
    language: str
    text: str

    @property
    def file_name(self):
        """What a tutorial tells the reader to save it as."""
        return self.text.splitlines()[0].removeprefix("# ")

    @property
    def commands(self):
        """The arguments of each `rtinv` command."""
        lines = [part for line in self.text.splitlines() for part in line.split("&&")]
        words = [shlex.split(line, comments=True) for line in lines if self.language == "sh"]
        return [each[1:] for each in words if each[:1] == ["rtinv"]]


def blocks(page):
    text = page.read_text(encoding="utf-8")
    return [Block(*found) for found in re.findall(r"^```(\w+)\n(.*?)^```", text, re.S | re.M)]


def with_blocks(language):
    pages = [page for page in PAGES if page not in TUTORIALS]
    return [page for page in pages if any(block.language == language for block in blocks(page))]


def name(page):
    return f"{page.parent.name}/{page.stem}"
