"""Ending a solution that runs in another thread, which no signal reaches."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_IS_SET: ContextVar[Callable[[], bool]] = ContextVar("stop", default=bool)


@contextmanager
def stopping_on(is_set: Callable[[], bool]) -> Iterator[None]:
    """In this block, the solvers raise `InterruptedError` soon after `is_set` says so."""
    token = _IS_SET.set(is_set)
    try:
        yield
    finally:
        _IS_SET.reset(token)


def check_stop() -> None:
    """To be called between the kernels of every long loop."""
    if _IS_SET.get()():
        raise InterruptedError
