"""Text as rows of fields, whatever parts them, without its comments and empty lines."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain, islice

from qsmc.errors import InputError
from qsmc.models.graphs.readers.cells import NUMBER, SPREADSHEET_ERROR
from qsmc.models.graphs.structure import counted

Row = tuple[int, list[str]]
"""A line's number and its fields."""

SAMPLE = 200
"""How many rows the guesses about a table rest on."""
END_COMMENT = re.compile(r"(?<=\s)[#%](\s[^\"]*)?$")
_NO_DATA = re.compile(r'\n[ \t,;"]*+[\n#%]')
_ONE_CELL = re.compile(r'[\s,;]*+("([^"]|"")*+"?|[^,;\t]*+)[\s,;"]*+')
_NUMBERED_NAME = re.compile(r"\S+\s+[#%]\s|.*[^\d\s]\s+[#%] \w{1,4}[,;|\t]\S")
_NESTED = r"[^][()\n]|[(\[](?:[^][()\n]|[(\[][^][()\n]*+[)\]])*+[)\]]"
_TUPLE = re.compile(rf"(?<![^\s,;|])\w*+[(\[](?=[^)\]\n]*[ ,])(?:{_NESTED})*+[)\]](?![^\s,;|])")
_HIDE, _SHOW = str.maketrans(" ,", "\ufdd0\ufdd1"), str.maketrans("\ufdd0\ufdd1", " ,")


class TextTable:
    """Rows split at whichever separator the first lines use.

    With `marked_names`, a `#` or `%` is part of a name wherever it can be.
    """

    def __init__(self, label: str, text: str, marked_names: bool = False) -> None:
        self.label, self.text, self.marked_names = label, text, marked_names
        self.skipped: Counter[str] = Counter()
        """The lines that the last full pass did not take as rows."""
        lines = [line for _, line in islice(self.lines(), SAMPLE)]
        self._has_tuples = any(map(_TUPLE.search, lines))
        self._edges_are_tuples = all(map(_is_one_tuple, lines))
        self.separator = _separator([self._guarded(_before_comment(line)) for line in lines])
        self.sample = list(islice(self.rows(), SAMPLE))
        above = islice(numbered_lines(text), self.sample[0][0] - 1 if self.sample else 0)
        self.preamble = [line.strip().lstrip('"#% \t') for _, line in above if line.strip()]
        """The comments above the first row, without their marks."""

    def lines(self) -> Iterator[tuple[int, str]]:
        """The numbered lines that hold data."""
        skipped: Counter[str] = Counter()
        first = 1
        for block in _blocks(self.text):
            lines = block.split("\n")
            if first > 1 and not _NO_DATA.search(f"\n{block}\n"):
                yield from enumerate(lines, first)
            else:
                for number, line in enumerate(lines, first):
                    if kind := self._skipped_as(number, line):
                        skipped[kind] += 1
                    else:
                        yield number, line
            first += len(lines)
        self.skipped = skipped

    def rows(self) -> Iterator[Row]:
        """Each row, without the empty fields at its end."""
        separator, has_tuples, comments = self.separator, self._has_tuples, 0
        for number, line in self.lines():
            if "#" in line or "%" in line:
                whole, line = line, self.without_comment(line)
                comments += line != whole
            if has_tuples or '"' in line:
                fields = self.split(line, separator, number)
            elif separator:
                fields = list(map(str.strip, line.split(separator)))
            else:
                fields = line.split()
            while separator and fields and not fields[-1]:
                fields.pop()
            if fields:
                yield number, fields
        self.skipped["end-of-line comment"] = comments

    def split(self, line: str, separator: str | None, number: int) -> list[str]:
        """A line's fields. Quotes and brackets hold a name together."""
        line = self._guarded(line)
        if '"' in line:
            quoted = line if separator else line.replace("\t", " ").strip()
            try:
                fields = next(
                    csv.reader([quoted + "\n"], delimiter=separator or " ", skipinitialspace=True)
                )
            except csv.Error as error:
                raise InputError(f"{self.label}, line {number}: {error}") from None
            if fields and fields[-1].endswith("\n"):
                reason = "its quote is not closed; a field cannot have a line break"
                raise bad_row(self.label, number, [line], reason)
        else:
            fields = line.split(separator)
        if self._has_tuples:
            fields = [field.translate(_SHOW) for field in fields]
        return [field.strip() for field in fields] if separator else fields

    def without_comment(self, line: str) -> str:
        if not (comment := END_COMMENT.search(line)):
            return line
        head = line[: comment.start()]
        if self.separator:
            _, parted, last = head.strip().rpartition(self.separator)
            ends_in_name = not (NUMBER.fullmatch(last.strip()) or head.endswith("\t") or not last)
            if self.marked_names and ends_in_name:
                return line
            if not parted and not all(map(NUMBER.fullmatch, head.split()[:2])):
                return line
        return head

    def _skipped_as(self, number: int, line: str) -> str | None:
        if not (content := line.lstrip(' \t,;"')):
            return "empty line"
        if content[0] in "#%" and self._is_comment(line, content):
            return "comment line"
        return "separator line" if number == 1 and re.match("sep=.$", line) else None

    def _is_comment(self, line: str, content: str) -> bool:
        if SPREADSHEET_ERROR.match(content):
            return False
        if line.lstrip()[0] not in "#%":  # a spreadsheet quotes or shifts a comment as one cell
            return bool(_ONE_CELL.fullmatch(line))
        return not (self.marked_names and re.match(r"[#%]\w[^\s,;|]*[\s,;|]+[^\s,;|]", content))

    def _guarded(self, line: str) -> str:
        """With the separators inside a tuple hidden, unless the tuple is the whole edge."""
        if not self._has_tuples:
            return line
        if self._edges_are_tuples and _is_one_tuple(line):
            whole = line.strip(" \t,")
            line = re.sub(r"(?:^|(?<=, ))'([^'\"]*)'(?=,|$)", r'"\1"', whole[1:-1])
        return _TUPLE.sub(lambda found: found[0].translate(_HIDE), line)


def numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    return enumerate(chain.from_iterable(block.split("\n") for block in _blocks(text)), 1)


def _blocks(text: str) -> Iterator[str]:
    """Lines a megabyte at a time: a list of them all would take ten times the text's memory."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + 2**20) + 1 or len(text)
        yield text[start:end].removesuffix("\n")
        start = end


def _is_one_tuple(line: str) -> bool:
    return bool(_TUPLE.fullmatch(whole := line.strip(" \t,"))) and whole[0] in "(["


def _before_comment(line: str) -> str:
    return line if _NUMBERED_NAME.match(line) else END_COMMENT.sub("", line)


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


def skipped_lines(skipped: Counter[str]) -> list[str]:
    """The summary's account of the lines that held no data."""
    counts = [counted(count, kind) for kind, count in sorted(skipped.items()) if count]
    return [f"skipped {', '.join(counts)}"] if counts else []


def shown(fields: Sequence[str]) -> str:
    text = " ".join(fields).strip()
    return repr(text if len(text) < 60 else text[:57] + "...")


def bad_row(label: str, number: int, fields: Sequence[str], reason: str) -> InputError:
    return InputError(f"{label}, line {number} is {shown(fields)}, but {reason}")
