"""The runs from a seed among some results, in the order of their rate."""

from collections.abc import Iterable, Sequence

from qsmc.analysis.collection import some
from qsmc.analysis.realisations import average, by_size
from qsmc.analysis.scaling.sweep import numeric_parameters
from qsmc.display.points import grouped, names_in, swept
from qsmc.errors import InputError, unknown
from qsmc.results import Result


def arrange(
    results: Result | Iterable[Result], rate: str | None
) -> tuple[str | None, list[Result]]:
    """The rate's name, which a single run may lack, and one result for each of its values."""
    runs = [each for each in by_size(some(results)) if _is_from_seed(each)]
    if not runs:
        raise InputError(
            "spreading needs surviving samples on a lattice from one seed; make them with"
            " start=seed --method surviving --log-times 1,1000"
        )
    if len(models := names_in([each.model.name] for each in runs)) > 1:
        raise InputError(f"spreading needs one model; select one, as in model={models[0]}")
    if (rate := _rate(runs, rate)) is None:
        return None, [_best(runs)]
    points = grouped(runs, lambda each: round(float(each.parameters[rate]), 12))
    return rate, [_best(points[value]) for value in sorted(points)]


def _is_from_seed(result: Result) -> bool:
    lattice = result.model.site_geometry
    return result.method == "surviving" and lattice is not None and lattice.has_seed


def _best(results: Sequence[Result]) -> Result:
    """The average over site tables, of the runs with the longest trials."""
    longest = max(each.series["survival"].times[-1] for each in results)
    return average([each for each in results if each.series["survival"].times[-1] == longest])


def _rate(runs: Sequence[Result], rate: str | None) -> str | None:
    numeric = numeric_parameters(runs)
    # A cluster that stays clear of the boundary does not know the side, nor where it began.
    varying = [name for name in swept(runs) if name not in ("side", "start.node")]
    rate = "lam" if rate == "lambda" and rate not in numeric else rate
    if rate is not None and rate not in numeric:
        raise unknown("numeric parameter", rate, numeric)
    candidates = [name for name in varying or ["lam"] if name in numeric and name != "dim"]
    rate = rate or ("lam" if "lam" in candidates else next(iter(candidates), None))
    for name in varying:
        if name != rate:
            value = next(each.parameters[name] for each in runs if name in each.parameters)
            raise InputError(f"only one rate may vary; select one {name}, as in {name}={value}")
    return rate
