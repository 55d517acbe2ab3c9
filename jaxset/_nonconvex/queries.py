"""Match a point to a solid, and map a function of one problem over a batch."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxset._arrays import broadcast_batches, check_trailing, working_dtype
from jaxset._mesh.mesh import Mesh
from jaxset._problem import Problem
from jaxset._regions import pieces
from jaxset._regions.blocks import Argument
from jaxset._regions.pieces import Pieces
from jaxset._sharding import keeping_shards


def typed_of(shape: Mesh | Pieces) -> list[Any]:
    """The arrays that have a say in the dtype."""
    if isinstance(shape, Pieces):
        return shape.typed()
    return [shape.vertices] if shape.is_typed else []


def match(shape: Mesh | Pieces, point: Argument, *typed: Any) -> tuple[Mesh | Problem, Array]:
    """The mesh or the stacked pieces, and the flat point, in one dtype."""
    dtype = working_dtype([*point.typed(), *typed_of(shape), *typed])
    x = point.flat(dtype)
    if isinstance(shape, Mesh):
        check_trailing(point.name, x, shape.vertices.shape[-1:], "to match the solid")
        return shape.astype(dtype), x
    like = jnp.zeros(x.shape[-1], dtype)
    return pieces.stack(shape.pieces, Argument(point.unflatten(like), point.name, True)), x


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
