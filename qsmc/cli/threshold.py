"""`qsmc threshold`."""

from pathlib import Path
from typing import Any

import click

from qsmc.cli import arguments
from qsmc.cli.arguments import NUMBER, PATH
from qsmc.cli.printing import print_report
from qsmc.errors import InputError


@click.command()
@click.argument("model")
@arguments.assignments
@click.option("--precision", type=NUMBER, help="Each peak's relative error. Default: 0.01.")
@click.option("--rate", metavar="PARAMETER", help="Which one to vary. Default: lam.")
@click.option("--events", type=NUMBER, help="The most to spend at one rate. Default: 1e10.")
@arguments.seed
@arguments.workers
@arguments.time_limit
@click.option("-o", "--output", type=PATH, metavar="OUT.h5", help="Save the search, or resume it.")
@click.option("--plot", type=PATH, metavar="IMAGE", help="Default: OUT-threshold.png, with -o.")
@arguments.overwrite
@arguments.as_json
def threshold(
    model: str,
    assignments: tuple[str, ...],
    output: Path | None,
    plot: Path | None,
    overwrite: bool,
    workers: Any,
    time_limit: str | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Find the peaks of one network's susceptibility, to a given precision.

    MODEL is a built-in name or a file, as in: qsmc threshold sis_network edges=contacts.csv. The
    rate needs no value.
    """
    from qsmc.study.stopping import Stop

    with Stop(time_limit) as stop:  # before the slow imports
        from qsmc.analysis.plots import canvas
        from qsmc.study.options import Execution
        from qsmc.study.threshold import Request, find

        if output and output.suffix.lower().removeprefix(".") in canvas.FORMATS:
            raise InputError(f"-o names the result file; for an image, give --plot {output}")
        how = Execution(output, overwrite, workers=workers)
        if plot := plot or (output and output.with_name(f"{output.stem}-threshold.png")):
            canvas.check_output(plot)
        found = find(Request(model, arguments.single(assignments, model), **options), how, stop)
    print_report(found, as_json, plot)
