"""The answer for one parameter point and one method, simulated or exact."""

from dataclasses import dataclass

from qsmc import display
from qsmc.quantities import ResultData


@dataclass(frozen=True, eq=False, repr=False)
class Result(ResultData):
    """What `simulate` and `solve` return, and what a result file holds for each point.

    It has the `model`, its `parameters` and the `method`; the `observables`, `histograms`, `series`
    and `exits`; the `warnings`; and the `events`, `seconds`, `seed`, `details` and `tallies`. The
    mappings and sequences of a loaded result are read from the file on first use.
    """

    def __repr__(self) -> str:
        return display.text([self])

    def _repr_html_(self) -> str:
        return display.html([self])
