"""Whether a population runs away, judged by its mean-field equations."""

import warnings
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import numpy as np

from qsmc.arrays import Floats, Ints
from qsmc.models.bytecode import ABSORBING, FIRST_RATE, POPULATION
from qsmc.models.fields import MAX_COUNT
from qsmc.models.operations import COMPARISONS, Tree, compute, nodes

_STEPS = 3000


def runaway_state(evaluate: Callable[[Any], Floats], jumps: Ints, state: Ints) -> Floats | None:
    """Where the mean-field flow from `state` has carried the population past every count we allow.

    `evaluate` gives the absorbing condition, the population and the rates in one state. A flow
    that is bounded, absorbed, or too slow to tell gives None.
    """
    far = np.maximum(state, 1) * (MAX_COUNT // max(int(state.max()), 1))
    with np.errstate(all="ignore"):
        # Nearly every sound model loses individuals far out, which takes one evaluation to see.
        if not evaluate(far)[FIRST_RATE:] @ jumps.sum(axis=1) > 0:
            return None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return _integrate(evaluate, jumps.astype(float), state)


def _integrate(evaluate: Callable[[Any], Floats], jumps: Floats, state: Ints) -> Floats | None:
    from scipy.integrate import LSODA

    def drift(_: float, counts: Floats) -> Floats:
        rates = evaluate(np.maximum(counts, 0.0))[FIRST_RATE:]
        # A unit of this time is one event for each individual, so no flow blows up in finite time.
        return rates @ jumps * ((1 + np.abs(counts).sum()) / max(rates.sum(), 1e-300))

    flow = LSODA(drift, 0.0, state.astype(float), 1e12, first_step=1e-6, rtol=1e-6, atol=1e-3)
    for _ in range(_STEPS):
        flow.step()
        if flow.status != "running" or not np.isfinite(flow.y).all():
            return None
        values = evaluate(np.rint(np.maximum(flow.y, 0.0)))
        if values[ABSORBING]:
            return None
        if flow.y.max() > 2 * MAX_COUNT:
            grown = values[POPULATION] > max(1e9, 2 * evaluate(state)[POPULATION])
            return flow.y if grown else None
    return None


def crosses_a_threshold(
    trees: Iterable[Tree],
    before: Mapping[str, float],
    after: Mapping[str, float],
    among: Collection[str] = COMPARISONS,
) -> bool:
    """Whether the two sides of some comparison swap order between two states.

    A flow steps over a wall such as `n == 1000`, which the process cannot pass.
    """
    gaps = (
        ("-", *node[1:])
        for tree in trees
        for node in nodes(tree)
        if isinstance(node, tuple) and node[0] in among
    )
    return any(float(compute(gap, before)) * float(compute(gap, after)) < 0 for gap in gaps)
