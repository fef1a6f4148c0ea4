"""Electrode labels as devices write them, reduced to one comparable form."""

import re
from functools import lru_cache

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
