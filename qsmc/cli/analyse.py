"""The commands that read a result file: to print it, test it, draw it or find a critical point."""

import fnmatch
import io
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from qsmc.cli import arguments
from qsmc.cli.printing import print_json, print_report, print_results, print_warnings, save_image
from qsmc.errors import InputError

if TYPE_CHECKING:
    from qsmc.results.collection import Results

_KINDS = "distribution, observable, survival, phase, joint or collapse"
_selection = click.argument("selection", metavar="[NAME=VALUE]...", nargs=-1)
_average = click.option(
    "--average", is_flag=True, help="Average over the networks or site tables of each size."
)


@click.command()
@arguments.result_file
@_selection
@_average
@arguments.as_json
def show(path: Path, selection: tuple[str, ...], average: bool, as_json: bool) -> None:
    """Print the results in a file.

    NAME=VALUE selects by parameter, method or model, as in size=100,200 method=exact.
    """
    from qsmc.results.loading import load

    results = _selected(path, selection, average) if selection or average else load(path)
    print_results(results, as_json)
    if not results:
        click.echo(f"{path} holds no results yet", err=True)


@click.command()
@arguments.result_file
@_selection
@arguments.as_json
def compare(path: Path, selection: tuple[str, ...], as_json: bool) -> int:
    """Test the simulations in a file against exact results.

    A point without an exact result in the file is solved now. Exits with 1 on a disagreement, and
    with 2 if nothing could be compared.
    """
    from qsmc.analysis.comparison import compare_all, comparison_rows, comparison_text

    comparisons = compare_all(_selected(path, selection))
    if not comparisons:
        raise InputError(f"{path} holds no simulation to compare")
    if as_json:
        print_json(comparison_rows(comparisons))
    else:
        click.echo(comparison_text(comparisons))
    print_warnings([comparison.run for comparison in comparisons])
    verdicts = [each.agrees for each in comparisons if each.agrees is not None]
    if not verdicts:
        raise InputError(f"nothing in {path} could be compared: {comparisons[0].note}")
    return 0 if all(verdicts) else 1


@click.command()
@arguments.result_file
@arguments.as_json
def status(path: Path, as_json: bool) -> None:
    """Show a run's progress, errors and time left."""
    from qsmc.results import status as statuses

    run = statuses.status(path)
    if as_json:
        print_json(statuses.status_record(run))
    else:
        click.echo(statuses.status_text(run))


@click.command()
@arguments.result_file
@_selection
@_average
@click.option(
    "--table",
    default="observables",
    metavar="TABLE",
    help="observables (the default), histograms, series, outcomes, exits or sensitivities.",
)
@click.option(
    "-o", "--output", type=arguments.PATH, metavar="OUT.csv", help="Default: standard output."
)
def export(
    path: Path, selection: tuple[str, ...], average: bool, table: str, output: Path | None
) -> None:
    """Write the results in a file as tidy CSV.

    NAME=VALUE selects by parameter, method or model, as in size=100,200 method=exact.
    """
    from qsmc.analysis.outputs import check_table_output
    from qsmc.results.tables import check_table, write_csv

    results = _selected(path, selection, average)
    check_table(results, table)
    if output is None or str(output) == "-":
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8", newline="")
        write_csv(results, table, sys.stdout)
        sys.stdout.flush()
    else:
        check_table_output(output)
        with output.open("w", encoding="utf-8", newline="") as stream:
            write_csv(results, table, stream)
    print_warnings(results)


@click.command()
@arguments.result_file
@_selection
@_average
@click.option("--kind", metavar="KIND", help=f"One of {_KINDS}. Default: what suits the file.")
@click.option("-x", metavar="PARAMETER", help="Default: the one with the most values.")
@click.option("-y", metavar="NAME", help="The observable, outcome, histogram or series.")
@click.option("--log-x/--linear-x", default=None, help="The horizontal scale.")
@click.option("--log-y/--linear-y", default=None, help="The vertical scale.")
@click.option(
    "--exact/--no-exact",
    default=None,
    help="Solve every point that has no exact result, or draw none. Default: solve small ones.",
)
@click.option("--size", metavar="PARAMETER", help="Collapse: which parameter is the size.")
@click.option("--critical", type=float, help="Collapse: the critical value of x.")
@click.option("--x-exponent", type=float, help="Collapse: the power of the size that scales x.")
@click.option("--y-exponent", type=float, help="Collapse: the power of the size that scales y.")
@arguments.image("OUT.png")
def plot(
    path: Path, selection: tuple[str, ...], average: bool, output: Path | None, **options: Any
) -> None:
    """Draw the results in a file.

    NAME=VALUE selects by parameter, method or model, as in size=100,200 method=exact.
    """
    from qsmc.analysis.plots import api, canvas

    if output is not None:
        canvas.check_output(output)
    results = _selected(path, selection, average)
    output = output or path.with_suffix(".png")
    save_image(api.plot(results, **options), output)
    print_warnings(results)


def _critical_point_options(command: str, rate: str, critical: str) -> Callable[[Any], Any]:
    """What `scaling` and `spreading` both take, with the defaults that their help gives."""
    options = [
        arguments.result_file,
        _selection,
        click.option(
            "--rate", metavar="PARAMETER", help=f"Which one is the rate. Default: {rate}."
        ),
        click.option("--critical", type=float, help=f"The critical rate. Default: {critical}."),
        arguments.as_json,
        arguments.image(f"OUT-{command}.png"),
    ]

    def decorate(function: Any) -> Any:
        for option in reversed(options):
            function = option(function)
        return function

    return decorate


@click.command()
@click.option(
    "--size", metavar="PARAMETER", help="Which one is the size. Default: size, side, nodes."
)
@_critical_point_options("scaling", rate="the other", critical="from the sweep")
def scaling(**given: Any) -> None:
    """Find the critical point and its exponents from a sweep over a size and a rate.

    With one size or one network, find the peaks of its susceptibility. Networks and site tables of
    one size are averaged. NAME=VALUE selects by parameter, method or model, as in dim=2.
    """
    from qsmc.analysis.scaling import api

    _analyse(api.scaling, **given)


@click.command()
@_critical_point_options("spreading", rate="the swept one", critical="where the curve is straight")
@click.option("--decay", is_flag=True, help="Leave out the runs from a seed.")
def spreading(**given: Any) -> None:
    """Find the critical rate and its exponents from spreading or decay.

    OUT.h5 holds surviving samples on a lattice: clusters that grow from start=seed, or the
    decay from a full or randomly filled lattice. NAME=VALUE selects by parameter.
    """
    from qsmc.analysis.spreading import api

    _analyse(api.spreading, **given)


def _analyse(
    analysis: Callable[..., Any],
    path: Path,
    selection: tuple[str, ...],
    as_json: bool,
    output: Path | None,
    **options: Any,
) -> None:
    from qsmc.analysis.plots import canvas

    results = _selected(path, selection)
    output = output or path.with_name(f"{path.stem}-{analysis.__name__}.png")
    canvas.check_output(output)
    print_report(analysis(results, **options), as_json, output)


def _selected(path: Path, assignments: Sequence[str], average: bool = False) -> "Results":
    """The results that match all the assignments, or an error that says what there is."""
    from qsmc.results.collection import Results, some
    from qsmc.results.loading import load
    from qsmc.results.realisations import by_size
    from qsmc.study.points import FILES

    results = load(path)
    if not results:
        raise InputError(f"{path} holds no results yet")
    texts = {n for result in results for n, v in result.parameters.items() if isinstance(v, str)}
    with_commas = {n for r in results for n in texts if "," in str(r.parameters.get(n, ""))}
    wanted: dict[str, Sequence[int | float | str]] = {
        name: values if name in {"model", "method", *texts} else [*map(arguments.as_number, values)]
        for name, values in arguments.swept(assignments, frozenset(with_commas)).items()
    }
    for name in wanted.keys() & FILES:
        held = {str(result.parameters.get(name)) for result in results}
        wanted[name] = [x for text in wanted[name] for x in _matches(str(text), held)]
    if "nodes" in wanted and any("edges" in result.parameters for result in results):
        sizes = wanted.pop("nodes")
        named = some(Results(by_size(results)), nodes=sizes)
        kept = {result.model.size for result in named}
        results = Results([result for result in results if result.model.size in kept])
    return some(results, **wanted).average() if average else some(results, **wanted)


def _matches(text: str, held: set[str]) -> list[str]:
    """The names that a pattern such as `nets/*.txt` stands for."""
    return [text] if text in held else sorted(fnmatch.filter(held, text)) or [text]
