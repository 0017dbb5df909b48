"""CPU time to a given error on the mean, beside rebop and between the samplers."""

import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np

import qsmc
from benchmarks.harness import print_table, race, simulation
from benchmarks.workloads import FEW_SPECIES, Workload, contact, ring
from qsmc.results.control_variates import Controls

SIZE, NEAR = 1000, 21
"""The critical contact process, and about its QS mean."""
ROUNDS = 5
Entrant = Callable[[int], float]
"""From a seed to the relative error of the mean."""


def seconds_to(error: float, entrant: Entrant, is_scaled: bool = True) -> float:
    """The median time, each scaled by the square of its error over the wanted one."""
    costs = []
    for seed in range(ROUNDS + 1):
        began, reached = time.process_time(), entrant(seed)
        assert is_scaled or reached <= error
        costs.append((time.process_time() - began) * ((reached / error) ** 2 if is_scaled else 1))
    return statistics.median(costs[1:])


def by_qsmc(model: qsmc.Model, seed: int, is_plain: bool = False, **options: Any) -> float:
    with patch.object(Controls, "of", (lambda *_: None) if is_plain else Controls.of):
        mean = qsmc.simulate(model, seed=seed, workers=1, **options).observables["mean"]
    return mean.error / mean.value


def one_path(work: Workload, seed: int, events: float = 5e7, batches: int = 25) -> float:
    """rebop's time average from the steady state, with the error of its batch means."""
    steps, length = 1000 * batches, events / work.event_rate
    path = work.system().run(dict(work.steady), tmax=length, nb_steps=steps, rng=seed, sparse=False)
    counts = sum(path[name].values[1:] for name in work.counted.split() or work.steady)
    means = np.reshape(counts, (batches, -1)).mean(axis=1)
    return float(means.std(ddof=1) / np.sqrt(batches) / means.mean())


def survivors(seed: int) -> float:
    """rebop's surviving samples from near the QS state, averaged from t = 25, a lifetime."""
    system, rng = contact(SIZE, 1).system(), np.random.default_rng(seed)
    start = {"I": NEAR, "S": SIZE - NEAR}
    runs = (system.run(start, tmax=250, nb_steps=50, rng=rng, sparse=False) for _ in range(1500))
    counts = np.array([run.I.values for run in runs])[:, 5:]
    totals, alive = counts.sum(axis=1), (counts > 0).sum(axis=1)
    return float(np.linalg.norm(totals - alive * totals.sum() / alive.sum()) / totals.sum())


def six_digits() -> Iterator[list[str]]:
    """qsmc runs until it has the error and no warning. The others are scaled from short runs."""
    critical = qsmc.model("contact", size=SIZE, lam=1, start=NEAR)
    rows: dict[str, tuple[qsmc.Model, Entrant]] = {
        name: ((work := make()).model, partial(one_path, work))
        for name, make in FEW_SPECIES.items()
        if name != "Measles"
    }
    for name, (model, peer) in (rows | {"Critical contact process": (critical, survivors)}).items():
        costs = [
            seconds_to(1e-6, partial(by_qsmc, model, target_error=1e-6), is_scaled=False),
            seconds_to(1e-6, partial(by_qsmc, model, is_plain=True, events=5e8)),
            seconds_to(1e-6, peer),
        ]
        yield [name, *(f"{cost:.2g}" for cost in costs)]


def samplers() -> Iterator[list[str]]:
    """Plain averages on the critical contact process."""
    for method, start in (("reinsertion", NEAR), ("surviving", NEAR), ("surviving", SIZE)):
        model = qsmc.model("contact", size=SIZE, lam=1, start=start)
        entrant = partial(by_qsmc, model, is_plain=True, method=method, events=3e8)
        yield [method, str(start), f"{seconds_to(1e-3, entrant):.3g}"]


def controls() -> Iterator[list[str]]:
    """What control variates gain and cost at the default budget."""
    models = {name: make().model for name, make in FEW_SPECIES.items()}
    models["Critical contact process"] = qsmc.model("contact", size=SIZE, lam=1)
    for name, model in (models | {f"Ring of {n}": ring(n).model for n in (10, 100)}).items():

        def without(model: qsmc.Model = model) -> float:
            with patch.object(Controls, "of", lambda *_: None):
                return simulation(model, 1e8)()

        rates = race({"with": simulation(model, 1e8), "without": without}, 3)
        errors = (by_qsmc(model, 1, is_plain, events=1e8) for is_plain in (True, False))
        cost = rates["without"] / rates["with"]
        yield [name, *(f"{error:.0e}" for error in errors), f"{cost:.2f}"]


def main() -> None:
    print_table(["CPU seconds to 1e-6", "qsmc", "Its plain average", "rebop"], six_digits())
    print_table(["At 1e8 events", "Plain error", "Error", "Time over the plain call's"], controls())
    print_table(["Sampler", "Start", "CPU seconds to 0.1%"], samplers())


if __name__ == "__main__":
    main()
