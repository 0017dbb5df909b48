"""Results as an xarray dataset, with the swept parameters as coordinates."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from qsmc.display.points import grouped, names_in, point_text, swept
from qsmc.errors import InputError, QsmcError, unknown
from qsmc.quantities import is_final
from qsmc.results.result import Result
from qsmc.results.tables import titles_of

if TYPE_CHECKING:
    import xarray

MAX_CELLS = 10**8


@dataclass(frozen=True)
class Piece:
    """What one result adds to one variable, and what the variable holds where it adds nothing."""

    name: str
    values: ArrayLike
    axes: Mapping[str, Any]
    missing: float | bool = math.nan
    outside: float | None = None
    """What this result holds beyond its own axes, if that is known."""


def dataset(results: Sequence[Result], what: str) -> xarray.Dataset:
    """A dense grid over `method`, the swept parameters and the quantities' own axes."""
    if what not in PIECES:
        raise unknown("table", what, PIECES)
    try:
        import xarray
    except ImportError:
        raise QsmcError("to_xarray needs the extra qsmc[xarray]: pip install xarray") from None

    places = _places(results)
    names = names_in(getattr(x, "estimates" if what == "observables" else what) for x in results)
    titles = titles_of(names, "histogram" if what == "histograms" else "observable", ["warned"])
    pieces = [
        (place, piece)
        for place, result in zip(places, results, strict=True)
        for piece in PIECES[what](result, titles)
    ]
    if not pieces:
        raise InputError(f"these results have no {what}")
    coordinates = {name: np.unique([place[name] for place in places]) for name in places[0]}
    own_axes = names_in(piece.axes for _, piece in pieces)
    for axis in own_axes:
        ticks = [piece.axes[axis] for _, piece in pieces if axis in piece.axes]
        coordinates[axis] = np.unique(np.concatenate(ticks))

    by_name = grouped(pieces, lambda item: item[1].name)
    for name in (*own_axes, *by_name):
        if name in places[0] or (name in own_axes and name in by_name):
            raise InputError(f"{name!r} names two things in this dataset; select one value of it")
    variables = {name: _variable(same, coordinates) for name, same in by_name.items()}
    fixed = {name: value for name, value in results[0].parameters.items() if name not in places[0]}
    return xarray.Dataset(variables, coordinates, {**fixed, "model": results[0].model.name})


def _places(results: Sequence[Result]) -> list[dict[str, Any]]:
    """Each result's coordinates, which must be its own."""
    models = names_in([result.model.name] for result in results)
    if len(models) != 1:
        raise InputError(f"a dataset holds one model, not {len(models)}; use select(model=...)")
    names = swept(results)
    places: dict[tuple[Any, ...], dict[str, Any]] = {}
    for result in results:
        if absent := [name for name in names if name not in result.parameters]:
            raise InputError(f"{point_text(result)} has no {absent[0]}; select one value of that")
        place = {"method": result.method} | {name: result.parameters[name] for name in names}
        if places.setdefault(tuple(place.values()), place) is not place:
            raise InputError(
                f"{point_text(result)} has two {result.method} results; keep one, or take the"
                " average() of networks or site tables"
            )
    return list(places.values())


def _variable(
    pieces: Sequence[tuple[dict[str, Any], Piece]], coordinates: Mapping[str, Any]
) -> tuple[list[str], Any]:
    place, first = pieces[0]
    dimensions = [*place, *first.axes]
    shape = [len(coordinates[name]) for name in dimensions]
    if math.prod(shape) > MAX_CELLS:
        raise InputError(f"{first.name} would fill {math.prod(shape):.1e} cells; select less")
    grid = np.full(shape, first.missing)
    for place, piece in pieces:
        outer = tuple(np.searchsorted(coordinates[name], value) for name, value in place.items())
        inner = [np.searchsorted(coordinates[name], ticks) for name, ticks in piece.axes.items()]
        if piece.outside is not None:
            grid[outer] = piece.outside
        grid[(*outer, *np.ix_(*inner))] = piece.values
    return dimensions, grid


def _observables(result: Result, titles: Mapping[str, str]) -> Iterator[Piece]:
    for own, estimate in result.estimates.items():
        name = titles[own]
        yield Piece(name, estimate.value, {})
        yield Piece(f"{name}_error", estimate.error, {})
        if name in ("lifetime", "log10_lifetime") or estimate.lower_bound:
            yield Piece(f"{name}_lower_bound", estimate.lower_bound, {}, missing=False)
    yield Piece("warned", bool(result.faults), {}, missing=False)


def _histograms(result: Result, titles: Mapping[str, str]) -> Iterator[Piece]:
    for own, histogram in result.histograms.items():
        name, outside = titles[own], np.nan if result.withholds() and not is_final(own) else 0.0
        # In the joint law of (n, z), n is the population too, so the two share that axis.
        yield Piece(name, histogram.probability, histogram.axes, outside=outside)
        yield Piece(f"{name}_error", histogram.error, histogram.axes, outside=outside)
        yield Piece(f"{name}_width", histogram.width, {})


def _series(result: Result, titles: Mapping[str, str]) -> Iterator[Piece]:
    for own, curve in result.series.items():
        name = titles[own]
        yield Piece(name, curve.value, {"time": curve.times})
        yield Piece(f"{name}_error", curve.error, {"time": curve.times})


PIECES = {"observables": _observables, "histograms": _histograms, "series": _series}
