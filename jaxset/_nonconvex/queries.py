"""Match a point to a solid, and map a function of one problem over a batch."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxset._batch.sharding import keeping_shards
from jaxset._mesh.mesh import Mesh
from jaxset._problem.arguments import Argument, Blocks, assemble
from jaxset._problem.arrays import broadcast_batches, check_trailing, working_dtype
from jaxset._problem.data import Problem

Shape = Mesh | tuple[Blocks, ...]  # a union is its pieces
_PADDING = dict(G=0, h=jnp.inf, A=0, b=0, lb=-jnp.inf, ub=jnp.inf)


def _rows(piece: Blocks, point: Argument) -> Problem:
    problem = assemble(point, piece)
    if problem.q.ndim > 1:
        raise ValueError(
            f"A piece of a union takes no batch axes, but got {piece.fields}. List the pieces one "
            "by one, or batch the whole solid with jax.vmap."
        )
    return problem


def _stack(pieces: tuple[Blocks, ...], point: Argument) -> Problem:
    """The pieces along a leading axis, padded with rows that always hold. `point` is one point."""
    problems = [_rows(piece, point) for piece in pieces]
    fields: dict[str, Any] = {}
    for name, padding in _PADDING.items():
        blocks = [getattr(problem, name) for problem in problems]
        widest = max((block for block in blocks if block is not None), key=len, default=None)
        if widest is not None:
            spare = jnp.full_like(widest, padding)
            fields[name] = jnp.stack(
                [spare if a is None else jnp.concatenate([a, spare[len(a) :]]) for a in blocks]
            )
    return Problem(jnp.zeros_like(problems[0].q, shape=(len(pieces), len(problems[0].q))), **fields)


def typed_of(shape: Shape) -> list[Any]:
    """The arrays that have a say in the dtype."""
    if isinstance(shape, tuple):
        return [piece.typed() for piece in shape]
    return [shape.vertices] if shape.is_typed else []


def match(shape: Shape, point: Argument, *typed: Any) -> tuple[Mesh | Problem, Array]:
    """The mesh or the stacked pieces, and the flat point, in one dtype."""
    dtype = working_dtype([*point.typed(), *typed_of(shape), *typed])
    x = point.flat(dtype)
    if isinstance(shape, Mesh):
        check_trailing(point.name, x, shape.vertices.shape[-1:], "to match the solid")
        return shape.astype(dtype), x
    like = jnp.zeros(x.shape[-1], dtype)
    return _stack(shape, Argument(point.unflatten(like), point.name, True)), x


def over_batch(
    function: Callable[..., Any], shared: Any, arrays: dict[str, tuple[Array, int]]
) -> Any:
    """Call `function(shared, *arrays)`, each with so many own axes, broadcasting the rest."""
    batch = broadcast_batches({name: a.shape[: a.ndim - own] for name, (a, own) in arrays.items()})
    rank = len(batch)
    ranked = [a.reshape((1,) * (rank + own - a.ndim) + a.shape) for a, own in arrays.values()]
    for axis in reversed(range(rank)):
        function = jax.vmap(
            function, [None, *(0 if a.shape[axis] == batch[axis] else None for a in ranked)]
        )

    def call(shared: Any, *ranked: Array) -> Any:
        spare = ([i for i in range(rank) if a.shape[i] != batch[i]] for a in ranked)
        return function(shared, *map(jnp.squeeze, ranked, spare))

    return keeping_shards(call, ranked, rank, shared, *ranked)
