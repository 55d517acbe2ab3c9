"""A caller's function as a pytree: what it computes is static, and the arrays it reads are leaves.

The function is traced on every call, so that it sees today's values of whatever it closes over.
Compiled code is reused when the trace comes out the same.
"""

import dataclasses
import functools
import math
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.sharding import NamedSharding, PartitionSpec

from jaxset._batch.sharding import marker_of, mesh_of, neutral, retyped, without_sums
from jaxset._problem.arguments import Argument
from jaxset._problem.arrays import is_array
from jaxset._problem.fingerprint import fingerprint
from jaxset._problem.separable import is_separable


@dataclasses.dataclass(frozen=True)
class _Program:
    key: Any
    mesh: Any
    jaxpr: Any = dataclasses.field(compare=False)
    outputs: Any = dataclasses.field(compare=False)

    @functools.cached_property
    def is_separable(self) -> bool:
        return is_separable(self.jaxpr)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A function of flat arrays."""

    program: _Program = dataclasses.field(metadata={"static": True})
    arrays: list[Array]

    @property
    def is_separable(self) -> bool:
        return self.program.is_separable

    def __call__(self, *inputs: Array) -> Any:
        jaxpr, operands = self.program.jaxpr, [*self.arrays, *inputs]
        if mesh_of(operands).empty and all(a.sharding.mesh.empty for a in jaxpr.in_avals):
            return self.program.outputs.unflatten(core.jaxpr_as_fun(jaxpr)(*operands))
        # A trace runs only on the types that it was made with, and those include the mesh.
        with jax.sharding.use_abstract_mesh(self.program.mesh):
            flat = core.jaxpr_as_fun(jaxpr)(*map(retyped, operands, jaxpr.in_avals))
        flat = [retyped(a, jax.typeof(marker_of(operands, 0))) for a in flat]
        return self.program.outputs.unflatten(flat)


def _refuse_effects(jaxpr: Any) -> None:
    """The search is hidden from JAX's transforms, so nothing can be threaded through it."""
    names = {type(effect).__name__ for effect in jaxpr.effects}
    refused = {name for name in names if re.search("Ordered|Error|IO|Read|Write|Accum", name)}
    if refused:
        raise TypeError(
            f"The function has side effects ({', '.join(sorted(refused))}), but minimize evaluates "
            "it many times, for many problems at once, and in no fixed order. Print with "
            "jax.debug.print and no ordered=True, and run checkify's checks on the solution."
        )


def refuse_collectives(jaxpr: Any) -> None:
    """Each problem takes its own number of steps, so none can wait for another."""
    manual = jax.sharding.get_abstract_mesh().manual_axes
    for line in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        name = line.primitive.name
        axes = line.params.get("axis_name", line.params.get("axes"))
        named = [axis for axis in jax.tree.leaves(axes) if not isinstance(axis, int | np.integer)]
        if named and name != "pvary" and not (name == "axis_index" and set(named) <= set(manual)):
            raise TypeError(
                f"The function uses {name} over the axis {named[0]!r}, but minimize solves each "
                "problem by itself. Compute the collective outside, and pass its result in args."
            )
        for inner in jax.tree.leaves(line.params) if name != "shard_map" else ():
            if isinstance(inner, core.Jaxpr | core.ClosedJaxpr):
                refuse_collectives(inner)


def _trace(
    function: Callable[..., Any], source: Any, args: tuple[Any, ...], *inputs: Array
) -> Traced:
    """Trace `function(args, *inputs)`, which wraps the caller's `source`, at full precision."""
    structure: Any
    leaves, structure = jax.tree.flatten(args)
    # Integers, strings and functions stay as they are, for use as sizes and settings.
    places = [
        i for i, a in enumerate(leaves) if isinstance(a, Array | np.ndarray | np.inexact | float)
    ]
    arguments = [jnp.asarray(leaves[i]) for i in places]

    def flat(arguments: list[Array], *inputs: Array) -> Any:
        traced = dict(zip(places, arguments, strict=True))
        return function(
            structure.unflatten(traced.get(i, a) for i, a in enumerate(leaves)), *inputs
        )

    mesh = neutral(mesh_of((arguments, inputs)))

    def plain(a: Array) -> Any:
        if mesh.manual_axes:
            return a
        where = None if mesh.empty else NamedSharding(mesh, PartitionSpec())
        return jax.ShapeDtypeStruct(
            a.shape, a.dtype, sharding=where, weak_type=jax.typeof(a).weak_type
        )

    shapes = jax.tree.map(plain, (arguments, *inputs))
    with jax.default_matmul_precision("highest"), jax.sharding.use_abstract_mesh(mesh):
        try:
            closed, outputs = jax.make_jaxpr(flat, return_shape=True)(*shapes)
        except ValueError as error:
            if "context mesh" in str(error):
                error.add_note("Under an explicit mesh, pass the JAX arrays that f reads in args.")
            raise
        # Passing the constants back in as arguments leaves none inside the trace.
        lifted = jax.make_jaxpr(functools.partial(jax.core.eval_jaxpr, closed.jaxpr))
        jaxpr = lifted(list(closed.consts), *jax.tree.leaves(shapes))
    _refuse_effects(jaxpr)
    constants = [jnp.asarray(constant) for constant in closed.consts]
    jaxpr = without_sums(jaxpr) if mesh.manual_axes else jaxpr
    key = getattr(source, "__code__", type(source)), fingerprint(jaxpr)
    return Traced(_Program(key, mesh, jaxpr, jax.tree.structure(outputs)), [*constants, *arguments])


# A pytree, such as `Traced`, that is called with x and gives the value and the gradient there.
Objective = Any


def trace_objective(f: Any, args: tuple[Any, ...], point: Argument, like: Array) -> Traced:
    """`f` with its gradient, so that the caller's own derivative rules are traced here too."""

    def value(x: Array, args: tuple[Any, ...]) -> Array:
        result = f(point.unflatten(x), *args)
        if not is_array(result) or np.shape(result) != ():
            got = jax.tree.map(np.shape, result)
            raise ValueError(
                f"f must return one real scalar, but returned shape {got}. It takes one problem: "
                "sum its terms, and batch minimize with jax.vmap."
            )
        if jnp.iscomplexobj(result):
            raise TypeError(f"f must return a real scalar, but returned {result.dtype}.")
        return jnp.asarray(result, x.dtype)

    return _trace(lambda args, x: jax.value_and_grad(value)(x, args), f, args, like)


def trace_black_box(solve: Any, args: tuple[Any, ...], point: Argument, like: Array) -> Traced:
    """The caller's minimiser, as a function of flat A, b, mask and x0."""

    def flat(args: tuple[Any, ...], A: Array, b: Array, mask: Array, x: Array) -> Array:
        start = point.unflatten(x)
        result = solve(point.unflatten(A), b, mask, start, *args)
        got, wanted = (jax.tree.map(np.shape, tree) for tree in (result, start))
        if got != wanted:
            raise ValueError(
                f"black_box must return a point like x0, of shape {wanted}, but returned {got}."
            )
        return dataclasses.replace(point, value=jax.tree.map(jnp.asarray, result)).flat(x.dtype)

    return _trace(flat, solve, args, like[:, None] * like[None], like, like > 0, like)


def hessian(f: Callable[[Array], Any], x: Array) -> Array:
    """With zeros where it is not finite, as at the minimum of |x|^1.5."""
    H = jax.jacfwd(lambda x: f(x)[-1])(x)
    H = jnp.where(jnp.isfinite(H), H, 0)
    return H / 2 + H.T / 2


def hessian_diagonal(f: Callable[[Array], Any], x: Array) -> Array:
    """The same for a Hessian that has no other entries, from one product."""
    diagonal = jax.jvp(lambda x: f(x)[-1], (x,), (jnp.ones_like(x),))[1]
    return jnp.where(jnp.isfinite(diagonal), diagonal, 0)


def has_diagonal_hessian(f: Objective) -> bool:
    return getattr(f, "is_separable", False)


def entries_read(f: Objective, rank: int = 0) -> int:
    """The size of the largest array that one problem's function reads, behind `rank` batch axes."""
    return max([1, *(math.prod(a.shape[rank:]) for a in jax.tree.leaves(f))])
