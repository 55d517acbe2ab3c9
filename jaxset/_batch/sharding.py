"""Follow a batch over devices, so that each solves its own problems and none waits for another."""

import contextlib
import contextvars
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jax.sharding import AxisType, PartitionSpec

Out = TypeVar("Out")


def marker_of(leaves: Sequence[Array], rank: int) -> Array:
    """An array of the batch's shape that is sharded, and varies over devices, as all of these do.

    Only its type is of use, so it is never computed.
    """
    numbers = (a for a in leaves if not jnp.issubdtype(a.dtype, jax.dtypes.extended))
    flags = (lax.reduce_or(a.astype(bool), range(rank, a.ndim)) for a in numbers)
    batch = jnp.broadcast_shapes(*(leaf.shape[:rank] for leaf in leaves))
    return jnp.broadcast_to(functools.reduce(jnp.logical_or, flags), batch)


def mesh_of(tree: Any) -> Any:
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree)]
    return max([jax.sharding.get_abstract_mesh(), *meshes], key=lambda mesh: len(mesh.axis_names))


def neutral(mesh: Any) -> Any:
    """The mesh under which nothing is said about where arrays lie."""
    free = [name for name in mesh.axis_names if name not in mesh.manual_axes]
    return mesh.update_axis_types(dict.fromkeys(free, AxisType.Auto)) if free else mesh


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Devices:
    """The mesh of the solve that is being traced, and where its batch lies."""

    mesh: Any = None
    axes: tuple[str, ...] = ()  # those that the batch lies over

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        token = _devices.set(self)
        try:
            yield
        finally:
            _devices.reset(token)

    def run(self, function: Callable[..., Any], rank: int, *leaves: Array) -> Any:
        """Call a function that broadcasts over `rank` leading axes, on each device's problems.

        Any split of the batch gives the right answer, and that of its first axis is the usual one.
        """
        batch = jnp.broadcast_shapes(*(a.shape[:rank] for a in leaves))
        count = math.prod(self.mesh.shape[name] for name in self.axes)
        axis = next((i for i, size in enumerate(batch) if size % count == 0), None)
        if axis is None or count == 1:
            return function(*leaves)
        split = PartitionSpec(*[None] * axis, self.axes)
        specs = tuple(PartitionSpec() if a.shape[axis] == 1 else split for a in leaves)
        with jax.sharding.use_abstract_mesh(self.mesh):
            mapped = jax.shard_map(function, in_specs=specs, out_specs=split, check_vma=False)
            return mapped(*leaves)


_devices = contextvars.ContextVar("devices", default=Devices())  # noqa: B039


def devices() -> Devices:
    return _devices.get()


def keeping_shards(function: Callable[..., Out], batch: Any, rank: int, *arguments: Any) -> Out:
    """Call a function whose outputs have the `rank` leading axes of the arrays in `batch`.

    They get those arrays' sharding. The compiler infers that of everything in between.
    """
    mesh = mesh_of(arguments)
    if mesh.empty or mesh.manual_axes:
        return function(*arguments)
    with jax.sharding.use_abstract_mesh(mesh):
        spec = jax.typeof(marker_of(jax.tree.leaves(batch), rank)).sharding.spec
        # Under vmap, or on an automatic mesh, no type says which axes the batch lies over.
        axes = tuple(jax.tree.leaves(tuple(spec))) or mesh.axis_names

        def inferred(*arguments: Any) -> Out:
            with Devices(neutral(mesh), axes).in_use():
                return function(*arguments)

        if AxisType.Explicit not in mesh.axis_types:
            return inferred(*arguments)
        return jax.sharding.auto_axes(inferred, out_sharding=PartitionSpec(*spec))(*arguments)


def placed_like(a: Array, like: Any) -> Array:
    """The array as an explicit mesh shards `like`."""
    sharding = jax.typeof(like).sharding
    return jax.sharding.reshard(a, sharding) if sharding.mesh.explicit_axes else a


def gathered(a: Array) -> Array:
    """A leaf of a pytree point, whole on each device, so that it can be flattened."""
    whole = jax.typeof(a).sharding.update(spec=PartitionSpec())
    return jax.sharding.reshard(a, whole) if any(jax.typeof(a).sharding.spec) else a


def pieces(a: Array, sizes: Sequence[int]) -> Sequence[Array]:
    """Split the last axis."""
    if 0 in sizes:  # the TPU's compiler aborts on an empty slice of a concatenation
        filled = iter(pieces(a, [size for size in sizes if size]) if any(sizes) else ())
        empty = jnp.zeros((*a.shape[:-1], 0), a.dtype)
        empty = retyped(empty, jax.typeof(a)) if mesh_of(a).manual_axes else empty
        return [next(filled) if size else empty for size in sizes]
    if not mesh_of(a).manual_axes:  # there, jax 0.7 cannot transpose a partly unused split
        return lax.split(a, sizes, a.ndim - 1)
    ends = itertools.accumulate(sizes, initial=0)
    return [a[..., start:stop] for start, stop in itertools.pairwise(ends)]


_retype_p = core.Primitive("jaxset_retype")


def retyped(a: Array, like: Any) -> Array:
    """The same array, with the mesh and the variation over devices of the abstract value `like`."""
    return _retype_p.bind(a, like=like)


@_retype_p.def_abstract_eval
def _retyped_shape(a: Any, like: Any) -> Any:
    sharding = like.sharding.update(spec=PartitionSpec())
    return like.update(shape=a.shape, dtype=a.dtype, weak_type=a.weak_type, sharding=sharding)


_retype_p.def_impl(lambda a, like: a)
mlir.register_lowering(_retype_p, lambda context, a, like: [a])
batching.defvectorized(_retype_p)
ad.deflinear2(_retype_p, lambda cotangent, a, like: [retyped(cotangent, a.aval)])


def without_sums(item: Any) -> Any:
    """A trace whose casts to varying types are mere labels, so that its transpose sums nothing.

    The caller casts the inputs instead, and their cotangents are then summed over devices once.
    """
    if type(item) in (tuple, list):
        return type(item)(map(without_sums, item))
    if not isinstance(item, core.Jaxpr | core.ClosedJaxpr):
        return item
    jaxpr: Any = getattr(item, "jaxpr", item)
    lines = []
    for line in jaxpr.eqns:
        if line.primitive.name != "pvary":
            lines.append(line.replace(params={k: without_sums(v) for k, v in line.params.items()}))
            continue
        for given, cast in zip(line.invars, line.outvars, strict=True):
            settings = dict(invars=[given], outvars=[cast], params={"like": cast.aval})
            lines.append(line.replace(primitive=_retype_p, **settings))
    relabelled = jaxpr.replace(eqns=lines)
    return relabelled if jaxpr is item else item.replace(jaxpr=relabelled)
