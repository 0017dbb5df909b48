"""A table of text, laid out for a terminal or a notebook."""

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape


@dataclass(frozen=True)
class Table:
    """Rows of cells. A row of one cell is a heading across all the columns."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def text(self) -> str:
        """Columns padded with spaces."""
        rows = [[printable(cell) for cell in row] for row in (self.header, *self.rows)]
        columns = zip(*(row for row in rows if len(row) > 1), strict=True)
        widths = [max(map(len, column)) for column in columns]
        lines = [printable(self.title)] if self.title else []
        for row in rows:
            padded = "  " + "  ".join(map(str.ljust, row, widths))
            lines.append(padded.rstrip() if len(row) > 1 else row[0])
        return "\n".join(lines)

    def html(self) -> str:
        """A `<table>` in which every cell is text, whatever it holds."""
        caption = f'<caption style="text-align: left">{escape(self.title)}</caption>'
        head = self._html_row(self.header, "th")
        body = "".join(self._html_row(row, "td") for row in self.rows)
        return f"<table>{caption}<thead>{head}</thead><tbody>{body}</tbody></table>"

    def _html_row(self, row: Sequence[str], tag: str) -> str:
        span = f' colspan="{len(self.header)}"' if len(row) == 1 else ""
        opening = f'<{tag}{span} style="text-align: left; white-space: nowrap">'
        return "<tr>" + "".join(f"{opening}{escape(cell)}</{tag}>" for cell in row) + "</tr>"


def printable(text: str) -> str:
    """`text` with control characters spelt out, so that a name cannot steer the terminal."""
    if text.isprintable():
        return text
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


class Report:
    """An analysis that prints as tables, with its warnings beneath."""

    warnings: Sequence[str]

    def tables(self) -> list[Table]:
        raise NotImplementedError

    def __repr__(self) -> str:
        parts = [*(table.text() for table in self.tables()), "\n".join(self.warning_lines())]
        return "\n\n".join(filter(None, parts))

    def _repr_html_(self) -> str:
        warnings = (f"<p>{escape(line)}</p>" for line in self.warning_lines())
        return "".join([*(table.html() for table in self.tables()), *warnings])

    def warning_lines(self) -> list[str]:
        return [printable(f"warning: {warning}") for warning in self.warnings]
