"""Text, arrays and replicas as HDF5 datasets.

All strings have a fixed length, because HDF5 never reuses the space of variable-length ones.
"""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from qsmc.arrays import Arrays

COMPRESSED_BYTES = range(2**11, 2**25)
"""Smaller arrays gain nothing, and larger ones would hold up a run that has been told to stop."""
_CHUNK_BYTES = 2**20
ROWS, COLUMNS = ".rows", ".columns"
ABSENT = -1
TYPE_BYTES, BYTES_PER_COLUMN = 65_500, 15
"""HDF5 holds a table's type in 64 kB, of which a column takes its name and this much."""


def text(value: str) -> NDArray[Any]:
    """A string as a scalar for an attribute or a dataset."""
    return texts([value]).reshape(())


def texts(values: Sequence[str]) -> NDArray[Any]:
    """Strings as an array of UTF-8."""
    encoded = [value.encode("utf-8", "backslashreplace") for value in values]
    return np.array(encoded, dtype=h5py.string_dtype("utf-8", max([1, *map(len, encoded)])))


def json_text(value: Any) -> NDArray[Any]:
    """Strict JSON as a scalar."""
    return text(json.dumps(value, allow_nan=False, ensure_ascii=False))


def link_name(name: str) -> str:
    """A name that HDF5 does not take for a path. No two names share one."""
    return name.replace("%", "%25").replace(".", "%2E").replace("/", ".")


def true_name(link: str) -> str:
    """The inverse of `link_name`."""
    return link.replace(".", "/").replace("%2E", ".").replace("%25", "%")


def members(group: h5py.Group) -> list[tuple[str, Any]]:
    """What a group holds, by true name.

    Use this and not `group.items()`, which holds h5py's global lock while the loop's body runs. An
    exception there keeps the lock as long as its traceback lives, and other threads then hang.
    """
    return [(true_name(link), group[link]) for link in group]


def put(group: h5py.Group, name: str, array: NDArray[Any]) -> h5py.Dataset:
    """Store an array, compressed where that pays."""
    if array.ndim and array.nbytes in COMPRESSED_BYTES:
        chunks = (max(1, min(len(array), _CHUNK_BYTES // array[:1].nbytes)), *array.shape[1:])
        return group.create_dataset(name, data=array, chunks=chunks, shuffle=True, compression=1)
    return group.create_dataset(name, data=array)


def table(columns: Mapping[str, Any]) -> NDArray[Any]:
    """Columns of equal length as one array of records."""
    arrays = {name: np.asarray(column) for name, column in columns.items()}
    rows = len(next(iter(arrays.values())))
    records = np.empty(rows, dtype=[(name, array.dtype) for name, array in arrays.items()])
    for name, array in arrays.items():
        records[name] = array
    return records


def put_stacked(group: h5py.Group, replicas: Sequence[Arrays]) -> None:
    """Store each key once, with the replicas end to end, and how many rows each replica has."""
    keys = list(dict.fromkeys(key for arrays in replicas for key in arrays))
    rows = {}
    for key in keys:
        name = link_name(key)
        put(group, name, np.concatenate([arrays[key] for arrays in replicas if key in arrays]))
        rows[name] = [len(arrays[key]) if key in arrays else ABSENT for arrays in replicas]
    if sum(len(name.encode()) + BYTES_PER_COLUMN for name in rows) > TYPE_BYTES:
        put(group, ROWS, np.array(list(rows.values())).T)
        put(group, COLUMNS, texts(list(rows)))
    elif rows:
        put(group, ROWS, table(rows))


def stacked(group: h5py.Group, count: int) -> list[Arrays]:
    """The inverse of `put_stacked`, for the first `count` replicas."""
    replicas: list[Arrays] = [{} for _ in range(count)]
    for name, lengths in _lengths(group).items():
        whole = group[name][()]
        if lengths.min() < ABSENT or lengths.clip(0).sum() != len(whole):
            raise ValueError(f"{ROWS} does not fit {name}")
        for arrays, piece in zip(replicas, _pieces(whole, lengths[:count]), strict=True):
            if piece is not None:
                arrays[true_name(name)] = piece
    return replicas


def _lengths(group: h5py.Group) -> dict[str, NDArray[Any]]:
    if not len(group):
        return {}
    rows = group[ROWS][()]
    if rows.dtype.names:
        return {name: rows[name] for name in rows.dtype.names}
    return {name.decode(): each for name, each in zip(group[COLUMNS][()], rows.T, strict=True)}


def _pieces(whole: NDArray[Any], lengths: NDArray[Any]) -> Iterator[NDArray[Any] | None]:
    start = 0
    for length in lengths.tolist():
        if length == ABSENT:
            yield None
        else:
            yield whole[start : start + length]
            start += length
