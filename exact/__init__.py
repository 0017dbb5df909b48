"""Quasi-stationary distributions of finite Markov chains, without sampling.

Give a chain with `birth_death` or `from_generator`, then pass it to the other functions. The
names listed here are the public interface; the modules below are internal.
"""

from exact.chain import Chain, birth_death, from_generator
from exact.errors import SolverError
from exact.fate import Absorption, absorption
from exact.master import Evolution, evolve
from exact.pseudo import pseudo_stationary
from exact.relaxation import relaxation_rate
from exact.scaling import ScalingFunction, scaling_function
from exact.solution import Solution, solve

__all__ = [
    "Absorption",
    "Chain",
    "Evolution",
    "ScalingFunction",
    "Solution",
    "SolverError",
    "absorption",
    "birth_death",
    "evolve",
    "from_generator",
    "pseudo_stationary",
    "relaxation_rate",
    "scaling_function",
    "solve",
]
