"""What a user may choose about splitting."""

from dataclasses import dataclass
from typing import Any, ClassVar

from qsmc.errors import InputError
from qsmc.sampling.settings import Settings, option


@dataclass(frozen=True)
class Options(Settings):
    level: str | None = option("expression", "the distance from absorption. Default: derived.")
    target: ClassVar[str] = "lifetime"

    @classmethod
    def checked_own(cls, given: dict[str, Any]) -> dict[str, Any]:
        if not isinstance(level := given.get("level", ""), str):
            raise InputError(f'level must be an expression, such as "min(A, B)", not {level!r}')
        return given

    def check_model(self, model: Any) -> None:
        if self.level is not None:
            model.level(self.level)
