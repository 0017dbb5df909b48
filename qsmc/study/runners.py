"""Where tasks run: the interface, and threads on this machine."""

import math
import os
import queue
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, Protocol

from qsmc.models.base import Model
from qsmc.study.tasks import Flag

MAX_WORKERS = 4096

ALLOCATIONS = (
    "SLURM_CPUS_PER_TASK",
    "SLURM_CPUS_ON_NODE",
    "NCPUS",
    "PBS_NUM_PPN",
    "LSB_DJOB_NUMPROC",
    "NSLOTS",
)
"""Where Slurm, PBS, Torque, LSF and Grid Engine say how many CPUs a job was given."""


class Runner(Protocol):
    """Runs tasks, and reports each one's value or exception to its callback, from any thread."""

    remote: bool
    patience: float
    """How long a stop waits for the workers to hand in their replicas, before it saves."""

    def workers(self) -> int:
        """How many tasks can run at once just now."""

    def flag(self) -> Flag:
        """A new flag that the workers can see."""

    def share(self, model: Model) -> Any:
        """What to pass to `submit` for this model, so that it travels only once."""

    def submit(self, task: Callable[[Model], Any], model: Any, done: Callable[[Any], None]) -> None:
        """Queue a task."""

    def close(self) -> None:
        """Drop what is queued, without waiting for what runs."""


class Threads:
    """Threads of this process; the kernels release the GIL.

    They are daemons, unlike those of `concurrent.futures`, because a compilation or a sparse
    factorisation cannot be interrupted and must not keep a stopped run from exiting.
    """

    remote = False
    patience = 0.7

    def __init__(self, count: int) -> None:
        self._count = count
        self._started = 0
        self._closed = False
        self._queue: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def workers(self) -> int:
        return self._count

    def flag(self) -> Flag:
        return threading.Event()

    def share(self, model: Model) -> Model:
        return model

    def submit(self, task: Callable[[Model], Any], model: Any, done: Callable[[Any], None]) -> None:
        self._queue.put((task, model, done))
        if self._started < self._count:
            self._started += 1
            threading.Thread(target=self._work, name="qsmc-worker", daemon=True).start()

    def close(self) -> None:
        self._closed = True
        for _ in range(self._started):
            self._queue.put(None)

    def _work(self) -> None:
        while (item := self._queue.get()) and not self._closed:
            task, model, done = item
            try:
                outcome = task(model)
            except BaseException as error:
                outcome = error
            done(outcome)


def default_workers() -> int:
    """The CPUs that this process was given, by its affinity, its scheduler and its container."""
    affinity = getattr(os, "sched_getaffinity", None)
    limits = [len(affinity(0)) if affinity else os.cpu_count() or 1]
    for name in ALLOCATIONS:
        if (text := os.environ.get(name, "")).isdecimal() and int(text) > 0:
            limits.append(int(text))
    with suppress(OSError, ValueError):  # "max" where there is no quota
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        limits.append(math.ceil(int(quota) / int(period)))
    return min(limits)
