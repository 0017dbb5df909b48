"""A data file's bytes, out of whatever they are packed in. Nothing is unpacked to disk."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from qsmc.errors import InputError, quoted
from qsmc.models.fields import listed

MAX_BYTES = 4 * 10**9
MAX_RATIO, ANY_RATIO_BYTES = 100, 10**8
"""Edge lists pack to a tenth of their size or so. Far more is a decompression bomb."""

_MAX_LAYERS = 4
_PACKINGS = {
    gzip: rb"\x1f\x8b",
    bz2: rb"BZh\d(1AY&SY|\x17rE8P\x90)",
    lzma: rb"\xfd7zXZ",
    zipfile: rb"PK(\x03\x04|\x05\x06)",
    tarfile: rb"(?s).{257}ustar(\x00|  \x00)",
}
_DAMAGE = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError)
_NOT_DATA = re.compile(
    r"(^|/)(__MACOSX/|\.[^/.]|(read_?me|licen[cs]e|copying|citation)[^/]*$|(meta|ent)\.[^/]*$)"
    r"|(\.(md|rst|html?|pdf|bib|png|jpe?g|docx?)|thumbs\.db|desktop\.ini|/)$",
    re.IGNORECASE,
)


class File(NamedTuple):
    data: bytes
    member: str = ""
    """Its name in the archive, if it came out of one."""
    is_workbook: bool = False


def located(label: str, base: Path | None) -> tuple[Path, tuple[int, ...]]:
    """A file's path, and numbers that change whenever the file does."""
    path = (base or Path()) / Path(label).expanduser()
    status = path.stat()
    return path.absolute(), (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)


def choose(label: str, key: str, names: Sequence[str], wanted: str | None) -> int:
    """Which of a file's graphs or members the parameter `key` picks, by name or by number."""
    if not names:
        raise InputError(f"{label} holds no {key} with data")
    if wanted is None and len(names) == 1:
        return 0
    for spelt in (names, [PurePosixPath(x).name for x in names], range(1, len(names) + 1)):
        if (words := list(map(str, spelt))).count(str(wanted)) == 1:
            return words.index(str(wanted))
    choice = listed([f"{at} {quoted(name)}" for at, name in enumerate(names, 1)])
    fault = f"holds {len(names)} {key}s" if wanted is None else f"has no {key} {quoted(wanted)}"
    raise InputError(f"{label} {fault}; choose with {key}=NAME or {key}=NUMBER among {choice}")


def unpack(path: Path, label: str, wanted: str | None = None) -> File:
    """The content of a file, or of the member `wanted` of an archive."""
    if (size := path.stat().st_size) > MAX_BYTES:
        raise InputError(f"{label} is larger than the limit of {MAX_BYTES / 1e9:g} GB")
    limit = min(MAX_BYTES, max(ANY_RATIO_BYTES, MAX_RATIO * size))
    member = ""
    stream: IO[bytes] = path.open("rb")
    try:
        for _ in range(_MAX_LAYERS + 1):
            data = _read(stream, label, limit)
            packing: Any = next((x for x in _PACKINGS if re.match(_PACKINGS[x], data)), None)
            if packing is None:
                return File(data, member, is_workbook=data.startswith(b"\xd0\xcf\x11\xe0"))
            if packing is zipfile:
                archive = zipfile.ZipFile(io.BytesIO(data))
                if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
                    _check_size(sum(entry.file_size for entry in archive.infolist()), label, limit)
                    return File(data, member, is_workbook=True)
                member = _member(label, archive.namelist(), None if member else wanted)
                stream = archive.open(member)
            elif packing is tarfile:
                tar: Any = tarfile.TarFile(fileobj=io.BytesIO(data))
                names = [each.name for each in tar if each.isfile()]
                stream = tar.extractfile(
                    member := _member(label, names, None if member else wanted)
                )
            else:
                stream = packing.open(io.BytesIO(data))
    except InputError:
        raise
    except (*_DAMAGE, zipfile.BadZipFile, tarfile.TarError) as error:
        raise InputError(f"{label} is damaged or encrypted ({error})") from None
    raise InputError(f"{label} is packed more than {_MAX_LAYERS} times over; unpack it first")


def _read(stream: IO[bytes], label: str, limit: int) -> bytes:
    content = io.BytesIO()
    with stream:
        while content.write(stream.read(2**20)):
            _check_size(content.tell(), label, limit)
    return content.getvalue()


def _check_size(size: int, label: str, limit: int) -> None:
    if size > limit:
        raise InputError(f"{label} unpacks to more than the limit of {limit / 1e6:,.0f} MB")


def _member(label: str, names: Sequence[str], wanted: str | None) -> str:
    """Collections describe `karate.gml` in `karate.txt`, which is passed over like a README."""
    graphs = [re.fullmatch(r"(.*)\.(gml|graphml|gexf|net|paj|mtx)", name) for name in names]
    notes = {f"{each[1]}.txt" for each in graphs if each}
    data = [x for x in names if not (x in notes or _NOT_DATA.search(x.removeprefix("./")))]
    return data[choose(label, "member", data, wanted)]
