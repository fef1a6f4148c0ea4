"""Slow work, which runs beside the data path when live and in line when offline."""

from collections.abc import Callable
from concurrent.futures import Future
from typing import Protocol, TypeVar

T = TypeVar("T")


class Background(Protocol):
    def __call__(self, work: Callable[[], T], done: Callable[[Future[T]], object]) -> None:
        """Do `work`, then call `done` with its outcome on the pipeline's thread."""


def inline(work: Callable[[], T], done: Callable[[Future[T]], object]) -> None:
    done(outcome_of(work))


def outcome_of(work: Callable[[], T]) -> Future[T]:
    future: Future[T] = Future()
    try:
        future.set_result(work())
    except Exception as error:
        future.set_exception(error)
    return future
