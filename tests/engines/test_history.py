"""A memory that has to drop states, and histograms that have to widen their bins."""

from pathlib import Path

import numpy as np
import pytest

import qsmc
from qsmc.engines import reactions
from qsmc.engines.direct import walker
from qsmc.engines.tallies import Histograms
from tests.engines.cases import words

PREDATORS = Path(__file__).parents[2] / "runs/models/predator_prey.toml"


def test_thinning_keeps_each_weight_on_average_and_heavy_states_always():
    weights = np.array([300.0, *np.arange(1, 100) % 7 + 1])
    rows, kept = np.column_stack([weights, np.arange(100)]), np.zeros((2000, 100))
    for seed, row in enumerate(kept):
        memory = walker.History(np.zeros((0, 1), int), np.zeros(0), 16, words(seed))
        memory.add(rows)
        memory.fade(1.0, 0)
        state = memory.state()
        row[state["growing/states"][:, 0]] = state["growing/weights"]
        assert len(memory) <= 16 and memory.is_thinned
    errors = kept.std(axis=0)[1:] / np.sqrt(len(kept))
    assert (kept[:, 0] == 300).all()
    assert (abs(kept.mean(axis=0) - weights)[1:] <= 4.5 * errors).all()
    assert (abs(kept.mean(axis=0) - 4)[1:] > 4.5 * errors).any()


def test_a_thinned_memory_gives_the_right_answer(monkeypatch):
    monkeypatch.setattr(walker, "_LEAST_ROWS", 256)
    monkeypatch.setattr(walker, "_MOST_ROWS", 256)
    monkeypatch.setattr(reactions, "_suits_a_table", lambda *_: False)
    model = qsmc.model(PREDATORS, size=60)
    run = qsmc.simulate(model, events=1e7, seed=1)
    assert all(each["memory_limit"][0] == 128 for each in run.tallies)
    assert qsmc.compare(run).agrees
    assert not qsmc.compare(run, qsmc.solve(qsmc.model(model, attack=1.55))).agrees


def test_each_histogram_widens_alone_and_loses_nothing():
    rng, histograms = np.random.default_rng(1), Histograms(qsmc.model(PREDATORS))
    rows = np.column_stack([rng.random(9000), rng.integers(0, [10**6, 50], (9000, 2))])
    rows = rows[rows[:, 1].argsort()]
    histograms.add(rows[:30], 30)
    found = histograms.bins(rows[30:], 9000)
    assert 400 < len(found.pop("visits").weights) <= 512
    assert {name: bins.width for name, bins in found.items()} == {
        "population": 1,
        "joint": 128,
        "marginal_prey": 256,
        "marginal_predators": 1,
    }
    points, weights, width = found["marginal_prey"]
    expected = np.bincount(rows[:, 1].astype(int) // width, rows[:, 0])
    assert weights == pytest.approx(expected[points[:, 0] // width], rel=1e-7)
    assert all(bins.weights.sum() == pytest.approx(rows[:, 0].sum()) for bins in found.values())


@pytest.mark.parametrize("method", ["reinsertion", "surviving"])
def test_a_large_population_gives_a_small_file_and_says_what_is_coarse(method, tmp_path):
    model, path = qsmc.model(PREDATORS, size=50_000), tmp_path / "out.h5"
    run = qsmc.simulate(model, method=method, events=1e8, seed=1, output=path)
    width = run.histograms["joint"].width
    assert path.stat().st_size < 2e7 and width > 1 == run.histogram.width
    assert f"joint {width}" in repr(run) and f"joint {width}" in repr(qsmc.load(path))
    assert "bin width" not in repr(qsmc.simulate(qsmc.model(PREDATORS, size=9), events=1e5, seed=1))


@pytest.mark.parametrize(("slow", "is_precise"), [(walker._SLOW, True), (10**9, False)])
def test_the_rare_visits_next_to_absorption_are_all_seen(slow, is_precise, monkeypatch):
    monkeypatch.setattr(walker, "_SLOW", slow)
    model = qsmc.model("contact", size=10_000, lam=1, start=70)
    run, truth = qsmc.simulate(model, events=1e8, seed=1), qsmc.solve(model).histogram
    first, error = run.histogram.probability[0], run.histogram.error[0]
    assert run.histogram.values[0] == 1 and abs(first - truth.probability[0]) < 4 * error
    assert (error / first < 3 / np.sqrt(run.details["absorptions"])) == is_precise
