"""From a task and a polyhedron to a solution: find a start, search tile by tile, differentiate."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxset._affine import descent
from jaxset._affine.line import Sample, size
from jaxset._batch.lanes import choose
from jaxset._batch.settings import standard_promotion
from jaxset._batch.sharding import keeping_shards
from jaxset._batch.staging import staged
from jaxset._batch.tiles import lane_by_lane, lazily, map_tiles
from jaxset._batch.tuning import platform
from jaxset._derivative.rule import attach
from jaxset._problem import stacked
from jaxset._problem.arguments import Blocks, assemble
from jaxset._problem.conditions import Point
from jaxset._problem.data import Limits, Problem, with_any_row
from jaxset._problem.objective import Objective, entries_read
from jaxset._problem.options import PLAIN, Options, limits_for, warm_for
from jaxset._problem.rows import Layout, general_rows
from jaxset._problem.tolerances import eps
from jaxset._problem.units import in_units, variable_units
from jaxset._quadratic import few_rows
from jaxset._quadratic import route as routes
from jaxset._quadratic.dense import check_size, solution_like, without_rows
from jaxset._search import layers
from jaxset._smooth import driver
from jaxset._smooth import layers as smooth_layers
from jaxset._smooth.task import Task, choose_black_box
from jaxset._solution import OPEN, Active, Duals, Solution, Status, has_point


class _Job(NamedTuple):
    task: Task
    problem: Problem  # its q is x0
    limits: Limits
    start: Array  # feasible, unless the status says that nothing is
    status: Array
    guess: Point
    verdict: layers.Verdict | None = None


def _first_sample(job: _Job) -> Sample:
    """The start, or else x0, or else a point just beside a kink or an edge at one of them."""
    evaluate = driver.evaluator(job.task, job.problem)
    starts = jnp.stack([job.start, job.problem.q])
    first = evaluate(job.start)

    def fallback() -> Sample:
        ramp = 1 + jnp.arange(len(job.start), dtype=starts.dtype) / len(job.start)
        nudge = eps(starts.dtype) ** 0.5 * jnp.maximum(size(starts), 1)[:, None] * ramp
        samples = jax.vmap(evaluate)(jnp.concatenate([starts[1:], starts + nudge, starts - nudge]))
        best = jnp.argmax(jax.vmap(lambda sample: sample.usable)(samples))
        return jax.tree.map(lambda a: a[best], samples)

    return lazily(~first.usable & (job.status == OPEN), fallback, first)


def _run_layers(job: _Job) -> layers.Verdict:
    here = _first_sample(job)
    last_layer = jnp.where((job.status == OPEN) & here.usable, job.limits.max_steps, 0)
    return smooth_layers.search(job.task, job.problem, here, last_layer)


def _finish(job: _Job) -> Solution:
    task, problem, limits, _, status, guess, verdict = job
    here = _first_sample(job)
    status = jnp.where((status == OPEN) & ~here.usable, Status.INVALID_INPUT, status)
    if verdict is not None:
        found = driver.evaluator(task, problem)(verdict.x)
        here = choose(found.usable, found, here)
        guess = guess._replace(active=verdict.members)
        limits = limits._replace(max_steps=limits.max_steps - verdict.layers)
    end = driver.descend(task, problem, limits, here, guess, status)

    layout, exists = Layout.of(problem, -1), has_point(end.status)
    duals = stacked.split(layout, jnp.where(exists, end.point.multipliers, 0)[: sum(layout)])
    tight = stacked.split(layout, (end.point.active & exists)[: sum(layout)])
    return Solution(
        x=jnp.where(exists, end.here.x, jnp.nan),
        value=jnp.where(exists, end.here.value, jnp.nan),
        status=end.status,
        duals=duals,
        active=Active(tight.ineq, tight.lb, tight.ub),
        certificate=jax.tree.map(jnp.zeros_like, duals),
        ray=jnp.where(end.status == Status.UNBOUNDED, end.ray, 0),
        stats=layers.stats_after(verdict, end.steps, end.changes),
    )


def _search(by_layers: bool, job: _Job, rank: int) -> Solution:
    n, layout = job.start.shape[-1], Layout.of(job.problem, -1)
    if by_layers:
        at_once = layers.problems_at_once(n, layout.inequalities)
        job = job._replace(verdict=map_tiles(lane_by_lane(_run_layers), job, rank, at_once))
    width = platform().table_width(n, sum(layout))
    if job.task.black_box == "lbfgs" and few_rows.suits(job.problem, PLAIN, has_inner=False):
        width = platform().vector_width(n * (2 * descent.MEMORY + layout.ineq + layout.eq))
    # The function may read much data, and its Hessian takes n passes over that.
    width = min(width, platform().width(entries_read(job.task.f, rank)))
    return map_tiles(lane_by_lane(_finish), job, rank, width)


def _job(task: Task, problem: Problem, options: Options, units: Array) -> tuple[_Job, Solution]:
    """The job, and the projection that shows whether the region is empty."""
    x, warm, earlier = problem.q, warm_for(options, problem, task.start), options.warm_start
    problem = with_any_row(problem)
    layout = Layout.of(problem, -1)
    multipliers = jnp.zeros_like(x, shape=(sum(layout),))
    active = multipliers != 0
    if warm is not None and earlier is not None:
        before = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(earlier.x)])
        x = jnp.where(earlier.ok & jnp.isfinite(x), before.astype(x.dtype) / units, x)
        if layout.inequalities == sum(map(len, warm.active)):
            active = stacked.join_active(layout, warm.active) & (stacked.sides(problem) < jnp.inf)
    start = routes.nearest(problem._replace(q=-x), PLAIN, task.start)
    guess = Point(x, multipliers, active, None if problem.penalty is None else active & False)
    status = jnp.where(has_point(start.status), OPEN, start.status)
    return _Job(task, problem, limits_for(options, problem), start.x, status, guess), start


class _InUnits(NamedTuple):
    """An objective in the variables x / units."""

    f: Objective
    units: Array

    def __call__(self, z: Array) -> tuple[Array, Array]:
        value, gradient = self.f(z * self.units)
        return value, gradient * self.units


def _units(task: Task, problem: Problem) -> Array:
    """Units that suit the rows. Only Newton's method, which finds the objective's own, gains."""
    C = general_rows(jax.tree.map(lambda a: a[..., None], problem))
    if C is None or task.black_box != "newton":
        return jnp.ones_like(problem.q)
    return variable_units(None, C)[:, 0]


def _solve_in(
    units: Array, task: Task, problem: Problem, options: Options, by_layers: bool
) -> Solution:
    """Search in these units, and give the solution in the caller's."""
    scaled = in_units(jax.tree.map(lambda a: a[..., None], problem), units[:, None])
    scaled = jax.tree.map(lambda a: a[..., 0], scaled)._replace(q=problem.q / units)
    f: Any = _InUnits(task.f, units)
    job, start = _job(dataclasses.replace(task, f=f), scaled, options, units)
    found = staged(functools.partial(_search, by_layers), job, 0, solution_like(job.problem))

    def bounds(blocks: Duals) -> Duals:
        return blocks._replace(
            lb=blocks.lb / units[: len(blocks.lb)], ub=blocks.ub / units[: len(blocks.ub)]
        )

    def with_largest_one(tree: Any) -> Any:
        largest = size(jnp.concatenate(jax.tree.leaves(tree)))
        return jax.tree.map(lambda a: a / jnp.where(largest > 0, largest, 1), tree)

    certificate, ray = map(with_largest_one, (bounds(start.certificate), found.ray * units))
    return dataclasses.replace(
        found, x=found.x * units, duals=bounds(found.duals), certificate=certificate, ray=ray
    )


def solve(task: Task, problem: Problem, options: Options) -> Solution:
    """Minimise from `problem.q`, in flat arrays."""
    layout = Layout.of(problem, -1)
    if task.black_box == "newton" or options.smoothing is not None:
        check_size(problem)
    if options.method == "layers":
        layers.check_size(len(problem.q), layout.inequalities)
    by_layers = options.method == "layers" and options.warm_start is None
    data = lax.stop_gradient((task, problem, options))
    solution = _solve_in(_units(*data[:2]), *data, by_layers and layout.inequalities > 0)
    solution = attach(with_any_row(problem), solution, options.smoothing, task.f)
    return solution if sum(layout) else without_rows(solution)


@jax.jit
@standard_promotion
def minimize(task: Task, blocks: Blocks, options: Options) -> Solution:
    problem = assemble(task.start, blocks)
    if problem.q.ndim > 1:
        shapes = {name: jax.tree.map(jnp.shape, a) for name, a in blocks.fields.items()}
        raise ValueError(
            f"region has batch axes (its shapes are {shapes}), but minimize takes one problem. "
            "Batch it with jax.vmap."
        )
    solution = keeping_shards(
        solve, problem, 0, choose_black_box(task, problem.q), problem, options
    )
    return routes.as_written(task.start, problem, solution)
