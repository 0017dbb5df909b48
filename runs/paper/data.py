"""The paper's data: one result file to each run file, and a table of the scaling function."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

import exact
import qsmc
from qsmc.arrays import Floats

RUNS = Path(__file__).resolve().parent


@dataclass(frozen=True)
class Data:
    """A folder of results. Each is computed, or resumed, when it is first asked for."""

    folder: Path
    overwrite: bool = False

    def results(self, name: str) -> qsmc.Results:
        """The results of `runs/paper/NAME.toml`."""
        return _run(self, name)

    def scaling_function(self) -> tuple[Floats, Floats]:
        """y and f(y), which belong to no one model and so have no run file."""
        y = np.linspace(0, 5, 501)
        f = exact.scaling_function()(y)
        table = np.column_stack([y, f])
        path = self.folder / "figure07-scaling.csv"
        np.savetxt(path, table, "%.17g", ",", header="y,f", comments="")
        return y, f


@cache
def _run(data: Data, name: str) -> qsmc.Results:
    output = data.folder / f"{name}.h5"
    return qsmc.run(RUNS / f"{name}.toml", output=output, overwrite=data.overwrite)
