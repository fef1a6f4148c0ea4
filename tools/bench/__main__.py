"""Run the benchmarks, and write their tables and plots into the docs.

Run it from the checkout, on a quiet machine: python -m tools.bench [NAME...]
"""

import argparse
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

from tools import pages
from tools.bench import cleaning, compute, latency, offline, scaling, sessions, soak
from tools.bench.rig import loopback_lsl

DOCS = Path(__file__).parents[2] / "docs"


def benchmarks(against: Path | None) -> dict[str, tuple[str, Callable[[float], str]]]:
    """Each takes the seconds to time, and fills the part of its name in a page."""
    return {
        "start": ("speed", partial(latency.start_report, against=against)),
        "sources": ("speed", partial(latency.sources_report, against=against)),
        "regions": ("speed", partial(latency.regions_report, against=against)),
        "trigger": ("speed", latency.trigger_report),
        "dense": ("speed", latency.dense_report),
        "offline": ("speed", lambda _: offline.report()),
        "kernel": ("speed", compute.kernel_report),
        "cleaning": ("speed", cleaning.report),
        "sstr": ("speed", compute.sstr_report),
        "fitting": ("speed", latency.fitting_report),
        "scaling": ("speed", lambda s: scaling.report(s, DOCS / "images" / "scaling.png")),
        "sessions": (
            "capacity",
            lambda seconds: sessions.report(sessions.usual_loads(against), 2 * seconds),
        ),
        "cluster": ("capacity", _cluster),
        "soak": ("capacity", lambda _: soak.soak(20, 20)[0]),
    }


def _cluster(seconds: float) -> str:
    """In a process of its own, since it leaves this machine's network."""
    command = [sys.executable, "-m", "tools.bench.cluster"]
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout.strip()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names",
        nargs="*",
        metavar="NAME",
        help=f"of {', '.join(benchmarks(None))}; all but cluster and soak",
    )
    parser.add_argument("--seconds", type=float, default=10, help="timed for each contender")
    parser.add_argument("--print-only", action="store_true", help="leave the docs as they are")
    parser.add_argument(
        "--against", type=Path, metavar="CHECKOUT", help="also time this checkout of version 0.1"
    )
    given = parser.parse_args()
    known = benchmarks(given.against and given.against.resolve())
    if unknown := set(given.names) - known.keys():
        parser.error(f"there is no benchmark {unknown.pop()}")
    print(pages.hardware())
    with loopback_lsl(256):
        for name in given.names or [name for name in known if name not in ("cluster", "soak")]:
            page, report = known[name]
            text = report(given.seconds)
            print(f"\n{text}", flush=True)
            if not given.print_only:
                pages.fill(DOCS / "evidence" / f"{page}.md", name, text)
                pages.fill(DOCS / "evidence" / f"{page}.md", "hardware", pages.hardware())


if __name__ == "__main__":
    main()
