"""The share of a whole call that goes into the diagnostics that read the model."""

import statistics
import time
from collections.abc import Iterator
from typing import Any
from unittest import mock

import networkx

import qsmc
from benchmarks.harness import print_table, simulation
from benchmarks.workloads import FEW_SPECIES, ring
from qsmc.diagnostics import checks
from qsmc.findings import Finding

BUDGETS = [1e7, 1e8, 1e9]


def share(model: qsmc.Model, method: str, events: float) -> float:
    """The median of three calls, after one that compiles."""
    spent, shares, original = [], [], checks.finding_from_rates

    def timed(*arguments: Any) -> Finding | None:
        began = time.process_time()
        found = original(*arguments)
        spent.append(time.process_time() - began)
        return found

    with mock.patch.object(checks, "finding_from_rates", timed):
        simulation(model, 1e6, method=method)()
        for _ in range(3):
            began = time.process_time()
            simulation(model, events, method=method)()
            shares.append(spent[-1] / (time.process_time() - began))
    return statistics.median(shares)


def rows() -> Iterator[list[str]]:
    network = qsmc.model("sis_network", edges=networkx.barabasi_albert_graph(10**4, 3, 1), lam=0.1)
    models = {name: (make().model, BUDGETS) for name, make in FEW_SPECIES.items()}
    models |= {"Ring of 100 patches": (ring(100).model, BUDGETS[:2])}
    for name, (model, budgets) in (models | {"SIS network": (network, BUDGETS[:2])}).items():
        yield [name] + [
            " / ".join(f"{100 * share(model, method, events):.0f}" for events in budgets)
            for method in ("reinsertion", "surviving")
        ]


if __name__ == "__main__":
    print_table(["Per cent at 1e7 / 1e8 / 1e9 events", "Reinsertion", "Surviving"], rows())
