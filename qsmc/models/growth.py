"""Whether a population runs away, judged by its mean-field equations."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from qsmc.arrays import Floats, Ints
from qsmc.models.bytecode import ABSORBING, FIRST_RATE, POPULATION
from qsmc.models.fields import MAX_COUNT

_STEPS = 3000


def grows_without_bound(evaluate: Callable[[Any], Floats], jumps: Ints, state: Ints) -> bool:
    """True if the mean-field flow from `state` carries the population past every count we allow.

    `evaluate` gives the absorbing condition, the population and the rates in one state. A flow
    that is bounded, absorbed, or too slow to tell gives False.
    """
    far = np.maximum(state, 1) * (MAX_COUNT // max(int(state.max()), 1))
    with np.errstate(all="ignore"):
        # Nearly every sound model loses individuals far out, which takes one evaluation to see.
        if not evaluate(far)[FIRST_RATE:] @ jumps.sum(axis=1) > 0:
            return False
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return _flow_escapes(evaluate, jumps.astype(float), state)


def _flow_escapes(evaluate: Callable[[Any], Floats], jumps: Floats, state: Ints) -> bool:
    from scipy.integrate import LSODA

    def drift(_: float, counts: Floats) -> Floats:
        rates = evaluate(np.maximum(counts, 0.0))[FIRST_RATE:]
        # A unit of this time is one event for each individual, so no flow blows up in finite time.
        return rates @ jumps * ((1 + np.abs(counts).sum()) / max(rates.sum(), 1e-300))

    flow = LSODA(drift, 0.0, state.astype(float), 1e12, first_step=1e-6, rtol=1e-6, atol=1e-3)
    for _ in range(_STEPS):
        flow.step()
        if flow.status != "running" or not np.isfinite(flow.y).all():
            return False
        values = evaluate(np.rint(np.maximum(flow.y, 0.0)))
        if values[ABSORBING]:
            return False
        if flow.y.max() > 2 * MAX_COUNT:
            return bool(values[POPULATION] > max(1e9, 2 * evaluate(state)[POPULATION]))
    return False
