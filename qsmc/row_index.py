"""A hash index from rows of integers to their row numbers, for use inside kernels."""

import numpy as np
from numpy.typing import NDArray

from qsmc.arrays import Ints
from qsmc.compiling import bare_kernel, inline

Slots = NDArray[np.int32]
EMPTY = -1


@inline
def locate(slots: Slots, rows: Ints, key: Ints) -> int:
    """The slot that holds `key`'s row number, or else the empty slot where it belongs."""
    mixed = np.uint64(0)
    for column in range(len(key)):
        mixed = (mixed ^ np.uint64(key[column])) * np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(32)
    mask = len(slots) - 1
    slot = int(np.int64(mixed & np.uint64(mask)))
    while slots[slot] != EMPTY:
        same = True
        for column in range(len(key)):
            same &= rows[slots[slot], column] == key[column]
        if same:
            break
        slot = (slot + 1) & mask
    return slot


@bare_kernel
def _enter(slots: Slots, rows: Ints, count: int) -> None:
    for row in range(count):
        slots[locate(slots, rows, rows[row])] = row


def indexed(rows: Ints, count: int) -> Slots:
    """An index of the first `count` rows, with room for all of them. `len(rows)` is 2^k."""
    slots = np.full(2 * len(rows), EMPTY, dtype=np.int32)
    _enter(slots, rows, count)
    return slots


def padded(array: NDArray, length: int) -> NDArray:
    """A copy of `array` with zeros added along its first axis."""
    longer = np.zeros((length, *array.shape[1:]), dtype=array.dtype)
    longer[: len(array)] = array
    return longer


def room_for(count: int) -> int:
    """A power of two above `count`."""
    return max(256, 1 << count.bit_length())
