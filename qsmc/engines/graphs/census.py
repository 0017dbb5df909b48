"""What a sampler asks after each attempt: the population, and how long the next wait is."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import uint64

from qsmc.compiling import inline
from qsmc.engines.random import Generator
from qsmc.intrinsics import opaque
from qsmc.models.bytecode import ABSORBING, FIRST_RATE, POPULATION, Program
from qsmc.models.graphs.configuration import ONE, ZERO, Configuration
from qsmc.models.graphs.model import GraphModel
from qsmc.models.graphs.structure import SITE_BITS, SITE_MASK
from qsmc.models.operations import compute
from qsmc.models.program import evaluate, evaluate_apart

_MOST_POPULATION = 2**27
_SHIFT, _SITE = uint64(SITE_BITS), uint64(SITE_MASK)

CACHED_SITES = 2**15
"""A graph with more sites outgrows the processor's fast caches."""

TIMED, COUNTED, AVERAGED = range(3)
"""How a sampler keeps time.

    TIMED     it draws a wait before each attempt
    COUNTED   it adds up the mean waits of the attempts
    AVERAGED  likewise, but a machine may skip attempts that fail, and lengthen the wait for them
"""

Census = tuple[uint64, float, Any]
"""`(population, mean wait, own)`. The wait for the next attempt is infinite if the process has
ended, and NaN if the model is wrong here. `own` is whatever else the machine keeps in registers."""

Attempt = tuple[uint64, uint64, Census, Generator]
"""`(sites changed, first change, census, generator)`. The change is the `entry` of a site with its
old state, and the last two are as they stand after the attempt."""


class Readout(NamedTuple):
    """How the population and absorption follow from the counts."""

    program: Program
    row: np.uint64
    """The population's index in the counts, if the process ends just when it is 0. Otherwise 0."""
    most: int
    """The largest population that there is room for."""
    terms: int
    """How many averaged functions there are after n and n²."""
    absorbs: bool
    """False to follow the rates alone, until nothing can change."""


def readout_of(model: GraphModel, absorbs: bool) -> Readout:
    rules = model.definition
    is_counted = rules.ends_at_zero and len(rules.counted_species) == 1
    row = 1 + rules.counted_species[0] if is_counted else 0
    return Readout(model.program, uint64(row), _room(model), len(model.averaged) - 2, absorbs)


def _room(model: GraphModel) -> int:
    """The largest population to make room for.

    It is the largest at some corners of the box of the variables, and at least the largest
    variable.
    """
    most = model.largest_counts
    corners = np.vstack([np.diag(most), most, 0 * most]).astype(float).T
    values = model.values_at(0) | dict(zip(model.variables, corners, strict=True))
    found = np.append(np.abs(compute(model.definition.population, values)), most)
    return int(min(found[np.isfinite(found)].max(), max(_MOST_POPULATION, most.max())))


@inline
def entry(site: uint64, state: uint64) -> uint64:
    """A site and a state in 32 bits. That of a site in state 1 is the site's number."""
    return site | (state ^ ONE) << _SHIFT


@inline
def site_and_state(bits: uint64) -> tuple[uint64, uint64]:
    return uint64(bits) & _SITE, uint64(bits) >> _SHIFT ^ ONE


@inline
def read(readout: Readout, now: Configuration, total: float) -> tuple[uint64, float]:
    """The population and the mean wait, where the rate of attempts is `total`."""
    n, wait = uint64(now.counts[readout.row]), 1 / total
    if opaque(uint64((readout.row != 0) & (n != 0) & (total > 0))):
        return n, wait
    if not readout.absorbs:
        return ZERO, wait
    value = evaluate_apart(readout.program, np.int64(POPULATION), now.counts[1:], now.stack)
    is_count = 0 <= value <= readout.most and value == np.floor(value)
    n = uint64(np.int64(value if is_count else 0.0))
    if evaluate_apart(readout.program, np.int64(ABSORBING), now.counts[1:], now.stack):
        return n, math.inf
    return n, wait if is_count and wait < math.inf else math.nan


@inline
def term(readout: Readout, now: Configuration, index: int) -> float:
    """One of the further averaged functions."""
    return evaluate(readout.program, FIRST_RATE + index, now.counts[1:], now.stack)
