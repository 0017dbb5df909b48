"""Quasi-stationary distributions of finite Markov chains, without sampling.

Give a chain with `birth_death` or `from_generator`, then pass it to the other functions. The
names listed here are the public interface; the modules below are internal.
"""

from exact.chain import Chain, birth_death, from_generator
from exact.errors import SolverError
from exact.fate import Absorption, absorption
from exact.pseudo import pseudo_stationary
from exact.scaling import ScalingFunction, scaling_function
from exact.solution import Solution, solve

__all__ = [
    "Absorption",
    "Chain",
    "ScalingFunction",
    "Solution",
    "SolverError",
    "absorption",
    "birth_death",
    "from_generator",
    "pseudo_stationary",
    "scaling_function",
    "solve",
]
