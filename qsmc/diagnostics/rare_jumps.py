"""Reactions that a run may well not fire at all, and whose few firings would move its estimates."""

import numpy as np

from qsmc.diagnostics.checked_run import UNSEEN, CheckedRun
from qsmc.diagnostics.exploring.interface import MEMORY, Explorer, Round
from qsmc.tallies.histograms import joined

_FEW_FIRINGS, _LEAST_FIRINGS = 10, 1e-6
_MOST_CHANNELS, _TRIES, _STEPS = 4, 8, 4000
_OF_THE_TAIL = 0.3
"""The share of splitting's lower tail that a rare reaction may account for."""


def significant_rare_jump(run: CheckedRun) -> int | None:
    """A channel that the run seldom fired, but whose firings would move the estimates.

    Each of a few rare channels is fired by hand, and the process is followed until it is back in
    the box.
    """
    visited, splits = run.visited, bool(run.window.log_scale)
    firings, lengths = visited.firings, np.abs(visited.jumps).sum(axis=1)
    rare = np.flatnonzero((firings > (0 if splits else _LEAST_FIRINGS)) & (firings < _FEW_FIRINGS))
    for channel in rare[np.argsort(-(firings * lengths**3.0)[rare])][:_MOST_CHANNELS]:
        lives = _lives_after(run, channel)
        if time := sum(life.time for life in lives):
            terms = sum(life.time * run.model.terms(life.states).mean(axis=0) for life in lives)
            share = min(firings[channel], UNSEEN) / _TRIES / visited.time
            if run.is_moved_by(np.asarray(terms) / time, share * time):
                return int(channel)
            if splits and _feeds_the_tail(run, lives, share):
                return int(channel)
    return None


def _lives_after(run: CheckedRun, channel: int) -> list[Round]:
    """Fire the channel from some of the run's states, and follow each that leaves the box alive."""
    model, visited, random = run.model, run.visited, np.random.default_rng(0)
    explorer: Explorer = model.kind.load("explorer")
    chances = visited.weights * visited.rates[:, channel]
    origins = random.choice(visited.states, _TRIES, p=chances / chances.sum())
    return [
        explorer.test_run(model, visited.box, visited.states, target, random).advance(_STEPS, 1)
        for target in origins + visited.jumps[channel]
        if not (model.is_absorbing(target[None])[0] or visited.box.holds(model, target))
    ]


def _feeds_the_tail(run: CheckedRun, lives: list[Round], share: float) -> bool:
    """Whether it is a short cut to small populations, where splitting found only the long way."""
    values, weights, _ = joined(
        [e["population"] for e in run.window.histograms if "population" in e]
    )
    populations = np.concatenate([run.model.population(life.states) for life in lives])
    added = np.repeat([share * life.time / MEMORY for life in lives], MEMORY)
    return any(
        added[populations <= n].sum() * weights.sum()
        > _OF_THE_TAIL * weights[values[:, 0] <= n].sum()
        for n in np.unique(populations)
    )
