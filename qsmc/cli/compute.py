"""`qsmc solve` and `qsmc simulate`: one model, with its parameters on the command line."""

from pathlib import Path
from typing import Any

import click

from qsmc.cli import arguments
from qsmc.cli.arguments import NUMBER, PATH, Numbers
from qsmc.cli.printing import MOST_PRINTED, print_results
from qsmc.sampling.settings import METHODS, checked, own_options

model_name = click.argument("model")
output_file = click.option("-o", "--output", type=PATH, metavar="OUT.h5", help="Save the results.")
_FORMS: dict[str, dict[str, Any]] = {
    "number": {"type": NUMBER},
    "numbers": {"type": Numbers()},
    "name": {"metavar": "NAME"},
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
@model_name
@arguments.assignments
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
@output_file
@arguments.overwrite
@arguments.as_json
def solve(**given: Any) -> None:
    """Compute the exact quasi-stationary distribution.

    MODEL is a built-in name or a file. A value may be a list, as in lam=0.9,1,1.1, which sweeps.
    """
    _compute(method="exact", **given)


@click.command()
@model_name
@arguments.assignments
@click.option("--method", default=METHODS[0], metavar="M", help=f"One of {', '.join(METHODS)}.")
@click.option("--events", type=NUMBER, help="The budget of each point. Default: 1e8.")
@click.option("--replicas", type=NUMBER, metavar="R", help="They share the budget. Default: 16.")
@click.option(
    "--target-error",
    type=NUMBER,
    help="Stop at this relative error of the mean; for splitting, of the lifetime.",
)
@arguments.seed
@_own_options
@arguments.workers
@output_file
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

    with Stop() as stop:  # before the slow imports
        from qsmc.models.catalogue import unswept
        from qsmc.study.api import carry_out
        from qsmc.study.options import Execution
        from qsmc.study.points import Sweep, study_of

        how = Execution(output, overwrite, workers=workers)
        sweep = Sweep(model, arguments.swept(assignments, unswept(model)), [method], options)
        with stop.at_once():
            points = study_of([sweep], seed)
        results = carry_out(points, how, stop)
    print_results(results, as_json, MOST_PRINTED if output else None)
