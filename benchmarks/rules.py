"""Rules on graphs: speed beside a textbook loop and beside another checkout, and memory.

`python -m benchmarks.rules FOLDER` also times the built-in graph models of the checkout there.
"""

import math
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import networkx as nx
import numba
import numpy as np

import qsmc
from benchmarks.harness import Row, peak_memory, print_table, race, simulation
from qsmc.arrays import Floats

RULES = Path(__file__).resolve().parents[1] / "tests/reference/models/rules"
EVENTS, ROUNDS = 1e8, 3

_WORKER = """
import sys, time, qsmc
for line in sys.stdin:
    name, *words = line.rstrip().split("\\t")
    model = qsmc.model(name, **dict(word.split("=") for word in words))
    began = time.process_time()
    events = qsmc.simulate(model, events=float(sys.argv[1]), seed=1, workers=1).events
    print(events / (time.process_time() - began), flush=True)
"""


@numba.njit
def textbook(side: int, p: float, events: int, random: np.random.Generator) -> Floats:
    """The pair contact process on a ring, with a list of pairs and a logarithm per attempt."""
    full, pairs, places, n = np.ones(side, np.bool_), np.arange(side), np.arange(side), side
    left_of, right_of = np.roll(np.arange(side), 1), np.roll(np.arange(side), -1)
    dwell = np.zeros(side + 1)
    while events:
        dwell[n] -= math.log(1 - random.random()) / n
        site, action, changed = pairs[int(random.random() * n)], random.random(), 2
        if action < p:
            if n <= 3:
                continue
            full[site], full[right_of[site]], changed = False, False, 3
        else:
            site = left_of[site] if action < (1 + p) / 2 else right_of[right_of[site]]
            if full[site]:
                continue
            full[site] = True
        events, site = events - 1, left_of[site]
        for _ in range(changed):
            is_pair = full[site] and full[right_of[site]]
            if is_pair and places[site] < 0:
                pairs[n], places[site], n = site, n, n + 1
            elif not is_pair and places[site] >= 0:
                n -= 1
                pairs[places[site]], places[pairs[n]] = pairs[n], places[site]
                places[site] = -1
            site = right_of[site]
    return dwell


def pair_contact() -> Iterator[Row]:
    random = np.random.default_rng(1)

    def theirs() -> float:
        textbook(1000, 0.07, 2 * 10**7, random)
        return 2 * 10**7

    ours = simulation(qsmc.model(RULES / "pair_contact.toml", side=1000, p=0.07), EVENTS)
    rates = race({"qsmc": ours, "textbook": theirs}, ROUNDS)
    ratio = f"{rates['qsmc'] / rates['textbook']:.1f} × the textbook loop"
    yield "Pair contact process, ring of 1000, p 0.07", f"{rates['qsmc'] / 1e6:.1f} M/s, {ratio}"


def in_turn(folder: Path, other: Path | None) -> Iterator[Row]:
    """Each workload, and in turn with it the built-in model of the `other` checkout."""
    graph, random = nx.barabasi_albert_graph(10_000, 3, seed=1), np.random.default_rng(1)
    edges, weighted = folder / "edges.txt", folder / "weighted.txt"
    np.savetxt(edges, graph.edges, fmt="%d")
    weights = 10 ** random.uniform(-3, 3, len(graph.edges))
    np.savetxt(weighted, np.column_stack([graph.edges, weights]), fmt="%g")
    ring = ["contact_lattice", "side=1000", "lam=3.6276"]
    sis = ["sis_network", f"edges={edges}", "lam=0.1"]
    workloads = {
        "Contact process, ring of 1000": (ring, ring),
        "The same from a rule file": ([RULES / "diffusive_contact.toml", *ring[1:], "hop=0"], ring),
        "SIS, Barabási-Albert graph of 10⁴ nodes": (sis, sis),
        "SIRS on that graph": ([RULES / "sirs.toml", sis[1], "beta=0.2"], sis),
    }
    checkouts = [Path(qsmc.__file__).parents[1], *([other] if other else [])]
    workers = [_worker(checkout, folder) for checkout in checkouts]
    for label, commands in workloads.items():
        turns = [list(map(_timed, workers, commands)) for _ in range(ROUNDS + 1)][1:]
        ours, *theirs = map(statistics.median, zip(*turns, strict=True))
        ratios = [f"{ours / rate:.2f} × the other's {commands[1][0]}" for rate in theirs]
        yield label, ", ".join([f"{ours / 1e6:.1f} M/s", *ratios])
    for worker in workers:
        worker.communicate()
    model = qsmc.model("sis_network", edges=weighted, weight=3, lam=0.02)
    rate = race({"qsmc": simulation(model, 5e6)}, ROUNDS)["qsmc"]
    yield "SIS on that graph, with weights from 10⁻³ to 10³", f"{rate / 1e6:.1f} M/s"


def _worker(checkout: Path, folder: Path) -> subprocess.Popen[str]:
    words = [sys.executable, "-c", _WORKER, str(EVENTS)]
    env, pipe = {**os.environ, "PYTHONPATH": str(checkout)}, subprocess.PIPE
    return subprocess.Popen(words, stdin=pipe, stdout=pipe, cwd=folder, env=env, text=True)


def _timed(worker: subprocess.Popen[str], command: Any) -> float:
    assert worker.stdin and worker.stdout
    print(*command, sep="\t", file=worker.stdin, flush=True)
    return float(worker.stdout.readline())


def memory(folder: Path) -> Iterator[Row]:
    text = (RULES / "sirs.toml").read_text(encoding="utf-8")
    (folder / "sirs.toml").write_text(text, encoding="utf-8")
    more = '  { equation = "I I S -> I I I", k = 0.1 },\n]\n'
    (folder / "triples.toml").write_text(text.replace("},\n]\n", "},\n" + more), encoding="utf-8")
    for label, name in (("SIRS", "sirs"), ("SIRS and a rule of three sites", "triples")):
        command = f"simulate {name}.toml side=1000 dim=2 --events 1e8 --seed 1 --workers 2"
        yield f"{label}, 1000 × 1000 sites", peak_memory(f"{command} -o {name}.h5", folder)


def main() -> None:
    other = Path(sys.argv[1]).resolve() if sys.argv[1:] else None
    with tempfile.TemporaryDirectory() as name:
        parts = [in_turn(Path(name), other), pair_contact(), memory(Path(name))]
        print_table(["Work", "Measured"], (row for part in parts for row in part))


if __name__ == "__main__":
    main()
