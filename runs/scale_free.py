"""Write scale-free networks as edge lists, for `runs/scale_free.toml` and `qsmc threshold`.

python runs/scale_free.py
qsmc threshold sis_network edges=out/scale_free/10000-1.txt -o out/threshold.h5
"""

from pathlib import Path

import networkx as nx
import numpy as np

FOLDER = Path(__file__).resolve().parents[1] / "out" / "scale_free"
SIZES, REALISATIONS, EXPONENT = (1000, 3000, 10000, 30000), 8, 2.7


def scale_free(nodes: int, exponent: float, seed: int) -> nx.Graph:
    """The configuration model with P(k) ~ k^-exponent, without loops and double edges.

    Degrees run from 3 to the root of `nodes`, which keeps those of neighbours uncorrelated.
    """
    possible = np.arange(3, int(nodes**0.5) + 1)
    weights = possible**-exponent
    degrees = np.random.default_rng(seed).choice(possible, nodes, p=weights / weights.sum())
    degrees[0] += degrees.sum() % 2
    graph = nx.Graph(nx.configuration_model(degrees.tolist(), seed=seed))
    graph.remove_edges_from(list(nx.selfloop_edges(graph)))
    return graph


if __name__ == "__main__":
    FOLDER.mkdir(parents=True, exist_ok=True)
    for nodes in SIZES:
        for number in range(1, REALISATIONS + 1):
            graph = scale_free(nodes, EXPONENT, seed=nodes + number)
            nx.write_edgelist(graph, FOLDER / f"{nodes}-{number}.txt", data=False)
    print(f"wrote {REALISATIONS} networks of each of {len(SIZES)} sizes to {FOLDER}")
