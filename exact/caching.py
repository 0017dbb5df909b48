"""numba's disk cache, made safe for upgrades and for a home folder that a whole cluster shares."""

import hashlib
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from pickle import UnpicklingError
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile

_FAULTS = (OSError, EOFError, UnpicklingError)


class _Files(IndexDataCacheFile):
    """Cache files that say what they hold.

    numba numbers a function's files in order of arrival. Two processes that compile for different
    CPUs or types at once can take the same number, and leave one's code under the other's key.
    """

    def save(self, key: object, data: object) -> None:
        super().save(key, ((self._source_stamp, key), data))

    def load(self, key: object) -> object:
        found = super().load(key)
        return found[1] if found and found[0] == (self._source_stamp, key) else None


class _Cache(FunctionCache):
    """A full disk or a damaged file costs a compilation, and never the run."""

    def __init__(self, function: Callable[..., Any], sources: str) -> None:
        super().__init__(function)
        stamp = sources, self._impl.locator.get_source_stamp()
        self._cache_file = _Files(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(*_FAULTS):
            return super().load_overload(sig, target_context)
        with suppress(OSError):
            self.flush()
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(*_FAULTS):
            super().save_overload(sig, data)


def digest(files: Iterable[Path]) -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(files))).hexdigest()


def cached(compiled: Any, sources: str) -> Callable[..., Any]:
    """Give a numba function a disk cache, unless there is nowhere to write one.

    `sources` is the `digest` of every file that its helpers and constants may come from. numba
    alone watches the function's own file, and would run old code after a change to another.
    """
    with suppress(RuntimeError, AttributeError):  # the latter under NUMBA_DISABLE_JIT
        compiled._cache = _Cache(compiled.py_func, sources)
    return compiled
