"""Events per second on one core, through `qsmc.simulate` with full statistics, beside rebop."""

import statistics
import time
from collections.abc import Callable, Iterator, Sequence

import click

from benchmarks.harness import print_table, simulation
from benchmarks.workloads import FEW_SPECIES, Workload, ring

METHODS = ("reinsertion", "surviving")
_PEER_SECONDS = 0.1


def _rate(entrant: Callable[[], float]) -> float:
    began = time.process_time()
    return entrant() / (time.process_time() - began)


def _peer(work: Workload, sparse: bool) -> Callable[[], float]:
    """rebop's rate. The fixed cost of its call, which is large for many species, is left out."""
    fixed = min(1 / _rate(work.by_rebop(1, sparse)) for _ in range(2))
    events = 1000
    while events / _rate(work.by_rebop(events, sparse)) - fixed < max(_PEER_SECONDS, 2 * fixed):
        events *= 3
    entrant = work.by_rebop(events, sparse)
    return lambda: events / (events / _rate(entrant) - fixed)


def against_rebop(work: Workload, method: str, events: float, rounds: int) -> tuple[float, float]:
    """The median rate and ratio. rebop runs just before and after each call, as the load varies."""
    peer = max((_peer(work, sparse) for sparse in (False, True)), key=lambda each: each())
    simulation(work.model, 1e5, method=method)()
    ours, theirs = [], [peer()]
    for _ in range(rounds):
        ours.append(_rate(simulation(work.model, events, method=method)))
        theirs.append(peer())
    ratios = [2 * rate / (a + b) for rate, a, b in zip(ours, theirs, theirs[1:], strict=False)]
    return statistics.median(ours), statistics.median(ratios)


def _rows(
    workloads: dict[str, Workload], budgets: Sequence[float], rounds: int
) -> Iterator[list[str]]:
    for method in METHODS:
        for name, work in workloads.items():
            found = (against_rebop(work, method, events, rounds) for events in budgets)
            yield [name, method, *(f"{ratio:.3g} × ({rate / 1e6:.3g})" for rate, ratio in found)]


@click.command()
@click.option("--rounds", default=5, help="Calls of which the median is taken.")
def main(rounds: int) -> None:
    few = {name: make() for name, make in FEW_SPECIES.items()}
    many = {f"Ring, {3 * patches:,} reactions": ring(patches) for patches in (10, 100, 1000)}
    print("Times rebop, and in brackets million events a second\n")
    for workloads, budgets, count in ((few, (1e7, 1e8, 1e9), rounds), (many, (1e7, 1e8), 3)):
        header = ["Model", "Method", *(f"{events:.0e} events" for events in budgets)]
        print_table(header, _rows(workloads, budgets, min(count, rounds)))


if __name__ == "__main__":
    main()
