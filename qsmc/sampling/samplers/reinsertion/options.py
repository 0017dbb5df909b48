"""What a user may choose about reinsertion."""

from dataclasses import dataclass
from typing import Any

from qsmc.errors import InputError, unknown
from qsmc.numeric import positive_number, whole_number
from qsmc.sampling.settings import Settings, option

SCHEMES = ("history", "oliveira-dickman")
MAX_LIST = 10**7


@dataclass(frozen=True)
class Options(Settings):
    scheme: str = option("name", "history or oliveira-dickman.", "history")
    list_size: int | None = option("number", "the length of oliveira-dickman's list.")
    refresh_rate: float | None = option("number", "that list's replacements per unit time.")
    occupancy: bool = option("flag", "tally each node.", False)

    @classmethod
    def checked_own(cls, given: dict[str, Any]) -> dict[str, Any]:
        scheme = given.get("scheme", cls.scheme)
        if scheme not in SCHEMES:
            raise unknown("scheme", str(scheme), SCHEMES)
        if not isinstance(given.get("occupancy", False), bool):
            raise InputError(f"occupancy must be true or false, not {given['occupancy']!r}")
        if scheme == "oliveira-dickman":
            return given | {
                "list_size": whole_number(given.get("list_size", 1000), "list_size", 1, MAX_LIST),
                "refresh_rate": positive_number(given.get("refresh_rate", 0.1), "refresh_rate"),
            }
        for name in ("list_size", "refresh_rate"):
            if name in given:
                raise InputError(
                    f"{name} belongs to the scheme oliveira-dickman; choose that scheme"
                )
        return given

    def check_model(self, model: Any) -> None:
        if self.occupancy and not model.kind.has_nodes:
            raise InputError("occupancy needs a model on a lattice or a network")
