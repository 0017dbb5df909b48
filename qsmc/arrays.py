"""Names for the array types that pass between the packages."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Words = NDArray[np.uint64]

Arrays = dict[str, NDArray[Any]]
"""Plain numeric state or tallies, stored as they are.

A key may hold slashes. Every array has at least one axis. Across the replicas of one point, a
key keeps its dtype and all axes but the first, and a replica may lack a key.
"""
