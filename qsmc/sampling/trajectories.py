"""Plain sample paths, with no conditioning on survival."""

import threading
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from itertools import islice, pairwise

import numpy as np

from qsmc.arrays import Floats, Ints, Words
from qsmc.errors import InputError
from qsmc.models.base import Model
from qsmc.numeric import number, whole_number
from qsmc.resources import MAX_WORKERS, default_workers
from qsmc.sampling.engines.interface import engine_of
from qsmc.sampling.settings import MAX_EVENTS
from qsmc.sampling.support.random import seeded

MAX_TIMES = 10**7
MAX_VALUES = 2**30
_BATCH, _LARGE_BATCH, _FIRST_TRIALS = 64, 512, 4096
"""Trials to a random stream. The first batches are small, so that few trials can be shared out."""


def trajectories(
    model: Model,
    times: Iterable[float],
    *,
    trials: int = 1,
    seed: int | None = None,
    workers: int | None = None,
) -> Ints:
    """Sample paths from the model's start at time 0, as integers `[trial, time, variable]`.

    The paths follow the rates alone. They pass through the absorbing set if reactions go on there,
    and stay put where none is left. A value is the state at that time, before any later jump.

    Parameters
    ----------
    times
        Increasing, and not negative.
    seed
        The same seed gives the same paths on any number of workers; more trials add to them.
    workers
        Threads. The default is the CPUs that this process was given.
    """
    if not isinstance(model, Model):
        raise InputError(f"trajectories needs a model from qsmc.model, not {type(model).__name__}")
    grid = _grid(times)
    trials = whole_number(trials, "trials", 1, MAX_VALUES)
    workers = whole_number(
        default_workers() if workers is None else workers, "workers", 1, MAX_WORKERS
    )
    entropy = np.random.SeedSequence(
        seed if seed is None else whole_number(seed, "seed", 0, 2**128)
    )
    shape = (trials, len(grid), len(model.variables))
    if (values := shape[0] * shape[1] * shape[2]) > MAX_VALUES:
        raise InputError(
            f"the paths would take {values * 8 / 2**30:.3g} GiB, and the limit is"
            f" {MAX_VALUES * 8 // 2**30}; ask for fewer trials or times"
        )
    paths = np.zeros(shape, dtype=np.int64)
    stop = threading.Event()
    firsts = [*range(0, min(trials, _FIRST_TRIALS), _BATCH)]
    firsts += range(_FIRST_TRIALS, trials, _LARGE_BATCH)

    def fill_share(worker: int) -> None:
        try:
            for first, end in islice(pairwise([*firsts, trials]), worker, None, workers):
                stream = np.random.SeedSequence(entropy.entropy, spawn_key=(first,))
                _fill(paths[first:end], model, grid, seeded(stream), stop)
                if stop.is_set():
                    return
        except BaseException:
            stop.set()
            raise

    with ThreadPoolExecutor(workers) as pool:
        try:
            list(pool.map(fill_share, range(min(workers, len(firsts)))))
        finally:
            stop.set()
    return paths


def _fill(paths: Ints, model: Model, grid: Floats, words: Words, stop: threading.Event) -> None:
    added = int(grid[0] > 0)  # an engine's times begin at 0
    engine = engine_of(model).paths(model, np.concatenate([np.zeros(added), grid]), words)
    done = 0
    while done < len(paths) and not stop.is_set():
        seen = engine.run(MAX_EVENTS, len(paths) - done, len(paths) - done)
        trial = done + np.searchsorted(seen.end_rows, np.arange(len(seen.ticks)), side="right")
        wanted = seen.ticks >= added
        paths[trial[wanted], seen.ticks[wanted] - added] = seen.states[wanted]
        done += len(seen.end_rows)


def _grid(times: Iterable[float]) -> Floats:
    if isinstance(times, str) or not np.iterable(times):
        raise InputError("times must be a list of numbers, such as range(51)")
    listed = list(islice(times, MAX_TIMES + 1))
    if not 0 < len(listed) <= MAX_TIMES:
        raise InputError(f"times must be a list of 1 to {MAX_TIMES} numbers")
    grid = np.array([number(time, "a time") for time in listed], dtype=np.float64)
    if grid[0] < 0 or (np.diff(grid) <= 0).any():
        raise InputError("times must increase, and may not be negative")
    return grid
