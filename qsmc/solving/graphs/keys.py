"""A configuration as one integer, which is the same for all its symmetric images.

A lone site is a digit that holds its state. A class of several has a digit for each state but the
background, which holds its count. Either way each site adds a term of its own, so a change of a few
sites changes the number of every image at little cost. The key is the least of those numbers.
"""

from typing import NamedTuple

import numpy as np

from qsmc.arrays import Ints
from qsmc.compiling import inline
from qsmc.solving.graphs.symmetry import Symmetry

LIMIT = 2**62


class Keys(NamedTuple):
    """Sites are numbered here as the reachable ones are."""

    terms: Ints
    """`[site, state, symmetry]`."""
    members: Ints
    """The sites, class by class."""
    sizes: Ints
    """Of each class."""


def keys_of(symmetry: Symmetry, states: int) -> Keys | None:
    """None if the numbers would pass `LIMIT`."""
    sizes, place, rows = np.bincount(symmetry.classes), 1, []
    for size in sizes.tolist():
        digits = range(1, states) if size == 1 else [(size + 1) ** at for at in range(states - 1)]
        rows.append([0, *(place * digit for digit in digits)])
        place *= states if size == 1 else (size + 1) ** (states - 1)
    if place > LIMIT:
        return None
    terms = np.array(rows)[symmetry.images[:, symmetry.classes]].transpose(1, 2, 0)
    return Keys(np.ascontiguousarray(terms), np.argsort(symmetry.classes, kind="stable"), sizes)


@inline
def decode(keys: Keys, key: int, states: Ints) -> None:
    """Set each site's state to that in one of the key's configurations."""
    count, at, key = keys.terms.shape[1], 0, key % LIMIT
    for size in keys.sizes:
        end = at + size
        if size == 1:
            key, states[keys.members[at]] = divmod(key, count)
        else:
            for state in range(1, count):
                key, number = divmod(key, size + 1)
                for _ in range(number):
                    states[keys.members[at]], at = state, at + 1
            for rest in range(at, end):
                states[keys.members[rest]] = 0
        at = end


@inline
def add_change(keys: Keys, numbers: Ints, site: int, old: int, new: int, out: Ints) -> None:
    """The number of each image after one site has changed."""
    before, after = keys.terms[site, old], keys.terms[site, new]
    for image in range(len(numbers)):
        out[image] = numbers[image] + after[image] - before[image]


@inline
def least(numbers: Ints) -> int:
    found = LIMIT
    for image in range(len(numbers)):
        found = min(found, numbers[image])
    return found
