"""The computed tables as Markdown, and their place in the manual."""

import re
from collections.abc import Iterable, Sequence

from runs.paper import claims, misprints
from runs.paper.data import Data

BEGIN, END = "<!-- computed by python -m runs.paper --docs -->", "<!-- end of the computed part -->"


def markdown(data: Data) -> str:
    """A table of claims to each model, and one of misprints."""
    parts = ["## The paper's numbers"]
    for title, rows in claims.SECTIONS.items():
        parts += [f"### {title}", _table(claims.HEADER, rows(data))]
    parts += ["## Misprints", _table(misprints.HEADER, misprints.misprints(data))]
    return "\n\n".join(parts) + "\n"


def spliced(page: str, tables: str) -> str:
    """The page with new tables between its two marks."""
    before, _, rest = page.partition(BEGIN)
    _, end, after = rest.partition(END)
    if not end:
        raise ValueError(f"the page lacks the marks {BEGIN} and {END}")
    return f"{before}{BEGIN}\n\n{tables}\n{END}{after}"


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [f"| {' | '.join(map(_typeset, row))} |" for row in (header, *rows)]
    return "\n".join([lines[0], "|" + "---|" * len(header), *lines[1:]])


def _typeset(text: str) -> str:
    """`Ω^-0.5` and `p_(n−2)` with raised and lowered text, and true minus signs."""
    text = re.sub(r"(?<![a-zA-Z0-9])-(?=\d)", "−", text)
    text = re.sub(r"\^(?:\((.*?)\)|(−?[\d.½¼]*[\d½¼]))", r"<sup>\1\2</sup>", text)
    return re.sub(r"_(?:\((.*?)\)|(\w+))", r"<sub>\1\2</sub>", text)
