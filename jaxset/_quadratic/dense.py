"""The route for dense n-by-n arrays: factor what is shared, then search tile by tile."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxset._affine.setup import Setup, prepare
from jaxset._batch import lanes
from jaxset._batch.staging import shaped, staged
from jaxset._batch.tiles import batch_size, lane_by_lane, map_tiles, update_where
from jaxset._batch.tuning import platform
from jaxset._derivative.rule import attach
from jaxset._problem import stacked
from jaxset._problem.arguments import Argument
from jaxset._problem.data import MOST_ENTRIES, MOST_VARIABLES, Limits, Problem, fits_a_table
from jaxset._problem.options import Options, Warm, limits_for, warm_for
from jaxset._problem.rows import Layout, stack
from jaxset._quadratic import first_pass
from jaxset._quadratic.driver import solve_tile
from jaxset._quadratic.round import Start
from jaxset._quadratic.subsets import inequality_rows, quadratic_black_box
from jaxset._search import layers
from jaxset._solution import Active, Duals, Solution, Stats, Status, has_point


class _Job(NamedTuple):
    problem: Problem
    limits: Limits
    warm: Warm | None
    setup: Setup | None = None  # where it is shared
    verdict: layers.Verdict | None = None


def _setup(job: _Job) -> Setup:
    return job.setup or prepare(job.problem.P, job.problem.A, Layout.of(job.problem, 0))


def _run_layers(job: _Job) -> layers.Verdict:
    """Algorithm 1 on one problem, whose sets are the lanes."""
    job = jax.tree.map(lambda a: a[..., None], job)
    rows = stack(job.problem)
    black_box = quadratic_black_box(job.problem, _setup(job), rows, job.limits.tol)
    like, chosen = job.problem.q[:, 0], inequality_rows(rows)
    verdict = layers.search(black_box, like, len(chosen), job.limits.max_steps[0])
    members = jnp.zeros(rows.h.shape[0], bool).at[chosen].set(verdict.members)
    return verdict._replace(members=members, x=like[:0])


def _finish(job: _Job) -> Solution:
    """The greedy order on a tile, from whatever set is known, and the final check."""
    problem, limits, warm, _, verdict = job
    layout = Layout.of(problem, 0)
    width = max(leaf.shape[-1] for leaf in jax.tree.leaves(job))
    start = None
    if warm is not None:
        active, saturated = lanes.widen(warm, width)
        held = layout.stack_active(active)
        start = Start(held, jnp.pad(saturated, ((0, len(held) - len(saturated)), (0, 0))))
    elif verdict is not None:
        start = Start(verdict.members)
        limits = limits._replace(max_steps=limits.max_steps - verdict.layers)
    problem = problem._replace(q=lanes.widen(problem.q, width))
    point, status, steps, certificate, ray = solve_tile(problem, limits, _setup(job), start)

    exists = has_point(status)
    tight = layout.split(point.active & exists)
    return Solution(
        x=jnp.where(exists, point.x, jnp.nan),
        value=jnp.zeros_like(point.x[0]),  # filled in where its derivative can be taken
        status=status,
        duals=layout.split(jnp.where(exists, point.multipliers, 0)),
        active=Active(tight.ineq, tight.lb, tight.ub),
        certificate=layout.split(certificate),
        ray=ray,
        stats=layers.stats_after(verdict, steps, steps),
    )


def _as_solution(layout: Layout, candidate: first_pass.Candidate) -> Solution:
    duals, tight = (
        stacked.split(layout, candidate.multipliers),
        stacked.split(layout, candidate.active),
    )
    return Solution(
        x=candidate.x,
        value=jnp.zeros_like(candidate.x[..., 0]),
        status=jnp.full_like(candidate.steps, Status.OPTIMAL),
        duals=duals,
        active=Active(tight.ineq, tight.lb, tight.ub),
        certificate=jax.tree.map(jnp.zeros_like, duals),
        ray=jnp.zeros_like(candidate.x),
        stats=layers.stats_after(None, candidate.steps, candidate.steps),
    )


def _search(method: str, job: _Job, rank: int) -> Solution:
    problem = job.problem
    layout, factors, n = Layout.of(problem, -1), (problem.P, problem.A), problem.q.shape[-1]
    width = platform().table_width(n, sum(layout))
    if jax.tree.leaves(factors) and batch_size(factors, rank) < batch_size(job, rank):
        setup = map_tiles(lambda f: prepare(f[0], f[1], layout), factors, rank, width)
        job = job._replace(setup=setup)
    if method == "layers" and job.warm is None and layout.inequalities:
        at_once = layers.problems_at_once(n, layout.inequalities)
        job = job._replace(verdict=map_tiles(lane_by_lane(_run_layers), job, rank, at_once))
    elif job.warm is None and (candidate := first_pass.run(problem, job.limits, job.setup, rank)):
        solution = _as_solution(layout, candidate)
        return update_where(lambda tile: _finish(tile[0]), job, ~candidate.passed, solution, 1)
    return map_tiles(_finish, job, rank, width)


def solution_like(problem: Problem) -> Solution:
    """The shapes and dtypes of one problem's solution."""
    dtype, n, count = problem.q.dtype, problem.q.shape[-1], shaped(jnp.int32)
    layout, x = Layout.of(problem, -1), shaped(dtype, n)
    duals = Duals(*(shaped(dtype, length) for length in layout))
    active = Active(*(shaped(bool, length) for length in (layout.ineq, layout.lb, layout.ub)))
    return Solution(x, shaped(dtype), count, duals, active, duals, x, Stats(count, count, count))


def solve(problem: Problem, limits: Limits, warm: Warm | None, method: str) -> Solution:
    """The solution without `value` and without derivatives."""
    if method == "layers":
        layers.check_size(problem.q.shape[-1], Layout.of(problem, -1).inequalities)
    job, rank = _Job(problem, limits, warm), problem.q.ndim - 1
    return staged(functools.partial(_search, method), job, rank, solution_like(problem))


def check_size(problem: Problem) -> None:
    if not fits_a_table(problem):
        raise ValueError(
            f"A problem may have at most {MOST_VARIABLES} variables and {MOST_ENTRIES:,} entries "
            f"in its rows, bounds included, but this one has {problem.q.shape[-1]} variables and "
            f"{sum(Layout.of(problem, -1))} rows. Only project and minimize go further, with at "
            f"most {MOST_VARIABLES} rows in G and A, and not with bounds and inner= or smoothing=. "
            "For other large problems use a sparse solver, such as OSQP or Clarabel."
        )


def solve_dense(problem: Problem, options: Options, point: Argument) -> Solution:
    check_size(problem)
    if problem.P is not None:
        problem = problem._replace(P=problem.P / 2 + problem.P.mT / 2)
    data = lax.stop_gradient(problem)
    solution = solve(
        data, limits_for(options, data), warm_for(options, data, point), options.method
    )
    value = stacked.objective(data, solution.x) + stacked.penalty_paid(
        data, solution.x, solution.active
    )
    return attach(problem, dataclasses.replace(solution, value=value), options.smoothing)
