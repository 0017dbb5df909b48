"""The engines of a reaction model mean the same by an event, a start and a sound state."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import qsmc
from qsmc.engines.interface import Origin, WalkOptions, engine_of, own_start
from qsmc.engines.reactions import ENGINE
from qsmc.engines.table import TableWalker
from tests.engines.cases import words

ORIGIN = Origin(words())


def table_walker(model, options):
    start = own_start(model, options)
    return TableWalker.begin(model, options, Origin(ORIGIN.generator, start, [start], np.ones(1)))


WALKERS = {
    "table": table_walker,
    "direct": lambda model, options: ENGINE.walker(model, options, ORIGIN),
}


@pytest.mark.parametrize("engine", WALKERS)
def test_a_reaction_that_changes_nothing_is_no_event(engine, kernel):
    model = qsmc.define(
        species={"A": 7},
        reactions=[{"equation": "A -> 0", "rate": 2}, {"equation": "A -> A", "k": 1000}],
    )
    assert ENGINE.trials(model, np.array([0, 1e6]), ORIGIN).run(10**6, 3).events == 21
    walker = WALKERS[engine](model, WalkOptions())
    assert walker.walk(100) == 100 and walker.sums().time == 50


@pytest.mark.parametrize("engine", WALKERS)
@pytest.mark.parametrize("second", [False, True])
def test_a_walker_returns_to_its_own_start(engine, second):
    model = qsmc.model("schlogl", size=100, lam=2.5)
    walker = WALKERS[engine](model, WalkOptions(second_start=second))
    walker.walk(1001)
    walker.end_block(1)
    walker.return_to_start(0.1)
    walker.walk(1)
    (start,) = model.second_start if second else model.start
    assert walker.sums().terms[0] / walker.sums().time == pytest.approx(start)


@pytest.mark.parametrize(("second", "sites"), [(False, 30), (True, 1)])
def test_so_does_one_on_a_graph(second, sites):
    model = qsmc.model("contact_lattice", side=30, lam=4)
    walker = engine_of(model).walker(model, WalkOptions(second_start=second), ORIGIN)
    walker.walk(1001)
    walker.end_block(1)
    walker.return_to_start(0.1)
    assert len(walker.state()["sites"]) == sites


RATES = st.sampled_from(["0", "1", "-1", "1e-310", "1e308", "1 / B", "sqrt(B - 1)"])


@pytest.mark.usefixtures("kernel")
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(RATES, RATES, RATES)
def test_all_refuse_the_states_that_the_model_refuses(death, birth, idle):
    model = qsmc.define(
        species={"A": 2, "B": 0},
        reactions=[
            {"equation": equation, "rate": f"A / 2 * ({rate}) if A else {sound}"}
            for equation, rate, sound in (
                ("A -> 0", death, 0),
                ("0 -> B", birth, 1),
                ("A -> A", idle, 0),
            )
        ],
    )

    def complaint(action):
        try:
            action()
        except qsmc.InputError as error:
            return str(error)

    expected = complaint(lambda: model.check_state(model.start))
    assert complaint(lambda: table_walker(model, WalkOptions())) == expected
    # A kernel checks its own start in Python, so this one is loaded behind its back.
    process = ENGINE.process(qsmc.model(model, start=(0, 1)), ORIGIN.generator)
    process.load(model.start)
    assert complaint(lambda: process.advance(1)) == expected
