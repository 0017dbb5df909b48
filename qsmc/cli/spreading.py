"""`qsmc spreading`."""

from pathlib import Path
from typing import Any

import click

from qsmc.cli import arguments
from qsmc.cli.printing import print_report


@click.command()
@arguments.result_file
@arguments.selection
@click.option("--rate", metavar="PARAMETER", help="Which one is the rate. Default: the swept one.")
@click.option("--critical", type=float, help="The critical rate. Default: where N(t) is straight.")
@arguments.as_json
@click.option(
    "-o",
    "--output",
    type=arguments.PATH,
    metavar="IMAGE",
    help="A .png, .pdf or .svg file. Default: OUT-spreading.png.",
)
def spreading(
    path: Path, selection: tuple[str, ...], as_json: bool, output: Path | None, **options: Any
) -> None:
    """Find the critical rate and its exponents from clusters that grow from a seed.

    OUT.h5 holds surviving samples on a lattice with start=seed. NAME=VALUE selects by parameter.
    """
    from qsmc.analysis.plots import canvas
    from qsmc.analysis.spreading import api
    from qsmc.cli.selection import selected

    results = selected(path, selection)
    output = output or path.with_name(f"{path.stem}-spreading.png")
    canvas.check_output(output)
    print_report(api.spreading(results, **options), as_json, output)
