"""Text as rows of fields, what a field may spell, and whether the first row is a header."""

import csv
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import Any

from qsmc.errors import InputError
from qsmc.models.graphs.nodes import NUMBER, node_names
from qsmc.models.graphs.structure import Name, counted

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


def distinct_names(labels: Sequence[Any]) -> Sequence[Name] | None:
    """Names for nodes that are known to differ, or None unless each has a label of its own."""
    words = [str(label) for label in labels]
    if None in labels or "" in words or len(set(words)) < len(words):
        return None
    names = node_names(words)
    return names if len(set(names)) == len(words) else words


# Text as rows of fields, whatever parts them, without its comments and empty lines.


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


# Whether an edge list's first line is a header, and what its titles say.


_NODE = r"(node|vertex|id|person|name|user|ind|individual|protein|gene|site|patch|actor|v|n)"
_SUFFIX = r"(node|vertex)?(id|name)?"
_END_NAMES = [
    (re.compile(first), re.compile(second))
    for first, second in [
        (rf"(node|id)?(source|src|from|origin|sender|start|tail|ego){_SUFFIX}",
         rf"(node|id)?(target|tgt|dst|dest|destination|to|receiver|recipient|end|head|alter){_SUFFIX}"),
        (rf"{_NODE}(id)?[1aiu](id)?", rf"{_NODE}(id)?[2bjv](id)?"),
        ("i", "j"),
        ("u", "v"),
    ]
]  # fmt: skip
KONECT = re.compile(r"(sym|asym|bip)(\s+\w+)?\s*$")
"""The comment that opens a file of KONECT or Network Repository, as in `% bip unweighted`."""


def titled_ends(titles: Sequence[str]) -> tuple[int, int] | None:
    """The two columns whose titles, such as `source` and `target`, say that they hold nodes."""
    plain = [letters(title) for title in titles]
    for patterns in _END_NAMES:
        first, second = ([at for at, t in enumerate(plain) if end.fullmatch(t)] for end in patterns)
        if len(first) == len(second) == 1:
            return first[0], second[0]
    return None


def captions(sample: Sequence[Row]) -> int:
    """How many lines of free text stand above a header such as `source,target`."""
    for at, (_, fields) in enumerate(sample[:6]):
        if titled_ends(fields):
            above = [row for _, row in sample[:at]]
            prose = all(len(row) != len(fields) and not NUMBER.fullmatch(row[0]) for row in above)
            return at if prose and is_header(sample[at:], None) else 0
    return 0


def refuse_caption(table: TextTable) -> None:
    """Refuse a first line of free text, unless a header that is sure to be one follows."""
    (number, first), *rest = table.sample
    lengths = [len(fields) for _, fields in rest[:2]]
    lone_word = len(first) == 1 and not re.search(r"^[\d.]+$|:", first[0]) and lengths != [2, 3]
    if lone_word and not captions(table.sample) and not any(first[0] in row for _, row in rest):
        raise bad_row(
            table.label, number, first, "an edge needs two nodes (a comment starts with #)"
        )


def is_header(sample: Sequence[Row], columns: tuple[int, int] | None) -> bool | None:
    """Whether the first row is a header; None if that depends on its names occurring again."""
    first, *rest = (fields for _, fields in sample)
    used = [first[column - 1] for column in columns or (1, 2) if column <= len(first)]
    if len(first) < 2:
        return False
    if rest and not first[0] and len(first) > 2 and is_sequence(first[1:]):
        return True  # pandas numbers the columns of a table without titles, after its index
    if any(map(NUMBER.fullmatch, used)):
        names = [row[at - 1] for row in rest for at in columns or (1, 2) if at <= len(row)]
        return bool(names) and is_default_header(first) and not any(map(NUMBER.fullmatch, names))
    for column, title in enumerate(first):
        below = [row[column] for row in rest if column < len(row)]
        if below and not NUMBER.fullmatch(title) and all(map(NUMBER.fullmatch, below)):
            return True
    ends = titled_ends(first)
    if ends is None:
        return None
    titles = {first[end] for end in ends}
    if any(titles.intersection(row) for row in rest) and not any(row == first for row in rest):
        return False
    # Among nodes called a, b, c, the pair `i j` is as likely to be an edge.
    initials = all(len(word) == 1 for word in chain(titles, *rest))
    return None if initials else True


def is_default_header(fields: Sequence[str]) -> bool:
    """Whether a row is `0,1,...`, which pandas writes for columns without titles."""
    return fields[0] == "0" and is_sequence(fields)


def konect_kind(table: TextTable) -> str | None:
    """`sym`, `asym` or `bip`, if the file opens in KONECT's way."""
    return next((found[1] for line in table.preamble if (found := KONECT.match(line))), None)


def commented_titles(table: TextTable, width: int) -> Sequence[str]:
    """The titles that the opening comments give, as in `# source target weight`."""
    titles = re.split(r"[\s,;|]+", table.preamble[-1]) if table.preamble else []
    if len(titles) == width and titled_ends(titles):
        return titles
    if konect_kind(table) and width <= 4:
        weighted = not any("unweighted" in line for line in table.preamble)
        return ["source", "target", "weight" if weighted else "", "time"][:width]
    return []
