"""From a task and a polyhedron to a solution: find a start, search tile by tile, differentiate."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxset._affine import descent
from jaxset._affine.line import Sample
from jaxset._batch import notices
from jaxset._batch.algebra import size
from jaxset._batch.lanes import alone, as_tile, choose, only_lane
from jaxset._batch.program import Kept, Unfinished
from jaxset._batch.settings import compiled
from jaxset._batch.sharding import keeping_shards
from jaxset._batch.staging import shaped, staged
from jaxset._batch.tiles import lane_by_lane, lazily, map_tiles
from jaxset._batch.tuning import platform
from jaxset._derivative.rule import attach
from jaxset._problem import check
from jaxset._problem.arguments import Blocks, assemble, shaped_like, working_dtype
from jaxset._problem.form import Point, Problem
from jaxset._problem.objective import Objective, entries_read
from jaxset._problem.options import Options, job_of
from jaxset._problem.outcome import (
    Job,
    Method,
    Outcome,
    after,
    kept_of,
    outcome_like,
    restored,
    then,
)
from jaxset._problem.plan import (
    interior_width,
    is_long,
    layers_chunk,
    require_a_table,
    suits_a_diagonal,
)
from jaxset._problem.presolve import as_found, uncrossed
from jaxset._problem.tolerances import eps
from jaxset._problem.units import in_units, out_of_units, variable_units
from jaxset._quadratic import pipeline
from jaxset._search import survivors
from jaxset._smooth import driver, layers
from jaxset._smooth.task import Task, can_keep_a_diagonal, choose_black_box
from jaxset._solution import OPEN, Solution, Status, has_point

_NEAR_A_POLE = 16  # roundings of x that change the value by its own size


class _Search(NamedTuple):
    task: Task
    job: Job  # its q is x0
    start: Array  # feasible, unless the status says that nothing is
    status: Array


def _first_sample(job: _Search, problem: Problem) -> Sample:
    """The start, or else x0, or else a point just beside a kink or an edge at one of them.

    A start may also lie so few roundings from a pole that Newton's step is too short to move it.
    """
    evaluate = driver.evaluator(job.task, problem)
    starts = jnp.stack([job.start, problem.q])
    first = evaluate(job.start)

    def fallback() -> Sample:
        ramp = 1 + jnp.arange(len(job.start), dtype=starts.dtype) / len(job.start)
        nudge = eps(starts.dtype) ** 0.5 * jnp.maximum(size(starts), 1)[:, None] * ramp
        others = jnp.where(first.usable, job.start, starts)
        samples = jax.vmap(evaluate)(jnp.concatenate([others[1:], others + nudge, others - nudge]))
        is_better = jax.vmap(lambda sample: sample.usable)(samples)
        is_better &= ~first.usable | (_NEAR_A_POLE * size(samples.gradient) < size(first.gradient))
        best = jax.tree.map(lambda a: a[jnp.argmax(is_better)], samples)
        return choose(is_better.any(), best, first)

    rounding = eps(starts.dtype) * size(first.x * first.gradient)
    is_in_doubt = ~first.usable | (_NEAR_A_POLE * rounding > jnp.abs(first.value))
    return lazily(is_in_doubt & (job.status == OPEN), fallback, first)


def _finish(by_layers: bool, search: _Search) -> tuple[Outcome, Array]:
    (task, job, _, status), problem = search, uncrossed(search.job.problem).measured()
    here, job = _first_sample(search, problem), job._replace(problem=problem)
    status = check.status_of(status, {Status.INVALID_INPUT: ~here.usable})
    none, spent = jnp.zeros_like(problem.high), after(jnp.zeros_like(status))
    sides = none if job.start is None else jnp.where(job.start.held, job.start.sides, 0)
    if by_layers:
        last_layer = jnp.where(status == OPEN, job.max_steps, 0)
        (members, spent), x = layers.search(task, problem, here, last_layer)
        found = driver.evaluator(task, problem)(x)
        here, sides = choose(found.usable, found, here), problem.layout.sides_of(members)
        job = job._replace(max_steps=job.max_steps - spent.steps)
    end = driver.descend(task, job, here, Point(here.x, none, problem.usable(sides)), status)
    point = alone(check.in_range, problem, end.point)._replace(x=end.here.x)
    outcome = Outcome(point, end.status, then(spent, end.steps, end.changes), none, end.ray)
    return outcome, jnp.where(has_point(end.status), end.here.value, jnp.nan)


def _in_tiles(by_layers: bool, search: _Search, rank: int) -> tuple[Outcome, Array]:
    n, problem = search.start.shape[-1], search.job.problem
    notices.uses(search.task.black_box)
    width = platform().table_width(n, problem.layout.count)
    if search.task.black_box == "lbfgs" and is_long(problem, "auto"):
        entries = n * (2 * descent.MEMORY + problem.layout.general)
        width = 1 if platform().is_cpu else platform().width(entries)
    elif search.task.is_diagonal:
        width = 1 if platform().is_cpu else interior_width(problem, rank)
    # The function may read much data, and its Hessian takes n passes over that.
    width = min(width, platform().width(entries_read(search.task.f, rank)))
    if by_layers:
        width = min(width, layers_chunk(n, problem.layout.inequalities, whole=False))
    kernel = lane_by_lane(functools.partial(_finish, by_layers))
    found, value = map_tiles(kernel, search, rank, width, search.job.wanted)
    if not platform().has_fallback:  # any failure may be for want of it
        found = found._replace(status=jnp.where(found.ok, found.status, OPEN))
    return found, value


def _in_units(f: Objective, units: Array, z: Array) -> tuple[Array, Array]:
    """An objective in the variables x / units."""
    value, gradient = f(z * units)
    return value, gradient * units


def search(
    task: Task, problem: Problem, options: Options, wanted: Any = None
) -> tuple[Outcome, Array]:
    """The outcome and the value of minimising from `problem.q`, without derivatives."""
    layout, is_warm = problem.layout, options.warm_start is not None
    if (task.black_box == "newton" and not task.is_diagonal) or options.smoothing is not None:
        require_a_table(problem)
    if options.method == "layers":
        survivors.check_size(len(problem.q), layout.inequalities)
    task, problem, options = lax.stop_gradient((task, problem, options))
    # Units that suit the rows. Only Newton's method, which finds the objective's own, gains.
    units = jnp.ones_like(problem.q)
    if problem.C and task.black_box == "newton":
        units = alone(variable_units, None, problem.C)
    scaled = alone(in_units, problem, units)._replace(q=problem.q / units)
    job, x = job_of(scaled, options, task.start.is_tree)._replace(wanted=wanted), scaled.q
    if job.start is not None and options.warm_start is not None:
        x = jnp.where(options.warm_start.ok & jnp.isfinite(x), job.start.x / units, x)

    # This projection also shows whether the region is empty.
    x = jnp.where(jnp.isfinite(x), x, jnp.nan)  # an infinite x0 is no mask
    start = pipeline.search(job_of(scaled._replace(q=-x), Options())._replace(wanted=wanted))
    f: Any = jax.tree_util.Partial(_in_units, task.f, units)
    has_start = has_point(start.status)  # in a chunk's first run, the start may still be open
    status = jnp.where(has_start, OPEN, Status.INFEASIBLE).astype(jnp.int32)
    inputs = _Search(dataclasses.replace(task, f=f), job, start.x, status)
    by_layers = options.method == "layers" and not is_warm and layout.inequalities > 0
    like = outcome_like(problem), shaped(x.dtype)
    found, value = staged(functools.partial(_in_tiles, by_layers), inputs, 0, like)
    found = choose(has_start, found, start._replace(stats=found.stats))
    return only_lane(as_found(out_of_units(as_tile(found), layout, units[:, None]))), value


def _solve(
    task: Task, problem: Problem, options: Options, wanted: Any, kept: Kept | None
) -> tuple[Solution, Kept]:
    if kept is None or isinstance(kept, Unfinished):  # each step may need the fallback
        found, value = search(task, problem, options, wanted)
    else:
        found = restored(kept, problem)
        value = lax.stop_gradient(task.f(kept.x)[0] + problem.penalties(kept.x))
    solution = attach(problem, found, value, options.smoothing, Method("auto"), task.f)
    return solution, kept_of(found)


def planned(task: Task, blocks: Blocks, options: Options) -> tuple[Task, Problem]:
    """The task with its black box chosen, and the rows in the form that suits that."""
    x = task.start.flat(working_dtype(task.start.typed()))
    if options.method != "layers" and options.smoothing is None and can_keep_a_diagonal(task, x):
        problem = assemble(task.start, blocks, method="auto")
        if suits_a_diagonal(problem):
            return dataclasses.replace(task, black_box="newton", is_diagonal=True), problem
    return choose_black_box(task, x), assemble(task.start, blocks)


def solve(
    task: Task, blocks: Blocks, options: Options, wanted: Any = None, kept: Kept | None = None
) -> tuple[Solution, Kept]:
    """One problem, in flat arrays. A `Program` gives the last two arguments."""
    task, problem = planned(task, blocks, options)
    if problem.q.ndim > 1:
        shapes = {name: jax.tree.map(jnp.shape, a) for name, a in blocks.fields.items()}
        raise ValueError(
            f"region has batch axes (its shapes are {shapes}), but minimize takes one problem. "
            "Batch it with jax.vmap."
        )
    return keeping_shards(_solve, problem, 0, task, problem, options, wanted, kept)


@compiled
def minimize(task: Task, blocks: Blocks, options: Options) -> Solution:
    return shaped_like(task.start, solve(task, blocks, options)[0])
