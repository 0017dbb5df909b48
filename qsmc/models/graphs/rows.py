"""Text as rows of fields, whatever parts them, without its comments and empty lines."""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import islice

from qsmc.errors import InputError
from qsmc.models.graphs.links import NUMBER

Row = tuple[int, list[str]]
"""A line's number and its fields."""

SPREADSHEET_ERROR = re.compile(r"#(N/A|REF!|VALUE!|DIV/0!|NAME\?|NUM!|NULL!)")
"""A cell that starts like a comment, but is a missing value."""


def _all_lines(text: str) -> Iterator[str]:
    """Lines a megabyte at a time: a list of them all would take ten times the text's memory."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + 2**20) + 1 or len(text)
        yield from text[start:end].removesuffix("\n").split("\n")
        start = end


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """The numbered lines that hold data."""
    trailing_comment = re.compile(r"\s+[#%](\s[^\"]*)?$")
    for number, line in enumerate(_all_lines(text), 1):
        content = line.lstrip(' \t,;"')
        if not content or (number == 1 and re.match("sep=.$", line)):
            continue
        if content[0] in "#%" and not SPREADSHEET_ERROR.match(content):
            continue
        yield number, trailing_comment.sub("", line) if "#" in line or "%" in line else line


def opening_comments(text: str) -> list[str]:
    """The comments above the first row, without their marks."""
    first_row = next(_lines(text), (1, ""))[0]
    lines = islice(_all_lines(text), first_row - 1)
    return [line.strip().lstrip("#% \t") for line in lines if line.strip()]


def _separator(lines: Sequence[str]) -> str | None:
    """The first of the usual separators that most lines hold, or None for white space."""
    unquoted = [re.sub(r'"[^"]*"', "_", line).strip() for line in lines]
    for separator in "\t;|,":
        if 2 * sum(separator in line for line in unquoted) <= len(lines):
            continue
        fields = [field.strip() for line in unquoted[-20:] for field in line.split(separator)]
        parts = [field.split() for field in fields]
        if separator == "\t" and any(field.endswith((",", ";")) for field in fields):
            continue
        # `1 2<tab>5`, or `1 2 0,5` with a decimal comma, is split at the spaces.
        if any(len(part) > 1 and all(map(NUMBER.fullmatch, part)) for part in parts):
            return None
        if separator == "\t" and all(NUMBER.fullmatch(part[0]) for part in parts if part):
            return None  # tabs that only align numbers may be doubled, or mixed with spaces
        return separator
    return None


def rows_of(label: str, text: str) -> Iterator[Row]:
    """The rows, split at whichever separator the first lines use."""
    separator = _separator([line for _, line in islice(_lines(text), 200)])
    for number, line in _lines(text):
        if '"' in line:
            quoted = line if separator else line.replace("\t", " ").strip()
            try:
                reader = csv.reader([quoted], delimiter=separator or " ", skipinitialspace=True)
                fields = next(reader)
            except csv.Error as error:
                raise InputError(f"{label}, line {number}: {error}") from None
        else:
            fields = line.split(separator)
        if separator:
            fields = [field.strip() for field in fields]
            while fields and not fields[-1]:
                fields.pop()
        if fields:
            yield number, fields
