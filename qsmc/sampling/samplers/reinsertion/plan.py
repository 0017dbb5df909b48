"""What the replicas of a reinsertion run share, which is no more than the user chose."""

from dataclasses import dataclass

from qsmc.sampling.engines.interface import WalkOptions
from qsmc.sampling.samplers.interface import Plan
from qsmc.sampling.samplers.reinsertion.options import Options


@dataclass(frozen=True, kw_only=True)
class ReinsertionPlan(Plan):
    scheme: str
    list_size: int | None = None
    refresh_rate: float | None = None
    occupancy: bool

    def __post_init__(self) -> None:
        own = {name: value for name, value in self.as_json().items() if name != "method"}
        if Options.checked_own(own) != own:
            raise ValueError("the plan is incomplete")

    @property
    def is_published_scheme(self) -> bool:
        """De Oliveira and Dickman's scheme knows one start, and never returns to it."""
        return self.scheme == "oliveira-dickman"

    def walk_options(self, second_start: bool) -> WalkOptions:
        return WalkOptions(self.list_size, self.refresh_rate, self.occupancy, second_start)
