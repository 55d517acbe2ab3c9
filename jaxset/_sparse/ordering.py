"""The order in which to eliminate a symmetric matrix, in rounds, and the fill that it causes.

Each round takes many unknowns of nearly the least degree, no two of them neighbours (Liu, 1985). So
their eliminations are independent and of about one size, and dense rows come last by themselves.
Unknowns with the same neighbours are merged, and go together as one *front*.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxset._sparse.pattern import Pattern

MOST_ENTRIES = 2**27  # in a factor, with the tables that compute it
MOST_PIVOTS = 64  # that share a table
_LONG_BORDER = 72


class Round(NamedTuple):
    """Two SciPy matrices with a row for each front, and a column for each unknown."""

    pivots: Any
    borders: Any  # the later unknowns that they touch


def too_full(need: float) -> ValueError:
    return ValueError(
        f"A sparse problem's factor and the tables that compute it may have {MOST_ENTRIES:,} "
        f"entries, but this pattern needs about {need:,.0f}. Rows that link variables at random "
        "fill a factor. Split the model, or use a solver that needs no factor, such as SCS or PDLP."
    )


def require_room_for_a_block(size: int) -> None:
    """A full block fills the factor in any order, and each of its panels has a table of pairs."""
    if (need := size**3 / (6 * MOST_PIVOTS)) > 2 * MOST_ENTRIES:  # nearer cases are analysed
        raise too_full(need)


def _as_a_band(graph: Any, sizes: np.ndarray) -> float:
    """The entries that the rest would need in Cuthill and McKee's order, which is quick to find."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    order, ends = reverse_cuthill_mckee(graph, symmetric_mode=True), np.empty_like(sizes)
    ends[order] = np.cumsum(sizes[order])
    widths = ends - np.minimum.reduceat((ends - sizes)[graph.indices], graph.indptr[:-1])
    return sizes @ (widths + widths**2 / (2 * MOST_PIVOTS))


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


def _amalgamated(rounds: list[Round]) -> list[Round]:
    """A front with a long border joins the next one that it touches, if that adds few zeros.

    The two then update the rest once, by one table (Ashcraft and Grimes, 1989).
    """
    from scipy import sparse

    pivots, borders = (sparse.vstack(a, "csr") for a in zip(*rounds, strict=True))
    sizes, lengths, owners = np.diff(pivots.indptr), np.diff(borders.indptr), pivots.tocsc().indices
    into = np.arange(len(sizes))
    for front in (long := np.flatnonzero(lengths >= _LONG_BORDER)):
        parent = owners[borders.indices[borders.indptr[front] : borders.indptr[front + 1]]].min()
        zeros = sizes[parent] + lengths[parent] - lengths[front]  # for each of its pivots
        if zeros * max(sizes[front], 16) <= 6 * lengths[front]:
            into[front], sizes[parent] = parent, sizes[parent] + sizes[front]
    for front in long[::-1]:
        into[front] = into[into[front]]
    places = into[owners], np.arange(len(owners))
    pivots = sparse.csr_array((np.ones(len(owners), bool), places), pivots.shape)
    ends = np.cumsum([a.pivots.shape[0] for a in rounds])
    kept = np.flatnonzero(np.diff(pivots.indptr))
    return [Round(pivots[a], borders[a]) for a in np.split(kept, kept.searchsorted(ends)) if len(a)]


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
    crowded = 2**21 + 2 * graph.nnz
    while graph.shape[0]:
        graph, members = _merged(graph, members, labels)
        sizes = np.diff(members.indptr).astype(float)
        degrees = graph @ sizes - sizes
        order = np.argsort(degrees, kind="stable")
        work = np.cumsum((sizes * (degrees + sizes) ** 2)[order])
        wanted = max(least_work, graph.nnz / 16, graph.nnz**2 / 2**20)  # to repay a pass over it
        enough = min(np.searchsorted(work, wanted), len(order) - 1)
        taken = _independent(graph, order[degrees[order] <= degrees[order[enough]]])
        # What is left will be in the factor. Most fronts also have a table of their border's pairs.
        entries += degrees[taken] @ degrees[taken] / 3
        is_over = entries + sizes @ (degrees + sizes) / 2 > MOST_ENTRIES
        if is_over or graph.nnz > crowded:  # rounds on so full a graph would take minutes
            if (need := entries + _as_a_band(graph, sizes)) > (not is_over) * MOST_ENTRIES:
                raise too_full(need)
        entries += sizes[taken] @ (degrees + sizes / 2)[taken]
        rest = np.delete(np.arange(len(sizes)), taken)
        touched, pivots, members = graph[taken][:, rest], members[taken], members[rest]
        rounds.append(Round(pivots, touched @ members))
        graph = graph[rest][:, rest] + touched.T.tocsr() @ touched
    return _amalgamated(rounds)
