"""A limit on the memory of the process, checked before each large allocation."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from exact.stopping import check_stop

_LIMIT: ContextVar[int | None] = ContextVar("memory_limit", default=None)
SMALL = 2**20
"""Bytes that are not worth a look at the process."""


@contextmanager
def memory_limit(limit: int | None) -> Iterator[None]:
    """Within this block, raise `MemoryError` rather than let the process pass `limit` bytes.

    Under a cgroup an allocation does not fail: the kernel kills the process when it is used.

    Parameters
    ----------
    limit
        The most resident memory for the whole process, in bytes; or None for no limit.

    Returns
    -------
    context manager
        For a `with` block.

    Examples
    --------
    >>> with exact.memory_limit(64 * 10**9):
    ...     solution = exact.solve(exact.birth_death([0, 2, 0], [0, 1, 3]))
    """
    token = _LIMIT.set(limit)
    try:
        yield
    finally:
        _LIMIT.reset(token)


def require_memory(size: float) -> None:
    """Check that an allocation of your own fits within the `memory_limit`, if one is set.

    Parameters
    ----------
    size
        The bytes that you are about to allocate.

    Raises
    ------
    MemoryError
        If they do not fit beside what the process holds already.

    Examples
    --------
    >>> with exact.memory_limit(10**9):
    ...     exact.require_memory(10**12)
    Traceback (most recent call last):
    MemoryError: it needs 1e+03 GB or more, and the limit is 1 GB
    """
    check_stop()
    limit = _LIMIT.get()
    if limit is not None and size > SMALL and (needed := _resident() + size) > limit:
        raise MemoryError(
            f"it needs {needed / 1e9:.3g} GB or more, and the limit is {limit / 1e9:.3g} GB"
        )


def _resident() -> int:
    import psutil  # only a process under a limit should wait for it

    return int(psutil.Process().memory_info().rss)
