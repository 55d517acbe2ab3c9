"""Keep a batched search whole until it is lowered.

To JAX's transforms a search is one primitive with known output shapes. `vmap` adds a batch axis to
it, and sharding gives each device its own part of the batch. Its body is ordinary JAX, traced once,
when the platform and the final batch are known. `custom_vmap` and `platform_dependent` could do the
same, but would trace it again for every level of `vmap` and for every platform.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.interpreters import batching, mlir
from jax.sharding import AxisType, PartitionSpec

from jaxset import _tuning as tuning
from jaxset._promotion import standard_promotion

In = TypeVar("In")
Out = TypeVar("Out")

_search_p = core.Primitive("jaxset_search")
_search_p.multiple_results = True


@dataclasses.dataclass(frozen=True, eq=False)
class _Call:
    function: Callable[[Any, int], Any]
    inputs: Any  # the structure
    outputs: Sequence[Any]  # one problem's shapes and dtypes

    def __repr__(self) -> str:
        return getattr(getattr(self.function, "func", self.function), "__name__", "search")


def staged(function: Callable[[In, int], Out], inputs: In, rank: int, like: Out) -> Out:
    """Call `function(inputs, rank)`, which broadcasts over `rank` leading axes of every leaf.

    `like` has one problem's output shapes and dtypes. The function must not close over arrays, and
    has no derivative.
    """
    leaves, structure = jax.tree.flatten(lax.stop_gradient(inputs))
    shapes, outputs = jax.tree.flatten(like)
    call = _Call(function, structure, [(tuple(a.shape), a.dtype) for a in shapes])
    return outputs.unflatten(_distribute(call, rank, [jnp.asarray(leaf) for leaf in leaves]))


def shaped(dtype: Any, *shape: int) -> Any:
    return jax.ShapeDtypeStruct(shape, dtype)


def one_of(tree: Any, rank: int) -> Any:
    """The shapes and dtypes of one problem of a batch."""
    return jax.tree.map(lambda a: shaped(a.dtype, *a.shape[rank:]), tree)


def several(like: Any, count: int) -> Any:
    """The shapes and dtypes with a leading axis."""
    return jax.tree.map(lambda a: shaped(a.dtype, count, *a.shape), like)


def _marker(leaves: Sequence[Array], rank: int) -> Array:
    """An unused array with the batch's shape, whose type shows how the batch lies over devices."""
    numbers = (a for a in leaves if not jnp.issubdtype(a.dtype, jax.dtypes.extended))
    flags = (lax.reduce_or(a.astype(bool), range(rank, a.ndim)) for a in numbers)
    batch = jnp.broadcast_shapes(*(leaf.shape[:rank] for leaf in leaves))
    return jnp.broadcast_to(functools.reduce(jnp.logical_or, flags), batch)


def _distribute(call: _Call, rank: int, leaves: Sequence[Array]) -> Sequence[Array]:
    """Bind the primitive, under `shard_map` if the batch lies over several devices."""

    def bind(*leaves: Array) -> Sequence[Array]:
        return _search_p.bind(_marker(leaves, rank), *leaves, call=call, rank=rank)

    marker = jax.typeof(_marker(leaves, rank))
    mesh = marker.sharding.mesh
    kinds = dict(zip(mesh.axis_names, mesh.axis_types, strict=True)) if not mesh.empty else {}
    explicit = {name for name, kind in kinds.items() if kind == AxisType.Explicit}
    spec = [*marker.sharding.spec, *[None] * rank][:rank]
    if kinds and set(kinds.values()) == {AxisType.Auto} and mesh.size > 1:
        # Such a mesh does not show where arrays lie. Any split of the batch is right, and that of
        # its first axis is the usual one.
        fitting = [i for i, size in enumerate(marker.shape) if size and size % mesh.size == 0]
        spec = [mesh.axis_names if [i] == fitting[:1] else None for i in range(rank)]
    if not explicit and not any(spec):
        return bind(*leaves)
    specs = [
        PartitionSpec(*(None if size == 1 else s for size, s in zip(a.shape, spec, strict=False)))
        for a in leaves
    ]
    if explicit:
        leaves = [
            jax.sharding.reshard(a, jax.sharding.NamedSharding(mesh, own))
            for a, own in zip(leaves, specs, strict=True)
        ]
    return jax.shard_map(
        bind,
        mesh=mesh,
        in_specs=tuple(specs),
        out_specs=PartitionSpec(*spec),
        axis_names=explicit or set(mesh.axis_names),
        check_vma=False,
    )(*leaves)


@_search_p.def_abstract_eval
def _shapes(marker: Any, *_: Any, call: _Call, rank: int) -> list[Any]:
    return [marker.update(shape=marker.shape + own, dtype=dtype) for own, dtype in call.outputs]


@standard_promotion
def _run(platform: tuning.Platform, marker: Array, *leaves: Array, call: _Call, rank: int) -> Any:
    if not math.prod(marker.shape):
        return [jnp.zeros(marker.shape + own, dtype) for own, dtype in call.outputs]
    with tuning.lowering_for(platform):
        outputs = jax.tree.leaves(call.function(call.inputs.unflatten(leaves), rank))
    return [
        jnp.broadcast_to(a.astype(dtype), marker.shape + own)
        for a, (own, dtype) in zip(outputs, call.outputs, strict=True)
    ]


def _lower(platform: str, context: Any, *operands: Any, **settings: Any) -> Any:
    # Without their variation over devices, the inputs' types match those of the body's constants.
    plain = [jax.core.ShapedArray(a.shape, a.dtype, sharding=a.sharding) for a in context.avals_in]
    body = mlir.lower_fun(functools.partial(_run, getattr(tuning, platform)))
    return body(context.replace(avals_in=plain), *operands, **settings)


def _add_axis(operands: Any, axes: Any, call: _Call, rank: int) -> tuple[Any, list[int]]:
    leaves = [
        a[None] if axis is None else jnp.moveaxis(a, axis, 0)
        for a, axis in zip(operands[1:], axes[1:], strict=True)
    ]
    return _distribute(call, rank + 1, leaves), [0] * len(call.outputs)


_search_p.def_impl(lambda *operands, **settings: _run(tuning.CPU, *operands, **settings))
mlir.register_lowering(_search_p, functools.partial(_lower, "ACCELERATOR"))
mlir.register_lowering(_search_p, functools.partial(_lower, "CPU"), platform="cpu")
batching.primitive_batchers[_search_p] = _add_axis
