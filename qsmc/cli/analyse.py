"""`qsmc spreading`."""

from pathlib import Path
from typing import Any

import click

from qsmc.cli import arguments
from qsmc.cli.arguments import NUMBER, PATH
from qsmc.cli.printing import print_report, print_warnings

# `qsmc plot`.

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
    from qsmc.cli.arguments import selected

    if output is not None:
        canvas.check_output(output)
    results = selected(path, selection, average)
    output = output or path.with_suffix(".png")
    canvas.save(api.plot(results, **options), output)
    print_warnings(results)
    click.echo(f"wrote {output}", err=True)


# `qsmc picture`.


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
    from qsmc.catalogue.sources import build

    canvas.check_output(output)
    canvas.save(drawn(build(model, arguments.single(assignments, model)), **options), output)
    click.echo(f"wrote {output}", err=True)


# `qsmc scaling`.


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
    from qsmc.cli.arguments import selected

    results = selected(path, selection)
    output = output or path.with_name(f"{path.stem}-scaling.png")
    canvas.check_output(output)
    print_report(api.scaling(results, **options), as_json, output)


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
    from qsmc.cli.arguments import selected

    results = selected(path, selection)
    output = output or path.with_name(f"{path.stem}-spreading.png")
    canvas.check_output(output)
    print_report(api.spreading(results, **options), as_json, output)
