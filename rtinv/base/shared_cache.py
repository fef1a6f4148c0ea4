"""One copy of each head model and operator, for as long as any session uses it."""

import hashlib
import threading
from collections.abc import Callable, Mapping
from typing import Any, TypeVar
from weakref import WeakValueDictionary

import numpy as np

T = TypeVar("T")


class _Gate:
    def __init__(self) -> None:
        self.lock = threading.Lock()


_made: WeakValueDictionary[str, Any] = WeakValueDictionary()
_gates: WeakValueDictionary[str, _Gate] = WeakValueDictionary()
_lock = threading.Lock()


def shared(make: Callable[[], T], *ingredients: Any) -> T:
    """What `make` gives, or gave before from equal ingredients. Callers wait for the first."""
    key = repr(_fingerprint(ingredients))
    with _lock:
        gate = _gates.setdefault(key, _Gate())
    with gate.lock:
        if (thing := _made.get(key)) is None:
            thing = _made[key] = make()
    return thing


def _fingerprint(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        digest = hashlib.sha256(np.ascontiguousarray(value).data).hexdigest()
        return value.shape, value.dtype.str, digest
    if isinstance(value, Mapping):
        return sorted((key, _fingerprint(item)) for key, item in value.items())
    if isinstance(value, list | tuple):
        return [_fingerprint(item) for item in value]
    if value is None or isinstance(value, str | int | float):
        return value
    return type(value).__name__, id(value)  # sound while the product holds on to it
