"""Take out of a reduced QP the variables that CVXPY has added, where the solver needs none.

    a t + m'x + s = 0         t only names an affine expression, and is substituted
    a u + m'x + s >= 0        twice: u is the greater of two, which is one soft row

Neither kind of row can be in a conflict, and the other rows keep their multipliers.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack
from scipy.sparse.csgraph import connected_components

from jaxset._cvxpy.reduction import Map, Matrix, Reduced, constant
from jaxset._problem.plan import MOST_VARIABLES

# A substitution forms normal equations. With a larger condition, float32 would lose too much of x.
_WORST_CONDITION = 2**12


class Affine(NamedTuple):
    """Fx + f."""

    F: Matrix
    f: Map


class Soft(NamedTuple):
    """Rows that pay a penalty for being above zero, or for any size if they are two-sided."""

    rows: Affine
    penalty: Map
    is_two_sided: np.ndarray


def is_constant(values: Map) -> np.ndarray:
    return np.diff(csr_array(values[:, :-1]).indptr) == 0


def constant_part(values: Map) -> np.ndarray:
    return values[:, [-1]].toarray()[:, 0]


def _count(places: np.ndarray, size: int) -> np.ndarray:
    return np.bincount(places, minlength=size)


def _picked(matrix: Matrix, mask: np.ndarray) -> Matrix:
    return Matrix(matrix.rows[mask], matrix.columns[mask], matrix.values[np.flatnonzero(mask)])


def block(matrix: Matrix, rows: np.ndarray, columns: np.ndarray) -> Matrix:
    """The part in the marked rows and columns, numbered afresh."""
    i, j, values = _picked(matrix, rows[matrix.rows] & columns[matrix.columns])
    return Matrix(np.cumsum(rows)[i] - 1, np.cumsum(columns)[j] - 1, values)


def _summed(matrices: Sequence[Matrix], n: int) -> Matrix:
    keys = np.concatenate([a.rows.astype(np.int64) * n + a.columns for a in matrices])
    places, at = np.unique(keys, return_inverse=True)
    adding = csr_array((np.ones(len(at)), (at, np.arange(len(at)))), (len(places), len(at)))
    values = csr_array(adding @ vstack([a.values for a in matrices], "csr"))
    return _picked(Matrix(*np.divmod(places, n), values), np.diff(values.indptr) > 0)


def _scaled(factors: np.ndarray, values: Map) -> Map:
    return csr_array(diags_array(factors.astype(float)) @ values)


def combined(weights: csr_array, rows: Affine, n: int) -> Affine:
    """Sums of rows with constant weights. No row is in two of them."""
    weights = csr_array(weights.T)
    weights.eliminate_zeros()
    F = _picked(rows.F, np.diff(weights.indptr)[rows.F.rows] > 0)
    at = weights.indptr[F.rows]
    F = Matrix(weights.indices[at], F.columns, _scaled(weights.data[at], F.values))
    return Affine(_summed([F], n), csr_array(weights.T @ rows.f))


def _product(a: Map, b: Map) -> Map:
    """Entry by entry. DPP lets only one of each two have parameters."""
    is_first = is_constant(a)
    return _scaled(is_first * constant_part(a), b) + _scaled(~is_first * constant_part(b), a)


def _solved_for(qp: Reduced, at: np.ndarray) -> Affine:
    """For some entries with constant values, what each one's row says of its variable."""
    n = qp.q.shape[0]
    factors = -1 / constant_part(qp.M.values[at])
    weights = csr_array((factors, (np.arange(len(at)), qp.M.rows[at])), (len(at), qp.side.shape[0]))
    others = _picked(qp.M, ~np.isin(np.arange(len(qp.M.rows)), at))
    return combined(weights, Affine(others, qp.side), n)


def _own_entries(qp: Reduced, candidates: np.ndarray, count: int) -> np.ndarray:
    """For each variable, its entries if it has just `count` rows of the right kind; or else -1."""
    rows, columns, values = qp.M
    n = len(candidates)
    is_right = is_constant(values) & np.isfinite(constant_part(qp.side))[rows]
    is_equality = rows < qp.equalities
    is_right &= is_equality if count == 1 else ~is_equality & (constant_part(values) > 0)
    is_right &= (candidates & (_count(columns, n) == count))[columns]
    is_right &= _count(rows[is_right], qp.side.shape[0])[rows] == 1
    at = np.flatnonzero(is_right & (_count(columns[is_right], n) == count)[columns])
    by_variable = at[np.argsort(columns[at], kind="stable")].reshape(-1, count)
    entries = np.full((n, count), -1)
    entries[columns[by_variable[:, 0]]] = by_variable
    return entries


class Names(NamedTuple):
    """What each variable stands for. One that names nothing stands for itself."""

    rows: np.ndarray  # the equality that defines each, or -1
    meaning: Affine

    @property
    def is_constant(self) -> np.ndarray:
        F = self.meaning.F
        return _count(F.rows[~is_constant(F.values)], len(self.rows)) == 0

    @property
    def is_alias(self) -> np.ndarray:
        """Whether each is at most a fixed multiple of one other variable, and a shift."""
        return self.is_constant & (_count(self.meaning.F.rows, len(self.rows)) <= 1)

    def as_a_matrix(self) -> csr_array:
        F = self.meaning.F
        return csr_array((constant_part(F.values), (F.rows, F.columns)), (len(self.rows),) * 2)


def names_among(qp: Reduced, candidates: np.ndarray) -> Names:
    n, width = qp.q.shape
    entries = _own_entries(qp, candidates, 1)[:, 0]
    named, rest = np.flatnonzero(entries >= 0), np.flatnonzero(entries < 0)
    found = _solved_for(qp, entries[named])
    placing = csr_array((np.ones(len(named)), (named, np.arange(len(named)))), (n, len(named)))
    F, f = combined(placing, found, n)
    themselves = Matrix(rest, rest, constant(np.ones(len(rest)), width))
    return Names(np.append(qp.M.rows, -1)[entries], Affine(_summed([F, themselves], n), f))


def _has_good_condition(P: csr_array) -> bool:
    curved = np.flatnonzero(P.diagonal() > 0)
    if not 0 < len(curved) <= MOST_VARIABLES:
        return False
    dense = P[curved][:, curved].toarray()
    root = np.sqrt(dense.diagonal())
    values = np.linalg.eigvalsh(dense / root / root[:, None])
    return bool(values[-1] < _WORST_CONDITION * values[0])


def _constant_P(qp: Reduced) -> csr_array:
    n = qp.q.shape[0]
    return csr_array((constant_part(qp.P.values), (qp.P.rows, qp.P.columns)), (n, n))


def squares_among(qp: Reduced, candidates: np.ndarray) -> np.ndarray:
    """The variables to substitute in P: whole blocks of it, with no parameter in a product."""
    n = len(candidates)
    names = names_among(qp, candidates & (_count(qp.P.rows, n) > 0))
    links = csr_array((np.ones(len(qp.P.rows)), (qp.P.rows, qp.P.columns)), (n, n))
    blocks = connected_components(links, directed=False)[1]

    def whole(marked: np.ndarray) -> np.ndarray:
        return _count(blocks[~marked], n)[blocks] == 0

    is_fixed = _count(qp.P.rows[~is_constant(qp.P.values)], n) == 0
    possible = whole((names.rows >= 0) & names.is_constant & is_fixed)
    T = names_among(qp, possible).as_a_matrix()
    reached = np.unique(T[np.flatnonzero(possible)].indices)
    if len(reached) <= MOST_VARIABLES and _has_good_condition(csr_array(T.T @ _constant_P(qp) @ T)):
        return possible
    return whole(possible & names.is_alias)


def substituted(qp: Reduced, names: Names) -> Reduced:
    """The objective without the named variables, whose columns are then empty; less a constant."""
    n, width = qp.q.shape
    is_named, T = names.rows >= 0, names.as_a_matrix()
    named = diags_array(is_named.astype(float)) @ _constant_P(qp)
    added = (T.T @ named @ T).tocoo()
    added = Matrix(added.row, added.col, constant(added.data, width))
    P = _summed([_picked(qp.P, ~is_named[qp.P.rows]), added], n)
    return qp._replace(P=P, q=csr_array(T.T @ (qp.q + named @ names.meaning.f)))


def softened(qp: Reduced, candidates: np.ndarray) -> tuple[Reduced, Soft, np.ndarray]:
    """With soft rows for the hinges and absolute values. Also gives the entries that these were.

    w max(a, b) is wb + w max(a - b, 0) if b is constant, and else w(a + b) / 2 + w|a - b| / 2.
    """
    n = len(candidates)
    entries = _own_entries(qp, candidates & (_count(qp.P.rows, n) == 0), 2)
    hinges = np.flatnonzero(entries[:, 0] >= 0)
    count, entries = len(hinges), entries[hinges]
    pieces = _solved_for(qp, entries.ravel())
    is_flat = (_count(pieces.F.rows, 2 * count) == 0).reshape(count, 2)
    is_two_sided = ~is_flat.any(1)
    first = np.where(is_two_sided, 0.5, is_flat[:, 0])

    def pairs(a: np.ndarray, b: np.ndarray) -> Affine:
        places = np.arange(2 * count)
        weights = csr_array((np.c_[a, b].ravel(), (places // 2, places)), (count, 2 * count))
        return combined(weights, pieces, n)

    base = pairs(first, 1 - first)
    sign = np.where(is_flat[:, 0], -1.0, 1.0)
    weights = qp.q[hinges]
    penalty = _scaled(np.where(is_two_sided, 0.5, 1), weights)
    costs = _product(weights[base.F.rows], base.F.values)
    places = base.F.columns, np.arange(costs.shape[0])
    q = qp.q + csr_array((np.ones(costs.shape[0]), places), (n, costs.shape[0])) @ costs
    offset = qp.offset + csr_array(np.ones((1, count))) @ _product(weights, base.f)
    qp = qp._replace(q=csr_array(q), offset=csr_array(offset))
    return qp, Soft(pairs(sign, -sign), penalty, is_two_sided), entries.ravel()
