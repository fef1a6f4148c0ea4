"""The median for compiled code. Numba's own allocates, and takes seconds to compile."""

import numpy as np

from rtinv.base.compiled import compiled, part


@compiled()
def median(values: np.ndarray, scratch: np.ndarray) -> float:
    """Of finite values, by quickselect. `scratch` is at least as long, and is overwritten."""
    count = len(values)
    for k in range(count):
        scratch[k] = values[k]
    middle, left, right = count // 2, 0, count - 1
    while left < right:
        pivot = scratch[middle]
        below = _partition(scratch, left, right, pivot)
        if middle < below:
            right = below - 1
        elif below > left:
            left = below
        else:  # the pivot is the least, so step over all that equal it
            left = _partition(scratch, left, right, np.nextafter(pivot, np.inf))
            if left > middle or left == below:
                break
    upper = scratch[middle]
    if count % 2 == 1:
        return float(upper)
    lower = scratch[0]
    for k in range(1, middle):
        lower = max(lower, scratch[k])
    return float(lower + upper) / 2


@part()
def _partition(values: np.ndarray, left: int, right: int, pivot: float) -> int:
    """Move those below the pivot to the front, and return where the others begin."""
    end = left
    for k in range(left, right + 1):
        value = values[k]
        values[k], values[end] = values[end], value
        end += int(value < pivot)  # a branch here would be mispredicted half the time
    return end
