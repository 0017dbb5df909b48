"""`qsmc plot`."""

from pathlib import Path
from typing import Any

import click

from qsmc.cli import arguments
from qsmc.cli.printing import print_warnings

KINDS = "distribution, observable, survival, joint or collapse"


@click.command()
@arguments.result_file
@arguments.selection
@arguments.average
@click.option("--kind", metavar="KIND", help=f"One of {KINDS}. Default: what suits the file.")
@click.option("-x", metavar="PARAMETER", help="Default: the one with the most values.")
@click.option("-y", metavar="NAME", help="The observable, histogram or time series.")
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
@click.option(
    "-o",
    "--output",
    type=arguments.PATH,
    metavar="IMAGE",
    help="A .png, .pdf or .svg file. Default: OUT.png.",
)
def plot(
    path: Path, selection: tuple[str, ...], average: bool, output: Path | None, **options: Any
) -> None:
    """Draw the results in a file.

    NAME=VALUE selects by parameter, method or model, as in size=100,200 method=exact.
    """
    from qsmc.analysis.plots import api, canvas
    from qsmc.cli.selection import selected

    if output is not None:
        canvas.check_output(output)
    results = selected(path, selection, average)
    output = output or path.with_suffix(".png")
    canvas.save(api.plot(results, **options), output)
    print_warnings(results)
    click.echo(f"wrote {output}", err=True)
