"""Random small chains, against arithmetic with 120 digits."""

from decimal import Decimal, localcontext

import mpmath
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import exact

mp = mpmath.mp.clone()
mp.dps = 120


@st.composite
def generators(draw, kind):
    """Rates between up to 7 states, of which the last two absorb."""
    size = draw(st.integers(1, 5)) + 2
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    rates = rng.uniform(0.1, 1, (size, size))
    present = rng.random((size, size)) < draw(st.sampled_from([0.3, 0.6, 1.0]))
    if kind == "stiff":
        rates *= 10.0 ** rng.integers(-12, 6, (size, size))
    if kind == "nearly reducible":
        groups = np.append(rng.integers(0, 2, size - 2), [2, 2])
        weak = 10.0 ** -draw(st.integers(4, 30))
        rates = np.where(groups[:, None] == groups, rates, weak * rates)
        present |= groups[:, None] == groups
    if kind == "tied":
        rates = np.ceil(2 * rates) * (np.triu(present) | (rng.random((size, size)) < 0.15))
    rates *= present
    np.fill_diagonal(rates, 0)
    rates[rates.sum(axis=1) == 0, -1] = 1
    rates[-2:] = 0
    return rates


def living_generator(rates):
    generator = mp.matrix(rates[:-2, :-2].tolist())
    for state in range(generator.rows):
        generator[state, state] = -mp.fsum(rates[state].tolist())
    return generator


def limit_by_squaring(rates):
    """The law from state 0 after 2^230 short steps, given survival.

    Decimals are far faster than mpmath, but their exponents are bounded. So the matrix is scaled at
    each step, and holds only the states that the start reaches.
    """
    generator = living_generator(rates)
    reached = np.linalg.matrix_power(np.eye(generator.rows) + (rates[:-2, :-2] > 0), 5)[0] > 0
    rows = (mp.eye(generator.rows) + generator / (2 * rates.sum())).tolist()
    with localcontext(prec=mp.dps):
        step = np.array([[Decimal(str(x)) for x in row] for row in rows]) * reached[:, None]
        for _ in range(230):
            step = step @ step / step.max() ** 2
        law = [mp.mpf(str(weight)) for weight in step[0] / step[0].sum()]
    flux = mp.fdot(law, [mp.fsum(row) for row in rates[:-2, -2:].tolist()])
    return np.array([float(weight) for weight in law]), flux


@pytest.mark.parametrize("kind", ["plain", "stiff", "nearly reducible", "tied"])
@given(data=st.data())
def test_limit_and_lifetime(kind, data):
    rates = data.draw(generators(kind))
    law, flux = limit_by_squaring(rates)
    solution = exact.solve(exact.from_generator(rates), 0)
    # A class that fades as 1 / t keeps a weight of about 2^-230 in the reference.
    assert solution.probability[:-2] == pytest.approx(law, rel=1e-9, abs=1e-60)
    if flux < 1e-100:
        assert solution.lifetime == np.inf
    else:
        assert solution.log10_lifetime == pytest.approx(float(-mp.log10(flux)), abs=1e-10)


@pytest.mark.parametrize("kind", ["stiff", "nearly reducible"])
@given(data=st.data())
def test_absorption(kind, data):
    rates = data.draw(generators(kind))
    generator = living_generator(rates)
    assume(abs(mp.det(generator)) > mp.mpf(10) ** -100 * np.prod(rates[:-2].sum(axis=1)))
    occupation = (-generator) ** -1
    ends = occupation * mp.matrix(rates[:-2, -2:].tolist())
    absorption = exact.absorption(exact.from_generator(rates), 0)
    assert absorption.mean_time == pytest.approx(float(mp.fsum(occupation[0, :])), rel=1e-12)
    assert absorption.probability[-2:] == pytest.approx(
        [*map(float, ends[0, :])], rel=1e-12, abs=1e-80
    )


@given(generators("plain"), st.floats(0.01, 3000))
def test_master_equation(rates, time):
    weights = mp.expm(living_generator(rates) * time)[0, :]
    survival = mp.fsum(weights)
    path = exact.evolve(exact.from_generator(rates), 0, [time])
    assert path.log_survival[0] == pytest.approx(float(mp.log(survival)), rel=1e-10, abs=1e-15)
    assert path.conditioned[0, :-2] == pytest.approx([*map(float, weights / survival)], abs=1e-10)


@given(generators("plain"))
def test_relaxation_rate(rates):
    assume(len(rates) > 3)
    modes = mp.eig(living_generator(rates), right=False)
    slowest, second = sorted(-float(mode.real) for mode in modes)[:2]
    gap = exact.relaxation_rate(exact.from_generator(rates))
    assert gap == pytest.approx(second - slowest, rel=1e-9, abs=1e-12)


@given(st.integers(0, 2**32), st.integers(2, 40), st.sampled_from([1, 30]))
def test_rough_one_step_chains_satisfy_each_balance(seed, size, decades):
    """A positive vector that balances every state is the QS distribution."""
    rng = np.random.default_rng(seed)
    birth, death = 10.0 ** rng.uniform(-decades, decades, (2, size + 1))
    birth[[0, -1]] = death[0] = 0
    solution = exact.solve(exact.birth_death(birth, death))
    p = [mp.exp(value) for value in solution.log_probability]
    rate = mp.mpf(10) ** -solution.log10_lifetime
    for k in range(1, size + 1):
        supply = birth[k - 1] * p[k - 1] + rate * mp.fsum(p[k:])
        assert float(supply / (death[k] * p[k])) == pytest.approx(1, rel=1e-10)
