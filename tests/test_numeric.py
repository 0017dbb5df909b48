"""Every way in means the same by a number."""

import math

import numpy as np
import pytest

import qsmc
from qsmc.numeric import number

KINDS = [("contact", "size"), ("contact_lattice", "side")]


@pytest.mark.parametrize(("name", "size"), KINDS)
@pytest.mark.parametrize("third", ["1/3", " 1 / 3 ", np.float64(1 / 3), repr(1 / 3)])
def test_a_parameter_may_be_arithmetic(name, size, third):
    parameters = qsmc.model(name, lam=third, **{size: "2^3"}).parameters
    assert (parameters["lam"], parameters[size]) == (1 / 3, 8)


@pytest.mark.parametrize(("name", "size"), KINDS)
@pytest.mark.parametrize("wrong", [True, -1, math.nan, "1/0", "high", [1], 10**400, 1j])
def test_every_kind_refuses_the_same_values(name, size, wrong):
    with pytest.raises(qsmc.InputError, match="lam must be a"):
        qsmc.model(name, lam=wrong, **{size: 8})


def test_whole_numbers_survive_rounding_and_keep_their_digits():
    assert number(0.07 * 1e8, "events", step=1) == 7_000_000
    assert number(2**63 - 1, "seed", 0, 2**63 - 1, step=1) == 2**63 - 1
    with pytest.raises(qsmc.InputError, match=r"an even number from 2 to 10, not 3"):
        number(3.0, "size", 2, 10, step=2)
