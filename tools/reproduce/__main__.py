"""Run the accuracy studies, and write their tables and pictures into the docs."""

import argparse
import importlib
import time
from pathlib import Path

from threadpoolctl import threadpool_limits

from tools.pages import fill, hardware, has_block

DOCS = Path(__file__).parents[2] / "docs"
_PAGES = ("evidence/accuracy.md", "evidence/papers.md")
_REST = ["S001R01.edf", "S001R02.edf", "S002R01.edf", "S002R02.edf"]
_PEOPLE = ["S001R01.edf", "S002R01.edf", "../people/sample_ecog.npz"]
# The recordings that each study reads. Its module has a function
# `report(images, recordings)`, which returns Markdown for each marked block of the pages.
STUDIES: dict[str, list[str]] = {
    "sstr": ["S001R05.edf", "S001R07.edf", "S002R01.edf", "S002R02.edf"],
    "sampling": [],
    "comparison": _PEOPLE,
    "location": _PEOPLE,
    "cleaning": [*_REST, "S003R01.edf", "S003R02.edf", "../people/sample_ecog.npz"],
    "labs": ["../labs/icu_SZ1_raw.fif", "../labs/rest00_raw.fif", "../labs/flicker01_raw.fif"],
    "hughett": [],
    "consistency": _REST,
    "feedback": [*_REST, "S001R03.edf", "S001R07.edf"],
    "loop": ["S001R02.edf", "S002R02.edf", "S003R02.edf"],
    "sofomore": [*_PEOPLE, "sub-015_ses-P3_task-P3_ave.fif"],
    "conductivity": [],
    "skull": _PEOPLE,
}


def publish(blocks: dict[str, str], docs: Path) -> None:
    """A block that no page shows is printed."""
    for name, text in blocks.items():
        pages = [docs / page for page in _PAGES if has_block(docs / page, name)]
        for page in pages:
            fill(page, name, text)
            fill(page, "hardware", hardware())
        if not pages:
            print(f"\n{name}\n\n{text}\n")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m tools.reproduce", description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=f"of {', '.join(STUDIES)}")
    parser.add_argument("--recordings", type=Path, default=Path(), metavar="FOLDER")
    parser.add_argument("--docs", type=Path, default=DOCS, metavar="FOLDER", help="pages to fill")
    asked = parser.parse_args(arguments)
    studies = asked.studies or list(STUDIES)
    for study in studies:
        if study not in STUDIES:
            parser.error(f'there is no study "{study}". Choose from {", ".join(STUDIES)}.')
        if missing := [name for name in STUDIES[study] if not (asked.recordings / name).is_file()]:
            parser.error(f"{study} needs {', '.join(missing)}. Give the folder with --recordings.")
    for page in _PAGES:
        if not (asked.docs / page).is_file():
            parser.error(f"{asked.docs} has no {page}. Give a copy of docs/ with --docs.")
    (asked.docs / "images").mkdir(exist_ok=True)
    for study in studies:
        start, module = time.perf_counter(), importlib.import_module(f"tools.reproduce.{study}")
        with threadpool_limits(1):
            blocks = module.report(asked.docs / "images", asked.recordings)
        publish(blocks, asked.docs)
        print(f"{study}: done in {time.perf_counter() - start:.0f} s")


if __name__ == "__main__":
    main()
