"""Where and how a study runs. None of this changes a bit of its result."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from qsmc.errors import InputError
from qsmc.numeric import whole_number
from qsmc.resources import MAX_WORKERS
from qsmc.store.disk import checked_output
from qsmc.study.stopping import check_seconds


@dataclass(frozen=True)
class Execution:
    """The options of `qsmc run` beside the run file."""

    output: Path | None = None
    overwrite: bool = False
    extend: bool = False
    """Whether a finished output may be added to. An unfinished one is always resumed."""
    workers: int | None = None
    client: Any = None
    shard: tuple[int, int] | None = None
    checkpoint_every: float | None = None
    progress: bool | None = None
    is_round: bool = False
    """Whether this is one round of a threshold search, which resumes its file without saying so."""

    def __post_init__(self) -> None:
        if self.workers is not None:
            workers = whole_number(self.workers, "workers", 1, MAX_WORKERS)
            object.__setattr__(self, "workers", workers)
            if self.client is not None:
                raise InputError("a Dask cluster has its own workers; leave out workers")
        check_seconds("checkpoint_every", self.checkpoint_every)
        if self.output is None and (self.shard or self.checkpoint_every):
            raise InputError("shards and checkpoints need an output file")
        if self.output is not None:
            object.__setattr__(self, "output", checked_output(self.output))
        if self.shard and self.overwrite:
            raise InputError(
                "a shard cannot overwrite, because it would undo the others' work; remove"
                f" {self.output} and {self.output}.shards first"
            )


def output_beside(run_file: Path) -> Path:
    """The default output."""
    return run_file.parent / f"{run_file.stem}.h5"
