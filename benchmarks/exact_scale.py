"""The exact solver at scale, and against the master equation and a user's own script.

Each case at scale runs in a process of its own, so that its memory can be told apart.
"""

import resource
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigs, splu

import qsmc
from benchmarks.harness import print_table, race

SCALE = [
    ("contact", {"size": 10**6, "lam": 2}),
    ("malthus_verhulst", {"size": 10**6, "lam": 2}),
    ("voter", {"size": 10**6}),
    ("contact", {"size": 10**10, "lam": 1}),
    ("contact_pair", {"size": 2560, "lam": 2}),
    ("contact_pair", {"size": 10240, "lam": 2}),
]
GAIN = [
    ("contact", {"size": 1000, "lam": 1}),
    ("contact_pair", {"size": 160, "lam": 2}),
]
MODELS = Path(__file__).parents[1] / "runs" / "models"
SIR, SIRS, PREY = (
    str(MODELS / f"{name}.toml") for name in ("sir_births_deaths", "sirs", "predator_prey")
)
BOXES: list[Any] = [
    (SIR, {"size": 1e4, "r0": 15, "gamma": 52, "mu": 1 / 70}, (200, 900), (1, 70)),
    (SIR, {"size": 2000, "r0": 5, "gamma": 10, "mu": 0.05}, (150, 720), (1, 130)),
    (SIR, {"size": 5000, "r0": 8, "gamma": 20, "mu": 0.05}, (270, 1070), (1, 200)),
    (SIR, {"size": 500, "r0": 4, "gamma": 1, "mu": 0.1}, (20, 440), (1, 180)),
    (SIR, {"size": 3e4, "r0": 15, "gamma": 52, "mu": 1 / 70}, (900, 2600), (1, 140)),
    (SIR, {"size": 1000, "r0": 4, "gamma": 1, "mu": 0.1}, (55, 800), (1, 290)),
    (SIRS, {"size": 500}, (60, 490), (1, 220)),
    (SIRS, {"size": 1000, "waning": 0.02}, (120, 700), (1, 180)),
    (PREY, {"size": 300}, (1, 420), (1, 345)),
    ("competing", {"size": 200, "q": 0.05, "lam_a": 2, "lam_b": 2}, (0, 320), (0, 320)),
]
"""With a range of each of the first two counts, wide enough for nine digits."""


def timed(model: qsmc.Model, **options: Any) -> tuple[float, qsmc.Result]:
    """CPU seconds for the whole of `solve`: truncation, generator, solution and histograms."""
    began = time.process_time()
    result = qsmc.solve(model, **options)
    return time.process_time() - began, result


def warm_up() -> None:
    for method in (None, "iteration", "master"):
        qsmc.solve(qsmc.model("schlogl", size=10, lam=2), method=method)
    qsmc.solve(qsmc.model("competing", size=10, q=0.1))


def scale_row(name: str, parameters: dict[str, Any]) -> list[str]:
    warm_up()
    model = qsmc.model(name, **parameters)
    seconds, result = timed(model)
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return [
        repr(model),
        f"{result.details['states']:,}",
        f"{result.observables['moment_ratio'].value:.6f}",
        f"{seconds:.2f}",
        f"{gigabytes:.2f}",
    ]


def gain_row(name: str, parameters: dict[str, Any]) -> list[str]:
    model = qsmc.model(name, **parameters)
    (best, truth), (iteration, _), (master, other) = (
        timed(model, method=method) for method in (None, "iteration", "master")
    )
    gap = other.observables["lifetime"].value / truth.observables["lifetime"].value - 1
    seconds = [f"{value:.3f}" for value in (best, iteration, master)]
    return [repr(model), *seconds, f"{master / best:.0f}", f"{abs(gap):.0e}"]


def script(model: Any, *ranges: tuple[int, int]) -> tuple[float, float]:
    """The mean and the lifetime as a user would find them: by SciPy's LU on a reflecting box."""
    grid = np.stack(np.meshgrid(*(np.arange(a, b + 1) for a, b in ranges), indexing="ij"), -1)
    states = grid.reshape(-1, 2)
    if len(model.variables) == 3:  # the total is conserved
        states = np.column_stack([states, model.start.sum() - states.sum(axis=1)])
    is_alive = (states >= 0).all(axis=1) & ~model.is_absorbing(states)
    index = np.where(is_alive, np.cumsum(is_alive) - 1, -1).reshape(grid.shape[:2])
    states, size = states[is_alive], int(is_alive.sum())
    generator, loss = sparse.csc_array((size, size)), np.zeros(size)
    for jump, rates in zip(model.jumps, model.rates(states).T, strict=True):
        place = (states + jump)[:, :2] - grid[0, 0]
        is_inside = ((place >= 0) & (place < index.shape)).all(axis=1)
        targets = np.where(is_inside, index[tuple((place % index.shape).T)], -1)
        rows = np.flatnonzero(targets >= 0)
        generator += sparse.csc_array((rates[rows], (targets[rows], rows)), (size, size))
        loss += rates * model.is_absorbing(states + jump)
    factors = splu(sparse.diags_array(generator.sum(axis=0) + loss, format="csc") - generator)
    inverse = LinearOperator((size, size), factors.solve, dtype=float)
    p = eigs(inverse, 1, v0=np.ones(size), tol=1e-12)[1][:, 0].real
    p = factors.solve(p)  # which brings the rare states that absorb to full precision
    return p @ model.population(states) / p.sum(), p.sum() / (p @ loss)


def script_row(name: str, parameters: dict[str, Any], *ranges: tuple[int, int]) -> list[str]:
    model, found = qsmc.model(name, **parameters), {}

    def entrant(label: str, work: Any) -> Any:
        return lambda: found.update({label: work()}) or 1.0

    entrants = {"solve": lambda: qsmc.solve(model), "script": lambda: script(model, *ranges)}
    pace = race({label: entrant(label, work) for label, work in entrants.items()}, rounds=1)
    truth = [found["solve"].observables[each].value for each in ("mean", "lifetime")]
    gap = np.abs(np.divide(found["script"], truth) - 1).max()
    seconds = [f"{1 / pace[label]:.2f}" for label in entrants]
    ratio = f"{pace['script'] / pace['solve']:.1f}"
    return [repr(model), f"{found['solve'].details['states']:,}", *seconds, ratio, f"{gap:.0e}"]


def main() -> None:
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        print_table(
            ["Model", "States", "Moment ratio", "CPU s", "Peak GB"],
            (pool.submit(scale_row, *case).result() for case in SCALE),
        )
    warm_up()
    print_table(
        ["Model", "Default, s", "Iteration, s", "Master, s", "Speed-up", "Lifetimes differ by"],
        (gain_row(*case) for case in GAIN),
    )
    print_table(
        ["Model", "States", "solve, s", "Script, s", "Ratio", "They differ by"],
        (script_row(*case) for case in BOXES),
    )


if __name__ == "__main__":
    main()
