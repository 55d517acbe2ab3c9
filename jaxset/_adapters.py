"""Projection in the forms that optax and jaxopt expect."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxset._batch.settings import unchecked
from jaxset._batch.sharding import placed_like
from jaxset._regions.polyhedron import Polyhedron, blocks_of
from jaxset._solution import Active, Duals, Solution, Stats, Status, per_problem
from jaxset._verbs import project


class Projection(NamedTuple):
    """The fields of a `Solution` in a form that checkpoints take: no class, and no empty array."""

    x: None
    value: Array
    status: Array
    duals: Duals
    active: Active
    certificate: Duals
    ray: None
    stats: Stats
    face: None

    @property
    def ok(self) -> Array:
        return self.status == int(Status.OPTIMAL)

    def raise_on_failure(self) -> Solution:
        return Solution(*self).raise_on_failure()


def _kept(solution: Solution) -> Projection:
    def present(blocks: Any) -> Any:
        return blocks._make(None if 0 in getattr(a, "shape", ()) else a for a in blocks)

    blocks = {name: present(getattr(solution, name)) for name in ("duals", "active", "certificate")}
    fields: Any = vars(solution) | blocks | dict(x=None, ray=None)
    return Projection(**fields)


class _Fields(NamedTuple):
    solution: Projection  # the last, which warm-starts the next
    failures: Array  # how many have failed so far


class FeasibleState(_Fields):
    """The state of `keep_feasible`: the last projection's `status` and `ok`, and its `failures`.

    >>> print(jaxset.keep_feasible(jaxset.Polyhedron(lb=0)).init(jnp.ones(2)).failures)
    0
    """

    __slots__ = ()

    def __new__(cls, solution: Projection | Solution, failures: Array) -> "FeasibleState":
        # A pickle of stored format 1 holds a whole `Solution`, and is upgraded here as it loads.
        kept = _kept(solution) if isinstance(solution, Solution) else solution
        return super().__new__(cls, kept, failures)

    @property
    def status(self) -> Array:
        return self.solution.status

    @property
    def ok(self) -> Array:
        return self.solution.ok


def _without_parameters(params: Any, region: Polyhedron) -> Projection:
    """The structure of a state. optax finds what is laid out like the parameters by this."""
    zero: Any = np.zeros((), np.int32)
    blocks = (region.G, zero), (region.A, zero), (region.lb, params), (region.ub, params)
    duals = Duals._make(None if given is None else block for given, block in blocks)
    active, stats = Active(duals.ineq, duals.lb, duals.ub), Stats(zero, zero, zero)
    state = Projection(None, zero, zero, duals, active, duals, None, stats, None)
    return jax.tree.map(jnp.array, state)  # each in a buffer of its own, which can be donated


def keep_feasible(
    region: Polyhedron,
    *,
    inner: Callable[[Any, Any], Array] | None = None,
    method: str = "auto",
    tol: float | Array | None = None,
    max_steps: int | Array | None = None,
    smoothing: float | Array | None = None,
) -> optax.GradientTransformation:
    """An optax transformation after which the updated parameters lie in `region`.

    Put it last in the chain. It changes each update so that `optax.apply_updates` lands on the
    projection of where the update was going. The options are those of `project`.

    If a projection fails, the update is zero. The state's `status` and `ok` describe the last
    projection, and its `failures` counts all that failed.

    >>> optimiser = optax.chain(optax.sgd(1.0), jaxset.keep_feasible(jaxset.Polyhedron(lb=0)))
    >>> params = jnp.array([1.0, 1.0])
    >>> updates, state = optimiser.update(jnp.array([3.0, 0.5]), optimiser.init(params), params)
    >>> print(optax.apply_updates(params, updates), state[-1].failures)
    [0.  0.5] 0
    """
    blocks_of(region)  # refuses anything but a region

    options: Any = dict(inner=inner, method=method, tol=tol, max_steps=max_steps)
    options |= {} if smoothing is None else dict(smoothing=smoothing)

    def init(params: Any) -> FeasibleState:
        failures = jnp.zeros((), jnp.int32)
        if not jax.tree.leaves(params):
            return FeasibleState(_without_parameters(params, region or Polyhedron()), failures)
        shapes = jax.eval_shape(lambda params: _kept(project(params, region, **options)), params)
        zeros = jax.tree.map(lambda a: placed_like(jnp.zeros(a.shape, a.dtype), a), shapes)
        return FeasibleState(zeros, failures)

    def update(updates: Any, state: FeasibleState, params: Any = None) -> tuple[Any, FeasibleState]:
        if params is None:
            raise ValueError(
                "keep_feasible needs the parameters: call update(updates, state, params)."
            )
        if not jax.tree.leaves(params):  # a group of multi_transform may be empty
            return updates, state
        target = optax.apply_updates(params, updates)
        warm_start = Solution(*state.solution._replace(x=target))
        solution = project(target, region, warm_start=warm_start, **options)

        def towards(x: Array, old: Array) -> Array:
            move = jnp.where(per_problem(solution.ok, x), placed_like(x, old) - old, 0)
            return move.astype(jnp.result_type(old))

        moves = map(towards, jax.tree.leaves(solution.x), jax.tree.leaves(params))
        kept = _kept(solution)._replace(value=jnp.where(solution.ok, solution.value, 0))
        failures = state.failures + (~solution.ok).sum(dtype=jnp.int32)
        return jax.tree.unflatten(jax.tree.structure(params), moves), FeasibleState(kept, failures)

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
    with unchecked():
        return solution.x_or(jnp.nan)
