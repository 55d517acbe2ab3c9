"""The options that all the public functions share."""

import numbers
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxset._batch.algebra import join
from jaxset._batch.sharding import gathered
from jaxset._batch.tiles import batch_shape
from jaxset._problem.arrays import acts_as_array, plain
from jaxset._problem.form import Point, Problem
from jaxset._problem.outcome import Job, Method
from jaxset._problem.tolerances import default_tol
from jaxset._solution import Solution

METHODS = ("auto", "block", "greedy", "interior", "layers")


class Options(NamedTuple):
    tol: Any = None
    max_steps: Any = None
    smoothing: Any = None  # None for none
    warm_start: Solution | None = None
    method: Method = Method("auto")

    def ranks(self) -> list[int]:
        """How many batch axes each leaf has."""
        numbers, start = jax.tree.leaves(self[:3]), jax.tree.leaves(self.warm_start)
        rank = len(self.warm_start.status.shape) if self.warm_start is not None else 0
        return [0] * len(numbers) + [rank] * len(start)


def _check_number(name: str, value: Any, kind: Any, needs: str, least: float) -> None:
    """Require one number; a traced one has only its shape and dtype checked."""
    numeric = isinstance(value, numbers.Real | Array | np.ndarray)
    if not numeric or np.ndim(value) or not jnp.issubdtype(jnp.result_type(value), kind):
        raise TypeError(f"{name} must be {needs}, but got {value!r}.")
    if not isinstance(value, jax.core.Tracer) and not least <= float(value) < np.inf:
        raise ValueError(f"{name} must be {needs}, but got {value!r}.")


def read_options(method: str, tol: Any, max_steps: Any, warm_start: Any, smoothing: Any) -> Options:
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"method must be one of {METHODS}, but got {method!r}.")
    tol, max_steps, smoothing = (
        plain("An option", a) if acts_as_array(a) and not np.isscalar(a) else a
        for a in (tol, max_steps, smoothing)
    )
    # JAX would read these as integers of 32 bits.
    tol, smoothing = (float(min(a, 2**1000)) if type(a) is int else a for a in (tol, smoothing))
    if tol is not None:
        _check_number("tol", tol, jnp.number, "a positive number or None", 1e-300)
    if max_steps is not None:
        if isinstance(max_steps, numbers.Integral) and not isinstance(max_steps, bool):
            max_steps = min(int(max_steps), 2**30)
        _check_number("max_steps", max_steps, jnp.integer, "a non-negative integer or None", 0)
    _check_number("smoothing", smoothing, jnp.number, "a non-negative number", 0)
    if not isinstance(smoothing, jax.core.Tracer) and float(smoothing) == 0:
        smoothing = None
    if warm_start is not None and not isinstance(warm_start, Solution):
        raise TypeError(
            f"warm_start must be an earlier Solution or None, but got {type(warm_start).__name__}."
        )
    return Options(tol, max_steps, smoothing, warm_start, Method(method))


def layer_start(warm_start: Any, others: dict[str, Any]) -> Any:
    """A `CvxpyLayer`'s warm start. What only tunes a solver of cvxpylayers is ignored."""
    if unknown := [name for name in others if name != "solver_args"]:
        raise TypeError(
            "A CvxpyLayer takes its parameters' values by position, and the keywords method, tol, "
            f"max_steps, warm_start, smoothing and solver_args, but got {unknown}."
        )
    return None if isinstance(warm_start, bool) else warm_start


def point_of(earlier: Solution, problem: Problem, role: str, is_tree: bool = False) -> Point:
    """An earlier solution in the terms of the rows, checked against this problem's shapes."""
    layout = problem.layout
    rank = problem.q.ndim - 1
    own = np.shape(earlier.status)
    batch = batch_shape(problem, rank)
    if len(own) > rank or any(own[-i] not in (1, batch[-i]) for i in range(1, len(own) + 1)):
        raise ValueError(
            f"{role} has the batch shape {own}, but needs one that broadcasts to {batch}."
        )

    def block(name: str, length: int, is_given: Any = True) -> Array:
        # Checkpoints refuse empty arrays, so a stored solution may have `None` in their place.
        leaves = jax.tree.leaves(operator.attrgetter(name)(earlier)) or [jnp.zeros((*own, 0))]
        flat = jnp.concatenate([gathered(a).ravel() if is_tree else a for a in leaves], -1)
        wanted = (*own, length if is_given else 0)
        if flat.shape != wanted:
            raise ValueError(
                f"{role}.{name} has shape {flat.shape}, but needs {wanted}: it must come from "
                "a problem of the same shape."
            )
        flat = flat if is_given else jnp.zeros((*own, length))
        return flat.reshape((1,) * (rank - len(own)) + flat.shape).astype(problem.q.dtype)

    def bounds(group: str) -> Array:
        lb, ub = (block(f"{group}.{k}", layout.bounds, k in layout.given) for k in ("lb", "ub"))
        return ub - lb

    x = block("x", problem.q.shape[-1])
    has_rows = layout.given & {"h", "h_lower"}
    held, ineq = (block(f"{k}.ineq", layout.ineq, has_rows) for k in ("active", "duals"))
    eq = block("duals.eq", layout.eq)
    sides = jnp.where(held > 0, jnp.where(ineq < 0, -held, held), 2 * jnp.sign(ineq))
    sides = join([jnp.ones_like(eq), sides, bounds("active")])
    return Point(x, join([eq, ineq, bounds("duals")]), sides.astype(jnp.int8))


def job_of(problem: Problem, options: Options, is_tree: bool = False) -> Job:
    """`is_tree` says that the caller's points are pytrees."""
    q, layout, steps = problem.q, problem.layout, options.max_steps
    tol = default_tol(q.dtype) if options.tol is None else options.tol
    if steps is None:
        steps = 200 + 50 * q.shape[-1] + 10 * (layout.eq + layout.inequalities)
    shape = (1,) * (q.ndim - 1)
    earlier = options.warm_start
    start = None if earlier is None else point_of(earlier, problem, "warm_start", is_tree)
    limits = jnp.full(shape, tol, q.dtype), jnp.full(shape, steps, jnp.int32)
    return Job(problem, *limits, options.method, start)
