"""One result file as it was when opened, whatever replaces it afterwards."""

import os
import weakref
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TypeVar

import h5py

from qsmc.errors import Damaged, InputError
from qsmc.models.base import ModelRecord
from qsmc.store import groups
from qsmc.store.checksums import CheckedFile, stored_sums
from qsmc.store.contents import FORMATS, Contents, record_name
from qsmc.store.disk import Replaced, is_stale
from qsmc.store.groups import text

T = TypeVar("T")

SIGNATURE = b"\x89HDF\r\n\x1a\n"
KIND = "qsmc result"
CACHE_BYTES = 2**20


class Snapshot:
    """A file open for reading. It takes no lock, and closes when the last user lets go of it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.blocks: CheckedFile | None = None
        """None for a file without checksums: one of format 1, or that another program wrote."""
        self.plausible: set[tuple[str, bool]] = set()
        """The checks that such a file's points have passed, as `check_point` was asked."""
        self.is_lost = False
        """Whether the file system has dropped this version. `successor` then leads to a later."""
        self.successor: Snapshot | None = None
        self._records: dict[str, ModelRecord] = {}
        with ExitStack() as stack:
            try:
                self.stream = stack.enter_context(path.open("rb"))
            except OSError as error:
                if is_stale(error):
                    raise Replaced(path) from None
                raise InputError(f"cannot read {path}: {error.strerror}") from error
            with self.reading():
                self._open(stack)
            self.close = weakref.finalize(self, _close, stack.pop_all())

    def read(self, key: str, reader: Callable[[h5py.Group], T]) -> T:
        """Apply one of the readers in `groups` to a point."""
        with self.reading():
            return reader(self._file["points"][key])

    def record(self, name: str) -> ModelRecord:
        """A model's definition, read once for all the points that share it."""
        if name not in self._records:
            with self.reading():
                record = groups.read_record(self._file["models"][name])
                if self.blocks is None and record_name(record) != name:
                    raise ValueError(name)
            self._records[name] = record
        return self._records[name]

    def is_current(self) -> bool:
        """Whether the path still leads to this very file."""
        try:
            return os.path.samestat(os.fstat(self.stream.fileno()), self.path.stat())
        except OSError:
            return False

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Turn any failure in the block into `Replaced` if the file has gone, or else `Damaged`."""
        try:
            yield
            if self.blocks and self.blocks.error:
                raise self.blocks.error
        except (InputError, MemoryError):
            raise
        except Exception as error:
            cause = self.blocks and self.blocks.error
            if is_stale(cause or error) or not self.is_current():
                self.is_lost = True
                raise Replaced(self.path) from None
            raise Damaged(f"{self.path} is truncated or damaged") from None
        finally:
            if self.blocks:
                self.blocks.error = None

    def _open(self, stack: ExitStack) -> None:
        head = self.stream.read(64)
        if (sums := stored_sums(self.stream)) is not None:
            self.blocks = CheckedFile(self.stream, sums)
        elif not _may_be_hdf5(head, self.path):
            raise InputError(f"{self.path} is not a qsmc result: it is not an HDF5 file")
        self._file = stack.enter_context(h5py.File(self.blocks or self.stream, "r"))
        limit_cache(self._file)
        self.is_rewritten = self._checked_format() > 1 and self.blocks is None
        """Whether another program has written to the file, which drops its checksums."""
        if self.is_rewritten and self.stream.seek(0, os.SEEK_END) != _end_of_hdf5(head):
            raise ValueError("the checksums are cut off or overwritten")
        index = self._file["index"]
        self.contents = Contents.from_text(index[()].tobytes().decode())
        if self.blocks is None and not index.compression:  # gzip has a checksum
            for entry in self.contents.entries.values():
                groups.check_entry(self._file["points"], entry)

    def _checked_format(self) -> int:
        attributes = self._file.attrs
        stored = {name: attributes[name] for name in ("kind", *FORMATS) if name in attributes}
        if not isinstance(stored.get("kind"), bytes) or stored["kind"] != text(KIND):
            raise InputError(f"{self.path} is not a qsmc result: it is some other HDF5 file")
        for name, known in FORMATS.items():
            if (version := int(stored.get(name, 1))) > known:
                raise InputError(
                    f"{self.path} has the newer file format {version} in its attribute {name!r},"
                    f" and this qsmc reads up to {known}; upgrade qsmc"
                )
        return int(stored.get("file_format", 1))


def limit_cache(file: h5py.File) -> None:
    """Keep HDF5's cache of metadata from growing with the number of points."""
    config = file.id.get_mdc_config()
    config.set_initial_size = True
    config.initial_size = config.min_size = config.max_size = CACHE_BYTES
    file.id.set_mdc_config(config)


def _may_be_hdf5(head: bytes, path: Path) -> bool:
    """Whether a file begins with the signature, or with what damage may have left of it."""
    is_wiped = not any(head) and not {".h5", ".hdf5"}.isdisjoint(path.suffixes)
    right = sum(a == b for a, b in zip(head, SIGNATURE, strict=False))
    return is_wiped or SIGNATURE.startswith(head) or right >= len(SIGNATURE) - 1


def _end_of_hdf5(head: bytes) -> int:
    """The end-of-file address in a superblock, whose place depends on the superblock's version."""
    at = {0: 40, 1: 44}.get(head[len(SIGNATURE)], 28)
    return int.from_bytes(head[at : at + 8], "little")


def _close(stack: ExitStack) -> None:
    with suppress(OSError):  # closing a stale file fails
        stack.close()
