"""Compiling with numba, and a disk cache that outlasts upgrades, damage and a shared folder.

The cache rests on private parts of numba. Each use of them is guarded, so that a numba in which
they have changed compiles at every start, and is otherwise unharmed.
"""

import hashlib
import inspect
import io
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba

_DIGEST_BYTES = hashlib.sha256().digest_size
_IMPORT = re.compile(r"^from ([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)


def _is_intact(path: str) -> bool:
    with suppress(OSError):
        whole = Path(path).read_bytes()
        return hashlib.sha256(whole[:-_DIGEST_BYTES]).digest() == whole[-_DIGEST_BYTES:]
    return False


with suppress(Exception):
    from numba.core.caching import FunctionCache, IndexDataCacheFile

    class _Files(IndexDataCacheFile):
        """Cache files that end in their digest, which pickle ignores."""

        @contextmanager
        def _open_for_write(self, filepath: str) -> Iterator[io.BytesIO]:
            yield (buffer := io.BytesIO())
            with super()._open_for_write(filepath) as file:
                file.write(buffer.getvalue() + hashlib.sha256(buffer.getvalue()).digest())

        def _load_index(self) -> Any:
            return super()._load_index() if _is_intact(self._index_path) else {}

        def _load_data(self, name: str) -> Any:
            return super()._load_data(name) if _is_intact(self._data_path(name)) else None


class _Cache:
    """A disk cache that takes the place of a function's null cache, and falls back on it.

    numba numbers its files in order of arrival. So two processes that compile for different CPUs or
    types at once can leave one's code under the other's key. Here each file also holds its own key,
    which is checked on loading.
    """

    def __init__(self, compiled: Any, sources: str) -> None:
        self._null = compiled._cache
        usual: Any = FunctionCache(compiled.py_func)
        self.cache_path, self._impl, self._key = usual.cache_path, usual._impl, usual._index_key
        self._stamp = sources
        self._files = _Files(self.cache_path, self._impl.filename_base, self._stamp)
        for name in ("_open_for_write", "_load_index", "_load_data"):
            getattr(IndexDataCacheFile, name)  # else the files would be read unchecked

    def __getattr__(self, name: str) -> Any:
        return getattr(self._null, name)

    def load_overload(self, *args: Any, **kwargs: Any) -> Any:
        with suppress(Exception):
            signature, context = args
            context.refresh()
            key = self._key(signature, context.codegen())
            label, code = self._files.load(key)
            if label == (self._stamp, key):
                found = self._impl.rebuild(context, code)
                if callable(found.entry_point):
                    return found
        return self._null.load_overload(*args, **kwargs)

    def save_overload(self, *args: Any, **kwargs: Any) -> None:
        with suppress(Exception):
            signature, result = args
            if self._impl.check_cachable(result):
                self._impl.locator.ensure_cache_path()
                key = self._key(signature, result.codegen)
                self._files.save(key, ((self._stamp, key), self._impl.reduce(result)))


@cache
def digest(file: Path, root: Path) -> str:
    """A hash of a module, and of all under `root` that it imports, directly or not."""
    hashes, waiting = {}, [file]
    while waiting:
        if (path := waiting.pop()) not in hashes:
            hashes[path], imported = _read(path, root)
            waiting += imported
    return hashlib.sha256(b"".join(sorted(hashes.values()))).hexdigest()


@cache
def _read(file: Path, root: Path) -> tuple[bytes, list[Path]]:
    """A module's hash, and the files from which it imports at its top level."""
    text, imported = file.read_bytes(), []
    for package, names in _IMPORT.findall(text.decode()):
        stem = root.joinpath(*package.split("."))
        inner = re.findall(r"\w+", names) if stem.is_dir() else []
        imported += [stem.with_suffix(".py"), *(stem / f"{name}.py" for name in inner)]
    return hashlib.sha256(text).digest(), [path for path in imported if path.is_file()]


def cached(compiled: Any) -> Callable[..., Any]:
    """Give a numba function a disk cache, if there is somewhere to write one.

    The cache holds while the function's file, and every file that its helpers and constants may
    come from, is unchanged. numba alone watches only the first, and would run old code.
    """
    with suppress(Exception):
        file, module = Path(inspect.getfile(compiled.py_func)), compiled.py_func.__module__
        compiled._cache = _Cache(compiled, digest(file, file.parents[module.count(".")]))
    return compiled


def jit(function: Callable[..., Any], nogil: bool = False, **hints: bool) -> Callable[..., Any]:
    """Compile with IEEE arithmetic. The hints only add speed, and unknown ones are dropped."""
    return numba.njit(nogil=nogil, **jit_options(**hints))(function)


def jit_options(**hints: bool) -> Any:
    return {"error_model": "numpy", **{name: x for name, x in hints.items() if _is_option(name)}}


@cache
def _is_option(name: str) -> bool:
    target = getattr(numba.njit(lambda: None), "targetdescr", None)
    return hasattr(getattr(target, "options", None), name)


# Kernels allocate nothing, so they need no runtime. With it, each array that passes to a helper
# has its references counted atomically, which costs more than the arithmetic.
def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a small helper that LLVM must fold into its callers."""
    return jit(function, _nrt=False, forceinline=True, no_cfunc_wrapper=True)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile without the GIL, and cache on disk unless there is nowhere to write."""
    return cached(jit(function, nogil=True, _nrt=False))
