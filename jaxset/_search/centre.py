"""The point of the central path at which each pair's product is a given weight.

It minimises the log barrier of that weight, and the path's steps reach it from the exact answer.
There is no such point if rows leave no interior between them, for their duals would grow for ever,
or if x can go for ever in a direction that costs nothing. The primal weight is kept within limits,
so the regularisation slows both to a crawl where the rows act as equalities, or the direction as
flat.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxset._batch import lanes
from jaxset._kkt.balance import Matrices
from jaxset._problem import check
from jaxset._problem.form import Point, Problem
from jaxset._problem.tolerances import default_tol, half_precision
from jaxset._search import path

_MOST_STEPS = 100
_CALM, _MOST_CALM = 0.1, 6  # Newton's method needs fewer steps than this after one so small
_LATITUDE = 2.0**10  # of the primal weight, beyond what the scales of x and the costs suggest


def _scales(
    problem: Problem, matrices: Matrices, point: Point, weight: Array
) -> tuple[Array, Array]:
    """About how large the central x is, and the gradient there in the variables that may move."""
    x, is_curved = point.x, matrices.size > 0
    gradient = jnp.abs(problem.P_times(x) + problem.q)
    is_pinned = problem.C_transpose_terms((point.held & matrices.is_single).astype(x.dtype)) > 0
    # How far the barrier pushes x, against the curvature or else the least cost.
    least = lanes.least(jnp.where(gradient > 0, gradient, jnp.inf))
    push = jnp.where(is_curved, jnp.sqrt(weight), weight / least)
    length = jnp.maximum(lanes.largest(x), check.distance(problem))
    length = jnp.maximum(length, jnp.where((length == 0) | is_curved, push, 0))
    length = jnp.where((length > 0) & (length < jnp.inf), length, 1)
    return length, lanes.largest(jnp.where(is_pinned, 0, gradient)) + weight / length


def _is_central(problem: Problem, now: path.Iterate, weight: Array) -> Array:
    """Whether x and the duals meet the barrier's conditions, to the tolerance of the data.

    A weight below the data's rounding can do no better, and its steps never settle.
    """
    tol = default_tol(problem.data_dtype)
    point = path.point_of(problem, now)
    gradient = check.gradient_of(problem, now.x)
    balance = check.stationarity(problem, gradient, point.multipliers, tol)
    slack, over = path.halves(problem, jnp.where(now.duals > 0, weight / now.duals, 0))
    activity = problem.C_times(now.x)
    terms = problem.C_terms(now.x) + problem.norm * lanes.largest(now.x)
    allowed = tol * (path.by_bound(problem.layout, terms, terms) + slack + over)
    gap = jnp.where(slack > 0, slack - over - path.slacks_at(problem, activity), 0)
    holds = ~problem.is_equality | (jnp.abs(activity - problem.high) <= tol * terms)
    return check.is_stationary(balance) & lanes.every(jnp.abs(gap) <= allowed) & lanes.every(holds)


class _State(NamedTuple):
    now: path.Iterate
    going: Array
    calm: Array  # steps in a row


def centred(
    model: Callable[[Array], Problem], matrices: Matrices, point: Point, weight: Array
) -> tuple[path.Iterate, Array]:
    """The central point, and whether Newton's steps have settled there or its residuals pass.

    `model` gives a `balanced` tile whose objective is right to second order at some x.
    """
    problem = model(point.x)
    length, cost = _scales(problem, matrices, point, weight)
    usual = jnp.maximum(jnp.sign(matrices.size), cost / length)
    first = path.near(problem, point.x, point.multipliers, weight, usual)
    widest = lanes.largest(jnp.where(first.duals > 0, first.slacks, 0))
    least = jnp.minimum(usual, weight / widest / widest) / _LATITUDE

    def step(carry: tuple[_State, Array]) -> tuple[_State, Array]:
        state, count = carry
        new, progress = path.step(model(state.now.x), matrices, state.now, weight)
        # Duals that grow for ever would raise it until x, too, could only crawl.
        most = jnp.minimum(_LATITUDE * usual, cost / lanes.largest(progress.direction.x))
        kept = jnp.maximum(jnp.fmin(new.regularisation.primal_weight, most), least)
        new = new._replace(regularisation=new.regularisation._replace(primal_weight=kept))
        rate = lanes.largest_of(progress.direction.slacks, progress.direction.duals)
        calm = jnp.where(rate < _CALM, state.calm + 1, 0)
        going = ~(rate < half_precision(problem.data_dtype)) & (calm < _MOST_CALM)
        return lanes.choose(state.going, _State(new, going, calm), state), count + 1

    def is_going(carry: tuple[_State, Array]) -> Array:
        return lanes.some(carry[0].going) & (carry[1] < _MOST_STEPS)

    start = _State(first, ~lanes.every(first.duals == 0), jnp.zeros_like(length, jnp.int32))
    last = lax.while_loop(is_going, step, (start, jnp.int32(0)))[0]
    passes = lanes.if_any(
        last.going, lambda: _is_central(model(last.now.x), last.now, weight), last.going
    )
    return last.now, ~last.going | passes
