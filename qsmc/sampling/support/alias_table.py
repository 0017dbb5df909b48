"""Walker's alias table: a draw in proportion to fixed weights, in constant time."""

from typing import NamedTuple

import numpy as np

from qsmc.arrays import Floats, Ints
from qsmc.compiling import bare_kernel, inline
from qsmc.sampling.support.random import Generator, uniform


class AliasTable(NamedTuple):
    """A row that is picked uniformly is kept with its chance, and else gives way to its alias."""

    chances: Floats
    aliases: Ints


def alias_table(weights: Floats) -> AliasTable:
    table = AliasTable(np.zeros(len(weights)), np.zeros(len(weights), dtype=np.int64))
    _fill(weights, table)
    return table


@inline
def draw_row(table: AliasTable, generator: Generator) -> tuple[int, Generator]:
    fraction, generator = uniform(generator)
    scaled = fraction * len(table.chances)
    row = np.int64(scaled)
    other = table.aliases[np.uint64(row)]
    kept = np.int64(scaled - row < table.chances[np.uint64(row)])
    return other + kept * (row - other), generator  # a branch here would be a coin toss


@bare_kernel
def _fill(weights: Floats, table: AliasTable) -> None:
    """One cursor finds light rows, and the other heavy ones."""
    chances, aliases = table
    count, total = len(weights), 0.0
    for row in range(count):
        total += weights[row]
    for row in range(count):
        chances[row], aliases[row] = weights[row] * (count / total), row
    heavy = 0
    for row in range(count):
        light = row
        while light <= row and chances[light] < 1 and aliases[light] == light:
            while heavy < count and chances[heavy] < 1:
                heavy += 1
            if heavy == count:  # only rounding is left
                return
            aliases[light] = heavy
            chances[heavy] -= 1 - chances[light]
            light = heavy  # it may have become light behind the cursor
