"""What every machine is made of, and what it tells the samplers' loops after an attempt.

A machine is one algorithm for the next change on a graph. It is a tuple of arrays that begins with
`now`, `lists` and `readout`. Its module defines:

`fits(model)`, `lay_out(model)`, `build(model, readout, layout)`
    Whether it suits a model, unless it suits all; what the copies of it share; and a copy.
`attempt(machine, status, generator, clock)`
    One attempt, in a state whose mean wait is finite. Any further changes are in `changes`.
`status_of(machine)`, `write_back(machine, status)`
    Take what a run of attempts keeps in registers, and write it back.
`goes_on(machine, status)`
    Whether the mean wait is finite, without waiting for its division.
`set_state(machine, site, state)`, `settle(machine)`
    Change one site, and after the last such change make ready for attempts.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import uint64

from qsmc.compiling import inline
from qsmc.engines.random import Generator
from qsmc.intrinsics import opaque
from qsmc.models.bytecode import ABSORBING, FIRST_RATE, POPULATION, Program
from qsmc.models.graphs.configuration import ZERO, Configuration
from qsmc.models.graphs.model import GraphModel
from qsmc.models.graphs.structure import Sites
from qsmc.models.operations import compute
from qsmc.models.program import evaluate, evaluate_apart

_MOST_POPULATION = 2**27

CACHED_SITES = 2**15
"""A graph with more sites outgrows the processor's fast caches."""

TIMED, COUNTED, AVERAGED = range(3)
"""How a sampler keeps time.

    TIMED     it draws a wait before each attempt
    COUNTED   it adds up the mean waits of the attempts
    AVERAGED  likewise, but a machine may skip attempts that fail, and lengthen the wait for them
"""


class Status(NamedTuple):
    """What a run of attempts keeps in registers."""

    population: uint64
    wait: float
    """The mean wait for the next attempt: infinite if the process has ended, and NaN if the model
    is wrong here."""
    own: Any
    """Whatever else the machine needs."""


Attempt = tuple[uint64, uint64, Status, Generator]
"""`(sites changed, first change, status, generator)`. The change is the `entry` of a site with its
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


def readout_of(model: GraphModel) -> Readout:
    rules = model.definition
    is_counted = rules.ends_at_zero and len(rules.counted_species) == 1
    row = 1 + rules.counted_species[0] if is_counted else 0
    return Readout(model.program, uint64(row), _room(model), len(model.averaged) - 2, absorbs=True)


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


WORD = uint64(32)


class Packed(NamedTuple):
    """A configuration with a few bits to each site, in 32-bit words."""

    words: Sites
    bits: np.uint64


def new_packed(model: GraphModel) -> Packed:
    bits = model.bits_per_site
    return Packed(np.zeros(-(-model.size * bits // 32), dtype=np.uint32), uint64(bits))


@inline
def flip(packed: Packed, site: uint64, difference: uint64) -> None:
    position = site * packed.bits
    packed.words[position // WORD] ^= difference << position % WORD
