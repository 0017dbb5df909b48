"""`qsmc submit` and `qsmc merge`."""

from pathlib import Path
from typing import Any

import click

from qsmc.cli import arguments
from qsmc.cli.arguments import PATH
from qsmc.errors import Interrupted


@click.command()
@click.argument("study", metavar="STUDY.toml", type=PATH)
@arguments.study_output
@click.option("--shards", type=int, metavar="N", help="Jobs in the array. Default: up to 16.")
@click.option("--cpus", type=int, default=1, metavar="C", help="CPUs of each job. Default: 1.")
@click.option("--time", metavar="T", help="Each job's limit, or UNLIMITED. Default: 1:00:00.")
@click.option("--memory", metavar="M", help="Each job's memory, as in 4G.")
@click.option("--partition", metavar="NAME", help="Default: the cluster's.")
@click.option("--account", metavar="NAME", help="Default: your own.")
@click.option("--setup", multiple=True, metavar="LINE", help="A shell line to run first; repeats.")
@click.option(
    "--sbatch", multiple=True, metavar="OPTION", help="As in --sbatch=--qos=low; repeats."
)
@arguments.checkpoint_every
@click.option("--dry-run", is_flag=True, help="Print the job script, and submit nothing.")
def submit(study: Path, output: Path | None, dry_run: bool, **given: Any) -> None:
    """Run a run file as a Slurm job array.

    Each job saves before its time limit and requeues itself until it is done. A last job merges
    the shards. Once the array has ended, submitting again resumes.
    """
    from qsmc.study import slurm
    from qsmc.study.points import output_beside

    request = slurm.checked_request(study, output or output_beside(study), **given)
    if dry_run:
        click.echo(slurm.script(request), nl=False)
        return
    array, merge = slurm.submit(request)
    click.echo(f"submitted job array {array} with {request.shards} shards, and merge job {merge}")
    click.echo(f"the script and the logs are in {slurm.log_folder(request.output)}", err=True)


@click.command()
@arguments.result_file
@click.argument("inputs", metavar="[RUN.h5]...", type=PATH, nargs=-1)
@click.option("--overwrite", is_flag=True, help="Let pooled runs replace an existing OUT.h5.")
def merge(path: Path, inputs: tuple[Path, ...], overwrite: bool) -> None:
    """Join shards, or pool runs with different seeds.

    With OUT.h5 alone, this joins its shards, and exits with 3 if some work is missing. With
    finished runs after it, it pools their replicas into OUT.h5.
    """
    from qsmc.study.stopping import Stop

    with Stop() as stop:
        from qsmc.results.merging import merge_shards, pool
        from qsmc.results.status import missing_lines

        if inputs:
            entries = pool(path, inputs, overwrite, stop.check).entries.values()
            replicas = sum(len(entry.units) for entry in entries)
            click.echo(f"pooled {replicas} replicas of {len(entries)} points into {path}")
            return
        run = merge_shards(path, stop.check)
    done = f"{len(run.points) - len(run.missing)} of {len(run.points)} points are complete"
    if run.missing:
        click.echo("\n".join(missing_lines(run)), err=True)
        raise Interrupted(f"{path}: only {done}; run the rest, and merge again")
    click.echo(f"{'merged' if run.shards else 'no shards to merge into'} {path}: {done}")
