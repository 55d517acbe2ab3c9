"""A sparse matrix inside the solver, and the operations that suit it and a dense one alike.

As with any array of a `Problem`, the batch axes of the values are in front, or last in a tile.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxset._batch import lanes
from jaxset._sparse import pattern as patterns
from jaxset._sparse.pattern import Pattern


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Entries:
    values: Array  # at least one
    pattern: Pattern = dataclasses.field(metadata={"static": True})

    @property
    def shape(self) -> tuple[int, ...]:
        """With batch axes in front."""
        return self.values.shape[:-1] + self.pattern.shape

    def astype(self, dtype: Any) -> "Entries":
        return Entries(self.values.astype(dtype), self.pattern)

    def __len__(self) -> int:
        return self.pattern.shape[0]

    def __getitem__(self, rows: slice) -> "Entries":
        """A tile's first rows, which must have an entry."""
        pattern = self.pattern
        pattern = patterns.first_rows(pattern, rows.stop) if rows.stop < len(self) else pattern
        return Entries(self.values[: len(pattern)], pattern)


Matrix = Any  # an array or `Entries`


def table(indices: np.ndarray) -> Array:
    """XLA's interpreter is slow to fold a large constant into what reads it."""
    return lax.optimization_barrier(indices)


def of_dense(matrix: Array) -> Entries:
    """With batch axes in front."""
    rows, n = matrix.shape[-2:]
    return Entries(matrix.reshape(*matrix.shape[:-2], rows * n), patterns.full((rows, n)))


def dense(values: Array, pattern: Pattern) -> Array:
    """With batch axes in front."""
    zeros = jnp.zeros_like(values, shape=values.shape[:-1] + pattern.shape)
    rows, columns = table(pattern.rows), table(pattern.columns)
    return zeros.at[..., rows, columns].set(values, unique_indices=True)


def symmetric_part(P: Entries) -> Entries:
    """With batch axes in front. It has every entry of the diagonal."""
    pattern, places = patterns.symmetric(P.pattern)
    zeros = jnp.zeros_like(P.values, shape=(*P.values.shape[:-1], len(pattern)))
    halves = P.values / 2
    own, mirrored = (zeros.at[..., at].set(halves, unique_indices=True) for at in table(places))
    return Entries(own + mirrored, pattern)


def _reduced(M: Entries, axis: int, how: str, v: Array | None = None) -> Array:
    """Each row's or column's entries, times v's. Outside a tile they may be differentiated."""
    found: Any = None
    is_tile, later = M.values.ndim > 1, None
    reduce: Any = dict(add=lanes.total, max=lanes.largest, min=lanes.least)[how]
    if not is_tile:
        reduce = _sum if how == "add" else functools.partial(jnp.max, axis=0)
    for piece in reversed(patterns.terms(M.pattern, axis)):
        at, rest = table(piece.entries), found
        stored, absent = (at[..., None] if is_tile else at) >= 0, np.inf if how == "min" else 0
        terms = jnp.where(stored, lanes.in_bounds(M.values, jnp.maximum(at, 0)), absent)
        found = reduce(terms if v is None else terms * lanes.in_bounds(v, table(piece.partners)))
        if later is not None:
            found = getattr(found.at[table(later)], how)(rest, unique_indices=True)
        later = piece.sums
    return lanes.unfused(found) if is_tile else found


def _sum(terms: Array) -> Array:
    """Long sums go piece by piece, which keeps their rounding within tolerance."""
    if len(terms) <= 1024:
        return terms.sum(0)
    padded = jnp.pad(terms, ((0, -len(terms) % 256), (0, 0)))
    return _sum(padded.reshape(-1, 256, terms.shape[1]).sum(1))


def product(M: Entries, v: Array, axis: int = 1) -> Array:
    """Mv, or along axis 0 M'v, for one problem or a tile."""
    return _reduced(M, axis, "add", lanes.unfused(v) if v.ndim > 1 else v)


def totals(M: Matrix, axis: int) -> Array:
    return _reduced(M, axis, "add") if isinstance(M, Entries) else lanes.total(M, axis)


def largest(M: Matrix, axis: int) -> Array:
    if isinstance(M, Entries):
        return _reduced(each(jnp.abs, M), axis, "max")
    return lanes.largest(M, axis)


def least(M: Entries, axis: int) -> Array:
    """Of a tile's stored entries, none of which is negative."""
    return _reduced(M, axis, "min")


def matvec(M: Matrix, v: Array) -> Array:
    return product(M, v) if isinstance(M, Entries) else lanes.matvec(M, v)


def vecmat(v: Array, M: Matrix) -> Array:
    return product(M, v, 0) if isinstance(M, Entries) else lanes.vecmat(v, M)


def each(f: Callable[..., Array], M: Matrix, rows: Any = None, columns: Any = None) -> Matrix:
    """A function of each entry, and of its row's and its column's entry in any of two vectors."""
    given = [(axis, v) for axis, v in enumerate((rows, columns)) if v is not None]
    if not isinstance(M, Entries):
        return f(M, *(jnp.expand_dims(v, 1 - axis) for axis, v in given))
    places = M.pattern.rows, M.pattern.columns
    spread = (lanes.in_bounds(v, table(places[axis])) for axis, v in given)
    return Entries(f(M.values, *spread), M.pattern)


def counts(M: Matrix) -> Array:
    """How many of each row's entries are not zero."""
    return totals(each(lambda a: (a != 0).astype(a.dtype), M), 1)


def norms(M: Entries) -> Array:
    """Of the rows, as `lanes.norm` has them."""
    size, tiny = largest(M, 1), jnp.finfo(M.values.dtype).tiny
    unit = jnp.clip(size, tiny, 1 / tiny)
    squares = totals(each(lambda a, scale: jnp.square(a * scale), M, 1 / unit), 1)
    return jnp.where(size < tiny, 0, unit * jnp.sqrt(squares))


def diagonal_of(P: Matrix) -> Array:
    if isinstance(P, Entries):
        return lanes.in_bounds(P.values, table(patterns.diagonal(P.pattern)))
    return lanes.diagonal_of(P)


def stacked(blocks: Sequence[Matrix]) -> Matrix:
    """A tile's blocks of rows as one."""
    if not any(isinstance(a, Entries) for a in blocks):
        return lanes.concatenate([*blocks])
    blocks = [
        a if isinstance(a, Entries) else lanes.behind(of_dense(lanes.in_front(a))) for a in blocks
    ]
    values = lanes.concatenate([a.values for a in blocks])
    return Entries(values, patterns.stacked(*(a.pattern for a in blocks)))
