"""Run the accuracy studies, and write their tables and pictures into the docs."""

import argparse
import importlib
import time
from pathlib import Path

from threadpoolctl import threadpool_limits

from tools.pages import fill, hardware

DOCS = Path(__file__).parents[2] / "docs"
_REST = ["S001R01.edf", "S001R02.edf", "S002R01.edf", "S002R02.edf"]
_PEOPLE = ["S001R01.edf", "S002R01.edf", "../people/sample_ecog.npz"]
# Each study's page, and the recordings that it reads. Its module has a function
# `report(images, recordings)`, which returns Markdown for each marked block of the page.
STUDIES: dict[str, tuple[str, list[str]]] = {
    "sstr": ("accuracy", ["S001R05.edf", "S001R07.edf", "S002R01.edf", "S002R02.edf"]),
    "sampling": ("accuracy", []),
    "comparison": ("accuracy", _PEOPLE),
    "location": ("locate", _PEOPLE),
    "cleaning": ("cleaning", [*_REST, "S003R01.edf", "S003R02.edf", "../people/sample_ecog.npz"]),
    "hughett": ("oclim", []),
    "consistency": ("consistency", _REST),
    "feedback": ("feedback", [*_REST, "S001R03.edf", "S001R07.edf"]),
    "loop": ("closed-loop", ["S001R02.edf", "S002R02.edf", "S003R02.edf"]),
    "sofomore": ("sofomore", [*_PEOPLE, "sub-015_ses-P3_task-P3_ave.fif"]),
    "conductivity": ("conductivity", []),
    "skull": ("conductivity", _PEOPLE),
}


def publish(study: str, blocks: dict[str, str], docs: Path) -> None:
    page = docs / f"{STUDIES[study][0]}.md"
    command = f"python -m tools.reproduce {study}"
    if any(STUDIES[study][1]):
        command += " --recordings FOLDER"
    credit = f"`{command}` writes these figures, on one thread ({hardware()})."
    for name, text in (blocks | {f"{study}-command": credit}).items():
        fill(page, name, text)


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
        page, files = STUDIES[study]
        if missing := [name for name in files if not (asked.recordings / name).is_file()]:
            parser.error(f"{study} needs {', '.join(missing)}. Give the folder with --recordings.")
        if not (asked.docs / f"{page}.md").is_file():
            parser.error(f"{asked.docs} has no {page}.md. Give a copy of docs/ with --docs.")
    (asked.docs / "images").mkdir(exist_ok=True)
    for study in studies:
        start, module = time.perf_counter(), importlib.import_module(f"tools.reproduce.{study}")
        with threadpool_limits(1):
            blocks = module.report(asked.docs / "images", asked.recordings)
        publish(study, blocks, asked.docs)
        print(f"{study}: wrote {STUDIES[study][0]}.md in {time.perf_counter() - start:.0f} s")


if __name__ == "__main__":
    main()
