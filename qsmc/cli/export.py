"""`qsmc export`."""

import io
import sys
from pathlib import Path

import click

from qsmc.cli import arguments
from qsmc.cli.printing import print_warnings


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
    from qsmc.analysis.export import check_table, write_csv
    from qsmc.analysis.outputs import check_table_output
    from qsmc.cli.selection import selected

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
