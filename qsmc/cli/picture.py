"""`qsmc picture`."""

from pathlib import Path
from typing import Any

import click

from qsmc.cli import arguments
from qsmc.cli.arguments import NUMBER, PATH


@click.command()
@click.argument("model")
@arguments.assignments
@click.option("--t-max", type=NUMBER, required=True, help="How long the trial lasts.")
@arguments.seed
@click.option(
    "-o",
    "--output",
    type=PATH,
    metavar="IMAGE",
    default="picture.png",
    help="A .png, .pdf or .svg file. Default: picture.png.",
)
def picture(model: str, assignments: tuple[str, ...], output: Path, **options: Any) -> None:
    """Draw one trial: a ring in space and time, or a square lattice at the end.

    MODEL is a built-in name or a file, as in: qsmc picture contact_lattice side=400 lam=3.3
    start=seed --t-max 500.
    """
    from qsmc.analysis.plots import canvas
    from qsmc.analysis.plots.picture import picture as drawn
    from qsmc.models.catalogue import build

    canvas.check_output(output)
    canvas.save(drawn(build(model, arguments.single(assignments, model)), **options), output)
    click.echo(f"wrote {output}", err=True)
