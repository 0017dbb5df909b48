"""The one place that turns users' files into text."""

import re
import tomllib
from os import PathLike
from pathlib import Path
from typing import Any

from qsmc.errors import InputError

_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_TOML_TOKEN = re.compile(
    r'''(?P<text>"""(?:\\.|[^\\])*?"{3,5}|'{3}.*?'{3,5}|"(?:\\.|[^"\\\n])*+"|'[^'\n]*+'|\#[^\n]*+)'''
    r"|(?P<key>[\w-]++)(?P<is_key>(?=[ \t\xa0]*+[=.\]]))?|\xa0",
    re.DOTALL,
)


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
    """Text without a byte-order mark, and with `\\n` line ends."""
    from charset_normalizer import from_bytes

    # Tables and formulas are no prose: the library may not reject them, nor rank UTF-8 second.
    readings = from_bytes(data, cp_isolation=_ENCODINGS, threshold=float("inf"))
    best = min(readings, key=lambda x: x.encoding != "utf_8" or "\0" in str(x), default="\0")
    if "\0" in (text := str(best)):
        raise InputError(f"{name} is not text in UTF-8, UTF-16, UTF-32 or Windows-1252")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_toml(path: str | PathLike[str]) -> dict[str, Any]:
    """The tables of a TOML file."""
    return parse_toml(read_text(path, limit=10**7), str(path))


def parse_toml(text: str, name: str) -> dict[str, Any]:
    """The tables of TOML text, in which a key such as β needs no quotes."""
    try:
        return tomllib.loads(_TOML_TOKEN.sub(_as_strict_toml, text))
    except RecursionError:
        raise InputError(f"{name} is nested too deeply") from None
    except ValueError as error:
        hint = "; use straight quotes" if re.search("= *[“”‘’]", text) else ""
        raise InputError(f"{name} is not valid TOML: {error}{hint}") from None


def _as_strict_toml(token: re.Match[str]) -> str:
    """Strings and comments stay as typed."""
    if token["is_key"] is not None and not token[0].isascii():
        return f'"{token[0]}"'
    return token["text"] or token["key"] or " "
