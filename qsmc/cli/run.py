"""`qsmc run`."""

import logging
from pathlib import Path
from typing import Any

import click

from qsmc.cli import arguments
from qsmc.cli.arguments import NUMBER, PATH
from qsmc.cli.printing import MOST_PRINTED, print_results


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
        from qsmc.study.options import Execution, output_beside
        from qsmc.study.runfiles import read_study
        from qsmc.study.sharding import checked_shard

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
