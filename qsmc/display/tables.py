"""Tables for a terminal or a notebook: of one point in full, of a sweep, or of an analysis."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from html import escape

from qsmc.display.numbers import (
    BOUND_ADVICE,
    EXACT_DIGITS,
    TABLE_DIGITS,
    WITHHELD,
    estimate_text,
    needs_splitting,
    observable_text,
    plain,
    slope_text,
)
from qsmc.display.points import (
    grouped,
    method_text,
    names_in,
    point_text,
    swept,
    unnamed_realisations,
)
from qsmc.findings import Finding
from qsmc.quantities import ResultData

_SHOWN_DETAILS = (
    "solver",
    "states",
    "residual",
    "omitted_weight",
    "realisations",
    "replicas",
    "t_max",
    "levels",
    "trees",
    "second_start",
)
_EFFORT = ("strata", "bin width", "events", "seed", "seconds", "warnings")
_MOST_EXITS, _MOST_WIDTHS = 6, 3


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

    findings: Sequence[Finding]

    @property
    def warnings(self) -> list[str]:
        """The findings in words."""
        return [str(finding) for finding in self.findings]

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


def text(results: Sequence[ResultData], *, warnings: bool = True, limit: int | None = None) -> str:
    """Tables for a terminal. `limit` is the most results to read and show."""
    shown = results[:limit]
    parts = [table.text() for table in _tables(shown)] + _remarks(results, shown)
    if warnings and (lines := warning_lines(shown)):
        parts.append("\n".join(lines))
    return "\n\n".join(parts)


def html(results: Sequence[ResultData], *, limit: int | None = None) -> str:
    """The same tables and warnings for a notebook."""
    shown = results[:limit]
    lines = _remarks(results, shown) + warning_lines(shown)
    parts = [table.html() for table in _tables(shown)] + [f"<p>{escape(x)}</p>" for x in lines]
    return f"<div>{''.join(parts)}</div>"


def warning_lines(results: Sequence[ResultData]) -> list[str]:
    """A line to each different warning, which names its source if there are several results."""
    warned = [(each, result) for result in results for each in result.findings]
    lines = []
    for warning, same in grouped(warned, lambda pair: str(pair[0])).items():
        first, word = same[0][1], "note" if same[0][0].is_expected else "warning"
        others = f", and {len(same) - 1} more" if len(same) > 1 else ""
        source = f"{point_text(first)}, {method_text(first)}{others}: " if len(results) > 1 else ""
        lines.append(printable(f"{word}: {source}{warning}"))
    return lines


def _remarks(results: Sequence[ResultData], shown: Sequence[ResultData]) -> list[str]:
    if not results:
        return ["no results"]
    hidden = len(results) - len(shown)
    remarks = [f"... and {hidden:,} more; narrow them with select()"] if hidden else []
    return [BOUND_ADVICE] * any(map(needs_splitting, shown)) + remarks


def _tables(results: Sequence[ResultData]) -> list[Table]:
    models = grouped(results, lambda result: result.model.name).values()
    return [
        _sweep(same) if swept(same) or unnamed_realisations(same) else _point(same)
        for same in models
    ] + [table for result in results if result.sensitivities for table in _slopes(result, results)]


def _slopes(result: ResultData, among: Sequence[ResultData]) -> Iterator[Table]:
    """With a row to each parameter, since those may be many."""
    source = f" of {point_text(result)}, {method_text(result)}" if len(among) > 1 else ""
    both = {"derivatives": result.sensitivities, "elasticities": result.elasticities}
    for title, slopes in both.items():
        # A time's derivative may be beyond a double, so that of its logarithm stands for it.
        times = [name for name in slopes if f"log10_{name}" in slopes]
        hidden = times if title == "derivatives" else [f"log10_{name}" for name in times]
        names = [name for name in slopes if name not in hidden]
        rows = [
            [parameter, *(slope_text(slopes[name].get(parameter)) for name in names)]
            for parameter in names_in(slopes.values())
        ]
        yield Table(title + source, ["", *names], rows)


def _point(results: Sequence[ResultData]) -> Table:
    columns = [_column(result) for result in results]
    known = names_in([*map(_answers, results), *map(_exits, results), _SHOWN_DETAILS, _EFFORT])
    names = [name for name in known if any(name in column for column in columns)]
    rows = [[name, *(column.get(name, "") for column in columns)] for name in names]
    return Table(point_text(results[0]), ["", *map(method_text, results)], rows)


def _answers(result: ResultData, digits: int = EXACT_DIGITS) -> dict[str, str]:
    """The estimates. Without a QS state, the end of the survival curve replaces the observables."""
    cells = {name: observable_text(result, name, digits) for name in result.estimates}
    if result.model.has_limit:
        return cells
    if curve := result.series.get("survival"):
        cells["last time"] = plain(curve.times[-1], digits)
        cells["last survival"] = estimate_text(curve.last, digits)
    return {x: text for x, text in cells.items() if x not in result.observables or text != WITHHELD}


def _column(result: ResultData) -> dict[str, str]:
    cells = _answers(result) | _exits(result)
    details = {**result.details.get("plan", {}), **result.details}
    for name in _SHOWN_DETAILS:
        if details.get(name) is not None:
            cells.setdefault(name, plain(details[name], 3))
    if strata := details.get("strata"):
        cells["strata"] = f"{strata['count']} along {', '.join(strata['coordinates'])}"
    if coarse := _coarse_bins(result):
        cells["bin width"] = coarse
    if result.events is not None:
        cells["events"] = f"{result.events:,}"
    if result.seed is not None:
        cells["seed"] = str(result.seed)
    if result.seconds is not None:
        cells["seconds"] = f"{result.seconds:.2f}"
    if result.faults:
        cells["warnings"] = str(len(result.faults))
    return cells


def _coarse_bins(result: ResultData) -> str:
    """The histograms in which a bin holds more than one value, the main ones first."""
    names = sorted(result.histograms, key=lambda name: name.startswith("marginal_"))
    widths = [f"{n} {width}" for n in names if (width := result.histograms[n].width) > 1]
    return ", ".join(widths[:_MOST_WIDTHS] + ["..."] * (len(widths) > _MOST_WIDTHS))


def _exits(result: ResultData) -> dict[str, str]:
    """The likeliest absorbing states, where there is more than one."""
    exits = result.exits
    if len(exits) < 2:
        return {}
    likeliest = sorted(exits, key=lambda state: -exits[state].value)[:_MOST_EXITS]
    cells = {f"exit {state}": estimate_text(exits[state]) for state in exits if state in likeliest}
    if rest := [each.value for state, each in exits.items() if state not in likeliest]:
        cells["further exits"] = f"{len(rest):,}, with about {plain(sum(rest), 2)} in all"
    if share := result.details.get("undecided"):
        cells["still alive"] = plain(share, 3)
    return cells


def _sweep(results: Sequence[ResultData]) -> Table:
    parameters = swept(results)
    answers = [_answers(result, TABLE_DIGITS) for result in results]
    observables = names_in(answers)
    logarithms = {f"log10_{name}" for name in observables}
    observables = [name for name in observables if name not in logarithms]
    columns: list[Sequence[object]] = []
    for name in parameters:
        columns.append([name, *(x.parameters.get(name, "") for x in results)])
    columns.append(["method", *map(method_text, results)])
    for name in observables:
        columns.append([name, *(each.get(name, "") for each in answers)])
    if numbers := unnamed_realisations(results):
        columns.insert(0, ["realisation", *(numbers[x.model.realisation_key()] for x in results)])
    if any("realisations" in result.details for result in results):
        columns.append(["realisations", *(x.details.get("realisations", "") for x in results)])
    if any(result.faults for result in results):
        columns.append(["warnings", *(len(x.faults) or "" for x in results)])
    header, *rows = ([*map(plain, row)] for row in zip(*columns, strict=True))
    return Table(point_text(results[0], ignoring=parameters), header, rows)
