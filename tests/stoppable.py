"""`rtinv` for tests on Windows, where only a console can send a signal to another process.

It raises the signal whose number appears in the file that RTINV_TEST_STOP names.
"""

import os
import signal
import threading
import time
from pathlib import Path

from rtinv.cli import main


def watch(file):
    while not file.exists():
        time.sleep(0.05)
    number = int(file.read_text())
    file.unlink()
    signal.raise_signal(number)


if __name__ == "__main__":
    threading.Thread(target=watch, args=(Path(os.environ["RTINV_TEST_STOP"]),), daemon=True).start()
    main()
