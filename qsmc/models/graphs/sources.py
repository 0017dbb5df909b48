"""Networks from files, networkx graphs and adjacency matrices."""

import gzip
import io
import os
import re
import zlib
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from qsmc.errors import InputError
from qsmc.models.graphs.edgelists import read_edge_list
from qsmc.models.graphs.links import Links, node_names, to_network
from qsmc.models.graphs.structure import MAX_SITES, Network
from qsmc.textfiles import decode

_OTHER_FORMATS = {
    "Pajek": r"\*(vertices|network)\b",
    "GML": r"(creator\b.*\s+)?(version\b.*\s+)?graph\s*\[",
    "DOT": r"(strict\s+)?(di)?graph\b[^\n{]*\{\s*\n",
    "JSON": r"[\[{]\s*[\"\[{]",
}


def network_from(
    source: Any,
    base: Path | None,
    *,
    columns: tuple[int, int] | None = None,
    header: bool | None = None,
    flatten: bool = False,
) -> tuple[str, Network]:
    """The network that the parameter `edges` stands for, and a short label for it."""
    if isinstance(source, str | os.PathLike):
        label = os.fsdecode(source)
        path = (base or Path()) / Path(label).expanduser()
        try:
            status = path.stat()
            version = (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
            return label, _read_once(path.absolute(), version, label, columns, header, flatten)
        except (OSError, EOFError, zlib.error) as error:
            reason = getattr(error, "strerror", None) or f"its gzip data is damaged ({error})"
            raise InputError(f"cannot read the network {label}: {reason}") from None
    if columns or header is not None:
        raise InputError("columns and header apply to an edge list in a file only")
    if hasattr(source, "is_directed") and hasattr(source, "adj"):
        label, links = "<networkx graph>", _from_networkx(source)
    elif hasattr(source, "tocoo"):
        label, links = "<sparse matrix>", _from_matrix("the matrix", source)
    else:
        raise InputError(
            "edges must be a file's path, a networkx graph or a SciPy sparse matrix,"
            f" not {type(source).__name__}"
        )
    return label, to_network(f"the {label[1:-1]}", links, flatten)


@lru_cache(maxsize=8)
def _read_once(
    path: Path,
    version: tuple[int, ...],
    label: str,
    columns: tuple[int, int] | None,
    header: bool | None,
    flatten: bool,
) -> Network:
    """The points of a sweep share one reading, until `version` shows that the file has changed."""
    return to_network(label, _from_text(label, _text(path, label), columns, header), flatten)


def _text(path: Path, label: str) -> str:
    data = path.read_bytes()
    if data.startswith((b"PK\x03\x04", b"\xfd7zXZ")) or re.match(rb"BZh\d1AY&SY", data):
        raise InputError(f"{label} is an archive or a spreadsheet; save it as text, or as gzip")
    return decode(gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data, label)


def _from_text(
    label: str, text: str, columns: tuple[int, int] | None, header: bool | None
) -> Links:
    opening = text[:4096].lstrip().lower()
    if re.match(r"%+matrixmarket", opening):
        reader = _from_matrix_market
    elif re.match(r"<(\?xml|!--|!doctype|graphml)", opening):
        reader = _from_graphml
    else:
        for name, pattern in _OTHER_FORMATS.items():
            if re.match(pattern, opening):
                raise InputError(
                    f"{label} is in the {name} format; save it as an edge list, Matrix Market or"
                    " GraphML"
                )
        return read_edge_list(label, text, columns, header)
    if columns or header is not None:
        raise InputError(f"columns and header apply to an edge list, and {label} is not one")
    return reader(label, text.strip())


def _from_matrix_market(label: str, text: str) -> Links:
    from scipy.io import mminfo, mmread

    # Some collections open the banner with a single %, which SciPy does not take.
    data = ("%%" + text.lstrip("%") + "\n").encode()
    try:
        rows, columns, entries, *_ = mminfo(io.BytesIO(data))
        if max(rows, columns) > MAX_SITES or entries > len(data):
            raise ValueError(f"it declares {rows:,} rows and {entries:,} entries")
        matrix = mmread(io.BytesIO(data))
    except (ValueError, OverflowError) as error:
        raise InputError(f"{label} cannot be read as Matrix Market: {error}") from None
    return _from_matrix(label, matrix, first_name=1)


def _from_graphml(label: str, text: str) -> Links:
    try:
        import networkx
    except ImportError:
        raise InputError(f"{label} is GraphML, which needs: pip install 'qsmc[networkx]'") from None
    try:
        return _from_networkx(networkx.parse_graphml(text))
    except (SyntaxError, ValueError, KeyError, networkx.NetworkXError) as error:
        raise InputError(f"{label} cannot be read as GraphML: {error}") from None


def _from_networkx(graph: Any) -> Links:
    index = {node: number for number, node in enumerate(graph)}
    names = node_names([str(node) for node in index])
    if len(set(names)) < len(names):  # nodes such as 1 and "1" are distinct here
        names = [repr(node) for node in index]
    ends, weights = [], []
    for source, target, attributes in graph.edges(data=True):
        ends.append((index[source], index[target]))
        weights.append(attributes.get("weight", attributes.get("Weight", 1)))
    try:
        numbers = np.array(weights, dtype=float).reshape(len(ends))
    except (TypeError, ValueError):
        raise InputError("the graph has edge weights that are not numbers") from None
    pairs = np.array(ends, dtype=np.int64).reshape(-1, 2)
    return Links(names, pairs, numbers, directed=graph.is_directed())


def _from_matrix(label: str, matrix: Any, first_name: int = 0) -> Links:
    from scipy.sparse import coo_array

    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"{label} has the shape {matrix.shape}; an adjacency matrix is square")
    entries = coo_array(matrix)
    stored = entries.data != 0
    pairs = np.column_stack([entries.row, entries.col])[stored]
    names = range(first_name, first_name + matrix.shape[0])
    return Links(names, pairs, entries.data[stored], directed=True)
