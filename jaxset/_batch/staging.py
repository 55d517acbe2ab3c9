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
import jax.export
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.interpreters import batching, mlir, partial_eval

from jaxset._batch import notices, tuning
from jaxset._batch.settings import Precision, on_the_host, standard_promotion
from jaxset._batch.sharding import Devices, devices, marker_of, mesh_of

In = TypeVar("In")
Out = TypeVar("Out")

_search_p = core.Primitive("jaxset_search")
_search_p.multiple_results = True


@dataclasses.dataclass(frozen=True)
class _Call:
    function: Callable[[Any, int], Any]
    inputs: Any  # the structure
    outputs: Sequence[Any]  # one problem's shapes and dtypes
    devices: Devices
    precision: Precision = dataclasses.field(default_factory=Precision)

    def __repr__(self) -> str:
        return getattr(getattr(self.function, "func", self.function), "__name__", "search")


def staged(function: Callable[[In, int], Out], inputs: In, rank: int, like: Out) -> Out:
    """Call `function(inputs, rank)`, which broadcasts over `rank` leading axes of every leaf.

    `like` has one problem's output shapes and dtypes. The function must not close over arrays, and
    has no derivative.
    """
    leaves, structure = jax.tree.flatten(lax.stop_gradient(inputs))
    outputs: Any
    shapes, outputs = jax.tree.flatten(like)
    kinds = tuple((tuple(a.shape), a.dtype) for a in shapes)
    call = _Call(function, structure, kinds, devices())
    return outputs.unflatten(_bind(call, rank, [jnp.asarray(leaf) for leaf in leaves]))


def require_concrete(name: str, shape: Sequence[Any]) -> None:
    if any(map(jax.export.is_symbolic_dim, shape)):
        raise TypeError(
            f"{name} has the symbolic shape {shape}, but jaxset chooses its search and its tiles "
            "by the sizes. Export each concrete shape, and pad a batch up to the next of them."
        )


def shaped(dtype: Any, *shape: int) -> Any:
    return jax.ShapeDtypeStruct(shape, dtype)


def one_of(tree: Any, rank: int) -> Any:
    """The shapes and dtypes of one problem of a batch."""
    return jax.tree.map(lambda a: shaped(a.dtype, *a.shape[rank:]), tree)


def _bind(call: _Call, rank: int, leaves: Sequence[Array]) -> Sequence[Array]:
    batch = np.broadcast_shapes(*(leaf.shape[:rank] for leaf in leaves))
    # Without a mesh its shape is all that counts.
    marker = np.broadcast_to(False, batch) if mesh_of(leaves).empty else marker_of(leaves, rank)
    return _search_p.bind(marker, *leaves, call=call, rank=rank)


@_search_p.def_abstract_eval
def _shapes(marker: Any, *_: Any, call: _Call, rank: int) -> list[Any]:
    return [marker.update(shape=marker.shape + own, dtype=dtype) for own, dtype in call.outputs]


@standard_promotion
def expand(platform: tuning.Platform, marker: Array, *leaves: Array, call: _Call, rank: int) -> Any:
    """The primitive as ordinary JAX."""
    if not math.prod(marker.shape):
        return [jnp.zeros(marker.shape + own, dtype) for own, dtype in call.outputs]
    now = tuning.platform()
    platform = platform._replace(is_chunk=now.is_chunk, has_fallback=now.has_fallback)

    def run(*leaves: Array) -> list[Array]:
        batch = jnp.broadcast_shapes(*(leaf.shape[:rank] for leaf in leaves))
        with tuning.lowering_for(platform):
            outputs = jax.tree.leaves(call.function(call.inputs.unflatten(leaves), rank))
        return [
            jnp.broadcast_to(a.astype(dtype) if a.size else jnp.zeros(own, dtype), batch + own)
            for a, (own, dtype) in zip(outputs, call.outputs, strict=True)
        ]

    return call.devices.run(run, rank, *leaves)


def _lower(platform: str, context: Any, *operands: Any, **settings: Any) -> Any:
    notices.compiling()
    # Without their variation over devices, the inputs' types match those of the body's constants.
    plain = [
        jax.core.ShapedArray(a.shape, a.dtype, a.weak_type, sharding=a.sharding)
        for a in context.avals_in
    ]
    body = mlir.lower_fun(functools.partial(expand, getattr(tuning, platform)))
    with settings["call"].precision.in_use():
        return body(context.replace(avals_in=plain), *operands, **settings)


def _add_axis(_: Any, operands: Any, axes: Any, call: _Call, rank: int) -> tuple[Any, list[Any]]:
    if all(axis is None for axis in axes):
        return _search_p.bind(*operands, call=call, rank=rank), [None] * len(call.outputs)
    with call.precision.in_use():
        leaves = [
            a[None] if axis is None else jnp.moveaxis(a, axis, 0)
            for a, axis in zip(operands[1:], axes[1:], strict=True)
        ]
        require_concrete("The batch", jnp.broadcast_shapes(*(a.shape[:1] for a in leaves)))
        return _bind(call, rank + 1, leaves), [0] * len(call.outputs)


def _never_repeated(_: Any, unknown: Sequence[bool], available: Sequence[bool], eqn: Any) -> Any:
    """Make `jax.checkpoint` keep the results, whatever its policy.

    Sums on a GPU vary in their last bits, so where answers tie a second search could end on another
    set, and the backward pass would belong to an x that was never returned.
    """
    count = len(eqn.outvars)
    if not any(unknown):
        return eqn, None, [False] * count, [False] * count, []
    residuals = [v for v, has in zip(eqn.invars, available, strict=True) if not has]
    return None, eqn, [True] * count, [True] * count, residuals  # it is part of the backward pass


@_search_p.def_impl
def _eagerly(marker: Array, *leaves: Any, call: _Call, rank: int) -> Any:
    device = min(jnp.asarray(leaves[0]).sharding.device_set, key=str)
    with call.precision.in_use(), on_the_host(device):
        return expand(tuning.for_device(device), marker, *leaves, call=call, rank=rank)


mlir.register_lowering(_search_p, functools.partial(_lower, "TPU"))
mlir.register_lowering(_search_p, functools.partial(_lower, "GPU"), platform="gpu")
mlir.register_lowering(_search_p, functools.partial(_lower, "CPU"), platform="cpu")
batching.fancy_primitive_batchers[_search_p] = _add_axis
partial_eval.partial_eval_jaxpr_custom_rules[_search_p] = _never_repeated
