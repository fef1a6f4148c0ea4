"""Filters, health, cleaning and projection of many sessions, in one compiled call.

It works on the steps' own arrays, so a session may go either way with any chunk.
"""

from typing import Any

import numba
import numpy as np
from numba.typed import List

from rtinv.signal.cleaning.cleaner import clean
from rtinv.signal.filters import MAX_STEP, cascade
from rtinv.signal.health import look

# For each session: its filter's columns, factors, sections and state; health's work; cleaning's
# work; and the matrices (channels, modes) and (modes, regions).
Arrays = tuple[Any, ...]

# The columns of a job. Rows from START to STOP belong to the session in SLOT, and begin at these
# rows of its health's window and of its cleaning's second, or -1. The kernel fills in the others.
SLOT, START, STOP, HEALTH_ROW, CLEANING_ROW, SEEN, FAILED = range(7)


@numba.njit(cache=True)
def new_table(first: Arrays) -> Any:
    """A typed list is slow to use from Python, and compiles each method anew in each process."""
    table = List()
    table.append(first)
    return table


@numba.njit(cache=True)
def put(table: Any, slot: int, arrays: Arrays) -> None:
    while len(table) <= slot:
        table.append(arrays)
    table[slot] = arrays


@numba.njit(cache=True)
def run(
    table: Any,
    jobs: np.ndarray,
    stored: np.ndarray,
    eeg: np.ndarray,
    modes: np.ndarray,
    regions: np.ndarray,
    failed: np.ndarray,
) -> None:
    """`eeg` is `(uncleaned | cleaned, rows, channels)`, and `modes` has room for as many."""
    total = np.empty(regions.shape[1])
    for job in jobs:
        filtering, health, cleaning, to_modes, to_regions = table[job[SLOT]]
        columns, factors, sections, state = filtering
        start, stop, row = job[START], job[STOP], job[HEALTH_ROW]
        volts, filtered = health[0], health[1]
        for t in range(start, stop):
            for c in range(len(columns)):
                volts[row, c] = filtered[row, c] = stored[t, columns[c]] * factors[c]
            cascade(filtered[row], sections, state, MAX_STEP)
            for c in range(len(columns)):
                eeg[0, t, c] = eeg[1, t, c] = filtered[row, c]
            row += 1
        if row == len(volts):
            job[SEEN] = look(health)
        if job[CLEANING_ROW] >= 0:
            clean(cleaning, job[CLEANING_ROW], eeg[1, start:stop])
            for t in range(start, stop):
                failed[t] = cleaning[2][3][job[CLEANING_ROW] + t - start]
                job[FAILED] |= failed[t]
        for t in range(start, stop):
            _product(eeg[1, t], to_modes, modes[t])
            _product(modes[t], to_regions, total)
            for r in range(len(total)):
                regions[t, r] = total[r]


@numba.njit(cache=True, inline="always")
def _product(vector: np.ndarray, matrix: np.ndarray, out: np.ndarray) -> None:
    for column in range(matrix.shape[1]):
        out[column] = 0.0
    for k in range(len(matrix)):
        value = vector[k]
        for column in range(matrix.shape[1]):
            out[column] += value * matrix[k, column]
