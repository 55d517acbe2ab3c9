"""A quick first pass of the greedy order over a large batch of small problems.

Nearly every problem with a definite P passes its first check, but the state that later rounds need
costs as much as the search itself. So this pass carries none of it, and the rounds see only what it
leaves.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxset._affine import table as tables
from jaxset._affine.metric import factor_definite, from_distance, to_distance
from jaxset._affine.setup import Setup, with_equalities
from jaxset._batch import lanes
from jaxset._batch.tiles import batch_size, map_tiles
from jaxset._batch.tuning import platform
from jaxset._problem import conditions, masks, stacked
from jaxset._problem.conditions import Point
from jaxset._problem.data import Limits, Problem
from jaxset._problem.rows import Layout, Rows, stack
from jaxset._quadratic.subsets import by_whole_layers
from jaxset._search import greedy
from jaxset._search.greedy import Iterate
from jaxset._search.layers import Verdict, count_sets, stats_after
from jaxset._solution import Solution


class _Candidate(NamedTuple):
    x: Array
    multipliers: Array  # by slot
    rows: Array  # that the slots hold
    steps: Array
    passed: Array
    verdict: Verdict | None


def _prepare(P: Array | None, A: Array | None, layout: Layout) -> Setup:
    return with_equalities(None if P is None else factor_definite(P), A, layout)


def _search(
    problem: Problem, limits: Limits, setup: Setup, rows: Rows, members: Array | None
) -> Iterate:
    """With the `members` of a set that has passed the layers' test, no step is taken."""
    q, metric, table = problem.q, setup.metric, setup.table(problem.q)
    down = -to_distance(metric, q)
    x, held, longest = from_distance(metric, down), jnp.zeros_like(q), lanes.largest(down)
    if members is not None:
        table = tables.load(table, metric, rows.unit, members, len(q))
    if setup.base is not None or members is not None:
        x, held, longest = tables.tighten(table, metric, rows, x, held, longest)
    most = jnp.minimum(limits.max_steps, greedy.step_limit(len(x)))
    targets = greedy.Targets(rows.h * rows.weight, None, None, most)
    none = jnp.zeros_like(longest, jnp.int32)
    iterate = greedy.begin(x, table, held, None, greedy.rounding_of(metric, longest), none)
    if members is not None:
        # Nearly parallel rows leave an error in the multipliers, which one refinement takes out.
        force = rows.force(tables.scatter(table, held, len(rows.h)) * rows.weight)
        change = tables.descend(table, metric, conditions.gradient_of(problem, x).value + force)[1]
        return iterate._replace(multipliers=held + change)
    live = none == 0 if metric is None else ~metric.singular & (none == 0)
    return greedy.search(rows, metric, targets, iterate, live)


def _solve_tile(by_layers: bool, inputs: tuple[Problem, Limits, Setup | None]) -> _Candidate:
    problem, limits, setup = inputs
    rows, given = stack(problem), lanes.widen(problem.q, lanes.width_of(inputs))
    setup = setup or _prepare(problem.P, problem.A, rows.layout)
    verdict = by_whole_layers(problem, limits, setup) if by_layers else None
    problem = masks.capped_at_bounds(problem._replace(q=given), rows)
    iterate = _search(problem, limits, setup, rows, verdict and verdict.members)

    slots, used = iterate.table.rows, ~iterate.table.free
    x = conditions.without_noise(iterate.x, 0, greedy.noise_in(setup.metric, iterate)[0])
    has_bounds = problem.lb is not None or problem.ub is not None
    if has_bounds:
        active = tables.scatter(iterate.table, jnp.ones_like(x), len(rows.h)) > 0
        x = conditions.onto_bounds(problem, rows, x, active)
    # Only the held rows have multipliers, so most of the check needs only them.
    unit, h, norm, weight = (
        lanes.take(a, slots) for a in (rows.unit, rows.h, rows.norm, rows.weight)
    )
    held = Rows(Layout(len(x), 0, 0, 0), unit, h * weight, jnp.ones_like(norm), weight, None)
    least = jnp.where(rows.layout.is_equality(slots), -jnp.inf, 0).astype(x.dtype)
    point = Point(x, jnp.where(used, jnp.maximum(iterate.multipliers, least), 0), used, None)
    tight = conditions.primal(held, x, limits.tol)
    balance = conditions.dual(held, conditions.gradient_of(problem, x), point, limits.tol)
    passed = conditions.is_feasible(rows, conditions.primal(rows, x, limits.tol))
    passed &= lanes.every(~used | (jnp.abs(tight.value) - tight.allowed <= 0))
    passed &= conditions.is_stationary(balance)
    if setup.metric is not None:
        passed &= ~setup.metric.singular
    multipliers = point.multipliers * weight
    if has_bounds:
        extra = masks.extra_on_bounds(given, problem.q, rows.layout)
        multipliers += tables.gather(iterate.table, extra)
        passed &= lanes.every(active | (extra == 0))
    return _Candidate(x, multipliers, slots.astype(jnp.int32), iterate.steps, passed, verdict)


def run(
    problem: Problem, limits: Limits, rank: int, by_layers: bool
) -> tuple[Solution, Verdict | None]:
    """The solutions, with an open status where the pass has failed."""
    n, layout, factors = problem.q.shape[-1], Layout.of(problem, -1), (problem.P, problem.A)
    width, setup = platform().first_pass_width(n, sum(layout)), None
    if jax.tree.leaves(factors) and batch_size(factors, rank) < batch_size(problem, rank):
        setup = map_tiles(lambda f: _prepare(f[0], f[1], layout), factors, rank, width)
    if by_layers:  # in case a layer is not fused
        width = min(width, platform().width(count_sets(n, layout.inequalities)))
    kernel = functools.partial(_solve_tile, by_layers)
    found = map_tiles(kernel, (problem, limits, setup), rank, width)
    rows = jnp.arange(sum(layout), dtype=jnp.int32)
    holds = [found.rows[..., slot, None] == rows for slot in range(n)]
    shares = (jnp.where(mask, found.multipliers[..., i, None], 0) for i, mask in enumerate(holds))
    multipliers, active = functools.reduce(jnp.add, shares), functools.reduce(jnp.logical_or, holds)
    solution = stacked.as_solution(layout, found.x, multipliers, active, found.steps, found.passed)
    stats = stats_after(found.verdict, found.steps, found.steps)
    return dataclasses.replace(solution, stats=stats), found.verdict
