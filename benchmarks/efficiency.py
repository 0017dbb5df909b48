"""CPU time to a given error on the mean, between the samplers and against the first release."""

import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import rebop

import qsmc
from benchmarks.harness import print_table
from benchmarks.workloads import FEW_SPECIES, MODELS

FIRST_RELEASE = "de50c1a"
SIZE, NEAR = 1000, 21
"""The critical contact process, and about its QS mean."""
ROUNDS = 5

_TO_ONE_PERCENT = """
import json, sys, time, qsmc
path, parameters, method, seed = json.loads(sys.argv[1])
model = qsmc.model(path, **parameters)
qsmc.simulate(model, method=method, events=1e6, workers=1)
began = time.process_time()
run = qsmc.simulate(model, method=method, events=1e9, target_error=0.01, seed=seed, workers=1)
print(json.dumps([time.process_time() - began, run.observables["mean"].value, bool(run.warnings)]))
"""


def by_qsmc(method: str, start: int, events: float) -> Callable[[int], float]:
    model = qsmc.model("contact", size=SIZE, lam=1, start=start)

    def relative_error(seed: int) -> float:
        run = qsmc.simulate(model, method=method, events=events, seed=seed, workers=1)
        return run.observables["mean"].error / run.observables["mean"].value

    return relative_error


def by_rebop(seed: int) -> float:
    """Surviving samples from near the QS state, averaged from t = 25, which is a lifetime."""
    system, rng = rebop.Gillespie(), np.random.default_rng(seed)
    system.add_reaction(1 / SIZE, ["I", "S"], ["I", "I"])
    system.add_reaction(1, ["I"], ["S"])
    start = {"I": NEAR, "S": SIZE - NEAR}
    runs = (system.run(start, tmax=250, nb_steps=50, rng=rng, sparse=False) for _ in range(1500))
    counts = np.array([run.I.values for run in runs])[:, 5:]
    totals, alive = counts.sum(axis=1), (counts > 0).sum(axis=1)
    return float(np.linalg.norm(totals - alive * totals.sum() / alive.sum()) / totals.sum())


def samplers() -> Iterator[list[str]]:
    """Each entrant works for a second or so, and its time is scaled by the square of its error."""
    entrants = {
        "Reinsertion": by_qsmc("reinsertion", NEAR, 5e8),
        f"Surviving samples from n = {NEAR}": by_qsmc("surviving", NEAR, 2e8),
        f"Surviving samples from n = {SIZE}": by_qsmc("surviving", SIZE, 2e8),
        f"rebop, surviving samples from n = {NEAR}": by_rebop,
    }
    costs: dict[str, list[float]] = {name: [] for name in entrants}
    for seed in range(ROUNDS + 1):
        for name, entrant in entrants.items():
            began = time.process_time()
            error = entrant(seed)
            costs[name].append((time.process_time() - began) * (error / 1e-3) ** 2)
    medians = {name: statistics.median(values[1:]) for name, values in costs.items()}
    for name, cost in medians.items():
        yield [name, f"{cost:.3g}", f"{cost / medians['Reinsertion']:.3g}"]


def releases(old: Path) -> Iterator[list[str]]:
    """Runs with a target error of 1%, which stop only once they have no warning."""

    def run(folder: Path, *task: object) -> list[float]:
        command = [sys.executable, "-c", _TO_ONE_PERCENT, json.dumps(task)]
        environment = os.environ | {"PYTHONPATH": str(folder)}
        return json.loads(subprocess.check_output(command, cwd=folder, env=environment))

    for name in ("Measles", "Predators and prey"):
        model = FEW_SPECIES[name]().model
        truth = qsmc.simulate(model, events=3e9, seed=0).observables["mean"].value
        source = str(MODELS / f"{model.name}.toml"), dict(model.parameters)
        for method in ("reinsertion", "surviving"):
            folders = Path(qsmc.__file__).parents[1], old
            runs = np.array([[run(f, *source, method, s) for f in folders] for s in range(3)])
            seconds, worst = np.median(runs[..., 0], axis=0), abs(runs[..., 1] / truth - 1).max(0)
            cells = zip(seconds, worst, runs[..., 2].sum(axis=0), strict=True)
            yield [name, method, *(f"{t:.2f} s, {off:.1%}, {warned:g}" for t, off, warned in cells)]


def main() -> None:
    print_table(["Method", "CPU seconds to 0.1%", "Times reinsertion's"], samplers())
    with TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", FIRST_RELEASE], cwd=MODELS.parents[1])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        print("CPU time to 1%, the worst deviation from a long run, and the runs that warned\n")
        print_table(["Model", "Method", "This version", "0.1.0"], releases(Path(folder)))


if __name__ == "__main__":
    main()
