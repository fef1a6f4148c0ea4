"""Start the `rtinv` command, unless an earlier release's leftovers hide the package.

This lies outside the package, since none of that can be imported then.
"""

import sys
from importlib.util import find_spec


def main() -> None:
    spec = find_spec("rtinv")
    if spec is not None and spec.origin is None:
        folders = ", ".join(f'"{folder}"' for folder in spec.submodule_search_locations or ())
        sys.exit(
            f"The folder {folders} hides this installation of rtinv. It holds only compiled code "
            "that an earlier release left behind. Delete it, and try again."
        )
    from rtinv.cli import main as run

    run()
