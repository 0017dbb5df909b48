import numpy as np
import pytest
from scipy import sparse

import exact


@pytest.fixture
def contact():
    """The contact process on a complete graph."""

    def build(size, lam):
        n = np.arange(size + 1)
        return exact.birth_death(lam * n * (size - n) / size, n)

    return build


@pytest.fixture
def voter():
    def build(size, bias=0.5):
        n = np.arange(size + 1)
        pairs = n * (size - n) / size
        return exact.birth_death(bias * pairs, (1 - bias) * pairs)

    return build


@pytest.fixture
def hypercube():
    """The contact process with a state for each set of sites, and each state's population."""

    def build(size, lam):
        states = np.arange(2**size)[:, None]
        n = np.bitwise_count(states).astype(float)
        bits = 1 << np.arange(size)
        rates = np.where(states & bits, 1, lam * n / size)
        rows = np.arange(0, rates.size + 1, size)
        matrix = sparse.csr_array((rates.ravel(), (states ^ bits).ravel(), rows))
        return exact.from_generator(matrix), n.ravel().astype(int)

    return build


@pytest.fixture
def two_groups():
    """The contact process counted in two halves of the sites, and each state's population."""

    def build(size, lam):
        side = size // 2 + 1
        a, b = np.divmod(np.arange(side**2), side)
        pressure = lam * (a + b) / size
        rates = [(pressure * (side - 1 - a))[:-side], (pressure * (side - 1 - b))[:-1]]
        rates += [1.0 * b[1:], 1.0 * a[side:]]
        matrix = sparse.diags_array(rates, offsets=[side, 1, -1, -side])
        return exact.from_generator(matrix), a + b

    return build
