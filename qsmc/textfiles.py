"""The one place that turns users' files into text."""

import codecs
import re
import tomllib
from os import PathLike
from pathlib import Path
from typing import Any

from qsmc.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_XML_ENCODING = re.compile(rb"<\?xml[^>]*encoding=.(iso-8859-(?:1|2|15)|windows-125[0-8])\W", re.I)
_NOT_WINDOWS_1252 = re.compile(
    rb"[\x00-\x08\x81\x8d\x8f\x90\x9d]|[\xc2-\xdf][\x80-\xbf]|[\xe0-\xf4][\x80-\xbf]{2}"
)
_NON_ASCII_KEY = re.compile(r"(^[ \t]*|[{,][ \t]*)(?=\w*[^\x00-\x7f])(\w+)(?=[ \t]*=(?!=))", re.M)


def read_text(path: str | PathLike[str], limit: int | None = None) -> str:
    """The text of a file of at most `limit` bytes, as `decode` gives it."""
    try:
        with Path(path).open("rb") as file:
            data = file.read(-1 if limit is None else limit + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or str(error)
        raise InputError(f"cannot read {path}: {reason.lower()}") from None
    if limit is not None and len(data) > limit:
        raise InputError(f"{path} is larger than the limit of {limit / 1e6:g} MB")
    return decode(data, str(path))


def decode(data: bytes, name: str) -> str:
    """Text from UTF-8, UTF-16 or UTF-32, without a byte-order mark and with `\\n` line ends."""
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{name} is not {encoding.upper()} text (line {line}); save it as UTF-8"
        ) from None
    if "\0" in text:
        raise InputError(f"{name} is not a text file")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def is_windows_1252(data: bytes) -> bool:
    """Whether the bytes are text in the Western code page of Windows, and nowhere UTF-8."""
    if data.isascii() or _encoding(data) != "utf-8":
        return False
    return not (_NOT_WINDOWS_1252.search(data) or data.startswith(codecs.BOM_UTF8))


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero half of its first character.
    if len(data) >= 2 and (data[0] == 0) != (data[1] == 0):
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    declared = _XML_ENCODING.match(data)
    return declared[1].decode() if declared else "utf-8"


def read_toml(path: str | PathLike[str]) -> dict[str, Any]:
    """The tables of a TOML file."""
    return parse_toml(read_text(path, limit=10**7), str(path))


def parse_toml(text: str, name: str) -> dict[str, Any]:
    """The tables of TOML text, in which a key such as β needs no quotes."""
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            return tomllib.loads(_NON_ASCII_KEY.sub(r'\1"\2"', text.replace("\xa0", " ")))
    except RecursionError:
        raise InputError(f"{name} is nested too deeply") from None
    except ValueError as error:
        hint = "; use straight quotes" if re.search("= *[“”‘’]", text) else ""
        raise InputError(f"{name} is not valid TOML: {error}{hint}") from None
