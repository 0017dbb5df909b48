"""What every model offers to the samplers, the solver, the analysis and the files."""

import hashlib
import json
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from qsmc.arrays import Arrays, Floats, Ints

Value = int | float | str


@dataclass(frozen=True)
class ModelRecord:
    """All that is needed to rebuild a model from its parameters, as data and never as code."""

    definition: Mapping[str, Any]
    """Strict JSON. Its `kind` says which class reads it. The points of a sweep share it."""
    arrays: Arrays = field(default_factory=dict)
    """Bulk data, such as a network's edges."""


class Model(ABC):
    """A Markov process with its parameters set. Immutable, picklable and cheap to make.

    Attributes
    ----------
    name
        The built-in name, or the one in the model file.
    parameters
        Every parameter, defaults included. A start set by the user is listed as `start.VARIABLE`.
    variables
        The integer quantities that describe a state, in the order of every state array.
    """

    name: str
    parameters: Mapping[str, Value]
    variables: tuple[str, ...]

    @property
    @abstractmethod
    def size(self) -> float | None:
        """What the mean population is divided by to give the density, if the model has that."""

    @property
    def has_second_start(self) -> bool:
        """Whether reinsertion starts every other replica from elsewhere, as a check."""
        return False

    @property
    def averaged(self) -> tuple[str, ...]:
        """Labels of the functions of the state whose averages give the observables.

        The first two are always the population and its square.
        """
        return ("n", "n^2")

    @abstractmethod
    def terms(self, states: Ints) -> Floats:
        """The `averaged` functions on `states[row, variable]`, as `[row, function]`."""

    @abstractmethod
    def record(self) -> ModelRecord:
        """The whole definition, for a result file."""

    def own_observables(self, averages: Floats) -> dict[str, Floats]:
        """The observables beyond the standard ones, from `averages[..., function]`."""
        return {}

    def observe(self, averages: Floats) -> dict[str, Floats]:
        """Every observable but the lifetime, from `averages[..., function]`."""
        mean, square = averages[..., 0], averages[..., 1]
        density = {"density": mean / self.size} if self.size else {}
        return {
            "mean": mean,
            **density,
            "moment_ratio": square / mean**2,
            "susceptibility": np.maximum(square - mean**2, 0) / mean,
            **self.own_observables(averages),
        }

    def describe_state(self, state: Ints) -> str:
        """A state in words, such as `n_a=3 n_b=0`."""
        pairs = zip(self.variables, state, strict=True)
        return " ".join(f"{name}={count}" for name, count in pairs)

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the physics, from which the random streams and a point's key derive.

        It ignores spelling (of names, equations, file paths) and `1` against `1.0`.
        """
        text = json.dumps(self.physics(), sort_keys=True, allow_nan=False)
        return hashlib.sha256(text.encode()).hexdigest()

    @abstractmethod
    def physics(self) -> Any:
        """Canonical JSON of the rates, absorbing set, start and averaged functions."""

    def __repr__(self) -> str:
        values = " ".join(f"{name}={value}" for name, value in self.parameters.items())
        return f"{self.name} {values}".strip()
