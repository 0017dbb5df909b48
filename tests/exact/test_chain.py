import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse

import exact

RATES = np.array([[0.0, 0, 0], [1, 0, 3], [0, 2, 0]])
GENERATOR = RATES - np.diag(RATES.sum(axis=1))
LIFETIME = 1 / (3 - np.sqrt(7))


@pytest.mark.parametrize(
    "generator",
    [
        RATES,
        GENERATOR,
        GENERATOR.astype(int).tolist(),
        sparse.csr_array(GENERATOR),
        sparse.csc_matrix(GENERATOR.astype(np.float32)),
        sparse.lil_array(RATES),
        sparse.coo_array(([1, 1, 2, 2], ([1, 1, 1, 2], [0, 2, 2, 1])), shape=(3, 3)),
        GENERATOR[1:, 1:],
    ],
)
def test_every_form_of_a_generator_gives_one_answer(generator):
    assert exact.solve(exact.from_generator(generator)).lifetime == pytest.approx(LIFETIME)


def test_the_generator_is_left_unchanged():
    generator = sparse.csr_array(GENERATOR)
    exact.from_generator(generator, absorbing=[2])
    assert np.array_equal(generator.toarray(), GENERATOR)


@pytest.mark.parametrize("absorbing", [[0], [True, False, False]])
def test_a_state_can_absorb_although_the_generator_goes_on(absorbing):
    rates = RATES + np.array([[0, 5, 0], [0, 0, 0], [0, 0, 0]])
    assert exact.solve(exact.from_generator(rates, absorbing)).lifetime == pytest.approx(LIFETIME)


def test_rounding_in_the_diagonal_is_no_loss(contact):
    chain = contact(200, 2)
    generator = chain.rates - sparse.diags_array(chain.total * (1 + 2e-16))
    lifetime = exact.solve(exact.from_generator(generator)).lifetime
    assert lifetime == pytest.approx(exact.solve(chain).lifetime, rel=1e-12)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: exact.birth_death([0, 1, 0], [0, 1]), "one length"),
        (lambda: exact.birth_death([0, -1, 0], [0, 1, 1]), r"birth\[1\] is -1"),
        (lambda: exact.birth_death([0, 1, 0], [0, 1, np.nan]), r"death\[2\] is nan"),
        (lambda: exact.birth_death([0, 1, 2], [0, 1, 2]), "last birth rate"),
        (lambda: exact.birth_death([1, 0], [1, 2]), r"death\[0\]"),
        (lambda: exact.birth_death([0, 0], [0, 0]), "every state is absorbing"),
        (lambda: exact.birth_death(["0", "1"], [0, 0]), "real numbers"),
        (lambda: exact.birth_death([0, 1e308, 0], [0, 1e308, 1]), "more than a double"),
        (lambda: exact.from_generator(GENERATOR.T), "transposing"),
        (lambda: exact.from_generator(np.ones((2, 3))), "square"),
        (lambda: exact.from_generator([[0, 0], [np.inf, 0]]), r"generator\[1, 0\] is inf"),
        (lambda: exact.from_generator([[0, 0], [1, np.nan]]), "row 1"),
        (lambda: exact.from_generator(RATES, absorbing=[3]), "from 0 to 2"),
    ],
)
def test_bad_chains_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("start", [0, 3, -1, 1.5, True, [1, 0, 0], [0, -1, 2], [0, 1], "1"])
def test_bad_starts_are_refused(start):
    with pytest.raises(ValueError, match="start"):
        exact.solve(exact.from_generator(RATES), start)


def test_a_bare_matrix_is_refused_with_the_remedy():
    with pytest.raises(TypeError, match="from_generator"):
        exact.solve(GENERATOR)


def test_it_imports_nothing_from_qsmc():
    code = "import exact, sys; sys.exit('qsmc' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
