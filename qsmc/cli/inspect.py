"""`qsmc show`, `compare` and `status`, which read a result file and write nothing."""

import io
import sys
from pathlib import Path

import click

from qsmc.cli import arguments
from qsmc.cli.printing import print_json, print_results, print_warnings
from qsmc.errors import InputError

# `qsmc export`.


@click.command()
@arguments.result_file
@arguments.selection
@arguments.average
@click.option(
    "--table",
    default="observables",
    metavar="TABLE",
    help="observables (the default), histograms or series.",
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
    from qsmc.cli.arguments import selected
    from qsmc.results.tables import check_table, write_csv

    results = selected(path, selection, average)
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
@arguments.selection
@arguments.average
@arguments.as_json
def show(path: Path, selection: tuple[str, ...], average: bool, as_json: bool) -> None:
    """Print the results in a file.

    NAME=VALUE selects by parameter, method or model, as in size=100,200 method=exact.
    """
    from qsmc.cli.arguments import selected
    from qsmc.results.loading import load

    results = selected(path, selection, average) if selection or average else load(path)
    print_results(results, as_json)
    if not results:
        click.echo(f"{path} holds no results yet", err=True)


@click.command()
@arguments.result_file
@arguments.selection
@arguments.as_json
def compare(path: Path, selection: tuple[str, ...], as_json: bool) -> int:
    """Test the simulations in a file against exact results.

    A point without an exact result in the file is solved now. Exits with 1 on a disagreement, and
    with 2 if nothing could be compared.
    """
    from qsmc.analysis.comparison import compare_all, comparison_rows, comparison_text
    from qsmc.cli.arguments import selected

    comparisons = compare_all(selected(path, selection))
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
