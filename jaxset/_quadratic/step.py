"""Solve the QP of one step of an outer iteration, which itself refines and judges the answer."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxset._affine.metric import factor_definite
from jaxset._affine.setup import Setup
from jaxset._batch import lanes, tiles
from jaxset._batch.tuning import platform
from jaxset._problem import check
from jaxset._problem.form import Point
from jaxset._problem.outcome import Job, Outcome
from jaxset._problem.plan import narrow_table_width, plan_for
from jaxset._problem.presolve import around
from jaxset._problem.tolerances import eps
from jaxset._quadratic.finish import finish
from jaxset._quadratic.propose import PIVOTING, propose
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
    (job, margin), width = lanes.unfused(inputs[0]), lanes.width_of(inputs)
    problem = job.problem._replace(q=lanes.widen(job.problem.q, width)).measured()
    start, metric = lanes.widen(job.start, width), None
    live = jnp.ones(width, bool)
    suspect = ~live
    if problem.P is not None:
        metric = factor_definite(problem.P, 4 * (len(problem.q) + 4) * eps(problem.q.dtype))
        suspect, metric = metric.singular, metric._replace(singular=suspect)
    job = job._replace(problem=problem, start=start, factors=Setup(metric, None))
    iterate = greedy.searched(job, live, margin)
    x, multipliers, sides = greedy.candidate_of(job, iterate).point
    old = 0.0 if start is None else start.multipliers
    noise = jnp.where(old == 0, greedy.noise_in(metric, iterate)[1] * problem.weight, 0)
    point = check.in_range(problem, Point(x, check.without_noise(multipliers, old, noise), sides))
    solved = (iterate.entering < 0) & (iterate.blocker < 0) & lanes.every(jnp.isfinite(x))
    return Step(point, solved, suspect, 1 + iterate.steps)


def solve_step(inputs: tuple[Job, Array | None], rank: int) -> Step:
    """For a job whose P should be definite, and the excess that each row may keep.

    The plan's order proposes as usual, but one greedy search takes the place of the rescue.
    """
    job = inputs[0]
    plan = plan_for(job.problem, job.method, rank, tiles.batch_size(inputs, rank), is_warm=True)
    if plan.black_box == "weighted":
        kernel = functools.partial(around, finish, None, True)
        first = step_of(tiles.map_tiles(kernel, (job, None), rank, plan.width))
    elif plan.order == "block" and plan.black_box == "cholesky" and job.problem.P is not None:
        first = step_of(propose(PIVOTING, job, rank, plan.width))
    else:
        width = platform().table_width(job.problem.q.shape[-1], job.problem.layout.count)
        return tiles.map_tiles(_by_greedy, (inputs, None), rank, width)
    width = narrow_table_width(job.problem, first.solved.size)
    return tiles.update_where(_by_greedy, inputs, ~first.solved, first, width)
