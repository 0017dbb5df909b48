"""`qsmc scaling`."""

from pathlib import Path
from typing import Any

import click

from qsmc.cli import arguments
from qsmc.cli.printing import print_report


@click.command()
@arguments.result_file
@arguments.selection
@click.option(
    "--size", metavar="PARAMETER", help="Which one is the size. Default: size, side, nodes."
)
@click.option("--rate", metavar="PARAMETER", help="Which one is the rate. Default: the other.")
@click.option("--critical", type=float, help="The critical rate. Default: from the crossings.")
@arguments.as_json
@click.option(
    "-o",
    "--output",
    type=click.Path(dir_okay=False, path_type=Path),
    help="The plot: a .png, .pdf or .svg file. Default: OUT-scaling.png.",
)
def scaling(
    path: Path, selection: tuple[str, ...], as_json: bool, output: Path | None, **options: Any
) -> None:
    """Find the critical point and its exponents from a sweep over a size and a rate.

    With one size or one network, find the peaks of its susceptibility. Networks and site tables of
    one size are averaged. NAME=VALUE selects by parameter, method or model, as in dim=2.
    """
    from qsmc.analysis.plots import canvas
    from qsmc.analysis.scaling import api
    from qsmc.cli.selection import selected

    results = selected(path, selection)
    output = output or path.with_name(f"{path.stem}-scaling.png")
    canvas.check_output(output)
    print_report(api.scaling(results, **options), as_json, output)
