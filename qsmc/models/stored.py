"""What a result file remembers of a subclass of `Model`, whose code it cannot hold."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qsmc.arrays import Floats, Ints
from qsmc.errors import InputError
from qsmc.models.base import Model, ModelRecord, Value


class StoredModel(Model):
    """Enough to analyse and merge the results, but not to make more."""

    has_rates = False

    def __init__(self, record: ModelRecord, parameters: Mapping[str, Value]) -> None:
        self._record, self.parameters = record, parameters
        stored = record.definition
        self.name, self.variables = stored["name"], tuple(stored["variables"])
        self.start = np.array(stored["physics"]["start"], dtype=np.int64)

    @property
    def size(self) -> float | None:
        return self._record.definition["size"]

    @property
    def averaged(self) -> tuple[str, ...]:
        return tuple(self._record.definition["averaged"])

    def terms(self, states: Ints) -> Floats:
        return np.full((len(states), len(self.averaged)), np.nan)

    def record(self) -> ModelRecord:
        return self._record

    def physics(self) -> Any:
        return self._record.definition["physics"]

    def with_values(self, values: Mapping[str, Any]) -> Model:
        raise self._without_code()

    def transitions(self, state: tuple[int, ...]) -> Any:
        raise self._without_code()

    def _without_code(self) -> InputError:
        return InputError(f"a result file holds no code; make {self.name} from its class again")


rebuild = StoredModel
