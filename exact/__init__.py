"""Quasi-stationary distributions of finite Markov chains, without sampling.

Give a chain with `birth_death`, `from_generator` or `from_transition_matrix`, then pass it to the
other functions. The names listed here are the public interface; the modules below are internal.
They load on first use, so that a program that only simulates does not wait for SciPy's solvers.
"""

from importlib import import_module
from typing import TYPE_CHECKING

_HOMES = {
    "Chain": "exact.chain",
    "birth_death": "exact.chain",
    "from_generator": "exact.chain",
    "from_transition_matrix": "exact.discrete_time",
    "SolverError": "exact.convergence",
    "Absorption": "exact.first_passage",
    "absorption": "exact.first_passage",
    "Evolution": "exact.master_equation",
    "checked_times": "exact.master_equation",
    "evolve": "exact.master_equation",
    "memory_limit": "exact.memory",
    "require_memory": "exact.memory",
    "pseudo_stationary": "exact.solution",
    "relaxation_rate": "exact.relaxation",
    "ScalingFunction": "exact.scaling",
    "scaling_function": "exact.scaling",
    "Solution": "exact.solution",
    "solve": "exact.solution",
}

__all__ = [
    "Absorption",
    "Chain",
    "Evolution",
    "ScalingFunction",
    "Solution",
    "SolverError",
    "absorption",
    "birth_death",
    "checked_times",
    "evolve",
    "from_generator",
    "from_transition_matrix",
    "memory_limit",
    "pseudo_stationary",
    "relaxation_rate",
    "require_memory",
    "scaling_function",
    "solve",
]

if TYPE_CHECKING:
    from exact.chain import Chain, birth_death, from_generator
    from exact.convergence import SolverError
    from exact.discrete_time import from_transition_matrix
    from exact.first_passage import Absorption, absorption
    from exact.master_equation import Evolution, checked_times, evolve
    from exact.memory import memory_limit, require_memory
    from exact.relaxation import relaxation_rate
    from exact.scaling import ScalingFunction, scaling_function
    from exact.solution import Solution, pseudo_stationary, solve
else:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'exact' has no attribute {name!r}")
        return getattr(import_module(_HOMES[name]), name)

    def __dir__() -> list[str]:
        return __all__
