"""Match a polyhedron's blocks to a point, giving flat arrays of one dtype and one batch rank."""

import dataclasses
import functools
import math
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxset._batch.sharding import gathered, pieces
from jaxset._problem.arrays import (
    acts_as_array,
    as_tree,
    check_trailing,
    is_typed,
    refuse_none,
    require_a_dense_form,
)
from jaxset._problem.form import Problem, problem_of
from jaxset._problem.plan import is_sparse, stays_sparse
from jaxset._solution import Solution
from jaxset._sparse import entries
from jaxset._sparse.entries import Entries
from jaxset._sparse.ordering import require_room_for_a_block

FIELDS = ("G", "h", "A", "b", "lb", "ub", "penalty", "h_lower")
ROWS_OF = {"h": "G", "h_lower": "G", "penalty": "G", "b": "A"}
_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Blocks:
    """The arguments that a polyhedron was given, and which were scalars or had no dtype."""

    fields: dict[str, Any]
    scalars: frozenset[str] = dataclasses.field(metadata=_STATIC)
    untyped: frozenset[str] = dataclasses.field(metadata=_STATIC)

    def typed(self) -> list[Any]:
        return [value for name, value in self.fields.items() if name not in self.untyped]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Argument:
    """A point or a matrix from the caller: one array, or a pytree of them."""

    value: Any
    name: str = dataclasses.field(metadata=_STATIC)
    is_typed: bool = dataclasses.field(metadata=_STATIC)

    @property
    def is_tree(self) -> bool:
        return not isinstance(self.value, Array)

    def typed(self) -> list[Any]:
        return [self.value] if self.is_typed else []

    def flat(self, dtype: Any) -> Array:
        if self.is_tree:
            leaves = jax.tree.leaves(self.value)
            return jnp.concatenate([gathered(a).astype(dtype).ravel() for a in leaves])
        return self.value.astype(dtype)

    def unflatten(self, flat: Array) -> Any:
        """The pytree of this point's shapes, with any leading axes of `flat`."""
        if not self.is_tree or flat.shape[-1] == 0:
            return flat
        leaves, structure = jax.tree.flatten(self.value)
        parts = pieces(flat, [leaf.size for leaf in leaves])
        shaped = [
            a.reshape(flat.shape[:-1] + like.shape) for a, like in zip(parts, leaves, strict=True)
        ]
        return jax.tree.unflatten(structure, shaped)


def working_dtype(typed: Iterable[Any]) -> np.dtype:
    """The widest of these pytrees' dtypes, at least float32; JAX's default if there are none."""
    sizes = [jax.typeof(leaf).dtype.itemsize for leaf in jax.tree.leaves(list(typed))]
    return np.dtype(f"f{max(4, *sizes)}") if sizes else jax.dtypes.canonicalize_dtype(np.float64)


def broadcast_batches(batches: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*batches.values())
    except ValueError:
        shapes = ", ".join(f"{name} {shape}" for name, shape in batches.items() if shape)
        raise ValueError(f"The batch axes must broadcast together, but got {shapes}.") from None


def with_one_rank(arrays: dict[str, Array], q_name: str = "q") -> dict[str, Array]:
    """The arrays with equally many batch axes."""
    batches = {name: a.shape[: -2 if name in ("P", "G", "A") else -1] for name, a in arrays.items()}
    rank = len(broadcast_batches({q_name if k == "q" else k: v for k, v in batches.items()}))

    def raised(name: str, a: Array) -> Array:
        return a.reshape((1,) * (rank - len(batches[name])) + a.shape)

    return {k: jax.tree.map(functools.partial(raised, k), a) for k, a in arrays.items()}


def read_point(name: str, value: Any) -> Argument:
    if value is None:
        raise TypeError(f"{name} must be an array or a pytree of arrays, but got None.")
    point = Argument(as_tree(name, value), name, is_typed(value))
    if point.is_tree:
        refuse_none(name, value)
        empty = not sum(leaf.size for leaf in jax.tree.leaves(point.value))
    else:
        empty = point.value.shape[-1:] in ((), (0,))
    if empty:
        shape = jax.tree.map(jnp.shape, point.value)
        raise ValueError(f"{name} has shape {shape}, but needs shape (..., n) with n at least 1.")
    return point


def _places(tree: Any) -> list[Any]:
    """Where a pytree has arrays, whatever optax has masked out and Flax has wrapped."""
    return [path for path, _ in jax.tree.leaves_with_path(tree, is_leaf=acts_as_array)]


def _flatten(name: str, tree: Any, point: Argument, dtype: Any) -> Array:
    """Rows or a bound, written as a pytree like the point, as one array."""
    if _places(tree) != _places(point.value):
        if not point.is_tree:
            refuse_none(name, tree, Array)
        wanted = jax.tree.structure(point.value)
        got = jax.tree.structure(tree)
        raise ValueError(
            f"{name} has the structure {got}, but needs that of {point.name}, {wanted}. A list or "
            "tuple that holds arrays is a pytree; to make one array of it, use jnp.stack."
        )
    parts = []
    for (path, like), leaf in zip(
        jax.tree.leaves_with_path(point.value), jax.tree.leaves(tree), strict=True
    ):
        rows = leaf.shape[:1] if name in ("G", "A") else ()
        if leaf.shape != rows + like.shape and (rows or leaf.ndim):
            raise ValueError(
                f"{name}{jax.tree_util.keystr(path)} has shape {leaf.shape}, but needs shape "
                f"{rows + like.shape} to match {point.name}. Only vmap batches pytree points."
            )
        leaf = jnp.broadcast_to(gathered(leaf).astype(dtype), rows + like.shape)
        parts.append(leaf.reshape(*rows, math.prod(like.shape)))
    return jnp.concatenate(parts, -1)


def _match(blocks: Blocks, point: Argument, n: int, dtype: Any) -> dict[str, Array]:
    arrays: dict[str, Array] = {}
    for name in (name for name in FIELDS if name in blocks.fields):
        value = jax.tree.map(jnp.asarray, blocks.fields[name])
        length = arrays[ROWS_OF[name]].shape[-2] if name in ROWS_OF else n
        if name in blocks.scalars:
            value = jnp.broadcast_to(value[..., None], (*value.shape, length))
        elif isinstance(value, Entries):
            pass  # for a pytree point too, its columns are flat
        elif name not in ROWS_OF and (point.is_tree or not isinstance(value, Array)):
            value = _flatten(name, value, point, dtype)
        elif name not in ROWS_OF and point.value.shape[-2:] == (value.shape[-1], 1):
            check_trailing(point.name, point.value, value.shape[-1:], f"to match {name}")
        core = (*value.shape[-2:-1], n) if name in ("G", "A") else (length,)
        check_trailing(name, value, core, f"to match {ROWS_OF.get(name, point.name)}")
        if name in ("G", "A") and len(value.shape) < 2:
            value = value[None]
        arrays[name] = value.astype(dtype)
    return arrays


def read_arrays(point: Argument, blocks: Blocks, P: Argument | None = None) -> dict[str, Array]:
    """The arguments of `problem_of`, with the point as q."""
    dtype = working_dtype(point.typed() + blocks.typed() + (P.typed() if P else []))
    arrays: dict[str, Any] = {"q": point.flat(dtype)}
    n = arrays["q"].shape[-1]
    if P is not None:
        if len(P.value.shape) >= 2 and P.value.shape[-1] == P.value.shape[-2]:
            check_trailing(point.name, arrays["q"], P.value.shape[-1:], f"to match {P.name}")
        check_trailing(P.name, P.value, (n, n), f"to match {point.name}")
        M = P.value.astype(dtype)
        arrays["P"] = entries.symmetric_part(M) if isinstance(M, Entries) else M / 2 + M.mT / 2
    arrays = with_one_rank(arrays | _match(blocks, point, n, dtype), point.name)
    if point.is_tree and arrays["q"].ndim > 1:
        shapes = {name: a.shape for name, a in arrays.items() if name != "q"}
        raise ValueError(f"Pytree points are batched only by vmap, but got the shapes {shapes}.")
    return arrays


def _dense(name: str, matrix: Any) -> Any:
    if not isinstance(matrix, Entries):
        return matrix
    require_a_dense_form(name, matrix.shape)
    return entries.dense(matrix.values, matrix.pattern)


def in_one_kind(problem: Problem, method: str | None, is_singular: bool = False) -> Problem:
    """With its matrices all sparse, if some are and that suits the method, or else all dense."""

    def sparse(matrix: Any) -> Any:
        if not isinstance(matrix, Array):
            return matrix
        require_room_for_a_block(min(matrix.shape[-2:]))  # before its pattern is listed
        return entries.of_dense(matrix)

    if is_sparse(problem) and method and stays_sparse(problem, method, is_singular):
        return problem._replace(P=sparse(problem.P), C=tuple(map(sparse, problem.C)))
    names = "AG" if problem.layout.eq else "G"
    return problem._replace(P=_dense("P", problem.P), C=tuple(map(_dense, names, problem.C)))


def assemble(
    point: Argument, blocks: Blocks, P: Argument | None = None, method: str | None = None
) -> Problem:
    """Without a method, the matrices are dense."""
    pattern = P.value.pattern if P and isinstance(P.value, Entries) else None
    has_gaps = pattern is not None and (pattern.rows == pattern.columns).sum() < pattern.shape[0]
    return in_one_kind(problem_of(**read_arrays(point, blocks, P)), method, has_gaps)


def shaped_like(point: Argument, solution: Solution) -> Solution:
    """Give the point's structure to the fields that have an entry for each coordinate."""

    def bounds(blocks: Any) -> Any:
        return blocks._replace(lb=point.unflatten(blocks.lb), ub=point.unflatten(blocks.ub))

    return dataclasses.replace(
        solution,
        x=point.unflatten(solution.x),
        ray=point.unflatten(solution.ray),
        duals=bounds(solution.duals),
        active=bounds(solution.active),
        certificate=bounds(solution.certificate),
    )
