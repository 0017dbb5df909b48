"""What the engine's choices are worth: a jump table, either kernel, and lanes for plain paths."""

from collections.abc import Callable, Iterator
from typing import Any
from unittest.mock import patch

import qsmc
from benchmarks.harness import print_table, race, simulation
from benchmarks.workloads import MODELS, predator_prey, ring
from qsmc.engines import reactions

SMALL = {
    "`contact`, size 100, lam 0.5": qsmc.model("contact", size=100, lam=0.5),
    "`contact`, size 100, lam 1": qsmc.model("contact", size=100, lam=1),
    "`contact`, size 1000, lam 1": qsmc.model("contact", size=1000, lam=1),
    "`contact`, size 1000, lam 1.5": qsmc.model("contact", size=1000, lam=1.5),
    "SEIRS in 50 hosts": qsmc.model(MODELS / "seirs.toml", size=50),
}


def _forced(
    module: Any, name: str, value: Any, entrant: Callable[[], float]
) -> Callable[[], float]:
    def forced() -> float:
        with patch.object(module, name, value):
            return entrant()

    return forced


def _cells(entrants: dict[str, Callable[[], float]]) -> list[str]:
    return [f"{rate / 1e6:.3g}" for rate in race(entrants, rounds=3).values()]


def tables() -> Iterator[list[str]]:
    def always(_: object, walker: Any) -> bool:
        return len(walker.history) < 2000

    for name, model in SMALL.items():
        chosen = simulation(model, 2e8)
        table = _forced(reactions, "_suits_a_table", always, chosen)
        lanes = _forced(reactions, "_suits_a_table", lambda *_: False, chosen)
        yield [name, *_cells({"table": table, "lanes": lanes, "chosen": chosen})]


def rings() -> Iterator[list[str]]:
    for patches in (10, 20, 40, 80):
        chosen = simulation(ring(patches).model, 3e7)
        vectorised = _forced(reactions, "lanes_for", lambda _: 16, chosen)
        sparse = _forced(reactions, "lanes_for", lambda _: 1, chosen)
        yield [str(3 * patches), *_cells({"all": vectorised, "few": sparse, "chosen": chosen})]


def paths() -> Iterator[list[str]]:
    work = predator_prey()

    def entrant() -> float:
        qsmc.trajectories(work.model, range(101), trials=256, seed=1, workers=1)
        return 256 * 100 * work.event_rate

    yield _cells({"qsmc": entrant, "rebop": work.by_rebop(2e7)})


def main() -> None:
    print("Million events a second\n")
    print_table(["Reinsertion", "Table", "Lanes", "As chosen"], tables())
    print_table(["Reactions of a ring", "Vectorised", "Sparse", "As chosen"], rings())
    print_table(["`trajectories`, predators and prey", "rebop"], paths())


if __name__ == "__main__":
    main()
