"""The values that pass from step to step."""

from typing import NamedTuple, TypeVar

import numpy as np

from rtinv.inverse.operator import Operator


class Samples(NamedTuple):
    """Consecutive filtered samples, in volts."""

    times: np.ndarray
    eeg: np.ndarray  # (samples, electrodes)
    eog: np.ndarray  # (samples, EOG channels), which cleaning uses


class Cleaned(NamedTuple):
    """The same as they are imaged. With cleaning off, `eeg` is `uncleaned`."""

    times: np.ndarray
    eeg: np.ndarray
    uncleaned: np.ndarray
    unrepaired: np.ndarray  # (samples,): whether an artifact is left that cleaning could not remove


class Estimates(NamedTuple):
    """Samples that one operator has imaged."""

    sample: int  # the index of the first
    gap: int  # samples lost just before it
    samples: Cleaned
    modes: np.ndarray  # (samples, modes)
    operator: Operator


Rows = TypeVar("Rows", Samples, Cleaned)


def split(rows: Rows, count: int) -> tuple[Rows, Rows | None]:
    """The first rows, and the rest if there is one."""
    if count >= len(rows.times):
        return rows, None
    kind = type(rows)
    return kind(*[array[:count] for array in rows]), kind(*[array[count:] for array in rows])


def joined(first: Rows, second: Rows) -> Rows:
    return type(first)(*map(np.concatenate, zip(first, second, strict=True)))
