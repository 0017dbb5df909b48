"""Reactions that a run may well not fire at all, and whose one firing would move its estimates."""

import numpy as np

from qsmc.analysis.mixing.checked_run import CheckedRun
from qsmc.analysis.mixing.entries import UNSEEN
from qsmc.sampling.exploring.interface import Explorer

_FEW_FIRINGS = 10
_MOST_CHANNELS, _TRIES, _STEPS = 4, 3, 4000


def telling_rare_jump(run: CheckedRun) -> int | None:
    """A channel whose firings, followed until the process is back, matter for all their rarity."""
    model, visited, random = run.model, run.visited, np.random.default_rng(0)
    explorer: Explorer = model.kind.load("explorer")
    firings, lengths = visited.firings, np.abs(visited.jumps).sum(axis=1)
    rare = np.flatnonzero((firings > 1e-6) & (firings < _FEW_FIRINGS))
    for channel in rare[np.argsort(-(firings * lengths**3.0)[rare])][:_MOST_CHANNELS]:
        chances = visited.weights * visited.rates[:, channel]
        origins = random.choice(visited.states, _TRIES, p=chances / chances.sum())
        lives = [
            explorer.test_run(model, visited.box, visited.states, target, random).advance(_STEPS, 1)
            for target in origins + visited.jumps[channel]
            if not (model.is_absorbing(target[None])[0] or visited.box.holds(model, target))
        ]
        if time := sum(life.time for life in lives):
            terms = sum(life.time * model.terms(life.states).mean(axis=0) for life in lives) / time
            share = min(firings[channel], UNSEEN) * time / _TRIES / visited.time
            if run.is_moved_by(np.asarray(terms), share):
                return int(channel)
    return None
