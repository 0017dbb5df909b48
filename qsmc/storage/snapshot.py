"""One result file as it was when opened, whatever replaces it afterwards."""

import os
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, TypeVar

import h5py

from qsmc.errors import Damaged, InputError
from qsmc.models.base import ModelRecord
from qsmc.storage import groups
from qsmc.storage.contents import FORMAT, Contents
from qsmc.storage.datasets import text

T = TypeVar("T")

SIGNATURE = b"\x89HDF\r\n\x1a\n"
KIND = "qsmc result"
CACHE_BYTES = 2**20


class Snapshot:
    """A file open for reading. It takes no lock, and closes when the last user lets go of it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            self.stream = path.open("rb")
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        self._records: dict[str, ModelRecord] = {}
        try:
            if not SIGNATURE.startswith(self.stream.read(len(SIGNATURE))):
                raise InputError(f"{path} is not a qsmc result: it is not an HDF5 file")
            with self._reading():
                self._file = h5py.File(self.stream, "r")
        except BaseException:
            self.stream.close()
            raise
        self.close = weakref.finalize(self, _close, self._file, self.stream)
        limit_cache(self._file)
        with self._reading():
            self._check_format()
            self.contents = Contents.from_text(self._file["index"][()].tobytes().decode())

    def read(self, key: str, reader: Callable[[h5py.Group], T]) -> T:
        """Apply one of the readers in `groups` to a point."""
        with self._reading():
            return reader(self._file["points"][key])

    def record(self, name: str) -> ModelRecord:
        """A model's definition, read once for all the points that share it."""
        if name not in self._records:
            with self._reading():
                self._records[name] = groups.read_record(self._file["models"][name])
        return self._records[name]

    def is_current(self) -> bool:
        """Whether the path still leads to this very file."""
        try:
            return os.path.samestat(os.fstat(self.stream.fileno()), self.path.stat())
        except OSError:
            return False

    def _check_format(self) -> None:
        kind = self._file.attrs.get("kind")
        if not isinstance(kind, bytes) or kind != text(KIND):
            raise InputError(f"{self.path} is not a qsmc result: it is some other HDF5 file")
        version = int(self._file.attrs["format"])
        if version > FORMAT:
            raise InputError(
                f"{self.path} has the newer file format {version}, and this qsmc reads up to"
                f" format {FORMAT}; upgrade qsmc"
            )

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (OSError, LookupError, ValueError, TypeError, RuntimeError, AttributeError):
            if not self.is_current():  # a network file system may drop a file that is still open
                raise InputError(f"{self.path} was replaced while being read; try again") from None
            raise Damaged(f"{self.path} is truncated or damaged") from None


def limit_cache(file: h5py.File) -> None:
    """Keep HDF5's cache of metadata from growing with the number of points."""
    config = file.id.get_mdc_config()
    config.set_initial_size = True
    config.initial_size = config.min_size = config.max_size = CACHE_BYTES
    file.id.set_mdc_config(config)


def _close(file: h5py.File, stream: BinaryIO) -> None:
    file.close()
    stream.close()
