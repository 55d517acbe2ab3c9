"""Solve the linearised optimality conditions at a known set, and check the answer.

    P x + C'y = top
    C x - D y = bottom      on the used rows; D is diagonal, and zero without smoothing

The plan's black box proposes, and the residual is judged entry by entry. What fails goes to a
direct solver, or if it is sparse to more `proximal` steps. If that has no finite answer, the
derivative is NaN.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxset._affine import cholesky, damping, shared, weighted
from jaxset._affine.setup import shared_factors
from jaxset._affine.weighted import Solve
from jaxset._batch import lanes, tiles
from jaxset._batch.staging import one_of, staged
from jaxset._batch.tuning import platform
from jaxset._derivative import proximal, solvers
from jaxset._problem import check
from jaxset._problem.form import Problem
from jaxset._problem.objective import Objective, entries_read, hessian
from jaxset._problem.outcome import Method
from jaxset._problem.plan import (
    fits_a_table,
    interior_width,
    is_long,
    is_sparse,
    narrow_table_width,
    plan_for,
)
from jaxset._problem.tolerances import default_tol, eps

_MOST_SOLVES = 4
_MOST_PROXIMAL_SOLVES = 8
_AIM = 1 / 8  # refinement goes on to this share of the tolerance, since x's error is a multiple
_FLOOR = 1 / 16  # an entry of x counts as at least this share of the largest


class System(NamedTuple):
    problem: Problem
    held: Array  # the rows that are equalities. Without D, no others are used
    D: Array | None
    top: Array
    bottom: Array
    method: Method
    factors: Any = None

    @property
    def used(self) -> Array:
        return self.held if self.D is None else self.held | (self.D > 0)


def _floor(problem: Problem, x: Array) -> Array:
    """What each entry of x counts as at least, for sums whose terms should all be zero.

    It is the lesser of two measures of x: in the caller's units, and in those that suit P.
    """
    if problem.P is None:
        return _FLOOR * lanes.largest(x)
    root = jnp.sqrt(problem.curvature)
    in_own = jnp.where(root > 0, lanes.largest(x * root) / root, jnp.inf)
    return _FLOOR * jnp.minimum(lanes.largest(x), in_own)


def _residual(system: System, x: Array, y: Array) -> tuple[Array, Array, Array]:
    """The parts of the right side that are left, and their worst ratio to the tolerance."""
    problem, size = system.problem, jnp.abs(x) + _floor(system.problem, x)
    force = system.top - problem.curved(x) - problem.force(y)
    give = 0.0 if system.D is None else system.D * y
    gap = jnp.where(system.used, system.bottom + give - problem.times(x), 0)
    forces = jnp.abs(system.top) + problem.curved_terms(size) + problem.force_terms(y)
    gaps = jnp.abs(system.bottom) + jnp.abs(give) + problem.terms(size)
    dual, primal = jnp.where(force == 0, 0, force / forces), jnp.where(gap == 0, 0, gap / gaps)
    error = jnp.maximum(lanes.largest(dual), lanes.largest(primal))
    return force, gap, error / default_tol(x.dtype)


def _refined(system: System, live: Array, most: int, solve: Solve) -> tuple[Array, Array, Array]:
    State = tuple[Array, Array, Array, Array, Array, Array]

    def going(state: State) -> Array:
        return live & (state[4] > _AIM) & (state[5] < most)

    def step(state: State) -> State:
        x, y, force, gap, _, count = state
        dx, dy = solve(force, gap)
        x, y = lanes.choose(going(state), (check.stepped(x, dx), check.stepped(y, dy)), (x, y))
        return x, y, *_residual(system, x, y), count + 1

    top, gap, endless = system.top, system.bottom, jnp.full_like(system.top[0], jnp.inf)
    first = jnp.zeros_like(top), jnp.zeros_like(gap), top, gap, endless, jnp.int32(0)
    x, y, _, _, error, _ = lax.while_loop(lambda state: lanes.some(going(state)), step, first)
    return x, y, error <= 1


def _prepare(black_box: str, problem: Problem) -> Any:
    if black_box == "shared":
        return lanes.as_tile(shared.prepare(problem))
    return (cholesky if black_box == "cholesky" else weighted).prepare(problem)


def _solved(black_box: str, system: System) -> tuple[Array, Array, Array]:
    """x and y, and whether they pass the check."""
    problem, held, anywhere = system.problem, system.held, jnp.ones(1, bool)
    refined = functools.partial(_refined, system, anywhere, _MOST_SOLVES)
    if black_box == "table":
        direct = solvers.by_table(problem, held, system.D)
        return (
            refined(direct) if system.D is None else (*direct(system.top, system.bottom), anywhere)
        )
    if black_box == "products":
        one = tiles.lane_by_lane(solvers.by_products)
        return refined(lambda top, gap: one((problem, held, top, gap, None, top)))
    factors = system.factors or _prepare(black_box, problem)
    if black_box == "proximal":
        return proximal.solve(problem, factors, held, system.D, (system.top, system.bottom))
    if black_box == "weighted":
        refined = functools.partial(_refined, system, anywhere, _MOST_PROXIMAL_SOLVES)
        return solvers.by_weights(problem, factors, held, system.D, refined, damping.by_entry)

    def solve(top: Array, gap: Array) -> tuple[Array, Array]:
        if black_box == "cholesky":
            return cholesky.solve(problem, factors, held, -top, gap)
        start, reduction = jnp.zeros_like(gap), 4 * eps(gap.dtype)
        return shared.solve(problem, lanes.only_lane(factors), held, -top, gap, start, reduction)

    return _refined(system, factors.definite, _MOST_SOLVES, solve)


def _on_tile(black_box: str, inputs: tuple[System, Any]) -> tuple[Array, Array, Array]:
    system, width = inputs[0], lanes.width_of(inputs)
    q, top, bottom = lanes.widen((system.problem.q, system.top, system.bottom), width)
    problem, bottom = system.problem._replace(q=q).measured(), jnp.where(system.used, bottom, 0)
    system = system._replace(problem=problem, top=top, bottom=bottom)
    if system.D is not None:
        return _solved(black_box, system)
    # A held row with one entry takes its variable's force by itself, so a huge one harms nothing.
    counts = problem._replace(C=jax.tree.map(jnp.sign, problem.C)).terms(jnp.ones_like(q[:, :1]))
    pins = (system.held & (counts == 1)).astype(q.dtype)
    grip = problem.force_terms(pins)
    x, y, passed = _solved(black_box, system._replace(top=jnp.where(grip > 0, 0, top)))
    x = jnp.where(grip > 0, problem.force(pins * bottom * problem.weight) / grip, x)
    taken = problem.times(jnp.where(grip > 0, top / grip, 0)) * problem.weight
    return x, y + jnp.where(pins > 0, taken, 0), passed


def _stages(system: System, rank: int) -> tuple[Array, Array]:
    problem, by_table = system.problem, functools.partial(_on_tile, "table")
    plan = plan_for(problem, system.method, rank, tiles.batch_size(system, rank), is_warm=False)
    width = platform().table_width(problem.q.shape[-1], problem.layout.count)
    if plan.black_box == "table":
        return tiles.map_tiles(by_table, (system, None), rank, width)[:2]
    if system.D is not None:
        plan = plan._replace(black_box="weighted", width=interior_width(problem, rank))
    prepare, kernel = (functools.partial(f, plan.black_box) for f in (_prepare, _on_tile))
    known = system._replace(factors=shared_factors(prepare, system, True, rank, plan.width))
    found = tiles.map_tiles(kernel, (known, None), rank, plan.width)
    if is_sparse(problem):
        rescue, system, width = functools.partial(_on_tile, "proximal"), known, plan.width
    elif is_long(problem, system.method) and system.D is None:
        rescue, width = functools.partial(_on_tile, "products"), 1
    else:
        rescue, width = by_table, narrow_table_width(problem, len(found[2].ravel()))
    return tiles.update_where(rescue, system, ~found[2], found, width)[:2]


def solve(system: System, f: Objective | None, x: Array) -> tuple[Array, Array]:
    """For one problem. With `f`, its Hessian at x takes the place of P."""
    like, layout = one_of((system.top, system.bottom), 0), system.problem.layout
    if f is None:
        return staged(_stages, system, 0, like)
    is_dense = fits_a_table(system.problem)

    def one(inputs: tuple[System, Objective, Array]) -> tuple[Array, Array]:
        (system, f, x), problem = inputs, inputs[0].problem
        if not is_dense:
            return solvers.by_products((problem, system.held, system.top, system.bottom, f, x))
        return solve(system._replace(problem=problem._replace(P=hessian(f, x))), None, x)

    entries = max(len(x) * (len(x) if is_dense else 1 + layout.general), entries_read(f))
    return tiles.each_problem(one, (system, f, x), like, entries)
