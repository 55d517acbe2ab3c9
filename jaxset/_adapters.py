"""Projection in the forms that optax and jaxopt expect."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxset._regions.polyhedron import Polyhedron, blocks_of
from jaxset._solution import Solution, Status, per_problem
from jaxset._verbs import project


class FeasibleState(NamedTuple):
    """The state of `keep_feasible`."""

    solution: Solution  # the last projection, without its x and ray; it warm-starts the next
    failures: Array  # how many have failed so far

    @property
    def status(self) -> Array:
        return self.solution.status

    @property
    def ok(self) -> Array:
        return self.solution.ok


def keep_feasible(region: Polyhedron, **options: Any) -> optax.GradientTransformation:
    """An optax transformation after which the updated parameters lie in `region`.

    Put it last in the chain. It changes each update so that `optax.apply_updates` lands on the
    projection of where the update was going. `options` are those of `project`.

    If a projection fails, the update is zero. The state's `status` and `ok` describe the last
    projection, and its `failures` counts all that failed.

    >>> optimiser = optax.chain(optax.sgd(1.0), jaxset.keep_feasible(jaxset.Polyhedron(lb=0)))
    >>> params = jnp.array([1.0, 1.0])
    >>> updates, state = optimiser.update(jnp.array([3.0, 0.5]), optimiser.init(params), params)
    >>> print(optax.apply_updates(params, updates), state[-1].failures)
    [0.  0.5] 0
    """
    blocks_of(region)  # refuses anything but a region

    def remember(solution: Solution) -> Solution:
        value = jnp.where(solution.ok, solution.value, 0)
        return dataclasses.replace(solution, x=None, ray=None, value=value)

    def init(params: Any) -> FeasibleState:
        shapes = jax.eval_shape(lambda params: remember(project(params, region, **options)), params)
        blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)
        return FeasibleState(blank, jnp.zeros((), jnp.int32))

    def update(updates: Any, state: FeasibleState, params: Any = None) -> tuple[Any, FeasibleState]:
        if params is None:
            raise ValueError(
                "keep_feasible needs the parameters: call update(updates, state, params)."
            )
        target = optax.apply_updates(params, updates)
        warm_start = dataclasses.replace(state.solution, x=target)
        solution = project(target, region, warm_start=warm_start, **options)

        def towards(x: Array, old: Array) -> Array:
            return jnp.where(per_problem(solution.ok, x), x - old, 0).astype(jnp.result_type(old))

        failures = state.failures + (~solution.ok).sum(dtype=jnp.int32)
        return jax.tree.map(towards, solution.x, params), FeasibleState(
            remember(solution), failures
        )

    return optax.GradientTransformation(init, update)


def projection_polyhedron(
    x: Any, hyperparams: tuple[Any, Any, Any, Any], check_feasible: bool = True
) -> Any:
    """The point of `{z : Az = b, Gz <= h}` nearest to `x`, for `hyperparams = (A, b, G, h)`.

    This takes the call of jaxopt's function of the same name. Either block may be `None` or empty.
    A failure gives NaN, except that with `check_feasible` an empty polyhedron raises `ValueError`
    where the status is known, which is outside `jit` and `vmap`. `project` gives the status itself.

    >>> print(jaxset.projection_polyhedron([1.0, 1.0], (None, None, [[1.0, 1.0]], [1.0])).round(3))
    [0.5 0.5]
    """
    if not isinstance(hyperparams, tuple | list) or len(hyperparams) != 4:
        raise ValueError(
            f"hyperparams must be the four items (A, b, G, h), but got {hyperparams!r}."
        )
    A, b, G, h = hyperparams
    solution = project(x, Polyhedron(G=G, h=h, A=A, b=b))
    known = not isinstance(solution.status, jax.core.Tracer)
    if check_feasible and known and (solution.status == Status.INFEASIBLE).any():
        raise ValueError(
            "The polyhedron is empty. jaxset.project gives a certificate of the rows that conflict."
        )
    return solution.x_or(jnp.nan)
