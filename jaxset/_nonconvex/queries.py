"""Match a point to a solid, and map a function of one problem over a batch."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxset._batch.sharding import keeping_shards
from jaxset._batch.tiles import each
from jaxset._mesh.mesh import Mesh
from jaxset._problem.arguments import Argument, Blocks, read_arrays, with_one_rank, working_dtype
from jaxset._problem.arrays import check_trailing
from jaxset._problem.form import Problem, problem_of


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Union:
    pieces: Any  # `Blocks`, and once they are matched to a point, one stacked `Problem`
    negated: bool = dataclasses.field(metadata={"static": True})  # for what lies outside them

    def typed(self) -> list[Any]:
        return [piece.typed() for piece in self.pieces]


Shape = Mesh | Union
_PADDING = dict(G=0, h=jnp.inf, h_lower=-jnp.inf, A=0, b=0, lb=-jnp.inf, ub=jnp.inf)


def _stack(pieces: tuple[Blocks, ...], point: Argument) -> Problem:
    """The pieces along a leading axis, padded with rows that always hold. `point` is one point."""
    read, fields = [read_arrays(point, piece) for piece in pieces], dict[str, Array]()
    for piece, arrays in zip(pieces, read, strict=True):
        if arrays["q"].ndim > 1:
            raise ValueError(
                f"A piece of a union takes no batch axes, but got {piece.fields}. List the pieces "
                "one by one, or batch the whole solid with jax.vmap."
            )
    for name, padding in _PADDING.items():
        if given := [arrays[name] for arrays in read if name in arrays]:
            rows = len(fields["G"][0]) if name.startswith("h") else max(map(len, given))
            spare = jnp.full_like(given[0], padding, shape=(rows, *given[0].shape[1:]))
            blocks = (arrays.get(name, spare) for arrays in read)
            fields[name] = jnp.stack([jnp.concatenate([a, spare[len(a) :]]) for a in blocks])
    problem = problem_of(jnp.zeros_like(read[0]["q"][None]), **fields)
    return jax.tree.map(lambda a: jnp.broadcast_to(a, (len(pieces), *a.shape[1:])), problem)


def match(shape: Shape, point: Argument, *typed: Any) -> tuple[Shape, Array]:
    """The shape and the flat point, in one dtype."""
    dtype = working_dtype([*point.typed(), *shape.typed(), *typed])
    x = point.flat(dtype)
    if isinstance(shape, Mesh):
        check_trailing(point.name, x, shape.vertices.shape[-1:], "to match the solid")
        return dataclasses.replace(shape, vertices=shape.vertices.astype(dtype)), x
    like = Argument(point.unflatten(jnp.zeros(x.shape[-1], dtype)), point.name, True)
    return Union(_stack(shape.pieces, like), shape.negated), x


def over_batch(function: Callable[..., Any], shared: Any, **arrays: Array) -> Any:
    """Call `function(shared, *arrays)` for each problem. The first of the arrays is a point."""
    ranked = list(with_one_rank(arrays).values())
    rank = ranked[0].ndim - 1

    def call(shared: Any, *ranked: Array) -> Any:
        return each(functools.partial(function, shared), rank, *ranked)

    return keeping_shards(call, ranked, rank, shared, *ranked)
