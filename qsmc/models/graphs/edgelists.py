"""Edge lists as people and programs write them: a table in which two columns name the ends."""

import re
import unicodedata
from array import array
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain, count, islice

import numpy as np

from qsmc.errors import InputError
from qsmc.models.graphs.links import NUMBER, Links, node_names
from qsmc.models.graphs.rows import SPREADSHEET_ERROR, Row, opening_comments, rows_of

_SAMPLE = 200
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
_WEIGHT_NAME = re.compile(r"w|.*weights?|value|strength|count|rate|duration")
_MISSING = ("NA", "NaN", "nan", "N/A", "NULL", "null", "None")
_ATTRIBUTES = re.compile(r"[ \t,;]\{(?:'.*)?\}[ \t]*$", re.MULTILINE)
_ATTRIBUTE_WEIGHT = re.compile(r"'weight': (?:np\.\w+\()?([^,})]+)")


@dataclass(frozen=True)
class _Layout:
    """Which fields of a row hold what, counted from 0."""

    width: int
    ends: tuple[int, int]
    weight: int | None
    direction: int | None


def read_edge_list(
    label: str, text: str, columns: tuple[int, int] | None, header: bool | None
) -> Links:
    """The edges in `text`. The user's `columns`, counted from 1, and `header` overrule it."""
    if not text.isascii():  # names that look the same are the same
        text = unicodedata.normalize("NFC", text).replace("\xa0", " ")
    weighted = False
    if "{" in text[:65536] and _ATTRIBUTES.search(text):  # networkx ends each line with a dict
        weighted = "'weight':" in text
        text = _ATTRIBUTES.sub(_weight_field if weighted else "", text)
    comments = opening_comments(text)
    rows = rows_of(label, text)
    sample = list(islice(rows, _SAMPLE))
    if not sample:
        raise InputError(f"{label} holds no edges")

    first, remarks = sample[0][1], []
    if header is None:
        header = _is_header(sample, columns)
    if header:
        titles: Sequence[str] = first
        remarks.append(f"took line {sample.pop(0)[0]} as a header")
        if not sample:
            raise InputError(f"{label} holds a header but no edges")
    else:
        titles = ["source", "target", "weight"] if weighted else _commented_titles(comments, first)
    layout = _layout(label, titles, sample, columns)
    if layout.width > 2:
        remarks.append(f"used columns {layout.ends[0] + 1} and {layout.ends[1] + 1}")

    words, pairs, weights, directed = _collect(label, chain(sample, rows), layout)
    if header is None and len(pairs) > 1 and pairs[1:].min() > pairs[0].max() == 1:
        raise InputError(
            f"{label}, line {sample[0][0]}: {words[0]!r} and {words[1]!r} occur nowhere else, so"
            " this may be a header or an edge; set header=true or header=false"
        )
    names = node_names(words)
    if names is words:
        _refuse_stray_words(label, words)
        remarks += _doubts(words)
    elif len(set(names)) < len(names):  # 7 and 7.0 are one node
        merged: dict[int | str, int] = defaultdict(count().__next__)
        pairs = np.array([merged[name] for name in names])[pairs]
        names = list(merged)
    directed |= any(re.match(r"(directed|asym)\b", line, re.IGNORECASE) for line in comments)
    return Links(names, pairs, weights, directed, remarks)


def _weight_field(attributes: re.Match[str]) -> str:
    weight = _ATTRIBUTE_WEIGHT.search(attributes[0])
    return attributes[0][0] + (weight[1] if weight else "1")


def _plain(title: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", title).lower())


def _titled_ends(titles: Sequence[str]) -> tuple[int, int] | None:
    plain = [_plain(title) for title in titles]
    for patterns in _END_NAMES:
        first, second = ([at for at, t in enumerate(plain) if end.fullmatch(t)] for end in patterns)
        if len(first) == len(second) == 1:
            return first[0], second[0]
    return None


def _is_header(sample: Sequence[Row], columns: tuple[int, int] | None) -> bool | None:
    """Whether the first row is a header; None if that depends on its names occurring again."""
    first, *rest = (fields for _, fields in sample)
    used = [first[column - 1] for column in columns or (1, 2) if column <= len(first)]
    if len(first) < 2 or any(map(NUMBER.fullmatch, used)):
        return False
    for column, title in enumerate(first):
        below = [row[column] for row in rest if column < len(row)]
        if below and not NUMBER.fullmatch(title) and all(map(NUMBER.fullmatch, below)):
            return True
    ends = _titled_ends(first)
    if ends is None:
        return None
    titles = {first[end] for end in ends}
    if any(titles.intersection(row) for row in rest) and not any(row == first for row in rest):
        return False
    # Among nodes called a, b, c, the pair `i j` is as likely to be an edge.
    initials = all(len(word) == 1 for word in chain(titles, *rest))
    return None if initials else True


def _commented_titles(comments: Sequence[str], first: Sequence[str]) -> Sequence[str]:
    """The column titles in the last opening comment, as in `# source target weight`."""
    titles = re.split(r"[\s,;|]+", comments[-1]) if comments else []
    return titles if len(titles) == len(first) and _titled_ends(titles) else []


def _layout(
    label: str, titles: Sequence[str], sample: Sequence[Row], columns: tuple[int, int] | None
) -> _Layout:
    number, fields = sample[0]
    if len(titles) == len(fields) - 1 and len(titles) > 1 and _counts_rows(sample):
        titles = ["", *titles]  # R gives its column of row numbers no title
    width = max(len(titles), len(fields))
    plain = [_plain(title) for title in titles]
    if len(fields) < 2:
        raise _bad_row(label, number, fields, "an edge needs two nodes (a comment starts with #)")
    if columns:
        if max(columns) > width:
            raise _bad_row(label, number, fields, f"there is no column {max(columns)}")
        ends = columns[0] - 1, columns[1] - 1
    elif width == 2:
        ends = 0, 1
    elif len(titles) == width and (titled := _titled_ends(titles)):
        ends = titled
    else:
        raise InputError(
            f"{label} has {width} columns (line {number} is {_shown(fields)}); say which two hold"
            " the nodes, counted from 1, as in columns=1,2 or columns=2,3"
        )
    others = [column for column in range(len(plain)) if column not in ends]
    weight = next((column for column in others if _WEIGHT_NAME.fullmatch(plain[column])), None)
    direction = next((column for column in others if plain[column] in ("type", "directed")), None)
    return _Layout(width, ends, weight, direction)


def _counts_rows(sample: Sequence[Row]) -> bool:
    return all(fields[0] == str(row) for row, (_, fields) in enumerate(sample, 1))


def _collect(
    label: str, rows: Iterable[Row], layout: _Layout
) -> tuple[list[str], np.ndarray, np.ndarray | None, bool]:
    """The distinct words in order of appearance, each edge's two, the weights, and if directed."""
    index: dict[str, int] = defaultdict(count().__next__)
    ends, weights, directed = array("I"), array("d"), False
    (first, second), width = layout.ends, layout.width
    for number, fields in rows:
        if len(fields) != width:
            if len(fields) > width == 2:
                raise _bad_row(label, number, fields, "the lines before it have 2 columns")
            fields = fields + [""] * (width - len(fields))
        if not (fields[first] and fields[second]):
            raise _bad_row(label, number, fields, "an edge needs two nodes")
        ends.append(index[fields[first]])
        ends.append(index[fields[second]])
        if layout.weight is not None:
            try:
                weights.append(float(fields[layout.weight].replace(",", ".") or 1))
            except ValueError:
                weights.append(np.nan)
        if layout.direction is not None:
            directed |= fields[layout.direction].lower() in ("directed", "true")
    pairs = np.frombuffer(ends, dtype=np.uintc).reshape(-1, 2)
    return list(index), pairs, np.frombuffer(weights) if weights else None, directed


def _refuse_stray_words(label: str, words: Sequence[str]) -> None:
    """Among numbered nodes, a word or two is a missing value, a second header or a total."""
    if error := next(filter(SPREADSHEET_ERROR.fullmatch, words), None):
        raise InputError(f"{label} has the spreadsheet error {error} in place of a node")
    stray = list(islice((word for word in words if not NUMBER.fullmatch(word)), 3))
    if 0 < len(stray) < 3 and (len(words) > 2 * len(stray) + 2 or stray[0] in _MISSING):
        raise InputError(
            f"{label}: every node is a number but {' and '.join(map(repr, stray))}; remove that"
            " line, or give the node a number"
        )


def _doubts(words: Sequence[str]) -> list[str]:
    """What suggests that the names are not as they were meant."""
    if all(map(NUMBER.fullmatch, words)):
        return ["took the numbers as names, since some are not whole"]
    spellings: dict[str, str] = {}
    for word in words:
        if (other := spellings.setdefault(_plain(word), word)) != word:
            return [f"kept apart names that are nearly the same, such as {other!r} and {word!r}"]
    return []


def _shown(fields: Sequence[str]) -> str:
    text = " ".join(fields).strip()
    return repr(text if len(text) < 60 else text[:57] + "...")


def _bad_row(label: str, number: int, fields: Sequence[str], reason: str) -> InputError:
    return InputError(f"{label}, line {number} is {_shown(fields)}, but {reason}")
