"""A table replaces only a table of ours, and a plot only an image. The content tells which."""

import re
from pathlib import Path

from qsmc.errors import InputError

_LOOK = 2**16
_TABLE = re.compile(rb"model([,;\t])(.*\1)?method\1(observable|histogram|series|outcome|exit)\1")
_SVG = re.compile(rb"\s*(?:<!--.*?-->\s*|<[?!][^>]*>\s*)*+(?:\]>\s*)?<svg[\s>]", re.DOTALL)


def check_table_output(path: Path) -> None:
    """Refuse a file that `export` did not write. A spreadsheet may have saved it since."""
    head = _head(path)
    if head and not _TABLE.match(head.translate(None, b'\0"').lstrip(b"\xef\xbb\xbf\xff\xfe")):
        raise _refusal(path, head, "a table from qsmc export")


def check_image_output(path: Path) -> None:
    """Refuse a file that is no image. A PDF is one only if matplotlib drew it, unlike a paper."""
    head = _head(path)
    if head.startswith(b"%PDF"):
        if b"/Creator (Matplotlib" not in path.read_bytes():
            raise _refusal(path, head, "a plot")
    elif head and not (head.startswith(b"\x89PNG") or _SVG.match(head.lstrip(b"\xef\xbb\xbf"))):
        raise _refusal(path, head, "an image")


def _head(path: Path) -> bytes:
    """Empty where there is nothing to lose, as with a pipe."""
    try:
        if not path.is_file():
            return b""
        with path.open("rb") as stream:
            return stream.read(_LOOK)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def _refusal(path: Path, head: bytes, wanted: str) -> InputError:
    what = "an HDF5 file, which" if head.startswith(b"\x89HDF") else f"not {wanted}, and"
    return InputError(f"{path} is {what} stays; choose another output")
