"""The DIMACS format: `p edge NODES EDGES`, then a line `e I J` or `a I J WEIGHT` for each edge."""

from array import array
from collections import Counter

import numpy as np

from qsmc.errors import InputError
from qsmc.formats.networks.edges import Edges
from qsmc.formats.networks.options import ReadOptions
from qsmc.formats.networks.rows import bad_row, is_count, numbered_lines, skipped_lines, value_of
from qsmc.models.graphs.structure import check_size


def read_dimacs(label: str, text: str, options: ReadOptions) -> Edges:
    """An edge's line may lack its letter. Arcs (`a`) are directed."""
    skipped: Counter[str] = Counter()
    ends, weights, directed = array("I"), array("d"), array("b")
    nodes = stated = 0
    for number, line in numbered_lines(text):
        fields = line.split()
        kind = fields.pop(0).lower() if fields and not is_count(fields[0]) else ""
        if kind in ("c", "n") or not (kind or fields):
            skipped[{"c": "comment line", "n": "node line", "": "empty line"}[kind]] += 1
        elif kind == "p" and not nodes and len(fields) > 2 and all(map(is_count, fields[1:3])):
            nodes, stated = map(int, fields[1:3])
            check_size(label, nodes)
        else:
            pair = [int(end) - 1 for end in fields[:2] if is_count(end) and 0 < int(end) <= nodes]
            if kind not in ("e", "a", "") or len(pair) < 2 or len(fields) > 3:
                reason = f"a DIMACS edge joins two nodes from 1 to {nodes}"
                raise bad_row(label, number, [line], reason)
            ends.extend(pair)
            weights.append(value_of(fields[2]) if fields[2:] else 1)
            directed.append(kind == "a")
    if stated not in (len(weights), 2 * len(weights), len(weights) / 2):
        raise InputError(
            f"{label} declares {stated:,} edges but has {len(weights):,}; is it cut short?"
            " If not, correct its line `p`"
        )
    return Edges(
        range(1, nodes + 1),
        np.array(ends).reshape(-1, 2),
        np.array(weights),
        np.array(directed, dtype=bool),
        skipped_lines(skipped),
    )
