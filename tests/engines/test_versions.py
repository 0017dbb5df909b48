"""Stored states: each version resumes on any later engine, and a damaged one reaches no kernel."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import qsmc
from qsmc.engines import handover
from qsmc.engines.interface import engine_of
from qsmc.errors import Damaged
from qsmc.results.loading import open_existing, result_of
from qsmc.samplers import replica
from qsmc.store.gathering import gather_run
from qsmc.tallies.histograms import unpacked

FIXTURES = Path(__file__).parents[1] / "store"
CHECKPOINTS = {
    FIXTURES / "format1/checkpoint.h5": FIXTURES / "format1/study.toml",
    FIXTURES / "format1/engines.h5": FIXTURES / "format1/engines.toml",
    FIXTURES / "format2/checkpoint.h5": FIXTURES / "format2/study.toml",
    FIXTURES / "format2/lanes.h5": FIXTURES / "format2/lanes.toml",
}


@pytest.fixture(scope="module")
def stored():
    """The model, the plan and each replica's state, at every point of the checkpoints."""
    return [
        (result_of(point).model, point.plan(), [r.tallies | r.state for r in point.replicas()])
        for path in CHECKPOINTS
        for point in gather_run(list(open_existing(path).values()))
        if point.entry.started
    ]


@pytest.fixture
def new_engines(monkeypatch):
    """As after an upgrade whose engines read no state that was stored before."""

    def successor(model):
        return replace(engine_of(model), restore_walker={}, restore_trials={})

    monkeypatch.setattr(handover, "engine_of", successor)


def advanced(sampler, events):
    budget = sampler.events + events
    while not sampler.advance(budget):
        pass
    return sampler


def totals(tallies):
    """The weight in each cell, however the rows are ordered or split."""
    sums = {}
    for name, bins in unpacked("histograms", tallies).items():
        for point, weight in zip(bins.points.tolist(), bins.weights, strict=True):
            sums[name, *point] = sums.get((name, *point), 0) + weight
    return {cell: weight for cell, weight in sums.items() if weight}


def test_a_new_engine_keeps_every_tally(stored, new_engines):
    assert len(stored) == 25
    for model, plan, states in stored:
        for state in states:
            tallies = replica.restore(model, replica.plan_from(plan), state).tallies()
            assert totals(tallies) == totals(state)
            for key in tallies.keys() & state.keys():  # older states lack some of today's
                if not key.startswith("histograms") and key not in ("facts", "clones", "sample"):
                    assert np.array_equal(tallies[key], state[key]), key


def test_a_state_saved_just_after_a_handover_goes_on_unchanged(stored, new_engines, monkeypatch):
    taken = [replica.restore(m, replica.plan_from(plan), states[1]) for m, plan, states in stored]
    monkeypatch.undo()
    for (model, plan, _), sampler in zip(stored, taken, strict=True):
        copy = replica.restore(model, replica.plan_from(plan), advanced(sampler, 3).state())
        np.testing.assert_equal(advanced(copy, 30_000).state(), advanced(sampler, 30_000).state())


def test_a_new_engine_restarts_from_the_old_memory(stored, new_engines):
    for model, plan, states in stored:
        if plan.get("scheme") == "history":
            after = replica.restore(model, replica.plan_from(plan), states[0]).state()
            key = next(
                k
                for k in ("direct/history/restarts/weights", "pool/words")
                if f"engine/{k}" in after
            )
            assert len(np.unique(after[f"engine/{key}"])) > 4


@pytest.mark.parametrize("engines", ["the same", "new"])
@pytest.mark.parametrize("checkpoint", CHECKPOINTS, ids=lambda path: "/".join(path.parts[-2:]))
def test_a_checkpoint_resumes_to_the_right_answer(checkpoint, engines, request, tmp_path):
    if engines == "new":
        request.getfixturevalue("new_engines")
    path = shutil.copy(checkpoint, tmp_path)
    for result in qsmc.run(CHECKPOINTS[checkpoint], output=path):
        assert not any("unfinished" in warning for warning in result.warnings)
        if result.method != "exact" and result.model.name not in ("three", "contact_lattice"):
            mean, truth = result.observables["mean"], qsmc.solve(result.model).observables["mean"]
            assert abs(mean.value - truth.value) < 4 * mean.error
            assert abs(mean.value - 3 * truth.value) > 4 * mean.error


def test_a_state_from_a_later_version_is_refused(stored):
    model, plan, states = stored[0]
    with pytest.raises(qsmc.InputError, match=r"version 99 of the engine table.*upgrade"):
        replica.check_state(model, plan, states[0] | {"engine/version/table": np.array([99])})


def spoilt(state, rng):
    """The state with one bit flipped, or one array lost, cut short or of another type."""
    key = rng.choice(sorted(key for key in state if state[key].size))
    array, harm = state[key].copy(), rng.integers(12)
    if harm == 0:
        return {name: array for name, array in state.items() if name != key}
    if harm in (1, 2):
        return state | {key: array[:-1] if harm == 1 else array.astype(np.float32)}
    array.reshape(-1).view(np.uint8)[rng.integers(array.nbytes)] ^= 1 << rng.integers(8)
    return state | {key: array}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("engines", ["the same", "new"])
@pytest.mark.parametrize("rounds", [20, pytest.param(100, marks=pytest.mark.cluster)])
def test_a_spoilt_state_is_refused_or_runs(stored, engines, rounds, request):
    if engines == "new":
        request.getfixturevalue("new_engines")
    rng, refused = np.random.default_rng(1), 0
    for model, plan, states in stored * rounds:
        try:
            sampler = replica.restore(model, replica.plan_from(plan), spoilt(states[0], rng))
            advanced(sampler, 3000).state()
        except qsmc.InputError as error:  # a wrong count can also lead to a wrong rate
            refused += isinstance(error, Damaged)
    assert 0.1 < refused / (rounds * len(stored)) < 0.9


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("walkers", 10**6),
        ("visits", -1),
        ("sites", 10**6),
        ("pool/words", 2**31),
        ("tick", 10**6),
    ],
)
def test_an_index_out_of_range_is_named(stored, key, value):
    held = [(m, plan, states[0]) for m, plan, states in stored if f"engine/{key}" in states[0]]
    assert held
    for model, plan, state in held:
        wrong = np.full_like(state[f"engine/{key}"], value)
        with pytest.raises(Damaged, match="a stored replica is damaged"):
            replica.check_state(model, plan, state | {f"engine/{key}": wrong})
