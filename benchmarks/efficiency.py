"""CPU time to a 0.1% error on the mean of the critical contact process of size 1000.

Each entrant works for a second or so, and its time is scaled by the square of its error.
"""

import statistics
import time
from collections.abc import Callable

import numpy as np

import qsmc
from benchmarks.harness import print_table
from benchmarks.throughput import rebop_contact

SIZE = 1000
MODEL = qsmc.model("contact", size=SIZE, lam=1)
ROUNDS = 7


def by_qsmc(method: str, events: float) -> Callable[[int], float]:
    def relative_error(seed: int) -> float:
        run = qsmc.simulate(MODEL, method=method, events=events, seed=seed, workers=1)
        return run.observables["mean"].error / run.observables["mean"].value

    return relative_error


def by_rebop(seed: int) -> float:
    """Surviving samples from the same start, averaged from t = 70 (two lifetimes and a half)."""
    system, rng = rebop_contact(SIZE, 1), np.random.default_rng(seed)
    counts = np.array(
        [
            system.run({"I": SIZE, "S": 0}, tmax=250, nb_steps=50, rng=rng, sparse=False).I.values
            for _ in range(1500)
        ]
    )[:, 14:]
    totals, alive = counts.sum(axis=1), (counts > 0).sum(axis=1)
    return float(np.linalg.norm(totals - alive * totals.sum() / alive.sum()) / totals.sum())


def main() -> None:
    entrants = {
        "qsmc, reinsertion": by_qsmc("reinsertion", 5e8),
        "qsmc, surviving samples": by_qsmc("surviving", 2e8),
        "rebop, surviving samples": by_rebop,
    }
    costs: dict[str, list[float]] = {name: [] for name in entrants}
    for seed in range(ROUNDS + 1):
        for name, entrant in entrants.items():
            began = time.process_time()
            error = entrant(seed)
            costs[name].append((time.process_time() - began) * (error / 1e-3) ** 2)
    medians = {name: statistics.median(values[1:]) for name, values in costs.items()}
    print_table(
        ["Method", "CPU seconds to 0.1%", "Times reinsertion's"],
        (
            [name, f"{cost:.3g}", f"{cost / medians['qsmc, reinsertion']:.3g}"]
            for name, cost in medians.items()
        ),
    )


if __name__ == "__main__":
    main()
