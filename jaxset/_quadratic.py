"""Solve a batch of quadratic problems: factor what is shared, then search tile by tile."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxset import _drafts as drafts
from jaxset import _lanes as lanes
from jaxset import _stacked as stacked
from jaxset._affine.setup import Setup, prepare
from jaxset._affine.subsets import inequality_rows, quadratic_black_box
from jaxset._batching import batch_size, lane_by_lane, map_tiles, redo
from jaxset._problem import Limits, Problem
from jaxset._round import Start
from jaxset._rounds import solve_tile
from jaxset._rows import Layout, stack
from jaxset._search import layers
from jaxset._solution import Active, Duals, Solution, Stats, Status, has_point
from jaxset._staging import shaped, staged
from jaxset._tuning import platform


class Warm(NamedTuple):
    """What is kept of an earlier solution."""

    active: Active
    saturated: Array  # rows of G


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

    stats = Stats(steps, 1 + steps, jnp.zeros_like(steps))
    if verdict is not None:
        solves = verdict.solves + steps
        stats = Stats(verdict.layers + steps, solves, jnp.maximum(verdict.sets - solves, 0))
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
        stats=stats,
    )


def _as_solution(layout: Layout, draft: drafts.Draft) -> Solution:
    duals, tight = stacked.split(layout, draft.multipliers), stacked.split(layout, draft.active)
    return Solution(
        x=draft.x,
        value=jnp.zeros_like(draft.x[..., 0]),
        status=jnp.full_like(draft.steps, Status.OPTIMAL),
        duals=duals,
        active=Active(tight.ineq, tight.lb, tight.ub),
        certificate=jax.tree.map(jnp.zeros_like, duals),
        ray=jnp.zeros_like(draft.x),
        stats=Stats(draft.steps, 1 + draft.steps, jnp.zeros_like(draft.steps)),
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
    elif job.warm is None and (draft := drafts.draft(problem, job.limits, job.setup, rank)):
        return redo(_finish, job, ~draft.passed, _as_solution(layout, draft))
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
