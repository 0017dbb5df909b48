"""A lane's bits are its own, whatever its neighbours, the vectors' width and the CPU."""

import os
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import qsmc
from qsmc.engines.direct import codegen, vectorised, walker
from qsmc.engines.interface import engine_of
from qsmc.engines.random import python_uniform, seeded
from qsmc.samplers import options as settings
from qsmc.samplers import replica
from tests.engines.cases import whole_state, words

OPTIONS = [{}, {"scheme": "oliveira-dickman"}, {"method": "surviving"}]
RICKER = {
    "species": {"A": 40, "B": 3},
    "parameters": {"r": 2.0},
    "reactions": [
        {"equation": "A -> 2 A", "rate": "r * A * exp(-A / 30)"},
        {"equation": "A -> B", "k": 1},
        {"equation": "B -> 0", "rate": "B * floor(sqrt(1 + B))"},
    ],
    "population": "A",
}


def finished_together(model, plan, numbers, budgets, states=None):
    samplers = [replica.start(model, plan, 1, number) for number in numbers]
    samplers = [replica.restore(model, plan, state) for state in states] if states else samplers
    while not all(replica.sampler_type(plan.method).advance_together(samplers, budgets)):
        pass
    return samplers


@pytest.fixture
def early_clones(monkeypatch):
    monkeypatch.setattr(walker, "SOLO_EVENTS", 2**12)


@pytest.mark.parametrize("options", OPTIONS[:2], ids=str)
def test_neighbours_and_cuts_change_no_bit(options, kernel, early_clones):
    model = qsmc.define(**RICKER)
    plan, numbers = replica.prepare(model, settings.checked(options)), range(19)
    budgets, states = [300_000 + 7 * number for number in numbers], None
    for cuts in np.sort(np.random.default_rng(1).integers(1, 300_000, (3, 19)), axis=0):
        states = [
            whole_state(each)
            for each in finished_together(model, plan, numbers, cuts.tolist(), states)
        ]
    together = finished_together(model, plan, numbers, budgets, states)
    for number in (0, 5, 18):
        (alone,) = finished_together(model, plan, [number], [budgets[number]])
        np.testing.assert_equal(whole_state(together[number]), whole_state(alone))
    clones = 16 if kernel == "vectorised" and not options else 1
    assert len(alone.state()["engine/direct/walkers"]) == clones


def test_clones_give_the_right_answer(kernel, early_clones):
    model = qsmc.define(**RICKER)
    run = qsmc.simulate(model, events=1e7, seed=1)
    assert qsmc.compare(run).agrees
    assert not qsmc.compare(run, qsmc.solve(qsmc.model(model, r=2.05))).agrees


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_the_width_of_a_vector_changes_no_bit(options, monkeypatch):
    def tallies(width):
        monkeypatch.setattr(vectorised, "WIDTH", width)
        return list(qsmc.simulate(qsmc.define(**RICKER), events=2e5, seed=1, **options).tallies)

    usual = tallies(4)
    for width in (1, 2, 8):
        np.testing.assert_equal(tallies(width), usual)


@pytest.mark.cluster
def test_a_cpu_without_avx_gives_the_same_bits(tmp_path):
    program = f"""
import qsmc
for options in {OPTIONS}:
    run = qsmc.simulate(qsmc.define(**{RICKER}), events=3e6, seed=1, **options)
    print(dict(run.observables), run.histogram.probability.tolist())
"""

    def printed(**settings):
        command, environment = [sys.executable, "-c", program], os.environ | settings
        return subprocess.run(command, env=environment, check=True, capture_output=True).stdout

    assert printed(NUMBA_CPU_NAME="generic", NUMBA_CACHE_DIR=str(tmp_path)) == printed()


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_other_values_compile_nothing(options, kernel, monkeypatch):
    model = qsmc.define(**RICKER)
    qsmc.simulate(model, events=1e4, seed=1, **options)
    monkeypatch.delattr(codegen, "compiled")
    assert qsmc.simulate(qsmc.model(model, r=0, start=(9, 0)), events=1e4, seed=1, **options).events


def test_every_kernel_steps_numpys_sfc64(kernel):
    sequence = np.random.SeedSequence(1)
    model = qsmc.model("contact", size=1000, lam=2)
    process, stepped = engine_of(model).process(model, seeded(sequence)), seeded(sequence).tolist()
    assert process.advance(100)[0] == 100
    peer = np.random.SFC64(sequence)
    assert [python_uniform(stepped) for _ in range(100)] == list(
        np.random.Generator(peer).random(100)
    )
    assert process.generator.tolist() == stepped == peer.state["state"]["state"].tolist()


def test_a_wait_is_exponential_whichever_reaction_ends_it(kernel):
    model = qsmc.define(
        species={"A": 1, "B": 0},
        reactions=[{"equation": "A -> 0", "k": 1.9}, {"equation": "A -> B", "k": 0.1}],
        population="A",
    )
    process, waits = engine_of(model).process(model, words()), ([], [])
    for _ in range(10_000):
        process.load(model.start)
        process.clock = 0.0
        process.advance(1)
        waits[process.observe()[1]].append(process.clock)
    for sample in waits:
        assert stats.kstest(sample, "expon", (0, 0.5)).pvalue > 1e-3
        assert stats.kstest(sample, "expon", (0, 0.65)).pvalue < 1e-3
