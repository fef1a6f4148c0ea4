"""The `rtinv` command."""

import os
import signal
import sys
import threading

from rtinv.base.text import printable
from rtinv.errors import InputError
from rtinv.system.processes import STOP_SIGNALS, spell_out_unencodable


def main() -> None:
    # Set before the slow imports, so that a signal is always a clean end.
    for number in STOP_SIGNALS:
        signal.signal(number, signal.default_int_handler)
    spell_out_unencodable()
    code: object = 0
    try:
        from rtinv.cli.app import app

        app(prog_name="rtinv")
    except SystemExit as end:
        code = end.code or 0
    except KeyboardInterrupt:
        code = 130
    except InputError as error:
        print(printable(error), file=sys.stderr)
        code = 1
    except MemoryError:
        print("The machine ran out of memory. Use fewer --sources.", file=sys.stderr)
        code = 1
    if threading.active_count() > 1 and isinstance(code, int):
        # A worker may be deep in BLAS or the compiler, where Python's shutdown is not safe.
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(code)
    raise SystemExit(code)
