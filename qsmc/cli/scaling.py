"""`qsmc scaling`."""

from pathlib import Path
from typing import Any

import click

from qsmc.cli import arguments
from qsmc.cli.printing import print_json


@click.command()
@arguments.result_file
@click.argument("selection", metavar="[NAME=VALUE]...", nargs=-1)
@click.option("--size", metavar="PARAMETER", help="Which one is the size. Default: size or side.")
@click.option("--rate", metavar="PARAMETER", help="Which one is the rate. Default: the other.")
@click.option("--critical", type=float, help="The critical rate. Default: from the crossings.")
@arguments.as_json
@click.option(
    "-o",
    "--output",
    type=click.Path(dir_okay=False, path_type=Path),
    help="The collapse plot: a .png, .pdf or .svg file. Default: OUT-scaling.png.",
)
def scaling(
    path: Path, selection: tuple[str, ...], as_json: bool, output: Path | None, **options: Any
) -> None:
    """Find the critical point and its exponents from a sweep over a size and a rate.

    NAME=VALUE selects by parameter, method or model, as in dim=2 method=reinsertion.
    """
    from qsmc.analysis.plots import canvas
    from qsmc.analysis.scaling import api
    from qsmc.cli.selection import selected

    results = selected(path, selection)
    output = output or path.with_name(f"{path.stem}-scaling.png")
    canvas.check_output(output)
    found = api.scaling(results, **options)
    if as_json:
        print_json(found.as_json())
    else:
        click.echo(repr(found))
    for warning in found.warnings:
        click.echo(f"warning: {warning}", err=True)
    canvas.save(found.plot(), output)
    click.echo(f"wrote {output}", err=True)
