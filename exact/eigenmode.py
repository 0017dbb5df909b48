"""What every method finds for a chain whose living states all lead to each other."""

from typing import NamedTuple

from exact.arrays import Floats


class Mode(NamedTuple):
    """The slowest eigenvector, which sums to 1, and its decay rate, as natural logarithms."""

    log_vector: Floats
    log_rate: float
    iterations: int
