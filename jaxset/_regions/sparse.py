"""The caller's sparse matrix."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxset._batch.settings import compiled, unchecked
from jaxset._problem.arguments import Argument
from jaxset._problem.arrays import as_array, is_typed, plain
from jaxset._sparse import entries
from jaxset._sparse.pattern import Pattern, pattern_of


def _concrete(name: str, value: Any) -> np.ndarray:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        raise ValueError(
            f"The pattern of a Sparse must be concrete, but {name} is traced. Make the Sparse "
            "outside jit, vmap and grad, and give it traced values by with_values."
        )
    return np.asarray(plain(name, value))


def _indices(name: str, value: Any, size: int) -> np.ndarray:
    indices = _concrete(name, value)
    if indices.ndim != 1 or (indices.size and indices.dtype.kind not in "iu"):
        raise ValueError(
            f"{name} must be a vector of integers, but has shape {indices.shape} and dtype "
            f"{indices.dtype}. All the matrices of a batch have one pattern."
        )
    if len(wrong := indices[(indices < 0) | (indices >= size)]):
        raise ValueError(f"{name} has the index {wrong[0]}, which is out of range for {size}.")
    return indices.astype(np.int64)


def _values(given: Any, count: int) -> Array:
    """As elsewhere, lists and integers have no say in a problem's dtype."""
    values = as_array("values", given)
    if values.shape[-1:] != (count,):
        raise ValueError(f"values has shape {values.shape}, but needs shape (..., {count}).")
    return values if is_typed(given) else jnp.full(values.shape, 0.0).at[...].set(values)


def _coordinates(matrix: Any) -> tuple[Any, Any, Any]:
    """The stored values, their indices by axis, and the shape."""
    if hasattr(matrix, "tocoo"):
        matrix = matrix.tocoo()
        places = matrix.coords if hasattr(matrix, "coords") else (matrix.row, matrix.col)
        return matrix.data, np.array(places), matrix.shape
    if hasattr(matrix, "n_dense"):
        _concrete("the matrix", matrix.indices)
        with jax.ensure_compile_time_eval():
            matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
            matrix = matrix.update_layout(n_batch=0, n_dense=0)
        places = np.asarray(matrix.indices)
        is_stored = (places < matrix.shape).all(1)  # the rest is padding
        return matrix.data[np.flatnonzero(is_stored)], places[is_stored].T, matrix.shape
    dense = _concrete("the matrix", matrix)
    if not dense.ndim:
        raise ValueError(f"Sparse needs a matrix, but got {matrix!r}.")
    return dense[dense != 0], np.argwhere(dense != 0).T, dense.shape


@compiled
def _times(matrix: "Sparse", x: Array) -> Array:
    if x.ndim == 1:
        return _times(matrix, x[:, None])[..., 0]
    terms = matrix.values[..., None] * x[..., entries.table(matrix.columns), :]
    zeros = jnp.zeros_like(terms, shape=(*terms.shape[:-2], matrix.shape[0], x.shape[-1]))
    return zeros.at[..., entries.table(matrix.rows), :].add(terms, indices_are_sorted=True)


@jax.tree_util.register_pytree_with_keys_class
class Sparse:
    """A matrix with a static pattern, which may stand for `P`, `G` or `A`: an immutable pytree.

    `matrix` is a SciPy sparse matrix or array, a concrete `BCOO` or `BCSR`, or a concrete dense
    matrix. Stored zeros stay in the pattern. The one leaf is `values`, whose last axis follows
    `rows` and `columns`, row by row and without repeats. Its leading axes are a batch of matrices,
    each of which has the `shape`.

    >>> steps = jaxset.Sparse([[-1, 1, 0], [0, -1, 1]])
    >>> print(steps.rows, steps.columns, steps.values)
    [0 0 1 1] [0 1 1 2] [-1.  1. -1.  1.]
    >>> print(jaxset.project([1.0, 0.0, 2.0], jaxset.Polyhedron(G=steps, h_lower=0)).x.round(3))
    [0.5 0.5 2. ]
    """

    values: Array
    _pattern: Pattern
    __array_ufunc__ = None  # so that NumPy leaves `array @ sparse` to this class

    @unchecked()
    def __init__(self, matrix: Any) -> None:
        if not isinstance(matrix, Sparse):
            data, places, shape = _coordinates(matrix)
            if len(shape) == 1:  # one row
                places, shape = np.r_[0 * places, places], (1, *shape)
            if len(shape) > 2:  # a batch, with the union of its patterns
                union, at = pattern_of(places[-2], places[-1], shape[-2:])
                data = _values(data, len(at))
                zeros = jnp.zeros_like(data, shape=(*shape[:-2], len(union)))
                data, places = zeros.at[(*places[:-2], at)].add(data), (union.rows, union.columns)
            matrix = self.from_entries(data, places[0], places[1], shape[-2:])
        vars(self).update(vars(matrix))

    @classmethod
    @unchecked()
    def from_entries(cls, values: Any, rows: Any, columns: Any, shape: tuple[int, int]) -> "Sparse":
        """From concrete indices in any order, with repeats summed. `values` may be traced.

        >>> print(jaxset.Sparse.from_entries([1, 2, 3], [1, 0, 1], [0, 1, 0], (2, 2)).todense())
        [[0. 2.]
         [4. 0.]]
        """
        if np.shape(shape) != (2,) or not all(0 <= operator.index(a) < 2**31 for a in shape):
            raise ValueError(f"shape must be the numbers of rows and columns, but got {shape}.")
        rows, columns = _indices("rows", rows, shape[0]), _indices("columns", columns, shape[1])
        if len(rows) != len(columns):
            raise ValueError(
                f"There are {len(rows)} indices in rows, but {len(columns)} in columns."
            )
        values, (pattern, at) = _values(values, len(rows)), pattern_of(rows, columns, shape)
        if not np.array_equal(at, np.arange(len(at))):
            zeros = jnp.zeros_like(values[..., : len(pattern)])
            values = zeros.at[..., entries.table(at)].add(values)
        return cls.tree_unflatten(pattern, [values])

    @property
    def rows(self) -> np.ndarray:
        return self._pattern.rows

    @property
    def columns(self) -> np.ndarray:
        return self._pattern.columns

    @property
    def shape(self) -> tuple[int, int]:
        return self._pattern.shape

    def with_values(self, values: Any) -> "Sparse":
        """The same pattern with other values, or with a batch of them."""
        return self.tree_unflatten(self._pattern, [_values(values, len(self._pattern))])

    def todense(self) -> Array:
        """An array with the batch axes of `values` in front."""
        return entries.dense(jnp.asarray(self.values), self._pattern)

    def __matmul__(self, other: Any) -> Array:
        x = as_array("The right side of @", other)
        if x.shape[-2:][:1] != self.shape[1:]:
            raise ValueError(f"A Sparse of shape {self.shape} cannot multiply shape {x.shape}.")
        return _times(self, x)

    def __rmatmul__(self, other: Any) -> Array:
        x = as_array("The left side of @", other)
        turned = self.from_entries(self.values, self.columns, self.rows, self.shape[::-1])
        return turned @ x if x.ndim < 2 else (turned @ x.mT).mT

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(
            f"A Sparse is immutable; use with_values or a new one to change {name}."
        )

    def __repr__(self) -> str:
        return f"Sparse(shape={self.shape}, values={self.values!r})"

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], Pattern]:
        return [(jax.tree_util.GetAttrKey("values"), self.values)], self._pattern

    @classmethod
    def tree_unflatten(cls, pattern: Pattern, children: Any) -> "Sparse":
        matrix = object.__new__(cls)
        vars(matrix).update(values=children[0], _pattern=pattern)
        return matrix


def wrapped(matrix: Any) -> Any:
    """A SciPy matrix, or a JAX one with a concrete pattern, as a `Sparse`; or else the same."""
    is_concrete = hasattr(matrix, "n_dense") and not isinstance(matrix.indices, jax.core.Tracer)
    return Sparse(matrix) if is_concrete or hasattr(matrix, "tocoo") else matrix


def as_entries(matrix: Any) -> Any:
    """A `Sparse` as the solver has it. Anything else stays as it is."""
    if not isinstance(matrix, Sparse):
        return matrix
    if not len(matrix.rows) and 0 not in matrix.shape:
        zero = jnp.zeros_like(matrix.values, shape=(*np.shape(matrix.values)[:-1], 1))
        matrix = Sparse.from_entries(zero, [0], [0], matrix.shape)
    return entries.Entries(matrix.with_values(matrix.values).values, matrix._pattern)


def read_matrix(name: str, matrix: Any) -> Argument:
    known = wrapped(matrix)
    value = as_entries(known) if isinstance(known, Sparse) else as_array(name, known)
    return Argument(value, name, is_typed(matrix))
