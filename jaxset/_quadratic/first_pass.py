"""A quick first pass over a batch of projections, on a CPU.

Nearly every projection passes its first check, but the state that later rounds need costs as much
as the search itself. So a first pass carries none of it, and the rounds see only what it leaves.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxset._affine import table as tables
from jaxset._affine.setup import Setup
from jaxset._batch import lanes
from jaxset._batch.tiles import batch_shape, batch_size, map_tiles, update_where
from jaxset._batch.tuning import platform
from jaxset._problem.data import Limits, Problem
from jaxset._problem.rows import Layout, Rows, stack
from jaxset._quadratic import check
from jaxset._quadratic.check import Point
from jaxset._search import greedy, guess


class Candidate(NamedTuple):
    x: Array
    multipliers: Array  # by row
    active: Array
    steps: Array
    passed: Array


def _passes(problem: Problem, limits: Limits, rows: Rows, held: Rows, point: Point) -> Array:
    """The final check. The point's multipliers are those of the `held` rows, a part of `rows`."""
    excess = check.primal(problem, None, rows, point.x, limits.tol)
    tight = excess if held is rows else check.primal(problem, None, held, point.x, limits.tol)
    return (
        lanes.every(rows.breach(excess.value, None) - excess.allowed <= 0)
        & lanes.every(~point.active | (jnp.abs(tight.value) - tight.allowed <= 0))
        & check.is_stationary(check.dual(problem, None, held, point, limits.tol))
    )


def _greedy(inputs: tuple[Problem, Limits, Setup]) -> Candidate:
    """The greedy order from the whole space. Multipliers are by slot, and `active` has the rows."""
    problem, limits, setup = inputs
    width = max(leaf.shape[-1] for leaf in jax.tree.leaves(inputs))
    rows, x = stack(problem), lanes.widen(-problem.q, width)
    table, held, longest_step = setup.table(x), jnp.zeros_like(x), lanes.largest(x)
    if setup.base is not None:
        x, held, longest_step = tables.tighten(table, None, rows, rows.h, x, held, longest_step)
    last_step = jnp.minimum(limits.max_steps, greedy.step_limit(len(x)))
    targets = greedy.Targets(rows.h * rows.weight, None, None, last_step)
    none = jnp.zeros_like(longest_step, jnp.int32)
    iterate = greedy.begin(x, table, held, None, greedy.rounding_of(None, longest_step), none)
    iterate = greedy.search(rows, None, targets, iterate, none == 0)

    slots, used = iterate.table.rows, ~iterate.table.free
    C, h, norm, weight = (lanes.take(a, slots) for a in (rows.C, rows.h, rows.norm, rows.weight))
    least = jnp.where(rows.layout.is_equality(slots), -jnp.inf, 0).astype(x.dtype)
    multipliers = jnp.where(used, jnp.maximum(iterate.multipliers, least) * weight, 0)
    x = iterate.x
    if problem.lb is not None or problem.ub is not None:
        x = check.onto_bounds(
            problem, rows, x, tables.scatter(iterate.table, jnp.ones_like(x), len(rows.h)) > 0
        )
    held_rows = rows._replace(C=C, h=h, norm=norm)
    passed = _passes(problem, limits, rows, held_rows, Point(x, multipliers, used, None))
    return Candidate(x, multipliers, slots.astype(jnp.int32), iterate.steps, passed)


def _by_greedy(problem: Problem, limits: Limits, setup: Setup, rank: int, width: int) -> Candidate:
    candidate = map_tiles(_greedy, (problem, limits, setup), rank, width)
    rows = jnp.arange(sum(Layout.of(problem, -1)), dtype=jnp.int32)
    holds = [candidate.active[..., slot, None] == rows for slot in range(candidate.x.shape[-1])]
    shares = (
        jnp.where(mask, candidate.multipliers[..., i, None], 0) for i, mask in enumerate(holds)
    )
    return candidate._replace(
        multipliers=functools.reduce(jnp.add, shares),
        active=functools.reduce(jnp.logical_or, holds),
    )


def _pick(inputs: tuple[tuple[Problem, Limits], Candidate]) -> Candidate:
    (problem, _), last = inputs
    rows, y = stack(problem), lanes.widen(-problem.q, last.x.shape[-1])
    weights = guess.pick(rows, y, last.multipliers * rows.norm)
    size = lanes.total(((weights > 0) & ~rows.equality).astype(jnp.int32))
    return last._replace(multipliers=weights * rows.weight, steps=size)


def _confirm(inputs: tuple[tuple[Problem, Limits], Candidate]) -> Candidate:
    (problem, limits), picked = inputs
    problem = problem._replace(q=lanes.widen(problem.q, picked.x.shape[-1]))
    rows = stack(problem)
    active = (picked.multipliers > 0) | rows.equality
    x, weights = guess.solve(rows, -problem.q, active, picked.multipliers * rows.norm)
    point = Point(check.onto_bounds(problem, rows, x, active), weights * rows.weight, active, None)
    passed = _passes(problem, limits, rows, rows, point) & (picked.steps <= limits.max_steps)
    return Candidate(point.x, point.multipliers, active, picked.steps, passed)


def _by_guessing(problem: Problem, limits: Limits, rank: int) -> Candidate:
    """Guess, and where that fails, guess again from the multipliers that it gave."""
    batch, dtype = batch_shape((problem, limits), rank), problem.q.dtype
    by_row = jnp.zeros((*batch, sum(Layout.of(problem, -1))), dtype)
    x, steps = jnp.zeros((*batch, problem.q.shape[-1]), dtype), jnp.zeros(batch, jnp.int32)

    def again(_: Array, last: Candidate) -> Candidate:
        # `steps` is the size of the set, and about the conjugate gradient steps that it takes.
        for kernel in (_pick, _confirm):
            last = update_where(
                kernel, (problem, limits), ~last.passed, last, guess.WIDTH, last.steps
            )
        return last

    return lax.fori_loop(
        0, guess.TRIES, again, Candidate(x, by_row, by_row != 0, steps, steps != 0)
    )


def run(problem: Problem, limits: Limits, setup: Setup | None, rank: int) -> Candidate | None:
    """The first pass, or `None` where it would not pay."""
    n, layout = problem.q.shape[-1], Layout.of(problem, -1)
    batch, width = batch_size((problem, limits), rank), platform().table_width(n, sum(layout))
    if not platform().is_cpu or problem.P is not None or problem.penalty is not None:
        return None
    if batch < 256 or not sum(layout) or (problem.A is not None and setup is None):
        return None
    if width > 1:
        return _by_greedy(problem, limits, setup or Setup(None, None), rank, width)
    if batch_size((problem.G, problem.A), rank) == 1 and guess.suits(n, layout):
        return _by_guessing(problem, limits, rank)
    return None
