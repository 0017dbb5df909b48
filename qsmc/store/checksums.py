"""A checksum on every byte of a file, kept beneath HDF5 so that HDF5 never parses damaged bytes.

A file is N blocks of HDF5, then the CRC-32 of each block, then `MARK`. HDF5 ignores what follows
its own end. A checksum is only ever computed from bytes that are being written or have just been
checked, so damage never gets a fresh one.
"""

import errno
import io
import os
import zlib
from typing import Any

import numpy as np

BLOCK = 4096
MARK = b"qsmc-crc"
_CRC = np.dtype("<u4")
_EMPTY = bytes(BLOCK)
_CACHED_BLOCKS = 64
_BLOCKS_AT_ONCE = 256


class Mismatch(OSError):
    """Bytes that are not those that were written."""

    def __init__(self) -> None:
        super().__init__(errno.EIO, "the disk gave back other bytes than were written")


def stored_sums(stream: Any) -> list[int] | None:
    """The checksums at the end of a file, if it has them."""
    count, rest = divmod(stream.seek(0, os.SEEK_END) - len(MARK), BLOCK + _CRC.itemsize)
    if rest:
        return None
    stream.seek(count * BLOCK)
    tail = stream.read()
    return np.frombuffer(tail, _CRC, count).tolist() if tail.endswith(MARK) else None


def as_closed(head: bytes) -> bytes | None:
    """A superblock without its mark "open for writing", if it is a sound one that has the mark.

    HDF5 refuses a file with the mark, which also stays if the writer dies.
    """
    if len(head) < 48 or head[8] != 3 or not head[11] or _lookup3(head[:44]) != head[44:48]:
        return None
    unmarked = head[:11] + b"\0" + head[12:44]
    return unmarked + _lookup3(unmarked)


def _lookup3(data: bytes) -> bytes:
    """HDF5's checksum, which is Bob Jenkins's hash of that name."""
    mask, words = 2**32 - 1, np.frombuffer(data + bytes(-len(data) % 12), _CRC).reshape(-1, 3)
    x = [0xDEADBEEF + len(data)] * 3

    def turned(value: int, bits: int) -> int:
        return (value << bits | value >> 32 - bits) & mask

    for number, block in enumerate(words.tolist(), 1):
        x = [(old + new) & mask for old, new in zip(x, block, strict=True)]
        for step, bits in enumerate((4, 6, 8, 16, 19, 4) if number < len(words) else ()):
            a, b, c = step % 3, (step + 1) % 3, (step + 2) % 3
            x[a], x[c] = (x[a] - x[c]) & mask ^ turned(x[c], bits), (x[c] + x[b]) & mask
    for step, bits in enumerate((14, 11, 25, 16, 4, 14, 24)):
        a, b = (step + 2) % 3, (step + 1) % 3
        x[a] = ((x[a] ^ x[b]) - turned(x[b], bits)) & mask
    return x[2].to_bytes(4, "little")


class CheckedFile(io.RawIOBase):
    """The blocks of `stream`, checked as they are read and summed as they are written.

    h5py may swallow or disguise an exception from here, so the first one also stays in `error`.
    """

    def __init__(self, stream: Any, sums: list[int]) -> None:
        self._stream, self.sums = stream, sums
        self._position = 0
        self._cache: dict[int, memoryview] = {}
        self.error: OSError | None = None

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, len(self.sums) * BLOCK)[whence]
        return self._position

    def tell(self) -> int:
        return self._position

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        for low in range(0, len(view), _BLOCKS_AT_ONCE * BLOCK):
            part = view[low : low + _BLOCKS_AT_ONCE * BLOCK]
            first, skip = divmod(self._position, BLOCK)
            count = -(-(skip + len(part)) // BLOCK)
            blocks = self._block(first) if count == 1 else self._blocks(first, count)
            part[:] = blocks[skip : skip + len(part)]
            self._position += len(part)
        return len(view)

    def write(self, data: Any) -> int:
        """This never raises, because HDF5 cannot close a file after a failed write."""
        view = memoryview(data).cast("B")
        done = 0
        while done < len(view):
            first, skip = divmod(self._position, BLOCK)
            if skip or len(view) - done < BLOCK:
                part = view[done : done + BLOCK - skip]
                self._patch(first, skip, part)
            else:
                part = view[done : len(view) - (len(view) - done) % BLOCK]
                self._put(first, part)
            done += len(part)
            self._position += len(part)
        return done

    def truncate(self, size: int | None = None) -> int:
        size = self._position if size is None else size
        self._resize(-(-size // BLOCK))
        self._cache.clear()
        self._stream.truncate(len(self.sums) * BLOCK)
        return size

    def verify(self) -> None:
        """Read every block afresh."""
        for first in range(0, len(self.sums), _BLOCKS_AT_ONCE):
            self._blocks(first, min(_BLOCKS_AT_ONCE, len(self.sums) - first))

    def append_sums(self) -> None:
        """End the file, after HDF5 has closed it."""
        self._stream.seek(len(self.sums) * BLOCK)
        self._stream.write(np.array(self.sums, _CRC).tobytes() + MARK)

    def _blocks(self, first: int, count: int) -> memoryview:
        blocks = memoryview(bytearray(count * BLOCK))
        sums = self.sums[first : first + count]
        stored = blocks[: len(sums) * BLOCK]
        try:
            self._stream.seek(first * BLOCK)
            self._stream.readinto(stored)
            if _sums(stored) != sums:
                raise Mismatch
        except OSError as error:
            self.error = self.error or error
            raise
        return blocks

    def _block(self, number: int) -> memoryview:
        if number not in self._cache:
            if len(self._cache) >= _CACHED_BLOCKS:
                del self._cache[next(iter(self._cache))]
            self._cache[number] = self._blocks(number, 1)
        return self._cache[number]

    def _patch(self, number: int, skip: int, part: memoryview) -> None:
        try:
            block = self._block(number)
        except OSError:
            return
        block[skip : skip + len(part)] = part
        self._put(number, block)
        self._cache[number] = block

    def _put(self, first: int, blocks: memoryview) -> None:
        end = first + len(blocks) // BLOCK
        self._resize(max(end, len(self.sums)))
        self.sums[first:end] = _sums(blocks)
        for number in range(first, end):
            self._cache.pop(number, None)
        self._stream.seek(first * BLOCK)
        self._stream.write(blocks)

    def _resize(self, count: int) -> None:
        del self.sums[count:]
        if count > len(self.sums):
            self.sums += [zlib.crc32(_EMPTY)] * (count - len(self.sums))


def _sums(blocks: memoryview) -> list[int]:
    return [zlib.crc32(blocks[at : at + BLOCK]) for at in range(0, len(blocks), BLOCK)]
