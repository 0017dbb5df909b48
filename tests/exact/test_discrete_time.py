"""Chains in discrete time, against powers and eigenvalues of their matrices."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.stats import binom, poisson

import exact


def wright_fisher(size, selection=0.0):
    n = np.arange(size + 1)
    return binom.pmf(n, size, (n * (1 + selection) / (size + n * selection))[:, None])


def test_the_neutral_model_has_its_known_spectrum():
    chain = exact.from_transition_matrix(wright_fisher(50))
    assert exact.solve(chain).lifetime == pytest.approx(50, rel=1e-9)
    assert exact.relaxation_rate(chain) == pytest.approx(-math.log(1 - 2 / 50), rel=1e-8)
    assert exact.absorption(chain, 10).probability[[0, 50]] == pytest.approx([0.8, 0.2])


@pytest.mark.parametrize("form", [np.asarray, np.ndarray.tolist, sparse.csr_array, np.float32])
def test_selection_agrees_with_dense_algebra(form):
    matrix = wright_fisher(30, 0.1)
    living, tolerance = matrix[1:-1, 1:-1], 1e-4 if form is np.float32 else 1e-9
    values, vectors = np.linalg.eig(living.T)
    law = vectors[:, values.real.argmax()].real
    chain = exact.from_transition_matrix(form(matrix))
    solution = exact.solve(chain)
    assert solution.probability[1:-1] == pytest.approx(law / law.sum(), rel=tolerance)
    assert solution.lifetime == pytest.approx(1 / (1 - values.real.max()), rel=tolerance)
    steps = np.linalg.solve(np.eye(29) - living, np.ones(29))
    assert exact.absorption(chain, 5).mean_time == pytest.approx(steps[4], rel=tolerance)


def test_evolution_takes_whole_steps():
    matrix, steps = wright_fisher(20, 0.05), [0, 1, 7, 3000]
    chain = exact.from_transition_matrix(matrix)
    survival = [np.linalg.matrix_power(matrix[1:-1, 1:-1], t)[2].sum() for t in steps]
    assert exact.evolve(chain, 3, steps).survival == pytest.approx(survival, rel=1e-7, abs=0)
    with pytest.raises(ValueError, match="whole numbers of steps"):
        exact.evolve(chain, 3, [0.5])


P = np.array([[0.5, 0.3, 0.2, 0], [0.2, 0.4, 0.1, 0.3], [0, 0, 1, 0], [0, 0, 0, 1]])
COUNTED = P * [[1], [1], [0], [0]]
ROUNDED = [[0.333, 0.333, 0.333, 0], [0.5, 0.25, 0.25, 0], [0.4, 0.2999, 0.3, 0.0001], [0, 0, 0, 1]]
N = np.arange(101)
CUT_OFF = poisson.pmf(N, (N * np.exp(1 - N / 50))[:, None])
NAMED = pd.DataFrame(P, list("wxyz"), list("wxyz"))


@pytest.mark.parametrize(
    ("matrix", "options"),
    [
        (COUNTED, {"absorbing": [2, 3]}),
        (sparse.csr_array(40 * COUNTED), {"deficit": "normalise"}),
        (NAMED[list("xwzy")], {}),
        (NAMED.astype("Float64"), {}),
        (NAMED.reset_index(drop=True), {}),
        (pd.DataFrame(P).iloc[[1, 0, 3, 2], ::-1].rename(columns=str), {}),
    ],
)
def test_every_form_of_a_matrix_ends_alike(matrix, options):
    ending = exact.absorption(exact.from_transition_matrix(matrix, **options), 0)
    assert (ending.mean_time, *ending.probability[2:]) == pytest.approx((3.75, 0.625, 0.375))


def test_rounding_does_not_absorb():
    chain = exact.from_transition_matrix(ROUNDED, deficit="normalise")
    assert exact.absorption(chain, 0).mean_time == pytest.approx(33499.75)


def test_what_a_row_lacks_is_absorbed_on_request():
    chain = exact.from_transition_matrix([[0.5, 0.25], [0.25, 0.5]], deficit="absorb")
    solution = exact.solve(chain)
    assert (solution.lifetime, *solution.probability) == pytest.approx((4, 0.5, 0.5))


def test_a_periodic_chain_never_relaxes():
    chain = exact.from_transition_matrix([[0, 0.9], [0.4, 0]], deficit="absorb")
    assert exact.solve(chain).lifetime == pytest.approx(1 / (1 - 0.6))
    assert exact.relaxation_rate(chain) == 0


def test_a_chain_that_surely_ends():
    chain = exact.from_transition_matrix([[1, 0, 0], [1, 0, 0], [0, 1, 0]])
    assert exact.evolve(chain, 2, [0, 1, 2, 5]).survival.tolist() == [1, 1, 0, 0]
    assert exact.absorption(chain, 2).mean_time == pytest.approx(2)


@pytest.mark.parametrize(
    ("build", "matrix", "cause"),
    [
        (exact.from_generator, wright_fisher(4), "from_transition_matrix"),
        (exact.from_transition_matrix, wright_fisher(4).T, "pass its transpose"),
        (exact.from_transition_matrix, wright_fisher(5).T.round(2), "pass its transpose"),
        (exact.from_transition_matrix, [[0, 0], [1, -1]], "from_generator"),
        (exact.from_transition_matrix, [[1, 0], [2, 3]], "divide each row by its sum"),
        (exact.from_transition_matrix, [[1, 0], [math.nan, 0]], "nan"),
        (exact.from_transition_matrix, [[1, 0, 0]], "square"),
        (exact.from_transition_matrix, COUNTED, r"absorbing=\[2, 3\]"),
        (exact.from_transition_matrix, ROUNDED, "row 0 .* lacks 0.001 of 1.*'normalise'.*'absorb'"),
        (exact.from_transition_matrix, CUT_OFF, "cut off"),
        (exact.from_transition_matrix, NAMED.iloc[:2], "'y' on one side only"),
        (exact.from_generator, NAMED.rename(columns={"w": "v"}), "'v' on one side only"),
    ],
)
def test_a_wrong_matrix_is_told_the_way(build, matrix, cause):
    with pytest.raises(ValueError, match=cause):
        build(matrix)
