"""The route for dense n-by-n arrays: factor what is shared, then search tile by tile."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxset._affine.setup import Setup, prepare
from jaxset._batch import lanes
from jaxset._batch.staging import shaped, staged
from jaxset._batch.tiles import batch_size, lane_by_lane, map_tiles, only_if, update_where
from jaxset._batch.tuning import platform
from jaxset._derivative.rule import attach
from jaxset._problem import crossovers, stacked
from jaxset._problem.arguments import Argument
from jaxset._problem.data import (
    Limits,
    Problem,
    fits_a_table,
    too_large,
    with_a_row,
)
from jaxset._problem.offsets import without_offsets
from jaxset._problem.options import Options, Warm, limits_for, warm_for
from jaxset._problem.rows import Layout
from jaxset._quadratic import first_pass, subsets
from jaxset._quadratic.block import route as block
from jaxset._quadratic.driver import Start, solve_tile
from jaxset._search import layers
from jaxset._solution import Active, Duals, Solution, Stats, has_point


class _Job(NamedTuple):
    problem: Problem
    limits: Limits
    warm: Warm | None
    setup: Setup | None = None  # where it is shared
    verdict: layers.Verdict | None = None


def _prepare(problem: Problem, layout: Layout) -> Setup:
    return prepare(problem.P, problem.G, problem.A, layout)


def _setup(job: _Job) -> Setup:
    return job.setup or _prepare(job.problem, Layout.of(job.problem, 0))


def _run_layers(job: _Job) -> layers.Verdict:
    """Algorithm 1 on one problem, whose sets are the lanes."""
    job = jax.tree.map(lambda a: a[..., None], job)
    return subsets.by_survivors(job.problem, job.limits, _setup(job))


def _finish(job: _Job) -> Solution:
    """The greedy order on a tile, from whatever set is known, and the final check."""
    problem, limits, warm, _, verdict = job
    layout, width, start = Layout.of(problem, 0), lanes.width_of(job), None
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


def _with_shared_setup(job: _Job, rank: int, width: int, needed: Array | bool = True) -> _Job:
    """Factor once what several problems share."""
    problem, layout = job.problem, Layout.of(job.problem, -1)
    factors = problem.P, None if problem.P is None else problem.G, problem.A
    if not jax.tree.leaves(factors) or batch_size(factors, rank) == batch_size(job, rank):
        return job

    def factor() -> Setup:
        return map_tiles(lambda f: prepare(f[0], f[1], f[2], layout), factors, rank, width)

    return job._replace(setup=factor() if needed is True else only_if(needed, factor))


def _any_left(job: _Job, solution: Solution) -> Array:
    """Whether a problem needs a search. One with a NaN needs no factors to be refused."""
    return (~solution.ok & stacked.has_numbers(job.problem)).any()


def _by_block(job: _Job, rank: int, width: int) -> Solution:
    """The block order, and then the greedy one from the set of each problem that it left."""
    solution, reached = block.run(job.problem, job.limits, job.warm, rank)
    job = _with_shared_setup(job._replace(warm=reached), rank, width, _any_left(job, solution))

    def finish(tile: tuple[_Job, Solution]) -> Solution:
        job, before = tile[0], tile[1].stats.steps
        solution = _finish(
            job._replace(limits=job.limits._replace(max_steps=job.limits.max_steps - before))
        )
        steps = before + solution.stats.steps
        return dataclasses.replace(solution, stats=layers.stats_after(None, steps, steps))

    return update_where(finish, job, ~solution.ok, solution, width)


def _by_first_pass(job: _Job, rank: int, width: int, by_layers: bool) -> Solution:
    solution, verdict = first_pass.run(job.problem, job.limits, rank, by_layers)
    job = _with_shared_setup(job._replace(verdict=verdict), rank, width, _any_left(job, solution))
    return update_where(lambda tile: _finish(tile[0]), job, ~solution.ok, solution, width)


def _by_method(method: str, job: _Job, rank: int) -> Solution:
    problem, batch = job.problem, batch_size(job, rank)
    layout, n = Layout.of(problem, -1), problem.q.shape[-1]
    method = crossovers.chosen(method, problem, rank, batch, job.warm is not None)
    narrow = platform().straggler_width(n, sum(layout), batch)
    if method == "block":
        return _by_block(job, rank, narrow)
    if method == "layers" and crossovers.whole_layers_fit(problem):
        return _by_first_pass(job, rank, narrow, by_layers=True)
    if method == "greedy" and job.warm is None and crossovers.first_pass_pays(problem, batch):
        # Few projections are left, and on a CPU a tile of one compiles soonest.
        narrow = 1 if problem.P is None and platform().is_cpu else narrow
        return _by_first_pass(job, rank, narrow, by_layers=False)
    width = platform().table_width(n, sum(layout))
    job = _with_shared_setup(job, rank, width)
    if method == "layers":
        at_once = layers.problems_at_once(n, layout.inequalities)
        job = job._replace(verdict=map_tiles(lane_by_lane(_run_layers), job, rank, at_once))
    return map_tiles(_finish, job, rank, width)


def _search(method: str, job: _Job, rank: int) -> Solution:
    if job.problem.A is None:
        return _by_method(method, job, rank)
    q, taken = without_offsets(job.problem)
    solution = _by_method(method, job._replace(problem=job.problem._replace(q=q)), rank)
    eq = jnp.where(has_point(solution.status)[..., None], solution.duals.eq - taken, 0)
    return dataclasses.replace(solution, duals=solution.duals._replace(eq=eq))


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
    if not sum(Layout.of(problem, -1)):
        return without_rows(solve(with_a_row(problem), limits, None, "greedy"))
    job, rank = _Job(problem, limits, warm), problem.q.ndim - 1
    return staged(functools.partial(_search, method), job, rank, solution_like(problem))


def without_rows(solution: Solution) -> Solution:
    """Undo `with_a_row` for a problem that had none at all."""
    duals, active = jax.tree.map(lambda a: a[..., :0], (solution.duals, solution.active))
    return dataclasses.replace(solution, duals=duals, active=active, certificate=duals)


def check_size(problem: Problem) -> None:
    if not fits_a_table(problem):
        n, rows = problem.q.shape[-1], sum(Layout.of(problem, -1))
        raise too_large(f"this one has {n} variables and {rows} rows")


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
