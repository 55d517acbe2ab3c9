"""The point of the central path at which each pair's product is a given weight.

It minimises the log barrier of that weight, and Newton's steps reach it from the exact answer. If
rows leave no interior between them there is no such point, and their duals would grow for ever. So
would x along a direction that costs nothing. The damping is kept within limits, which stops both
where the rows act as equalities, or the direction as flat.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxset._affine.damping import Damping, by_row
from jaxset._affine.weighted import Matrices
from jaxset._batch import lanes
from jaxset._problem import masks
from jaxset._problem.form import Point, Problem
from jaxset._problem.tolerances import eps
from jaxset._search import path

_MOST_STEPS = 60
_CALM, _MOST_CALM = 0.1, 6  # Newton's method needs fewer steps than this after one so small


def _first(problem: Problem, point: Point, weight: Array, stiffness: Array) -> path.Iterate:
    """Each pair smoothed by itself, as if the curvature across its row were the stiffness."""
    layout, (x, y, _), least = problem.layout, point, jnp.sqrt(weight / stiffness)

    def dual(room: Array, price: Array) -> Array:
        lead = (price / stiffness - room) / 2
        root = jnp.hypot(lead, least)
        return jnp.where(lead > 0, stiffness * (lead + root), weight / (root - lead))

    room, price = path.room(problem, problem.times(x)), jnp.maximum(path.by_end(layout, y, -y), 0)
    cap = jnp.where(problem.is_equality | (problem.norm == 0), 0, path.caps(problem))
    cap, far = path.by_end(layout, cap, cap), eps(x.dtype) ** -2
    present = (cap > 0) & (room < far * jnp.maximum(lanes.largest(x), least)) & (weight > 0)
    duals = jnp.where(present, dual(room, price), 0)
    if problem.cap is not None:
        soft = present & (cap < far * duals)
        unpaid = jnp.minimum(dual(-room, cap - price), cap / 2)
        duals = jnp.where(soft & (duals > cap / 2), cap - unpaid, duals)
        unpaid = jnp.where(duals > cap / 2, unpaid, cap - duals)
        duals = jnp.concatenate([duals, jnp.where(soft, unpaid, 0)])
    free, slacks = jnp.where(problem.is_equality, y, 0), jnp.where(duals > 0, weight / duals, 1)
    return path.Iterate(x, free[: layout.general], slacks, duals, duals, Damping.first(stiffness))


class _Newton(NamedTuple):
    now: path.Iterate
    going: Array
    calm: Array  # steps in a row
    steps: Array


def centred(
    model: Callable[[Array], Problem], matrices: Matrices, point: Point, weight: Array
) -> path.Iterate:
    """`model` gives a `balanced` tile whose objective is right to second order at some x."""
    problem, x, margin = model(point.x), point.x, eps(point.x.dtype) ** -0.25
    curvature, forces = jnp.sign(matrices.size), jnp.abs(problem.curved(x) + problem.q)
    is_pinned = problem.force_terms((point.held & matrices.is_single).astype(x.dtype)) > 0
    slope = lanes.largest(jnp.where(is_pinned, 0, forces))
    # How far the barrier pushes x, against the curvature or else the least cost.
    softest = lanes.least(jnp.where(forces > 0, forces, jnp.inf))
    push = jnp.where(curvature > 0, jnp.sqrt(weight), weight / softest)
    length = jnp.maximum(lanes.largest(x), masks.distance(problem))
    length = jnp.maximum(length, jnp.where((length == 0) | (curvature > 0), push, 0))
    length = jnp.where((length > 0) & (length < jnp.inf), length, 1)

    def stiffness(length: Array) -> Array:
        return jnp.maximum(curvature, (slope + weight / length) / length)

    first = _first(problem, point, weight, stiffness(length))
    widest = lanes.largest(jnp.where(first.duals > 0, first.slacks, 0))
    least = jnp.minimum(stiffness(length) / margin, weight / widest / widest)

    def step(state: _Newton) -> _Newton:
        now, products = state.now, state.now.slacks * state.now.duals
        growth = jnp.where(products > 0, weight / products - 1, 0)
        d = path.linearised(model(now.x), matrices, now, lambda newton: newton(growth), by_row)
        new = path.moved(now, d, *(jnp.minimum(0.99 * a, 1) for a in d.longest()))
        size = jnp.clip(lanes.largest(new.x), length * eps(x.dtype) ** 0.5, length)
        kept = jnp.clip(new.damping.stiffness, least, margin * stiffness(size))
        new = new._replace(damping=new.damping._replace(stiffness=kept))
        rate = lanes.largest(jnp.concatenate([d.slacks, d.duals]))
        calm = jnp.where(rate < _CALM, state.calm + 1, 0)
        going = ~(rate < eps(x.dtype) ** 0.5) & (calm < _MOST_CALM) & (state.steps < _MOST_STEPS)
        return lanes.choose(state.going, _Newton(new, going, calm, state.steps + 1), state)

    none = jnp.zeros_like(x[0], jnp.int32)
    start = _Newton(first, ~lanes.every(first.duals == 0), none, none)
    return lax.while_loop(lambda state: lanes.some(state.going), step, start).now
