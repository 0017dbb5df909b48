import math

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import eig
from scipy.optimize import minimize_scalar
from scipy.stats import binom, poisson

import exact
import qsmc


def reacting(species, *reactions, **more):
    reactions = [{"equation": equation, "k": k} for equation, k in reactions]
    return qsmc.define(species=species, reactions=reactions, **more)


def with_timer(species, *reactions, population):
    """An independent clock ends the process, so that the QS law is the stationary one."""
    species, reactions = {**species, "T": 1}, (*reactions, ("T -> 0", 0.01))
    return reacting(species, *reactions, absorbing="T == 0", population=population)


def test_a_geometric_law_far_beyond_a_double():
    model = reacting({"n": 3}, ("n -> 2 n", 0.25), ("n -> 0", 1))
    observed = np.array([1, 2, 2, 40, 5000])
    truth = np.sum(math.log(0.75) + (observed - 1) * math.log(0.25))
    for given in (observed, observed.tolist(), pd.Series(observed, dtype=float)):
        assert qsmc.log_likelihood(model, given) == pytest.approx(truth, rel=1e-12)


@pytest.mark.parametrize("observed", [3, 40, 200])
def test_the_tail_of_two_open_species(observed):
    reactions = ("0 -> A", 1), ("A -> B", 1), ("B -> 0", 2)
    model = with_timer({"A": 1, "B": 0}, *reactions, population="A + B")
    truth = poisson.logpmf(observed, 1.5)
    assert qsmc.log_likelihood(model, [observed]) == pytest.approx(truth, abs=1e-7)


def test_a_tail_that_the_sweeps_cannot_hold():
    reactions = ("A -> B", 1), ("B -> A", 1), ("B -> C", 1), ("C -> B", 1)
    rare = ("C -> D", 1e-20), ("D -> C", 1)
    model = with_timer({"A": 27, "B": 0, "C": 0, "D": 0}, *reactions, *rare, population="D")
    assert qsmc.log_likelihood(model, [20]) == pytest.approx(binom.logpmf(20, 27, 1e-20 / 3))


def test_what_is_impossible():
    pairs = with_timer(
        {"A": 2, "B": 0}, ("0 -> 2 A", 1), ("2 A -> B", 1), ("B -> 0", 1), population="A"
    )
    contact, ring = (
        qsmc.model("contact", size=50, lam=2),
        qsmc.model("contact_lattice", side=4, lam=2),
    )
    lone = qsmc.model("schlogl", size=100, lam=1.5)
    for model, possible, not_so in [
        (contact, 50, 51),
        (contact, 1, 0),
        (pairs, 30, 31),
        (ring, 4, 5),
        (lone, 1, 2),
    ]:
        assert math.isfinite(qsmc.log_likelihood(model, [possible]))
        assert qsmc.log_likelihood(model, [possible, not_so]) == -math.inf


@pytest.mark.parametrize(
    "observed",
    [
        [],
        [-1],
        [2.5],
        [3, math.nan],
        [[1, 2]],
        [[1], [1, 2]],
        ["3"],
        None,
        [1, True],
        pd.Series([1, None], dtype="Int64"),
    ],
)
def test_bad_observations(observed):
    with pytest.raises(qsmc.InputError, match="observed"):
        qsmc.log_likelihood(qsmc.model("contact", size=5, lam=2), observed)


def test_a_tail_that_rests_on_rounding_is_refused():
    voter = qsmc.model("voter", size=1000, bias=0.6)
    assert qsmc.log_likelihood(voter, [999]) > -2
    with pytest.raises(qsmc.QsmcError, match="rounding decides"):
        qsmc.log_likelihood(voter, [5])


def test_two_species_with_a_conserved_total():
    sis = reacting(
        {"S": 19_990, "I": 10}, ("S + I -> 2 I", 5 / 20_000), ("I -> S", 1), population="I"
    )
    truth = qsmc.log_likelihood(qsmc.model("contact", size=20_000, lam=5), [6700, 19_900])
    assert qsmc.log_likelihood(sis, [6700, 19_900]) == pytest.approx(truth, rel=1e-12)


def test_scipy_recovers_r0():
    def cost(r0):
        return -qsmc.log_likelihood(qsmc.model("contact", size=20_000, lam=r0), [6565, 6765])

    assert minimize_scalar(cost, bounds=(0.5, 5)).x == pytest.approx(1.5, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("schlogl", {"size": 12, "lam": 2.5}),
        ("contact_pair", {"size": 16, "lam": 3}),
        ("contact_lattice", {"side": 6, "lam": 2}),
    ],
)
def test_the_capacity_is_the_chain_s_right_eigenvector(name, parameters, tmp_path):
    model = qsmc.model(name, **parameters)
    qsmc.solve(model, dynamics=True).save(tmp_path / "a.h5")
    found, chain = qsmc.load(tmp_path / "a.h5")[0].survival_capacity, qsmc.chain(model)
    living = chain.total > 0
    assert np.array_equal(chain.states[living], found["states"])
    assert exact.solve(chain).probability[living] == pytest.approx(found["probability"])
    rates, vectors = eig((np.diag(chain.total) - chain.rates.toarray())[living][:, living])
    right = vectors[:, rates.real.argmin()].real
    known = ~np.isnan(found["value"])
    assert found["probability"][known].sum() > 1 - 1e-6
    assert found["value"][known] == pytest.approx((right / (right @ found["probability"]))[known])
    if "side" in parameters:
        assert np.array_equal(found["sites"].sum(axis=1), found["states"][:, 0])


@pytest.mark.parametrize("second", [False, True])
def test_the_capacity_is_withheld_where_the_truncation_bends_it(second):
    """Without interaction it is proportional to the count, and the QS mean of that is 2."""
    moves = [("A -> B", 1), ("B -> A", 1), ("B -> 2 B", 0.5), ("B -> 0", 1)] * second
    model = reacting(
        {"A": 3, "B": 0} if second else {"A": 3}, ("A -> 2 A", 0.5), ("A -> 0", 1), *moves
    )
    found = qsmc.solve(model, dynamics=True).survival_capacity
    counts, known = found["states"].sum(axis=1), ~np.isnan(found["value"])
    assert known[counts < 10].all() and not known.all()
    assert found["value"][known] == pytest.approx(counts[known] / 2, rel=1e-5)
