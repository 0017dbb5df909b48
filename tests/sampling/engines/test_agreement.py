"""The engines of a reaction model mean the same by an event, a start and a sound state."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qsmc
from qsmc.sampling.engines.direct.compiled_step import CompiledStep
from qsmc.sampling.engines.direct.engine import direct_engine
from qsmc.sampling.engines.interface import BLOCK_TERMS, TIME, Origin, WalkOptions, engine_of
from qsmc.sampling.engines.tabulated.trials import TableTrials
from qsmc.sampling.engines.tabulated.walker import TableWalker
from qsmc.sampling.support.random import seeded

DIRECT = direct_engine(CompiledStep)
ORIGIN = Origin(seeded(np.random.SeedSequence(1)))
WALKERS = {
    "table": lambda model, options: TableWalker.begin(model, options, ORIGIN),
    "direct": lambda model, options: DIRECT.walker(model, options, ORIGIN, None),
}
TRIALS = {
    "table": lambda model, times: TableTrials.begin(model, times, ORIGIN),
    "direct": lambda model, times: DIRECT.trials(model, times, ORIGIN, None),
}


@pytest.mark.parametrize("engine", WALKERS)
def test_a_reaction_that_changes_nothing_is_no_event(engine):
    model = qsmc.define(
        species={"A": 7},
        reactions=[{"equation": "A -> 0", "rate": 2}, {"equation": "A -> A", "k": 1000}],
    )
    assert TRIALS[engine](model, np.array([0, 1e6])).run(10**6, 3).events == 21
    walker = WALKERS[engine](model, WalkOptions())
    assert walker.walk(100) == 100 and walker.sums()[TIME] == 50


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
    assert walker.sums()[BLOCK_TERMS] / walker.sums()[TIME] == pytest.approx(start)


@pytest.mark.parametrize(("second", "sites"), [(False, 30), (True, 1)])
def test_so_does_one_on_a_graph(second, sites):
    model = qsmc.model("contact_lattice", side=30, lam=4)
    walker = engine_of(model).walker(model, WalkOptions(second_start=second), ORIGIN, None)
    walker.walk(1001)
    walker.end_block(1)
    walker.return_to_start(0.1)
    assert len(walker.state()["sites"]) == sites


RATES = st.sampled_from(["0", "1", "-1", "1e-310", "1e308", "1 / B", "sqrt(B - 1)"])


@given(RATES, RATES, RATES)
def test_both_refuse_the_states_that_the_model_refuses(death, birth, idle):
    model = qsmc.define(
        species={"A": 2, "B": 0},
        reactions=[
            {"equation": equation, "rate": f"A / 2 * ({rate})"}
            for equation, rate in (("A -> 0", death), ("0 -> B", birth), ("A -> A", idle))
        ],
    )

    def complaint(action):
        try:
            action()
        except qsmc.InputError as error:
            return str(error)

    expected = complaint(lambda: model.check_state(model.start))
    assert complaint(lambda: TRIALS["table"](model, np.array([0, 1.0]))) == expected
    process = DIRECT.process(model, ORIGIN.generator)
    assert complaint(lambda: process.advance(1)) == expected
