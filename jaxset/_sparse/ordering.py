"""The order in which to eliminate a symmetric matrix, in rounds, and the fill that it causes.

Each round takes many unknowns of nearly the least degree, no two of them neighbours (Liu, 1985). So
their eliminations are independent and of about one size, and dense rows come last by themselves.
Unknowns with the same neighbours are merged, and go together as one *front*.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxset._sparse.pattern import Pattern

MOST_ENTRIES = 2**26  # in a factor, with the tables that compute it


class Round(NamedTuple):
    """Two SciPy matrices with a row for each front, and a column for each unknown."""

    pivots: Any
    borders: Any  # the later unknowns that they touch


def too_full(least: float, most: float) -> ValueError:
    need = f"{least:,.0f}" if most < 2 * least else f"between {least:,.0f} and {most:,.0f}"
    return ValueError(
        f"A sparse problem's factor and the tables that compute it may have {MOST_ENTRIES:,} "
        f"entries, but this pattern needs {need}. Rows that link variables at random fill a factor. "
        "Split the model, or use a solver that needs no factor, such as SCS or PDLP."
    )


def _merged(graph: Any, members: Any, labels: np.ndarray) -> tuple[Any, Any]:
    """With one node for all that have the same neighbours, themselves included."""
    from scipy import sparse

    sums = np.add.reduceat(labels[graph.indices], graph.indptr[:-1])
    _, first, kinds = np.unique(sums, return_index=True, return_inverse=True)
    if len(first) == len(sums):
        return graph, members
    kept = np.sort(first)
    places = np.searchsorted(kept, first[kinds]), np.arange(len(sums))
    return graph[kept][:, kept], sparse.csr_array((np.ones(len(sums), bool), places)) @ members


def _independent(graph: Any, candidates: np.ndarray) -> np.ndarray:
    """Each candidate in turn, unless a neighbour was taken."""
    blocked, taken, starts = np.zeros(graph.shape[0], bool), [], graph.indptr
    for node in candidates.tolist():
        if not blocked[node]:
            taken.append(node)
            blocked[graph.indices[starts[node] : starts[node + 1]]] = True
    return np.sort(taken)


def rounds_of(pattern: Pattern, least_work: int) -> list[Round]:
    """For a symmetric pattern with its diagonal.

    A round with less work than `least_work` takes higher degrees too. That halves a long chain,
    where the least degree would only shorten it.
    """
    from scipy import sparse  # slow to import

    n, places = pattern.shape[0], (pattern.rows, pattern.columns)
    graph = sparse.csr_array((np.ones(len(pattern), bool), places), pattern.shape)
    members, rounds, entries = sparse.eye_array(n, dtype=bool, format="csr"), [], 0.0
    labels = np.random.default_rng(0).integers(2**64, size=n, dtype=np.uint64)
    while graph.shape[0]:
        graph, members = _merged(graph, members, labels)
        sizes = np.diff(members.indptr).astype(float)
        degrees = graph @ sizes - sizes
        order = np.argsort(degrees, kind="stable")
        work = np.cumsum((sizes * (degrees + sizes) ** 2)[order])
        enough = min(np.searchsorted(work, max(least_work, graph.nnz / 16)), len(order) - 1)
        taken = _independent(graph, order[degrees[order] <= degrees[order[enough]]])
        # What is left will be in the factor, and each front has a table for its border's pairs.
        entries += degrees[taken] @ degrees[taken] / 2
        if (least := entries + sizes @ (degrees + sizes) / 2) > MOST_ENTRIES:
            raise too_full(least, entries + sizes.sum() ** 2 / 2)
        entries += sizes[taken] @ (degrees + sizes / 2)[taken]
        rest = np.delete(np.arange(len(sizes)), taken)
        touched, pivots, members = graph[taken][:, rest], members[taken], members[rest]
        rounds.append(Round(pivots, touched @ members))
        graph = graph[rest][:, rest] + touched.T.tocsr() @ touched
    return rounds
