"""Read the arguments of `minimize` that do not depend on the kind of region."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxset._batch.sharding import marker_of
from jaxset._problem.arguments import Argument, read_point, working_dtype
from jaxset._problem.arrays import acts_as_array, is_typed, plain
from jaxset._problem.objective import (
    Objective,
    Traced,
    has_diagonal_hessian,
    refuse_collectives,
    trace_black_box,
    trace_objective,
)
from jaxset._problem.plan import MOST_VARIABLES

BLACK_BOXES = ("auto", "newton", "lbfgs")
_ARRAYS = Array | np.ndarray | np.generic
_LARGEST_FOR_NEWTON = 256
_MOST_HESSIAN_READS = 2**26  # beyond that size, Newton's method is for a function of little data


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Task:
    start: Argument  # in the working dtype
    f: Objective
    own: Traced | None  # the caller's black box
    black_box: str = dataclasses.field(metadata={"static": True})  # or "own"
    # Whether Newton's method keeps the Hessian as the vector of its diagonal.
    is_diagonal: bool = dataclasses.field(default=False, metadata={"static": True})


def _with_plain_arrays(f: Any, point: Argument, args: tuple[Any, ...]) -> tuple[Any, ...]:
    """Read tensors and data frames as arrays, unless `f` was written for their own methods."""

    def is_foreign(leaf: Any) -> bool:
        return acts_as_array(leaf) and not isinstance(leaf, _ARRAYS)

    if not any(map(is_foreign, jax.tree.leaves(args))):
        return args
    try:
        read = jax.tree.map(lambda a: plain("args", a) if is_foreign(a) else a, args)
        trace_objective(f, read, point, point.flat(working_dtype(point.typed())))
    except (AttributeError, LookupError, TypeError, ValueError):
        return args
    return read


def read_task(f: Any, x0: Any, args: Any, black_box: Any, region: Any, options: Any) -> Task:
    """The `region`, as the searches see it, has a say in the dtype."""
    if not callable(f):
        raise TypeError(f"f must be a function f(x, *args), but got {type(f).__name__}.")
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"args must be a tuple, but got {type(args).__name__}. For one argument, write (a,)."
        )
    if not callable(black_box) and not (isinstance(black_box, str) and black_box in BLACK_BOXES):
        raise ValueError(
            f"black_box must be one of {BLACK_BOXES} or a function solve(A, b, mask, x0, *args), "
            f"but got {black_box!r}."
        )
    point = read_point("x0", x0)
    if not point.is_tree and point.value.ndim > 1:
        raise ValueError(
            f"x0 has shape {point.value.shape}, but needs shape (n,): minimize takes one problem. "
            "Batch it with jax.vmap, or put a matrix of variables in a pytree, such as {'W': W}."
        )
    args = _with_plain_arrays(f, point, tuple(args))
    arrays = [
        leaf for leaf in jax.tree.leaves(args) if isinstance(leaf, _ARRAYS) and is_typed(leaf)
    ]
    dtype = working_dtype(point.typed() + region.typed() + arrays)
    point = Argument(jax.tree.map(lambda a: a.astype(dtype), point.value), "x0", True)
    like = point.flat(dtype)
    objective = trace_objective(f, args, point, like)
    if jax.sharding.get_abstract_mesh().manual_axes:
        # Under shard_map, x varies over devices with all that it depends on. Traced as if it did
        # not, its gradient would be summed over them.
        inputs = jax.tree.leaves((like, objective, region, options))
        marker = marker_of(list(map(jnp.asarray, inputs)), 0)
        point, like = jax.tree.map(lambda a: jnp.where(marker, a, a), (point, like))
        objective = trace_objective(f, args, point, like)
        objective = jax.tree.map(lambda a: jnp.where(marker, a, a), objective)
    refuse_collectives(objective.program.jaxpr)
    if not callable(black_box):
        return Task(point, objective, None, black_box)
    _check_dense("black_box=solve", like)
    own = trace_black_box(black_box, args, point, like)
    refuse_collectives(own.program.jaxpr)
    return Task(point, objective, own, "own")


def _check_dense(name: str, x: Array) -> None:
    if len(x) > MOST_VARIABLES:
        raise ValueError(
            f"{name} takes at most {MOST_VARIABLES} variables, but x0 has {len(x)}. "
            'Use black_box="lbfgs".'
        )


def _has_hessian(f: Traced, x: Array) -> bool:
    try:
        jax.eval_shape(lambda f, x: jax.jvp(f, (x,), (x,)), f, x)
    except (NotImplementedError, TypeError, ValueError):  # JAX's ways of saying that it has no rule
        return False
    return True


def can_keep_a_diagonal(task: Task, x: Array) -> bool:
    """Whether Newton's method is allowed, and has no need of anything n-by-n."""
    is_allowed = task.black_box in ("auto", "newton")
    return is_allowed and has_diagonal_hessian(task.f) and _has_hessian(task.f, x)


def choose_black_box(task: Task, x: Array) -> Task:
    """Replace "auto" by the library's choice, and refuse a choice that cannot work."""
    if task.black_box == "newton":
        _check_dense('black_box="newton"', x)
        if not _has_hessian(task.f, x):
            raise ValueError(
                'black_box="newton" needs the second derivative of f, which JAX cannot take. '
                'Use black_box="lbfgs".'
            )
    if task.black_box != "auto":
        return task
    cheap = len(x) * sum(a.size for a in jax.tree.leaves(task.f)) <= _MOST_HESSIAN_READS
    fits = len(x) <= (MOST_VARIABLES if cheap else _LARGEST_FOR_NEWTON)
    name = "newton" if fits and _has_hessian(task.f, x) else "lbfgs"
    return dataclasses.replace(task, black_box=name)
