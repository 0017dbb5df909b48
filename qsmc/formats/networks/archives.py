"""The bytes of a network's file, out of whatever they are packed in."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO

from qsmc.errors import InputError, quoted
from qsmc.formats.networks.options import choose
from qsmc.models.graphs.structure import counted

MAX_BYTES = 4 * 10**9
MAX_RATIO = 100
"""Edge lists pack to a tenth of their size or so. Far more is a decompression bomb."""
ANY_RATIO_BYTES = 10**8
_MAX_LAYERS = 4

_PACKINGS = {
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh\d(1AY&SY|\x17rE8P\x90)",
    "xz": rb"\xfd7zXZ",
    "zip": rb"PK(\x03\x04|\x05\x06)",
    "tar": rb"(?s).{257}ustar(\x00|  \x00)",
}
_UNSUPPORTED = rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|\x1f\x9d"
_DAMAGE = (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_NOT_DATA = re.compile(
    r"(^|/)(__MACOSX/|\.[^/.]|(read_?me|licen[cs]e|copying|citation)[^/]*$|(meta|ent)\.[^/]*$)"
    r"|(\.(md|rst|html?|pdf|bib|png|jpe?g|docx?)|thumbs\.db|desktop\.ini)$",
    re.IGNORECASE,
)
_NETWORK_SUFFIXES = (".gml", ".graphml", ".gexf", ".net", ".paj", ".mtx")


@dataclass(frozen=True)
class Unpacked:
    data: bytes
    member: str | None
    """Its name in the archive, if it came out of one."""
    remarks: Sequence[str]


def unpack(path: Path, label: str, wanted: str | None) -> Unpacked:
    """The content of a file, or of the member `wanted` of an archive. Nothing goes to disk."""
    too_large = f"{label} is larger than the limit of {MAX_BYTES / 1e9:g} GB"
    if path.stat().st_size > MAX_BYTES:
        raise InputError(too_large)
    with path.open("rb") as file:
        data = _read(file, MAX_BYTES, too_large)
    limit = min(MAX_BYTES, max(ANY_RATIO_BYTES, MAX_RATIO * len(data)))
    too_large = f"{label} unpacks to more than the limit of {limit / 1e6:,.0f} MB"
    if limit < MAX_BYTES:
        too_large += " for a file of its size; if that is as it should be, unpack it first"
    member: str | None = None
    remarks: list[str] = []
    for _ in range(_MAX_LAYERS + 1):
        kind = next((kind for kind, magic in _PACKINGS.items() if re.match(magic, data)), None)
        if kind is None:
            _refuse_unsupported(label, data)
            return Unpacked(data, member, remarks)
        try:
            stream, name, others = _open(label, kind, data, None if member else wanted, limit)
            data = _read(stream, limit, too_large)
        except InputError:
            raise
        except OverflowError:
            raise InputError(too_large) from None
        except (*_DAMAGE, tarfile.TarError, RuntimeError) as error:
            reason = "is encrypted" if "encrypted" in str(error) else f"is damaged ({error})"
            raise InputError(f"cannot read the network {label}: its {kind} data {reason}") from None
        if name:
            member = name
            left = f", and not the archive's {counted(others, 'other file')}" if others else ""
            remarks.append(f"read {quoted(name)}{left}")
    raise InputError(f"{label} is packed more than {_MAX_LAYERS} times over; unpack it first")


def _read(stream: IO[bytes], limit: int, too_large: str) -> bytes:
    content = io.BytesIO()
    while chunk := stream.read(2**20):
        if content.tell() + len(chunk) > limit:
            raise InputError(too_large)
        content.write(chunk)
    return content.getvalue()


def _open(
    label: str, kind: str, data: bytes, wanted: str | None, limit: int
) -> tuple[IO[bytes], str | None, int]:
    """One layer's content, its name in an archive, and how many other files the archive has."""
    packed = io.BytesIO(data)
    if kind == "zip":
        archive = zipfile.ZipFile(packed)
        if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
            raise _spreadsheet(label)
        entries = [entry for entry in archive.infolist() if not entry.filename.endswith("/")]
        entry = entries[_pick(label, [entry.filename for entry in entries], wanted)]
        if entry.file_size > limit:
            raise OverflowError
        return archive.open(entry), entry.filename, len(entries) - 1
    if kind == "tar":
        tar = tarfile.TarFile(fileobj=packed)
        files = [file for file in tar if file.isfile()]
        file = files[_pick(label, [file.name for file in files], wanted)]
        return tar.extractfile(file) or io.BytesIO(), file.name, len(files) - 1
    return {"gzip": gzip, "bz2": bz2, "xz": lzma}[kind].open(packed), None, 0


def _pick(label: str, names: Sequence[str], wanted: str | None) -> int:
    """The member that holds the network, which may be asked for without its folder."""
    paths = [PurePosixPath(name) for name in names]
    named = [at for at, path in enumerate(paths) if wanted in (names[at], str(path), path.name)]
    if len(named) == 1:
        return named[0]
    # Collections describe `karate.gml` in `karate.txt`.
    notes = {path.with_suffix(".txt") for path in paths if path.suffix in _NETWORK_SUFFIXES}
    data = [
        at for at, path in enumerate(paths) if not (_NOT_DATA.search(str(path)) or path in notes)
    ]
    if not data:
        raise InputError(f"{label} is an archive without a data file")
    return data[choose(label, "member", [names[at] for at in data], wanted)]


def _refuse_unsupported(label: str, data: bytes) -> None:
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise _spreadsheet(label)
    if re.match(_UNSUPPORTED, data):
        raise InputError(
            f"{label} is packed, but not by gzip, bz2, xz, zip or tar; unpack it first"
        )


def _spreadsheet(label: str) -> InputError:
    return InputError(f"{label} is a spreadsheet or another office file; save it as text (CSV)")
