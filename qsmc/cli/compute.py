"""The commands that start from a model or a run file, and compute on this machine."""

import logging
from pathlib import Path
from typing import Any

import click

from qsmc.cli import arguments
from qsmc.cli.arguments import NUMBER, PATH, Numbers
from qsmc.cli.printing import (
    MOST_PRINTED,
    print_json,
    print_report,
    print_results,
    printing_on_error,
    save_image,
)
from qsmc.errors import InputError
from qsmc.samplers.options import OPTIONS, checked, own_options

_PICTURE = Path("picture.png")
_model = click.argument("model")
_assignments = click.argument("assignments", metavar="[NAME=VALUE]...", nargs=-1)
_output_file = click.option("-o", "--output", type=PATH, metavar="OUT.h5", help="Save the results.")
_FORMS: dict[str, dict[str, Any]] = {
    "number": {"type": NUMBER},
    "numbers": {"type": Numbers()},
    "name": {"metavar": "NAME"},
    "names": {"metavar": "PARAMETERS"},
    "expression": {"metavar": "EXPRESSION"},
    "flag": {"is_flag": True, "default": None},
}


def _own_options(command: Any) -> Any:
    """Add the options that belong to some methods only."""
    for name, (option, methods) in reversed(own_options().items()):
        text = f"{', '.join(methods).capitalize()}: {option.metadata['help']}"
        form = _FORMS[option.metadata["form"]]
        command = click.option(f"--{name.replace('_', '-')}", help=text, **form)(command)
    return command


@click.command()
@arguments.as_json
def models(as_json: bool) -> None:
    """List the built-in models and their parameters."""
    from qsmc.catalogue.sources import summaries

    if as_json:
        keys = ("model", "description", "parameters")
        print_json([dict(zip(keys, row, strict=True)) for row in summaries()])
        return
    for name, description, defaults in summaries():
        listed = (key if value is None else f"{key}={value}" for key, value in defaults.items())
        click.echo(f"{name:18}{' '.join(listed)}\n{'':18}{description}")
    click.echo("\nA model can also be the path of a TOML or SBML file.")


@click.command()
@_model
@_assignments
@click.option(
    "--method",
    "solver",
    metavar="M",
    help="recurrence, sparse, iteration, master or pseudo. Default: the best for the model.",
)
@click.option("--a", type=NUMBER, help="The relaxation parameter of the method iteration.")
@click.option("--max-states", type=NUMBER, help="Refuse a chain with more states.")
@click.option(
    "--dynamics",
    is_flag=True,
    default=None,
    help="Add the relaxation rate and the mean time to absorption.",
)
@click.option(
    "--sensitivities", metavar="PARAMETERS", help="Add derivatives in these, as in lam,mu, or all."
)
@_output_file
@arguments.overwrite
@arguments.as_json
def solve(**given: Any) -> None:
    """Compute the exact quasi-stationary distribution.

    MODEL is a built-in name or a file. A value may be a list, as in lam=0.9,1,1.1, which sweeps.
    """
    _compute(method="exact", **given)


@click.command()
@_model
@_assignments
@click.option(
    "--method", default=next(iter(OPTIONS)), metavar="M", help=f"One of {', '.join(OPTIONS)}."
)
@click.option(
    "--events",
    type=NUMBER,
    help="The budget of each point. Default: 1e8, or more if a check fails.",
)
@click.option("--replicas", type=NUMBER, metavar="R", help="They share the budget. Default: 16.")
@click.option(
    "--target-error",
    type=NUMBER,
    help="Stop at this relative error of the mean; for splitting, of the lifetime.",
)
@arguments.seed
@_own_options
@arguments.workers
@_output_file
@arguments.overwrite
@arguments.as_json
def simulate(method: str, **given: Any) -> None:
    """Sample the quasi-stationary distribution.

    MODEL is a built-in name or a file. A value may be a list, as in lam=0.9,1,1.1, which sweeps.
    """
    checked({"method": method, **{name: given[name] for name in own_options()}})
    _compute(method=method, **given)


def _compute(
    *,
    model: str,
    assignments: tuple[str, ...],
    method: str,
    output: Path | None,
    overwrite: bool,
    as_json: bool,
    seed: Any = None,
    workers: Any = None,
    **options: Any,
) -> None:
    from qsmc.study.stopping import Stop

    with Stop() as stop, printing_on_error(as_json):  # before the slow imports
        from qsmc.catalogue.sources import unswept
        from qsmc.study.api import carry_out
        from qsmc.study.points import Execution, Sweep, study_of

        how = Execution(output, overwrite, workers=workers)
        sweep = Sweep(model, arguments.swept(assignments, unswept(model)), [method], options)
        with stop.at_once():
            points = study_of([sweep], seed)
        results = carry_out(points, how, stop)
    print_results(results, as_json, MOST_PRINTED if output else None)


@click.command()
@click.argument("study", metavar="STUDY.toml", type=PATH)
@arguments.study_output
@arguments.workers
@click.option("--shard", metavar="I/N", help="Do one of N parts, counted from 0; then qsmc merge.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
@arguments.checkpoint_every
@arguments.time_limit
@click.option("--target-error", type=NUMBER, help="Use this in place of the run file's.")
@arguments.overwrite
@arguments.as_json
def run(
    study: Path,
    output: Path | None,
    shard: str | None,
    scheduler: str | None,
    time_limit: str | None,
    target_error: float | None,
    as_json: bool,
    **given: Any,
) -> None:
    """Carry out a run file, or resume it.

    Raising events or replicas, or adding parameter values, keeps the work that is done. SIGINT,
    SIGTERM and SIGUSR1 save and stop.
    """
    from qsmc.study.stopping import Stop

    if scheduler:  # these print tracebacks when the connection breaks or is closed
        for name in ("distributed.client", "distributed.batched"):
            logging.getLogger(name).disabled = True
    with Stop(time_limit) as stop:  # before the slow imports
        from qsmc.study.api import carry_out
        from qsmc.study.points import Execution, checked_shard, output_beside
        from qsmc.study.runfiles import read_study

        part = None if shard is None else checked_shard(shard)
        output = output or output_beside(study)
        how = Execution(output, extend=True, client=scheduler, shard=part, **given)
        with stop.at_once():
            points = read_study(study, target_error)
        results = carry_out(points, how, stop)
    if part is None:
        print_results(results, as_json, MOST_PRINTED)
        click.echo(f"results are in {output}", err=True)
        return
    if as_json:
        print_results(results, as_json)
    click.echo(f"shard {shard} is done; `qsmc merge` joins the shards of {output}", err=True)


@click.command()
@_model
@_assignments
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

    with Stop(time_limit) as stop, printing_on_error(as_json):  # before the slow imports
        from qsmc.analysis.plots import canvas
        from qsmc.study.points import Execution
        from qsmc.study.threshold import Request, find

        if output and output.suffix.lower().removeprefix(".") in canvas.FORMATS:
            raise InputError(f"-o names the result file; for an image, give --plot {output}")
        how = Execution(output, overwrite, workers=workers)
        if plot := plot or (output and output.with_name(f"{output.stem}-threshold.png")):
            canvas.check_output(plot)
        given = {name: value for name, value in options.items() if value is not None}
        found = find(Request(model, arguments.single(assignments, model), **given), how, stop)
    print_report(found, as_json, plot)


@click.command()
@_model
@_assignments
@click.option("--t-max", type=NUMBER, required=True, help="How long the trial lasts.")
@arguments.seed
@arguments.image(str(_PICTURE))
def picture(model: str, assignments: tuple[str, ...], output: Path | None, **options: Any) -> None:
    """Draw one trial: a ring in space and time, or a square lattice at the end.

    MODEL is a built-in name or a file, as in: qsmc picture contact_lattice side=400 lam=3.3
    start=seed --t-max 500.
    """
    from qsmc.analysis.plots import canvas
    from qsmc.analysis.plots.picture import picture as drawn
    from qsmc.catalogue.sources import build

    output = output or _PICTURE
    canvas.check_output(output)
    save_image(drawn(build(model, arguments.single(assignments, model)), **options), output)
