"""Take an LP's answer to a vertex, where ties have left it inside a face.

The held rows become equalities, and the costs a sum of the other rows' slacks with scattered
weights. That LP has a least value, which it takes at one vertex if the region has any. The first
answer's multipliers suit every point of the face, so only x and the set change.
"""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxset._batch import lanes
from jaxset._problem import check, tolerances
from jaxset._problem.form import Point, Problem
from jaxset._problem.outcome import Job, Outcome
from jaxset._solution import OPEN


def _face(job: Job, point: Point) -> Problem:
    """Each slack is measured from the bound nearer zero, since the other may stand for none."""
    problem = job.problem
    bounds = problem.row_bounds(point.sides)
    low, high = (jnp.where(point.held, bounds, a) for a in (problem.low, problem.high))
    sides = jnp.where(point.held, 0, jnp.where(jnp.abs(low) <= jnp.abs(high), -1, 1))
    weights = problem.with_bounded_sides(sides * lanes.scattered(low) * job.factors.by_row)
    cap = None if problem.cap is None else jnp.full_like(problem.cap, jnp.inf)
    return problem._replace(q=-problem.C_transpose_times(weights), low=low, high=high, cap=cap)


def _keeps_its_digits(job: Job, old: Array, new: Array) -> Array:
    """Whether a vertex is so near that loose bounds cannot have drowned the rows or the value."""
    problem = job.problem
    general = lanes.positions(problem.norm) < problem.layout.general
    counts = (problem.C_transpose_terms(general.astype(old.dtype)) > 0) | (problem.q != 0)
    before, after = (lanes.total(counts * jnp.abs(x) / job.factors.units) for x in (old, new))
    is_at_origin = before < tolerances.half_precision(problem.data_dtype)
    before = jnp.where(is_at_origin & (check.distance(problem) == 0), 1, before)
    return after <= tolerances.farthest(problem.data_dtype) * before


def on_a_vertex(solve: Callable[[Job, Outcome], Outcome], job: Job, first: Outcome) -> Outcome:
    """Solve a tile of LPs, and then the faces of those that have ties and pay no penalty."""
    layout = dataclasses.replace(job.problem.layout, may_be_equalities=True)
    job = job._replace(problem=job.problem._replace(layout=layout))

    def one_round(state: tuple[Outcome, Array, Array]) -> tuple[Outcome, Array, Array]:
        last, live, is_second = state
        face, problem = _face(job, last.point), job.problem
        changed = {name: getattr(face, name) for name in ("q", "low", "high", "cap")}
        given = {name: getattr(problem, name) for name in changed}
        problem = problem._replace(**lanes.choose(is_second, changed, given))
        asked = job.cold_where(is_second)._replace(problem=problem)
        found = solve(asked, last._replace(status=jnp.where(live, OPEN, last.status)))

        x, multipliers, sides = last.point
        vertex = Point(found.x, multipliers, jnp.where(sides != 0, sides, found.point.sides))
        vertex = lanes.choose(found.ok & _keeps_its_digits(job, x, found.x), vertex, last.point)
        new = lanes.choose(is_second, last._replace(point=vertex, stats=found.stats), found)
        has_ties = found.ok & found.has_ties & lanes.every(~found.point.paying)
        return lanes.choose(live, new, last), live & ~is_second & has_ties, jnp.ones_like(is_second)

    state = first, first.status == OPEN, jnp.zeros(1, bool)
    return lax.while_loop(lambda state: lanes.some(state[1]), one_round, state)[0]
