"""Electrode labels as devices write them, reduced to one comparable form."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from rtinv.errors import InputError

OLD_NAMES = {"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8"}

_PREFIX = re.compile(r"^(?:eeg|raw)[\s_:.-]*(?=[a-z])")
_REFERENCE = re.compile(r"\s*[-_:/]\s*(?:ref|le|ar|avg?|car|cms|a1a2|a12|m1m2)$")


@lru_cache(maxsize=4096)
def label_key(label: str) -> str:
    """`Fc5.`, `EEG FC5-REF` and ` fc5` all give `fc5`; `T3` gives `t7`."""
    key = label.strip(" \t\r\n\x00.").casefold()
    key = key.strip("'\" .") if key.startswith(("'", '"')) else key  # C3' and C3" are not C3
    key = _REFERENCE.sub("", _PREFIX.sub("", key)).strip(" .")
    return OLD_NAMES.get(key, key)


def in_order(values: Any, labels: Sequence[str]) -> Any:
    """A table with named columns, such as a DataFrame, in the order of these labels.

    An array stays as it is, and so does a table that has none of the labels.
    """
    columns = [label_key(str(name)) for name in getattr(values, "columns", ())]
    keys = [label_key(label) for label in labels]
    if columns == keys or not set(columns) & set(keys):
        return values
    for label, key in zip(labels, keys, strict=True):
        if columns.count(key) != 1:
            raise InputError(
                f'The table has {columns.count(key)} columns for "{label}", and needs one for each '
                "channel. Correct its names, or give an array in the channels' order."
            )
    return values[[values.columns[columns.index(key)] for key in keys]]
