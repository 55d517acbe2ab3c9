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


def over_batch(function: Callable[..., Any], arrays: dict[str, tuple[Array, int]]) -> Any:
    """Call a function of arrays with the given numbers of own axes, broadcasting the rest."""
    batches = {name: a.shape[: a.ndim - own] for name, (a, own) in arrays.items()}
    batch = broadcast_batches(batches)
    shapes = [(1,) * (len(batch) - len(shape)) + shape for shape in batches.values()]
    for axis in reversed(range(len(batch))):
        function = jax.vmap(
            function, [0 if shape[axis] == batch[axis] else None for shape in shapes]
        )
    return function(
        *(
            a.reshape(
                [s for s, whole in zip(shape, batch, strict=True) if s == whole]
                + list(a.shape[a.ndim - own :])
            )
            for (a, own), shape in zip(arrays.values(), shapes, strict=True)
        )
    )
