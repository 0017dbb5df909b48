"""The one reader of tables: text, a workbook's sheets, and rows that are held in Python.

It finds the cells and reads the numbers. What the rows and columns mean is for its callers.
"""

import csv
import io
import math
import re
import unicodedata
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, count, islice, repeat, takewhile
from numbers import Real
from operator import is_not
from statistics import mode
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qsmc.arrays import Floats, Ints
from qsmc.errors import InputError, quoted

TOP = 200
"""So many rows tell a table's separator, its width and where its header is."""
MISSING = frozenset(
    {"", "?", "-", ".", "--", "—", "–", "\\N", "NA", "<NA>", "N/A", "n/a", "N.A.", "n.a.", "n.d."}
    | {"NaN", "nan", "NAN", "NULL", "null", "None", "none", "missing", "unknown", "Unknown"}
    | {"#NA", "#N/A", "#REF!", "#VALUE!", "#DIV/0!", "#NAME?", "#NUM!", "#NULL!"}
)


@dataclass(frozen=True, eq=False)
class Table:
    """Rows of any length, none of them empty. A cell is stored as its place among the `words`."""

    label: str
    words: Sequence[Any]
    """The distinct cells, with "" first. They are text, or numbers where the source has types."""
    codes: NDArray[np.uint32]
    starts: Ints
    lengths: NDArray[Any]
    """Of each row: where its codes start, and how many there are, empty cells included."""
    widths: NDArray[Any]
    """Of each row: the number of cells up to the last one that is filled."""
    lines: NDArray[Any]
    comments: Sequence[str] = ()
    """Those above the first row, without their marks."""
    remarks: Sequence[str] = ()
    """An account of every line that is no row."""
    separator: str = ""
    is_file: bool = True
    is_quoted: bool = False
    """Whether each row opens with a cell in quotes."""

    def __len__(self) -> int:
        return len(self.starts)

    def without(self, rows: Any, remark: str) -> "Table":
        """The other rows. If any go, the remark is kept, with their number for `{}`."""
        if not (gone := len(self.lines[rows])):
            return self
        parts = ("starts", "lengths", "widths", "lines")
        kept: dict[str, Any] = {name: np.delete(getattr(self, name), rows) for name in parts}
        return replace(self, **kept, remarks=[*self.remarks, remark.format(gone)])

    def below(self, count: int, what: str) -> "Table":
        """Without its first rows."""
        span = " to ".join(map(str, sorted({self.lines[0], self.lines[count - 1]})))
        return self.without(slice(count), f"took line{'s' * (count > 1)} {span} as {what}")

    @property
    def width(self) -> int:
        """That of most of the first rows; of equally many, that of the later ones."""
        return mode(self.widths[:TOP][::-1].tolist())

    def row(self, at: int) -> list[Any]:
        return [self.words[code] for code in self.codes[self.starts[at] :][: self.widths[at]]]

    def top(self) -> list[list[Any]]:
        return [self.row(at) for at in range(min(TOP, len(self)))]

    def column(self, at: int) -> NDArray[np.uint32]:
        return self.codes.take(self.starts + at, mode="clip") * (at < self.widths)

    def distinct(self, codes: Any) -> tuple[list[Any], NDArray[np.uint32]]:
        """The words that these codes stand for, and each code's place among them."""
        is_used = np.zeros(len(self.words), dtype=bool)
        is_used[codes] = True
        places = is_used.cumsum(dtype=np.uint32) - np.uint32(1)
        return [self.words[code] for code in np.flatnonzero(is_used).tolist()], places[codes]

    def numbers(self, codes: Any, decimal: str | None) -> Floats:
        """The values of cells `[row, ...]` under the one convention that fits them all.

        If both do, as for 1,200, `decimal` decides. A missing value is NaN.
        """
        words, places = self.distinct(codes)

        def shown(at: int) -> str:
            return f"{self.where(np.argwhere(places == at)[0, 0])} has {quoted(words[at])}"

        point, comma = (
            np.fromiter(takewhile(_is_given, map(number_of, words, repeat(each))), float)
            for each in _NUMBERS
        )
        if max(len(point), len(comma)) < len(words):
            for at in (at for at, word in enumerate(words) if is_word(word)):
                raise InputError(f"{shown(at)}, which is no number")
            raise InputError(f"{shown(len(point))}, but {shown(len(comma))}; use one decimal mark")
        if len(point) != len(comma):
            return max(point, comma, key=len)[places]
        doubtful = np.flatnonzero((point != comma) & ~np.isnan(point))
        # Programs write decimal points between commas or spaces, but never both 1.200 and 800.
        suspect = ",|0$" if (point[point == comma] > 0).any() else ","
        for at in doubtful.tolist() if not decimal else ():
            if self.separator not in (",", " ") or re.search(suspect, words[at]):
                raise InputError(
                    f"{shown(at)}, which may be {point[at]:g} or {comma[at]:g}; set decimal=point"
                    " for the first, or decimal=comma for the second"
                )
        return (comma if decimal == "comma" else point)[places]

    def where(self, at: int) -> str:
        return f"{self.label}, {'line' if self.separator else 'row'} {self.lines[at]}"

    def error(self, at: int, reason: str) -> InputError:
        cells = (self.separator or " ").join(map(str, self.row(at)))
        return InputError(f"{self.where(at)} is {quoted(cells)}, but {reason}")


def table_of(label: str, rows: Iterable[tuple[int, Sequence[Any]]], **about: Any) -> Table:
    """From rows with their numbers."""
    index: dict[Any, int] = defaultdict(count(1).__next__, {"": 0})
    codes, sizes, lines = array("I"), array("i"), array("i")
    for number, cells in rows:
        codes.extend(map(index.__getitem__, cells or [""]))
        sizes.append(len(cells) or 1)
        lines.append(number)
    return _table(label, list(index), *map(np.asarray, (codes, sizes, lines)), **about)


def table_of_numbers(label: str, numbers: NDArray[Any]) -> Table:
    """From an array, far faster than by its rows."""
    values, places = np.unique(numbers.ravel(), return_inverse=True)
    sizes, lines = np.full(len(numbers), numbers.shape[1]), np.arange(len(numbers)) + 1
    codes = places.astype(np.uint32) + 1
    return _table(label, ["", *values.tolist()], codes, sizes, lines, is_file=False)


def _table(label: str, cells: list[Any], codes: Any, sizes: Any, lines: Any, **about: Any) -> Table:
    """Cells that look the same become the same."""
    words = list(map(_cleaned, cells))
    if any(map(is_not, words, cells)):
        index = {word: at for at, word in enumerate(dict.fromkeys(words))}
        words, codes = list(index), np.array([index[word] for word in words], np.uint32)[codes]
    starts = np.cumsum(sizes, dtype=np.int64) - sizes
    ends = np.arange(1, len(codes) + 1, dtype=np.uint32) * (codes > 0)
    widths = (np.maximum.reduceat(ends, starts) - starts).astype(np.int32)
    table = Table(label, words, codes, starts, sizes, widths, lines, **about)
    return table.without(widths < 1, "skipped the empty lines ({:,})")


_NUMERIC: Any = (int, float, Real, np.bool_)


def _cleaned(cell: Any) -> Any:
    if isinstance(cell, str):
        if not cell.isascii():
            cell = re.sub("[\u200b\u2060\ufeff]", "", unicodedata.normalize("NFC", cell))
            cell = re.sub("[\xa0\u202f\u2009]", " ", cell)
        return str(cell).strip()
    if isinstance(cell, _NUMERIC) and not isinstance(cell, np.timedelta64):
        if cell != cell:
            return ""
        return int(cell) if abs(cell) < 2**53 and cell % 1 == 0 else cell
    text = cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
    return "" if text in ("None", "<NA>", "NaT") else text


def sheets_of(label: str, data: bytes) -> dict[str, Table]:
    """Those sheets of a workbook that hold something. A row that opens with `# ` is a comment."""
    from python_calamine import CalamineError, CalamineWorkbook

    tables = {}
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        for name in book.sheet_names:
            has_merges = b"opendocument" not in data[:99]
            sheet = book.get_sheet_by_name(name, load_merged_cells=has_merges)
            rows = sheet.to_python(skip_empty_area=False)
            for (top, left), (bottom, _) in sheet.merged_cell_ranges if has_merges else ():
                for row in rows[top + 1 : bottom + 1]:  # a cell that spans rows holds for each
                    row[left : left + 1] = rows[top][left : left + 1]
            table = table_of(label, enumerate(rows, 1))
            is_comment = np.array([str(word).startswith("# ") for word in table.words])
            tables[name] = table.without(is_comment[table.column(0)], _COMMENTS)
    except CalamineError as error:
        raise InputError(f"{label} cannot be read as a spreadsheet: {error}") from None
    return {name: table for name, table in tables.items() if len(table)}


# Numbers. A column has one convention: 1,234.5 or 1.234,5.

_NUMBERS = {
    decimal: re.compile(
        rf"[-+−]?(?=[{mark}]?\d)(\d*+|[1-9]\d?\d?([{group} '’]\d\d\d)++)([{mark}]\d*+)?"
        r"([ED][-+]?\d++)?",
        re.IGNORECASE,
    )
    for decimal, mark, group in (("point", ".", ","), ("comma", ",", "."))
}
_PLAIN = {
    "point": str.maketrans("dD−", "ee-", ", '’"),
    "comma": str.maketrans("dD−,", "ee-.", ". '’"),
}
_SPELT = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}


def number_of(word: Any, decimal: str = "point") -> float | None:
    """The value of a cell: NaN if it is missing, and None if it is no number."""
    if not isinstance(word, str):
        return float(word) if abs(word) < 1e308 else math.inf
    if decimal == "point" and word.replace(".", "", 1).isdecimal():
        return float(word)
    if _NUMBERS[decimal].fullmatch(word):
        return float(word.translate(_PLAIN[decimal]))
    return math.nan if word in MISSING else _SPELT.get(word.lower())


def is_word(cell: Any) -> bool:
    """Whether a cell is neither missing nor, by any convention, a number."""
    return all(number_of(cell, decimal) is None for decimal in _NUMBERS)


def _is_given(value: float | None) -> bool:
    return value is not None


def letters(title: Any) -> str:
    """In lower case, without spaces and punctuation."""
    return re.sub(r"[\W_]", "", str(title).lower())


def counts_rows(cells: Sequence[Any]) -> bool:
    """Whether the cells count up from 0 or 1, as the numbers of rows and columns do."""
    return any(all(str(x) == str(at) for at, x in enumerate(cells, first)) for first in (0, 1))


# Text: its separator, its comments, and names that hold a separator without quotes.

_COMMENTS = "skipped the comment lines ({:,})"
_COMMENT = re.compile(r"""\s*+[#%](?!N/A|[A-Z/0]{3,5}[!?])|[\s,;]*+"[#%] [^"]*+"[\s,;]*+$""")
_TAG = re.compile(r"\s*+[#%]\w")
_REMARK = re.compile(r'\s(#(\s[^"]*+)?|%\s++[^"]++)$')
_NESTED = r'[^][()"]|[(\[](?:[^][()"]|[(\[][^][()"]*+[)\]])*+[)\]]'
_BRACKETS = rf"\{{'.*\}}|\w*+[(\[](?:{_NESTED})*+[)\]]"
_SPECIAL = re.compile("[#%([{]")
_DECIMAL_COMMA = re.compile(r"([;|\t] *|^\S+ +\S+ +|(?<=,\d) +)[-+]?[\d.]*\d,[-+\dEe]+(?=[;|\s]|$)")


def read_table(label: str, text: str, comments: bool | None = None) -> Table:
    """The cells of a text. `comments` settles whether a `#` or `%` beside a name belongs to it."""
    text = re.sub(r'\A"?sep=."?\n', "\n", text).replace("\xa0", " ")  # as Excel announces it
    text = re.sub(r"(?m)^[+|: ]*+[-=]{3}[-=+|: \t]*+$", "", text)  # a rule under the titles
    lines = (line for _, line in _numbered(text) if line.strip(" \t,;|"))
    plain = islice((x for x in lines if _TAG.match(x) or not _COMMENT.match(x)), TOP)
    joined = re.sub(r'(?<![^\s,;|])"([^"]|"")*+"', "_", "\n".join(map(_with_quotes, plain)))
    sample = [line for line in joined.split("\n") if not _TAG.match(line)] or joined.split("\n")
    separator = _separator(
        [_REMARK.sub("", line) if line[:1].isdigit() else line for line in sample]
    )
    width = mode(len(_split(_REMARK.sub("", line), separator)) for line in sample[::-1])
    source = _Lines(label, separator, width, comments)
    is_quoted = all(line.startswith("_") for line in sample[len(sample) // 2 :])
    table = table_of(label, source.rows(text), separator=separator, is_quoted=is_quoted)
    known = set(table.words if source.tagged else ())
    if any(map(_TAG.match, chain(known, *(cells[1:] for cells in source.tagged.values())))):
        return read_table(label, text, comments=False)  # hashtags
    for number, cells in source.tagged.items():
        is_near = cells[1] in known or (len(table) and number > table.lines[0])
        if is_near and is_word(name := cells[0][1:]) and name not in known:
            raise source.question(number, separator.join(cells))
    if source.skipped and separator != " " and any(x[:2] in ("# ", "% ") for x in table.words):
        for number in (at for at, text in source.skipped.items() if separator in text):
            raise InputError(f"{label}, line {number} may be a row; put names with # in quotes")
    top = table.lines[0] if len(table) else 0
    above = [text for number, text in source.skipped.items() if number < top]
    remarks = [_COMMENTS.format(len(source.skipped))] if source.skipped else []
    return replace(table, comments=above, remarks=[*remarks, *table.remarks])


def _numbered(text: str) -> Iterator[tuple[int, str]]:
    """A megabyte at a time: a list of all lines would take ten times the text's memory."""
    blocks = (found[0] for found in re.finditer(r"(?s:.{1,1000000})[^\n]*\n?", text))
    return enumerate(chain.from_iterable(x.removesuffix("\n").split("\n") for x in blocks), 1)


def _with_quotes(line: str, separators: str = " \t,;|") -> str:
    """With quotes around each cell that is a tuple, or the attributes that networkx writes."""
    marks = separators.replace(" ", r"\s")
    cell = rf"(?<![^{marks}]) ?({_BRACKETS})(?= ?(?![^{marks}]))"
    return line if '"' in line else re.sub(cell, r'"\1"', line)


def _split(line: str, separator: str) -> list[str]:
    cells = line.rstrip(separator).split(separator.strip(" ") or None)
    return [cell.strip(' "') for cell in cells]


def _separator(lines: Sequence[str]) -> str:
    """The mark that most of the lines hold outside their numbers, or else white space."""
    bare = [_DECIMAL_COMMA.sub(r"\1_", line) for line in lines]
    # Where commas too part the words of every line, they give more columns, and so a question.
    marks = "\t,;|" if all(re.search(r"[^\W\d],\w|\w,[^\W\d]", x) for x in bare) else "\t;|,"
    best = max(marks, key=lambda mark: sum(mark in line for line in bare))
    last = lines[len(lines) // 2 :]  # which are no titles
    if 2 * sum(best in line for line in bare[-len(last) :]) < len(last):
        return " "
    if best != "\t" or all(",\t" in line for line in last):
        return "," if best == "\t" else best
    # Tabs that only align the columns may be doubled, or mixed with spaces.
    is_uneven = len({line.count("\t") for line in last}) > len({len(x.split()) for x in last})
    cells = [cell.split() for line in last for cell in line.split("\t")]
    are_numbers = any(cell[1:] for cell in cells) and not any(map(is_word, chain(*cells)))
    return " " if are_numbers or (is_uneven and "\t\t" in "".join(last)) else best


@dataclass
class _Lines:
    """Hands the lines that hold data to the csv module, and keeps account of the others."""

    label: str
    separator: str
    width: int
    comments: bool | None
    skipped: dict[int, str] = field(default_factory=dict)
    tagged: dict[int, list[str]] = field(default_factory=dict)
    """The comments that could be rows, such as `#ai,nlp`."""
    first: int = 0
    """The line on which the row that is being read began."""

    def rows(self, text: str) -> Iterator[tuple[int, list[str]]]:
        form: dict[str, Any] = {"delimiter": self.separator, "skipinitialspace": True}
        try:
            for cells in csv.reader(self._data(text), strict=True, **form):
                yield self.first, cells
                self.first = 0
        except csv.Error as error:
            place = f"{self.label}, line {self.first}"
            raise InputError(f"{place}: a quote is not closed, or not last ({error})") from None

    def question(self, number: int, line: str) -> InputError:
        return InputError(
            f"{self.label}, line {number}: the mark in {quoted(line)} may start a comment or belong"
            " to a name; set comments=true if it is a comment, or comments=false"
        )

    def _data(self, text: str) -> Iterator[str]:
        for number, line in _numbered(text):
            if not self.first and _SPECIAL.search(line):
                if self._is_comment(number, line):
                    self.skipped[number] = line.strip(' \t,;"').lstrip("#% \t")
                    continue
                line = self._without_remark(number, _with_quotes(line, self.separator))
            if self.separator == " ":
                line = line.replace("\t", " ").strip().strip(",;")
            elif '" ' in line:
                line = re.sub(rf'" +(?=[{self.separator}]|$)', '"', line)
            self.first = self.first or number
            yield line + "\n"

    def _is_comment(self, number: int, line: str) -> bool:
        if _COMMENT.match(line) and _TAG.match(line) and not self.comments:
            cells = _split(line, self.separator)
            if self.comments is False:
                return len(cells) < 2
            if len(cells) == self.width > 1:
                self.tagged[number] = cells
        return bool(_COMMENT.match(line))

    def _without_remark(self, number: int, line: str) -> str:
        """`7 # new` is a number with a comment, and `Ward # 1` a name."""
        if not (remark := _REMARK.search(line)):
            return line
        cells = _split(line[: remark.start()], self.separator)
        if self.separator != " " and len(cells) < self.width:
            return line
        if self.separator != " " and is_word(cells[-1]) and not self.comments:
            if self.comments is None and not re.match(r" #( \d\w*)?([,;|\t]|$)", remark[0]):
                raise self.question(number, line)
            return line
        return line[: remark.start()]
