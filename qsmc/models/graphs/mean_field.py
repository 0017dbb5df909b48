"""How many nodes one active node activates, in the two mean-field theories of a network.

Both come from the matrix of the rates at which a node infects its neighbours, each divided by the
rate at which that node recovers. For SIS that is lam times the adjacency matrix.
"""

from typing import Any

import numpy as np

from qsmc.models.graphs.rates import SiteRates
from qsmc.models.graphs.structure import Graph

_MOST_DENSE = 300
_MOST_RESTARTS = 300


def reproduction_numbers(rates: SiteRates, graph: Graph) -> tuple[float, float] | None:
    """For SIS, lam Λ and lam ⟨k²⟩/⟨k⟩. None for rules that do not simply infect and recover."""
    if (matrix := _next_generation(rates, graph)) is None or not matrix.sum() > 0:
        return None
    sent, received = matrix.sum(axis=1), matrix.sum(axis=0)
    return _spectral_radius(matrix / sent.max()) * sent.max(), float(sent @ received / sent.sum())


def _next_generation(rates: SiteRates, graph: Graph) -> Any:
    """The sparse matrix `[source, target]` of infection over recovery rates, if there is one."""
    from scipy import sparse

    active, adjacency = rates.rules.counted_state, graph.adjacency.matrix()
    infection, recovery = 0 * adjacency, np.zeros(graph.sites)
    for rule in rates.active_rules:
        if active not in (*rule.before, *rule.after) and any(rule.before):
            continue  # such as a loss of immunity, which mean-field theory does not see
        if not rule.is_constant:
            return None
        k = rates.k(rule)[rates.profiles]
        if rule.before == (active,):
            recovery += k
        elif rule.after == (active, active) and 0 in rule.before and active in rule.before:
            paths = sparse.diags_array(k) @ adjacency
            infection += paths if rule.before[0] == active else paths.T
        else:
            return None
    return sparse.diags_array(1 / recovery) @ infection if recovery.all() else None


def _spectral_radius(matrix: Any) -> float:
    from scipy.sparse import linalg

    if (size := matrix.shape[0]) <= _MOST_DENSE:
        return float(np.abs(np.linalg.eigvals(matrix.toarray())).max())
    try:
        found = linalg.eigs(
            matrix, 1, which="LR", v0=np.ones(size), tol=1e-6, maxiter=_MOST_RESTARTS
        )
    except linalg.ArpackError:
        return np.nan
    return float(found[0][0].real)
