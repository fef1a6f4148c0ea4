"""Filters, health, cleaning and projection of many sessions, in one compiled call.

It works on the steps' own arrays, so a session may go either way with any chunk.
"""

from typing import Any

import numpy as np
from numba.typed import List

from rtinv.base.compiled import compiled
from rtinv.signal.cleaning.cleaner import clean
from rtinv.signal.filters import MAX_STEP, cascade
from rtinv.signal.health import look

# For each session: its filter's columns, factors, sections and state; health's work; cleaning's
# work; and the matrices (channels, modes) and (modes, regions).
Arrays = tuple[Any, ...]

# A job is five numbers: rows from a start to a stop belong to the session in a slot, and begin at
# these rows of its health's window and of its cleaning's second, which is -1 without cleaning.
JOB = 5


@compiled()
def new_table(first: Arrays) -> Any:
    """A typed list is slow to use from Python, and compiles each method anew in each process."""
    table = List()
    table.append(first)
    return table


@compiled()
def put(table: Any, slot: int, arrays: Arrays) -> None:
    while len(table) <= slot:
        table.append(arrays)
    table[slot] = arrays


@compiled()
def run(
    table: Any,
    jobs: np.ndarray,
    stored: np.ndarray,
    eeg: np.ndarray,
    modes: np.ndarray,
    regions: np.ndarray,
    failed: np.ndarray,
    seen: np.ndarray,
) -> None:
    """`eeg` is `(uncleaned | cleaned, rows, channels)`, and `modes` has room for as many.

    `seen` gets health's verdict at the last row of each window.
    """
    total = np.empty(regions.shape[1])
    for j in range(len(jobs)):
        slot, start, stop = jobs[j, 0], jobs[j, 1], jobs[j, 2]
        row, cleaning_row = jobs[j, 3], jobs[j, 4]
        filtering, health, cleaning, to_modes, to_regions = table[slot]
        columns, factors, sections, state = filtering
        volts, filtered = health[0], health[1]
        for t in range(start, stop):
            for c in range(len(columns)):
                volts[row, c] = filtered[row, c] = stored[t, columns[c]] * factors[c]
            cascade(filtered[row], sections, state, MAX_STEP)
            for c in range(len(columns)):
                eeg[0, t, c] = eeg[1, t, c] = filtered[row, c]
            row += 1
            if row == len(volts):
                seen[t], row = look(health), 0
        if cleaning_row >= 0:
            clean(cleaning, cleaning_row, eeg[1, start:stop])
            for t in range(start, stop):
                failed[t] = cleaning[2][-1][cleaning_row + t - start]
        for t in range(start, stop):
            for r in range(len(total)):
                total[r] = 0.0
            for m in range(len(to_regions)):
                mode = 0.0
                for c in range(len(to_modes)):
                    mode += eeg[1, t, c] * to_modes[c, m]
                modes[t, m] = mode
                for r in range(len(total)):
                    total[r] += mode * to_regions[m, r]
            for r in range(len(total)):
                regions[t, r] = total[r]
