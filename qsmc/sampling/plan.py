"""What all the replicas of a point must share."""

from dataclasses import dataclass, fields
from typing import Any


@dataclass(frozen=True, kw_only=True)
class Plan:
    """Each method adds its own fields. None depends on the seed."""

    method: str

    def as_json(self) -> dict[str, Any]:
        """The plan as a result file holds it, from which the method's `plan` type is rebuilt."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {
            name: list(value) if isinstance(value, tuple) else value
            for name, value in values.items()
            if value is not None
        }
