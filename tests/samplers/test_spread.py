"""Surviving samples from a seed: N(t), R²(t), the boundary, and the logarithmic grid."""

from itertools import product

import numpy as np
import pytest
from scipy import linalg

import qsmc
from qsmc.samplers import options as settings

TIMES = [0, 0.5, 1, 2, 4]
HOPPING = {"equation": "A E -> E A", "k": 1}
# Each of these is run by another machine. `near` leaves a lone walker's rates as they are.
WALKERS = {
    "thinning": [HOPPING, {"equation": "A -> E", "k": 0.1}],
    "matching": [HOPPING, {"equation": "A -> E", "k": "0.1 + near(A)"}],
}


def spread(model, events=1e6, **options):
    options = options or {"times": TIMES}
    return qsmc.simulate(model, method="surviving", events=events, seed=1, **options)


def distances(curve, truth):
    return np.abs(curve.value[1:] - truth[1:]) / curve.error[1:]


def ring_by_master_equation(side, lam):
    """N(t) and R²(t) from a seed at site 0."""
    sites = np.array(list(product((0, 1), repeat=side)))[:, ::-1]
    rates = np.zeros((2**side, 2**side))
    for state, site in product(range(2**side), range(side)):
        beside = sites[state, site - 1] + sites[state, (site + 1) % side]
        rates[state, state ^ 1 << site] = 1 if sites[state, site] else lam * beside / 2
    rates -= np.diag(rates.sum(axis=1))
    occupancy = np.array([linalg.expm(rates * time)[1] for time in TIMES]) @ sites
    squares = np.minimum(np.arange(side), side - np.arange(side)) ** 2
    return occupancy.sum(axis=1), occupancy @ squares / occupancy.sum(axis=1)


def test_the_curves_of_a_ring_follow_the_master_equation():
    series = spread(qsmc.model("contact_lattice", side=8, lam=2.5, start="seed"), 4e6).series
    curves = series["mean_over_all"], series["mean_square_distance"]
    assert [curve.value[0] for curve in curves] == [1, 0]
    for curve, truth in zip(curves, ring_by_master_equation(8, 2.5), strict=True):
        assert distances(curve, truth).max() < 4
    for curve, wrong in zip(curves, ring_by_master_equation(8, 2.6), strict=True):
        assert distances(curve, wrong).max() > 4


@pytest.mark.parametrize(("dim", "side"), [(1, 101), (2, 60), (3, 50)])
@pytest.mark.parametrize("machine", WALKERS)
def test_a_walker_diffuses(machine, dim, side):
    rules = qsmc.define(states=["E", "A"], rules=WALKERS[machine])
    run = spread(qsmc.model(rules, side=side, dim=dim, start="seed"))
    truth = 2 * dim * np.array(TIMES)
    assert distances(run.series["mean_square_distance"], truth).max() < 4
    assert distances(run.series["mean_square_distance"], 1.05 * truth).max() > 4
    assert distances(run.series["mean_over_all"], np.exp(-0.1 * np.array(TIMES))).max() < 4
    assert not any("boundary" in warning for warning in run.warnings)


@pytest.mark.parametrize(("nodes", "square"), [([0, 39], 0.25), ([39, 0, 1], 2 / 3), ([7], 0)])
def test_named_sites_are_a_seed_at_their_centre(nodes, square):
    model = qsmc.model("contact_lattice", side=40, lam=3, start={"node": nodes})
    assert spread(model, 1e5).series["mean_square_distance"].value[0] == pytest.approx(square)


def test_sites_that_have_recovered_are_no_part_of_the_cluster():
    rules = [{"equation": "I S -> R I", "k": 1}, {"equation": "I -> R", "k": 1}]
    burning = qsmc.define(states=["S", "I", "R"], population="I", rules=rules)
    run = spread(qsmc.model(burning, side=200, start="seed"), times=[0, 1, 2])
    # The fire takes a first step at rate 2, and then goes straight on at rate 1.
    paths = qsmc.trajectories(
        qsmc.model(burning, side=41, start={"node": [20]}),
        [0, 1, 2],
        trials=40_000,
        seed=2,
        configurations=True,
    )
    curve, squares = run.series["mean_square_distance"], (np.arange(41) - 20) ** 2
    for states, is_right in ([1], True), ([1, 2], False):
        _, places = np.nonzero(np.isin(paths[:, -1], states))
        error = np.hypot(curve.error[-1], squares[places].std() / len(places) ** 0.5)
        assert (abs(curve.value[-1] - squares[places].mean()) < 4 * error) == is_right


@pytest.mark.parametrize("start", ["full", 5])
def test_without_a_seed_there_is_no_distance(start):
    series = spread(qsmc.model("contact_lattice", side=20, lam=2, start=start), 1e5).series
    assert "mean_square_distance" not in series
    survivors = series["mean"].value * series["survival"].value
    assert series["mean_over_all"].value == pytest.approx(survivors)


@pytest.mark.parametrize(
    ("lattice", "is_reached"),
    [
        ({"side": 30, "start": "seed"}, True),
        ({"side": 600, "start": "seed"}, False),
        ({"side": 12, "dim": 2, "start": "seed"}, True),
        ({"side": 600, "boundary": "open", "start": "seed"}, True),
        ({"side": 600, "boundary": "open", "start": {"node": [300]}}, False),
        ({"side": 600, "boundary": "open", "start": {"node": [0]}}, False),
    ],
    ids=str,
)
def test_a_cluster_at_the_boundary_is_reported(lattice, is_reached):
    run = spread(qsmc.model("contact_lattice", lam=3.3, **lattice), log_times=(1, 50))
    assert any(each.startswith("cluster at the boundary") for each in run.warnings) == is_reached


def grid(given):
    return settings.checked({"method": "surviving", "log_times": given}).times


def test_a_logarithmic_grid():
    assert grid((1, 1000, 1)) == (1, 10, 100, 1000)
    assert grid([0.5, 5000]) == pytest.approx(np.geomspace(0.5, 5000, 41), rel=1e-5)
    assert grid((1, 1.01)) == (1, 1.01)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ((0, 10), "positive|above 0|more than 0"),
        ((10, 1), "must rise"),
        (100, "first time, the last"),
        ("1,100", "first time, the last"),
        ((1, 2, 3, 4), "first time, the last"),
        ((1, 1e300, 1e9), "more than 10000"),
        ((1, np.inf), "finite"),
    ],
)
def test_a_wrong_logarithmic_grid_is_refused(given, message):
    with pytest.raises(qsmc.InputError, match=message):
        grid(given)


def test_only_one_grid_may_be_given():
    with pytest.raises(qsmc.InputError, match="only one"):
        settings.checked({"method": "surviving", "log_times": (1, 10), "times": (1, 2)})
