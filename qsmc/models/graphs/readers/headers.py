"""Whether an edge list's first line is a header, and what its titles say."""

import re
from collections.abc import Sequence
from itertools import chain

from qsmc.models.graphs.readers.cells import NUMBER, is_sequence, letters
from qsmc.models.graphs.readers.rows import Row, TextTable, bad_row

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
