"""Tidy tables for CSV and pandas: one number to a row, with its point and its method."""

from __future__ import annotations

import csv
import math
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, TextIO

import numpy as np

from qsmc.display.points import names_in, unnamed_realisations
from qsmc.errors import InputError, QsmcError, unknown
from qsmc.models.base import Value
from qsmc.quantities import Histogram, ResultData, is_final

if TYPE_CHECKING:
    import pandas

_RUN_COLUMNS = ("model", "method", "events", "seed", "seconds", "warnings", "realisations")


def frame(results: Sequence[ResultData], what: str) -> pandas.DataFrame:
    """A row of observables for each result, or the rows of `qsmc export` for any other table."""
    try:
        import pandas
    except ImportError:
        raise QsmcError("to_pandas needs the extra qsmc[pandas]: pip install pandas") from None

    if what != "observables":
        header, *rows = tidy_rows(results, what)
        values = zip(*rows, strict=True) if rows else [()] * len(header)
        columns: dict[str, Any] = dict(zip(header, map(list, values), strict=True))
    else:
        columns = _columns(results)
    for name, column in columns.items():
        # pandas would make floats of whole numbers with gaps, which would round a seed.
        if {type(each) for each in column} in ({int, type(None)}, {type(None)}):
            columns[name] = pandas.array(column, dtype="Int64")
    return pandas.DataFrame(columns)


def _columns(results: Sequence[ResultData]) -> dict[str, Any]:
    """A user's name that is taken gets a prefix."""
    observables = _observable_columns(results)
    points, parameters = parameters_of(results), {}
    for name in names_in(points):
        is_taken = name in _RUN_COLUMNS or name in observables
        parameters[f"parameter.{name}" if is_taken else name] = [each.get(name) for each in points]
    counts = [result.details.get("realisations") for result in results]
    return {
        "model": [result.model.name for result in results],
        **parameters,
        "method": [result.method for result in results],
        **observables,
        **({"realisations": [count or 1 for count in counts]} if any(counts) else {}),
        "events": [result.events for result in results],
        "seed": [result.seed for result in results],
        "seconds": [math.nan if each.seconds is None else each.seconds for each in results],
        "warnings": [" | ".join(result.warnings) for result in results],
    }


def titles_of(names: Sequence[str], kind: str, reserved: Sequence[str]) -> dict[str, str]:
    """A user's name gets a prefix if it is taken, as `mean_error` is by the mean's error."""
    parts = ("error", "width" if kind == "histogram" else "lower_bound")
    taken = {*reserved, *(f"{name}_{part}" for name in names for part in parts)}
    return {name: f"{kind}.{name}" if name in taken else name for name in names}


def _observable_columns(results: Sequence[ResultData]) -> dict[str, list[Any]]:
    columns: dict[str, list[Any]] = {}
    names = names_in(result.estimates for result in results)
    for name, title in titles_of(names, "observable", _RUN_COLUMNS).items():
        estimates = [result.estimates.get(name) for result in results]
        columns[title] = [each.value if each else math.nan for each in estimates]
        columns[f"{title}_error"] = [each.error if each else math.nan for each in estimates]
        bounds = [bool(each and each.lower_bound) for each in estimates]
        if any(bounds) or name in ("lifetime", "log10_lifetime"):
            columns[f"{title}_lower_bound"] = bounds
    return columns


COLUMNS = {
    "observables": (
        "observable",
        "value",
        "error",
        "lower_bound",
        "effective_samples",
        "events",
        "seed",
        "warnings",
    ),
    "histograms": ("histogram", "width", "probability", "error"),
    "series": ("series", "time", "value", "error"),
    "outcomes": ("outcome", "quantity", "value", "error", "lower_bound"),
    "exits": ("exit", "value", "error", "lower_bound"),
    "sensitivities": (
        "observable",
        "parameter",
        "value",
        "error",
        "elasticity",
        "elasticity_error",
    ),
}
"""Each table's own columns. A histogram's axes come after the first."""
FORMULA_SIGNS = tuple("=+-@＝＋－＠")


def check_table(results: Sequence[ResultData], table: str) -> None:
    """Refuse a table that does not exist, or that would be empty."""
    if table not in COLUMNS:
        raise unknown("table", table, COLUMNS)
    if not any(getattr(result, table) for result in results):
        advice = {
            "series": "; the method surviving makes them",
            "outcomes": "; they need [outcomes] in the model, and solve or the method surviving",
            "sensitivities": "; run with that option",
        }
        raise InputError(f"these results have no {table}{advice.get(table, '')}")


def write_csv(results: Sequence[ResultData], table: str, stream: TextIO) -> None:
    """Write one of the tables in `COLUMNS`. Numbers keep all their digits."""
    writer = csv.writer(stream, lineterminator="\r\n")
    writer.writerows(tidy_rows(results, table, _cell))


def tidy_rows(
    results: Sequence[ResultData], table: str, cell: Callable[[Any], Any] = lambda value: value
) -> Iterator[Sequence[Any]]:
    """The header, and then the rows, with each value passed through `cell`."""
    check_table(results, table)
    axes = []
    if table == "histograms":
        axes = names_in(each.axes for result in results for each in _tabulated(result).values())
    points = parameters_of(results)
    parameters = names_in(points)
    has_nodes = "node" in axes and any(result.model.kind.has_nodes for result in results)
    own = (*COLUMNS[table], "node_name") if has_nodes else COLUMNS[table]
    yield [cell(title) for title in _header(parameters, axes, own)]
    for result, point in zip(results, points, strict=True):
        prefix = [cell(x) for x in (result.model.name, *map(point.get, parameters), result.method)]
        if table == "histograms":
            rows = _histograms(result, axes, has_nodes)
        else:
            rows = _ROWS[table](result)
        yield from ([*prefix, *map(cell, row)] for row in rows)


def parameters_of(results: Sequence[ResultData]) -> list[dict[str, Value]]:
    """Each result's parameters, with a `realisation` if they alone do not tell networks apart."""
    numbers = unnamed_realisations(results)
    return [
        {**each.parameters, "realisation": numbers[each.model.realisation_key()]}
        if numbers
        else dict(each.parameters)
        for each in results
    ]


def _header(parameters: Sequence[str], axes: Sequence[str], own: Sequence[str]) -> list[str]:
    """The names of the columns. A user's name that is taken gets a prefix."""
    taken = {"model", "method", *own}
    axes = [f"axis.{name}" if name in taken else name for name in axes]
    taken.update(axes)
    parameters = [f"parameter.{name}" if name in taken else name for name in parameters]
    return ["model", *parameters, "method", own[0], *axes, *own[1:]]


def _observables(result: ResultData) -> Iterator[Sequence[Any]]:
    run = (result.events, result.seed, " | ".join(result.warnings))
    for name, each in result.estimates.items():
        error = each.error if math.isfinite(each.value) else None
        yield name, each.value, error, each.lower_bound, each.effective_samples, *run


def _tabulated(result: ResultData) -> dict[str, Histogram]:
    """The histograms of a table. Those of the end join the QS ones only if outcomes are named."""
    pairs = result.histograms.items()
    return {name: x for name, x in pairs if result.model.outcomes or not is_final(name)}


def _histograms(
    result: ResultData, axes: Sequence[str], has_nodes: bool
) -> Iterator[Sequence[Any]]:
    for name, histogram in _tabulated(result).items():
        probability = histogram.probability
        # Most of a joint distribution's grid is empty, so only there are the zeros left out.
        cells = np.nonzero((probability != 0) | (probability.ndim == 1))
        places = {
            axis: values[rows].tolist()
            for (axis, values), rows in zip(histogram.axes.items(), cells, strict=True)
        }
        blank = [None] * len(cells[0])
        columns = [places.get(axis, blank) for axis in axes]
        columns += [[histogram.width] * len(blank), probability[cells].tolist()]
        columns += [histogram.error[cells].tolist()]
        if has_nodes:
            nodes = getattr(result.model, "nodes", ()) if name in result.model.occupancies else ()
            columns += [[nodes[at] for at in places["node"]] if nodes else blank]
        yield from ((name, *row) for row in zip(*columns, strict=True))


def _series(result: ResultData) -> Iterator[Sequence[Any]]:
    for name, curve in result.series.items():
        for row in np.column_stack([curve.times, curve.value, curve.error]).tolist():
            yield name, *row


def _slopes(result: ResultData) -> Iterator[Sequence[Any]]:
    for name, elasticities in result.elasticities.items():
        for parameter, each in elasticities.items():
            slope = result.sensitivities[name][parameter]
            yield name, parameter, slope.value, slope.error, each.value, each.error


def _outcomes(result: ResultData) -> Iterator[Sequence[Any]]:
    for name, parts in result.outcomes.items():
        yield from ((name, part, x.value, x.error, x.lower_bound) for part, x in parts.items())


def _exits(result: ResultData) -> Iterator[Sequence[Any]]:
    return ((state, x.value, x.error, x.lower_bound) for state, x in result.exits.items())


_ROWS = {
    "observables": _observables,
    "series": _series,
    "outcomes": _outcomes,
    "exits": _exits,
    "sensitivities": _slopes,
}


def _cell(value: Any) -> Any:
    """Empty for what is unknown or beyond a double; an apostrophe keeps text from being run."""
    if isinstance(value, str):
        risky = value.lstrip().startswith(FORMULA_SIGNS) or value.startswith(("\t", "\r"))
        return f"'{value}" if risky else value
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value
