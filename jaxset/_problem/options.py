"""The options that all the verbs share."""

import dataclasses
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxset._problem.arguments import Argument, with_mirrored_rows
from jaxset._problem.data import Limits, Problem
from jaxset._problem.foreign import acts_as_array, plain
from jaxset._problem.rows import Layout
from jaxset._problem.tolerances import default_tol
from jaxset._solution import Active, Solution

METHODS = ("auto", "block", "greedy", "layers")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Options:
    tol: Any
    max_steps: Any
    smoothing: Any  # None for none
    warm_start: Solution | None
    method: str = dataclasses.field(metadata={"static": True})

    def for_a_part(self) -> "Options":
        """For the convex problems that a search over a solid poses."""
        return dataclasses.replace(self, smoothing=None, warm_start=None)


PLAIN = Options(None, None, None, None, "auto")


class Warm(NamedTuple):
    """What is kept of an earlier solution."""

    active: Active
    saturated: Array  # rows of G


def _check_number(name: str, value: Any, kind: Any, needs: str, least: float) -> None:
    """Require one number; a traced one has only its shape and dtype checked."""
    numeric = (
        isinstance(value, numbers.Real | Array | np.ndarray) and getattr(value, "ndim", 0) == 0
    )
    if not numeric or not jnp.issubdtype(jnp.result_type(value), kind):
        raise TypeError(f"{name} must be {needs}, but got {value!r}.")
    if not isinstance(value, jax.core.Tracer) and not least <= float(value) < np.inf:
        raise ValueError(f"{name} must be {needs}, but got {value!r}.")


def _with_absent_blocks(earlier: Solution) -> Solution:
    """Checkpoints refuse empty arrays, so a stored solution may have `None` in their place."""

    def filled(blocks: Any, dtype: Any) -> Any:
        empty = np.zeros((*np.shape(earlier.status), 0), dtype)
        return blocks._make(block if jax.tree.leaves(block) else empty for block in blocks)

    duals, active = filled(earlier.duals, np.float32), filled(earlier.active, bool)
    return dataclasses.replace(earlier, duals=duals, active=active)


def read_options(method: str, tol: Any, max_steps: Any, warm_start: Any, smoothing: Any) -> Options:
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"method must be one of {METHODS}, but got {method!r}.")
    tol, max_steps, smoothing = (
        plain("An option", a) if acts_as_array(a) and not np.isscalar(a) else a
        for a in (tol, max_steps, smoothing)
    )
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
    return Options(
        tol, max_steps, smoothing, warm_start and _with_absent_blocks(warm_start), method
    )


def limits_for(options: Options, problem: Problem) -> Limits:
    q = problem.q
    tol = default_tol(q.dtype) if options.tol is None else options.tol
    steps = options.max_steps
    if steps is None:
        steps = 200 + 50 * q.shape[-1] + 10 * sum(Layout.of(problem, -1))
    shape = (1,) * (q.ndim - 1)
    return Limits(jnp.full(shape, tol, q.dtype), jnp.full(shape, steps, jnp.int32))


def warm_for(options: Options, problem: Problem, point: Argument) -> Warm | None:
    """The sets of an earlier solution, checked against this problem's shapes."""
    earlier = options.warm_start
    if earlier is None:
        return None
    earlier = with_mirrored_rows(problem, earlier)
    layout, rank = Layout.of(problem, -1), problem.q.ndim - 1
    batch = jnp.broadcast_shapes(*(a.shape[:rank] for a in jax.tree.leaves(problem)))
    own = np.shape(earlier.status)
    if len(own) > rank or any(
        a not in (1, b) for a, b in zip(own[::-1], batch[::-1], strict=False)
    ):
        raise ValueError(
            f"warm_start has the batch shape {own}, but needs one that broadcasts to {batch}."
        )

    def block(name: str, tree: Any, length: int) -> Array:
        leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(tree)]
        if point.is_tree:
            leaves = [leaf.ravel() for leaf in leaves]
        flat = jnp.concatenate(leaves, -1)
        if flat.shape != (*own, length):
            raise ValueError(
                f"warm_start.{name} has shape {flat.shape}, but needs {(*own, length)}: it must "
                "come from a problem of the same shape."
            )
        return flat.reshape((1,) * (rank - len(own)) + flat.shape)

    block("x", earlier.x, problem.q.shape[-1])
    active = Active(
        *(block(f"active.{k}", v, getattr(layout, k)) for k, v in earlier.active._asdict().items())
    )
    return Warm(active, (block("duals.ineq", earlier.duals.ineq, layout.ineq) > 0) & ~active.ineq)
