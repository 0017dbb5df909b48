"""What one field of a file may spell: a number, a flag, a missing value or a node's name."""

import math
import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

from qsmc.models.graphs.structure import Name

NUMBER = re.compile(r"[+-]?([0-9]{1,40}\.?[0-9]{0,40}|\.[0-9]{1,40})([eE][+-]?[0-9]{1,2})?")
SPREADSHEET_ERROR = re.compile(r"#(N/A|REF!|VALUE!|DIV/0!|NAME\?|NUM!|NULL!)")
"""A cell that starts like a comment, but is a missing value."""
MISSING = frozenset(
    {"", "NA", "<NA>", "N/A", "n/a", "NaN", "nan", "NULL", "null", "None", "\\N", "?", "-", "."}
    | {"N.A.", "n.a.", "#NA", "NAN", "missing", "unknown", "Unknown", "none", "--", "—", "–"}
)
_FLAGS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}


def value_of(cell: Any) -> float:
    """A number, perhaps with a decimal comma; 1 or 0 for a word such as TRUE; otherwise NaN."""
    try:
        return float(cell)
    except (ValueError, TypeError, OverflowError):
        text = str(cell).strip().lower().replace(",", ".")
        return float(text) if NUMBER.fullmatch(text) else _FLAGS.get(text, math.nan)


def is_count(cell: str) -> bool:
    return cell.isdecimal() and len(cell) <= 40


def is_sequence(cells: Sequence[str]) -> bool:
    """Whether the cells count up from 0 or 1, as the numbers of rows and columns do."""
    return any(all(cell == str(at) for at, cell in enumerate(cells, first)) for first in (0, 1))


def letters(title: str) -> str:
    """A title or name in lower case, without spaces and punctuation."""
    if title.isascii() and title.isalnum():
        return title.lower()
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", title).lower())


def node_names(words: Sequence[str]) -> Sequence[Name]:
    """The words as integers if they all spell one, as `7`, `7.0` and `7e+00` do; else unchanged."""
    numbers = []
    for word in words:
        if word.isdecimal() and len(word) <= 40:
            numbers.append(int(word))
        elif NUMBER.fullmatch(word) and (number := Decimal(word)) == int(number):
            numbers.append(int(number))
        else:
            return words
    return numbers


def distinct_names(labels: Sequence[Any]) -> Sequence[Name] | None:
    """Names for nodes that are known to differ, or None unless each has a label of its own."""
    words = [str(label) for label in labels]
    if None in labels or "" in words or len(set(words)) < len(words):
        return None
    names = node_names(words)
    return names if len(set(names)) == len(words) else words
