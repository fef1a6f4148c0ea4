"""Write measured tables into the docs, between markers."""

import os
import platform
from pathlib import Path


def has_block(page: Path, name: str) -> bool:
    return f"<!-- begin {name} -->" in page.read_text(encoding="utf-8")


def fill(page: Path, name: str, text: str) -> None:
    """Replace what lies between the lines `<!-- begin NAME -->` and `<!-- end NAME -->`."""
    lines = page.read_text(encoding="utf-8").splitlines()
    begin, end = f"<!-- begin {name} -->", f"<!-- end {name} -->"
    if lines.count(begin) != 1 or lines.count(end) != 1 or lines.index(begin) > lines.index(end):
        raise ValueError(f'{page} needs one line "{begin}" and, after it, one line "{end}".')
    # Without the blank lines, Markdown takes a marker for a row of the table.
    lines[lines.index(begin) + 1 : lines.index(end)] = ["", text.strip("\n"), ""]
    page.write_text("\n".join(lines) + "\n", encoding="utf-8")


def hardware() -> str:
    """The processor, its usable cores, the system and Python."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    system = f"{platform.system()} {platform.machine()}"
    return f"{_processor()}, {cores} cores, {system}, Python {platform.python_version()}"


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    for line in info.read_text().splitlines() if info.exists() else []:
        if line.startswith("model name"):
            return " ".join(line.partition(":")[2].split())
    return platform.processor() or "unknown processor"
