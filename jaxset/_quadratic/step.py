"""Solve the QP of one step of an outer iteration, which itself refines and judges the answer."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxset._batch import lanes, tiles
from jaxset._batch.tuning import platform
from jaxset._kkt import metric as metrics
from jaxset._kkt.table import Prepared
from jaxset._problem import check
from jaxset._problem.form import Point
from jaxset._problem.outcome import Job, Outcome
from jaxset._problem.plan import Search, narrow_table_width, plan_for
from jaxset._problem.precision import with_float64
from jaxset._problem.tolerances import eps
from jaxset._quadratic import driver, fallback
from jaxset._search import greedy


class Step(NamedTuple):
    point: Point
    solved: Array
    suspect: Array  # P may have negative curvature
    solves: Array


def step_of(found: Outcome) -> Step:
    point = found.point._replace(sides=found.point.sides.astype(found.x.dtype))
    return Step(point, found.ok, found.ok & False, found.stats.solves)


def _by_greedy(inputs: tuple[tuple[Job, Any], Any]) -> Step:
    job, margin = lanes.unfused(inputs[0])
    width = lanes.width_of(inputs)
    problem = job.problem._replace(q=lanes.widen(job.problem.q, width)).measured()
    start = lanes.widen(job.start, width)
    metric = None
    live = jnp.ones(width, bool)
    suspect = ~live
    if problem.P is not None:
        metric = metrics.factor(problem.P, 4 * (len(problem.q) + 4) * eps(problem.q.dtype))
        suspect, metric = metric.singular, metric._replace(singular=suspect)
    job = job._replace(problem=problem, start=start, factors=Prepared(metric, None))
    iterate = greedy.searched(job, live, margin)
    x, multipliers, sides = greedy.candidate_of(job, iterate).point
    old = 0.0 if start is None else start.multipliers
    noise = jnp.where(old == 0, greedy.noise_in(metric, iterate)[1] * problem.weight, 0)
    point = check.in_range(problem, Point(x, check.without_noise(multipliers, old, noise), sides))
    solved = (iterate.entering < 0) & (iterate.blocker < 0) & lanes.every(jnp.isfinite(x))
    return Step(point, solved, suspect, 1 + iterate.steps)


def solve_step(inputs: tuple[Job, Array | None], rank: int) -> Step:
    """For a job whose P should be definite, and the excess that each row may keep.

    The plan's search proposes as usual, but a greedy one takes the place of the fallback.
    """
    job = inputs[0]
    plan = plan_for(job.problem, job.method, rank, tiles.batch_size(inputs, rank), is_warm=True)
    if plan.search is Search.TABLEAU and job.problem.P is not None:
        first = step_of(driver.propose(driver.TABLEAU, job, rank, plan.width))
    elif plan.search is None and job.problem.P is not None:
        with with_float64():
            found = tiles.map_tiles(fallback.on_tile, (job, None), rank, plan.interior_width)
        first = step_of(found)
    else:
        width = platform().table_width(job.problem.q.shape[-1], job.problem.layout.count)
        return tiles.map_tiles(_by_greedy, (inputs, None), rank, width)
    width = narrow_table_width(job.problem, first.solved.size)
    return tiles.update_where(_by_greedy, inputs, ~first.solved, first, width)
