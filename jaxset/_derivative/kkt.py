"""Solve the linearised optimality conditions at a known set, and check the answer.

    P x + C'y = top
    C x - D y = bottom      on the used rows; D is diagonal, and zero without smoothing

The plan's black box proposes, and the residual is judged entry by entry. What fails goes to a
direct solver. If that has no finite answer, the derivative is NaN.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxset._affine import cholesky, shared
from jaxset._affine.setup import shared_factors
from jaxset._batch import lanes, tiles
from jaxset._batch.staging import one_of, staged
from jaxset._batch.tuning import platform
from jaxset._derivative import solvers
from jaxset._derivative.solvers import Solve
from jaxset._problem import check
from jaxset._problem.form import Problem
from jaxset._problem.objective import Objective, entries_read, hessian
from jaxset._problem.outcome import Method
from jaxset._problem.plan import fits_a_table, plan_for
from jaxset._problem.tolerances import default_tol, eps

_MOST_SOLVES = 4
_AIM = 1 / 8  # refinement goes on to this share of the tolerance, since x's error is a multiple
_FLOOR = 1 / 16  # an entry of x counts as at least this share of the largest


class System(NamedTuple):
    problem: Problem
    sides: Array  # the rows held, which are tight or nearly so. Without D, no others are used
    D: Array | None
    top: Array
    bottom: Array
    method: Method
    factors: Any = None

    @property
    def held(self) -> Array:
        return jnp.abs(self.sides) == 1


def _floor(problem: Problem, x: Array) -> Array:
    """What each entry of x counts as at least, for sums whose terms should all be zero.

    It is the lesser of two measures of x: in the caller's units, and in those that suit P.
    """
    if problem.P is None:
        return _FLOOR * lanes.largest(x)
    root = jnp.sqrt(lanes.diagonal_of(problem.P))
    in_own = jnp.where(root > 0, lanes.largest(x * root) / root, jnp.inf)
    return _FLOOR * jnp.minimum(lanes.largest(x), in_own)


def _residual(system: System, x: Array, y: Array) -> tuple[Array, Array, Array]:
    """The parts of the right side that are left, and their worst ratio to the tolerance."""
    problem, size = system.problem, jnp.abs(x) + _floor(system.problem, x)
    force = system.top - problem.curved(x) - problem.force(y)
    gap = jnp.where(system.held, system.bottom - problem.times(x), 0)
    bent = size if problem.P is None else lanes.matvec(jnp.abs(problem.P), size)
    terms = (
        jnp.abs(system.top) + bent + problem.force_terms(y),
        jnp.abs(system.bottom) + problem.terms(size),
    )
    errors = [jnp.where(a == 0, 0, a / b) for a, b in zip((force, gap), terms, strict=True)]
    return force, gap, jnp.maximum(*map(lanes.largest, errors)) / default_tol(x.dtype)


def _refined(system: System, solve: Solve, live: Array) -> tuple[Array, Array, Array]:
    """x and y, and whether they pass the check."""
    State = tuple[Array, Array, Array, Array, Array, Array]

    def going(state: State) -> Array:
        return live & (state[4] > _AIM) & (state[5] < _MOST_SOLVES)

    def step(state: State) -> State:
        x, y, force, gap, _, count = state
        dx, dy = solve(force, gap)
        x, y = lanes.choose(going(state), (check.stepped(x, dx), check.stepped(y, dy)), (x, y))
        return x, y, *_residual(system, x, y), count + 1

    top, gap = system.top, system.bottom
    first = jnp.zeros_like(top), jnp.zeros_like(gap), top, gap, top[0] * 0 + jnp.inf, jnp.int32(0)
    x, y, _, _, error, _ = lax.while_loop(lambda state: lanes.some(going(state)), step, first)
    return x, y, error <= 1


def _on_tile(black_box: str, inputs: tuple[System, Any]) -> tuple[Array, Array, Array]:
    """A held row with one entry takes its variable's force by itself, so a huge one harms nothing."""
    system, width = inputs[0], lanes.width_of(inputs)
    q, top, bottom = lanes.widen((system.problem.q, system.top, system.bottom), width)
    problem, held = system.problem._replace(q=q).measured(), system.held
    if system.D is not None:
        return *solvers.by_table(problem, held, system.D)(top, bottom), held[0]
    counts = problem._replace(C=jax.tree.map(jnp.sign, problem.C)).terms(jnp.ones_like(q[:, :1]))
    pins = (held & (counts == 1)).astype(q.dtype)
    grip = problem.force_terms(pins)
    taken = jnp.where(grip > 0, top / grip, 0)
    bottom = jnp.where(held, bottom, 0)
    system = system._replace(problem=problem, top=jnp.where(grip > 0, 0, top), bottom=bottom)

    live = jnp.ones(width, bool)
    if black_box == "table":
        solve = solvers.by_table(problem, held, None)
    elif black_box == "products":
        one = tiles.lane_by_lane(lambda inputs: solvers.by_products(*inputs, None, inputs[2]))
        solve = lambda top, bottom: one((problem, held, top, bottom))  # noqa: E731
    else:
        factors = system.factors or cholesky.prepare(problem)
        live &= factors.definite

        def solve(top: Array, gap: Array) -> tuple[Array, Array]:
            if black_box == "cholesky":
                return cholesky.solve(problem, factors, held, -top, gap)
            start, reduction = jnp.zeros_like(gap), 4 * eps(gap.dtype)
            return shared.solve(
                problem, lanes.only_lane(factors), held, -top, gap, start, reduction
            )

    x, y, passed = _refined(system, solve, live)
    x = jnp.where(grip > 0, problem.force(pins * bottom * problem.weight) / grip, x)
    y += jnp.where(pins > 0, problem.times(taken) * problem.weight, 0)
    return x, y, passed


def _prepared(black_box: str, problem: Problem) -> Any:
    return (
        cholesky.prepare(problem)
        if black_box == "cholesky"
        else lanes.as_tile(shared.prepare(problem))
    )


def _stages(system: System, rank: int) -> tuple[Array, Array]:
    problem, batch = system.problem, tiles.batch_size(system, rank)
    plan = plan_for(problem, system.method, rank, batch, is_warm=False)
    if plan.black_box == "table" or system.D is not None:
        width = platform().table_width(problem.q.shape[-1], problem.layout.count)
        return tiles.map_tiles(functools.partial(_on_tile, "table"), (system, None), rank, width)[
            :2
        ]
    prepare = functools.partial(_prepared, plan.black_box)
    known = system._replace(factors=shared_factors(prepare, system, True, rank, plan.width))
    found = tiles.map_tiles(
        functools.partial(_on_tile, plan.black_box), (known, None), rank, plan.width
    )
    rescue = functools.partial(_on_tile, "table" if plan.rescue_width else "products")
    return tiles.update_where(rescue, system, ~found[2], found, plan.rescue_width or 1)[:2]


def solve(system: System, f: Objective | None, x: Array) -> tuple[Array, Array]:
    """For one problem. With `f`, its Hessian at x takes the place of P."""
    like, layout = one_of((system.top, system.bottom), 0), system.problem.layout
    if f is None:
        return staged(_stages, system, 0, like)
    is_dense = fits_a_table(system.problem)

    def one(inputs: tuple[System, Objective, Array]) -> tuple[Array, Array]:
        system, f, x = inputs
        if not is_dense:
            return solvers.by_products(system.problem, system.held, system.top, system.bottom, f, x)
        return solve(system._replace(problem=system.problem._replace(P=hessian(f, x))), None, x)

    entries = max(len(x) * (len(x) if is_dense else 1 + layout.general), entries_read(f))
    return tiles.each_problem(one, (system, f, x), like, entries)
