"""Sparse matrices: SciPy's, and Matrix Market files through SciPy."""

import io
import re
from collections import Counter
from typing import Any

import numpy as np

from qsmc.errors import InputError
from qsmc.formats.networks.edges import Edges, both_sides
from qsmc.formats.networks.options import ReadOptions
from qsmc.formats.networks.rows import skipped_lines
from qsmc.models.graphs.structure import MAX_SITES, check_size


def read_matrix_market(label: str, text: str, options: ReadOptions) -> Edges:
    from scipy.io import mminfo, mmread

    # Some collections open the banner with a single %, which SciPy does not take.
    text = text.replace("\xa0", " ")
    data = (re.sub(r"\A\s*%+ ?\w+", "%%MatrixMarket", text, count=1).rstrip() + "\n").encode()
    try:
        rows, columns, entries, layout, field, _ = mminfo(io.BytesIO(data))
        if max(rows, columns) > MAX_SITES or entries > len(data):
            raise ValueError(f"it declares {rows:,} rows and {entries:,} entries")
        if field == "pattern" and layout == "coordinate" and _has_values(data):
            data = re.sub(rb"(?i)pattern", b"real", data, count=1)
        matrix = mmread(io.BytesIO(data))
    except (ValueError, OverflowError) as error:
        raise InputError(f"{label} cannot be read as Matrix Market: {error}") from None
    skipped = Counter({"comment line": data.count(b"\n%")})
    skipped["empty line"] = len(re.findall(r"\n[ \t]*(?=\n)", text))
    return from_sparse(label, matrix, options, first_name=1).noting(*skipped_lines(skipped))


def _has_values(data: bytes) -> bool:
    """Whether the last entry has a value. SciPy ignores those of a file that declares none."""
    body = re.sub(rb"(?m)^%.*", b"", data[-1000:]).strip().split(b"\n")
    return len(body) > 1 and len(body[-1].split()) == 3


def from_sparse(label: str, matrix: Any, options: ReadOptions, first_name: int = 0) -> Edges:
    """An adjacency matrix, or with `bipartite` one whose rows and columns are the two sides."""
    from scipy.sparse import coo_array

    shape = matrix.shape
    if len(shape) != 2 or not (shape[0] == shape[1] or options.bipartite):
        raise InputError(
            f"{label} has the shape {shape}; an adjacency matrix is square. If its rows and its"
            " columns are two kinds of node, set bipartite=true"
        )
    entries = coo_array(matrix)
    stored = entries.data != 0
    pairs, weights = np.column_stack([entries.row, entries.col])[stored], entries.data[stored]
    zeros = [] if stored.all() else [f"left out the entries that are 0 ({np.sum(~stored):,})"]
    rows, columns = (range(first_name, first_name + length) for length in shape)
    if not options.bipartite:
        return Edges(rows, pairs, weights, directed=True, remarks=zeros)
    check_size(label, sum(shape))
    return both_sides(rows, columns, pairs, weights).noting(*zeros)
