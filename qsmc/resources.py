"""How much of the machine this process was given."""

import math
import os
from contextlib import suppress
from pathlib import Path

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
