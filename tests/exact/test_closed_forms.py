"""The pseudo-stationary law, the scaling function, relaxation and absorption."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import gammaln, softmax

import exact


def malthus_verhulst(size, lam, mu, nu, top):
    n = np.arange(top + 1)
    return exact.birth_death(lam * n * (n < top), mu * n + nu * n * (n - 1) / size)


@pytest.mark.parametrize("lam", [0.5, 1.2, 2])
def test_pseudo_stationary_contact(contact, lam):
    m = np.arange(1, 101)
    formula = softmax(m * np.log(lam / 100) - gammaln(100 - m + 1) - np.log(m))
    assert exact.pseudo_stationary(contact(100, lam))[1:] == pytest.approx(formula, 1e-11, 0)


def test_pseudo_stationary_malthus_verhulst():
    size, lam, mu, nu, n = 80, 2.5, 2, 0.7, np.arange(1, 301)
    formula = softmax(n * np.log(lam * size / nu) - np.log(n) - gammaln(n + mu * size / nu))
    law = exact.pseudo_stationary(malthus_verhulst(size, lam, mu, nu, 300))
    assert law[1:] == pytest.approx(formula, rel=1e-11, abs=0)


def test_pseudo_stationary_is_near_the_truth_only_for_a_long_lifetime(contact):
    near, far = (
        np.abs(exact.pseudo_stationary(chain) - exact.solve(chain).probability).sum()
        for chain in (contact(100, 2), contact(100, 1.2))
    )
    assert near < 1e-6 < 0.1 < far


def test_pseudo_stationary_needs_both_rates_and_one_step(two_groups):
    with pytest.raises(ValueError, match="each way"):
        exact.pseudo_stationary(exact.birth_death([0, 0, 1, 0], [0, 1, 1, 1]))
    with pytest.raises(ValueError, match="one-step"):
        exact.pseudo_stationary(two_groups(4, 1)[0])


def test_scaling_constants():
    f = exact.scaling_function()
    assert f.at_zero == pytest.approx(1.11127795694, abs=1e-11)
    assert f.mean == pytest.approx(0.66941904787, abs=1e-11)
    assert f.moment_ratio == pytest.approx(1.6600632451, abs=1e-10)
    assert f([-1, 0, 1e6]) == pytest.approx([0, f.at_zero, 0])


@pytest.mark.parametrize(("mu", "nu"), [(1, 1), (2, 0.5), (0.3, 5)])
def test_the_scaling_function_is_the_limit_of_the_recurrence(mu, nu):
    f, root = exact.scaling_function(mu, nu), 3000
    assert quad(f, 0, 30)[0] == pytest.approx(1, abs=1e-8)
    top = int(9 * root * np.sqrt(mu / nu))
    solution = exact.solve(malthus_verhulst(root**2, mu, mu, nu, top))
    n = np.arange(1, top // 2)
    assert np.abs(root * solution.probability[n] / f(n / root) - 1).max() < 200 / root
    assert root / (mu * solution.lifetime) == pytest.approx(f.at_zero, rel=5 / root)


@pytest.mark.parametrize("rate", [0, -1, np.nan, np.inf, "1"])
def test_the_scaling_function_needs_positive_rates(rate):
    with pytest.raises(ValueError, match="nu must be"):
        exact.scaling_function(1, rate)


def test_relaxation_of_the_voter(voter):
    # Its decay rates are k (k + 1) / (2 size).
    assert exact.relaxation_rate(voter(500)) == pytest.approx(2 / 500, rel=1e-9)


@pytest.mark.parametrize("lam", [1, 3])
def test_relaxation_by_arnoldi(contact, two_groups, hypercube, lam):
    for chain, size in ((two_groups(100, lam)[0], 100), (hypercube(13, lam)[0], 13)):
        gap = exact.relaxation_rate(contact(size, lam))
        assert exact.relaxation_rate(chain) == pytest.approx(gap, rel=1e-8)


def test_the_relaxation_rate_is_that_of_the_master_equation(contact):
    chain = contact(50, 1.2)
    laws = exact.evolve(chain, 50, [50, 55]).conditioned
    before, after = np.abs(laws - exact.solve(chain).probability).sum(axis=1)
    assert exact.relaxation_rate(chain) == pytest.approx(np.log(before / after) / 5, rel=1e-3)


def test_relaxation_without_a_gap():
    assert exact.relaxation_rate(exact.birth_death([0, 0], [0, 1])) == np.inf
    assert exact.relaxation_rate(exact.birth_death([0, 0, 0], [0, 1, 1])) == 0


def test_gamblers_ruin(voter):
    absorption = exact.absorption(voter(200, 0.25), 10)
    assert absorption.probability[-1] == pytest.approx(
        (3.0**10 - 1) / (3.0**200 - 1), rel=1e-12, abs=0
    )
    assert absorption.probability.sum() == pytest.approx(1, rel=1e-14)


@pytest.mark.parametrize(("size", "lam"), [(100, 1), (10_000, 2)])
def test_the_mean_time_from_the_qs_law_is_the_lifetime(contact, size, lam):
    solution = exact.solve(contact(size, lam))
    absorption = exact.absorption(contact(size, lam), solution.probability)
    assert absorption.log10_mean_time == pytest.approx(solution.log10_lifetime, abs=1e-11)


def test_absorption_by_sweeps(contact, hypercube):
    absorption, truth = (
        exact.absorption(hypercube(13, 40)[0], 1),
        exact.absorption(contact(13, 40), 1),
    )
    assert absorption.mean_time == pytest.approx(truth.mean_time, rel=1e-10)


def test_a_chain_that_may_live_for_ever():
    absorption = exact.absorption(exact.birth_death([0, 3, 1, 0], [0, 1, 0, 1]), 1)
    assert absorption.mean_time == np.inf
    assert absorption.probability == pytest.approx([0.25, 0, 0, 0])


def test_relaxation_between_two_wells_keeps_its_digits():
    chain = exact.birth_death([1, 1e-40, 1, 0], [0, 1, 3e-40, 1])
    assert exact.relaxation_rate(chain) == pytest.approx(2e-40, rel=1e-12, abs=0)
