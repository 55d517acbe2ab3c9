"""The block search: solve on a set, and swap every row that is wrong there.

Rounding can make swaps cycle, so nothing here is trusted: the check accepts an answer, and the
fallback finishes the rest. Each set gets its own factors; `splitting` is for shared matrices.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxset._batch import lanes
from jaxset._batch.staging import shaped
from jaxset._kkt import cholesky, refinement
from jaxset._problem import check
from jaxset._problem.form import Point, Problem
from jaxset._problem.outcome import Candidate, Job, after
from jaxset._problem.tolerances import default_tol

_PLAIN_PIVOTS = 10  # swaps that go on for longer are probably cycling
MOST_PIVOTS = 50
_MOST_CANDIDATES = 8


def with_equalities(problem: Problem, sides: Array) -> Array:
    return jnp.where((problem.low == problem.high) & (sides == 0), 1, sides)


def first_sides(job: Job) -> Array:
    sides = jnp.zeros_like(job.problem.high) if job.start is None else job.start.sides
    return lanes.widen(with_equalities(job.problem, sides), job.problem.q.shape[-1])


def swap(problem: Problem, point: Point, activity: Array, margin: Array) -> tuple[Array, Array]:
    """The next set, and how many rows it changes. An excess within the margin counts as none."""
    (_, weights, sides), low, high = point, problem.low, problem.high
    sign = jnp.where(weights < 0, -1, 1).astype(sides.dtype)
    kept = jnp.where(low == high, sign, jnp.where(weights * sides < 0, 0, sides))
    free = jnp.where(activity - high > margin, 1, jnp.where(low - activity > margin, -1, 0))
    if problem.cap is not None:
        kept = jnp.where(weights * kept > problem.cap, 2 * kept, kept)
        returns = jnp.where(sides > 0, high - activity, activity - low) > margin
        free = jnp.where(sides == 0, free, jnp.where(returns, jnp.sign(sides), sides))
    following = jnp.where(point.held, kept, free)
    return following, lanes.total((jnp.abs(following) != jnp.abs(sides)).astype(jnp.int32))


def guarded(
    problem: Problem, point: Point, following: Array, anchor: Array, is_guarded: Array
) -> tuple[Array, Array]:
    """Only those swaps that raise the dual, in the `is_guarded` lanes. Also gives the next anchor.

    As in Lawson and Hanson's method, the multipliers move from an anchor that is in range. The
    first to reach its end leaves the set, and rows come in only when none does.
    """
    in_range = check.in_range(problem, point).multipliers
    leaves = in_range != point.multipliers
    move = point.multipliers - anchor
    shares = jnp.where(leaves, jnp.clip((in_range - anchor) / move, 0, 1), 1)
    share = lanes.least(shares)
    waits = is_guarded & ~lanes.every(~leaves) & ~(leaves & (shares <= share * (1 + 2.0**-10)))
    anchor = jnp.where(waits, anchor + share * move, in_range)
    return jnp.where(waits, point.sides, following), anchor


def candidate_of(job: Job, point: Point, memory: NamedTuple, can_continue: Array) -> Candidate:
    """Its steps are the rows by which its set differs from the first."""
    differs = (point.sides != first_sides(job)) & (job.problem.low != job.problem.high)
    return Candidate(point, after(lanes.total(differs.astype(jnp.int32))), memory, can_continue)


class Memory(NamedTuple):
    following: Array  # the set to try next
    anchor: Array
    changes: Array  # how many rows were wrong at the last
    pivots: Array
    candidates: Array


def memory_like(problem: Problem) -> Memory:
    by_row = shaped(problem.q.dtype, problem.layout.count)
    count = shaped(jnp.int32)
    return Memory(by_row, by_row, count, count, count)


def _swapped(problem: Problem, point: Point, activity: Array) -> tuple[Array, Array]:
    """With a margin that costs nothing, and is within the check's."""
    return swap(problem, point, activity, 1.5 * default_tol(activity.dtype) * jnp.abs(activity))


def pivot(job: Job, last: Point, memory: Memory) -> tuple[Point, Memory]:
    """Solve on the next set. If that is the last one again, this refines its answer."""
    problem = job.problem
    last = last._replace(sides=memory.following)
    refines = (memory.changes == 0) & (memory.pivots > 0)
    solve = cholesky.factor(problem, job.factors, last.held)
    point = refinement.step_on_set(
        problem, lambda top, bottom, _: solve(top, bottom), last, refines
    )
    following, changes = _swapped(problem, point, problem.C_times(point.x))
    is_guarded = memory.pivots >= _PLAIN_PIVOTS
    following, anchor = guarded(problem, point, following, memory.anchor, is_guarded)
    # At a degenerate answer one row can be wrong by the solve's error alone.
    again = (last.sides, memory.anchor, 0 * changes), (following, anchor, changes)
    following, anchor, changes = lanes.choose(is_guarded & ~refines & (changes == 1), *again)
    return point, Memory(following, anchor, changes, memory.pivots + 1, memory.candidates)


def _swapped_in_the_dual(job: Job, sides: Array, live: Array) -> Array:
    """Without bounds the first swaps need no x, and the rows' Gram matrix is all that they read."""
    State = tuple[Array, Array, Array]
    problem = job.problem
    solve = cholesky.in_the_dual(job.factors, job.problem.q)

    def step(state: State) -> State:
        sides, live, count = state
        activity, weights = solve(
            jnp.abs(sides) == 1, problem.row_bounds(sides), problem.paid(sides)
        )
        following, changes = _swapped(problem, Point(problem.q, weights, sides), activity)
        # After a single swap, the next set is nearly always the last.
        return jnp.where(live, following, sides), live & (changes > 1), count + 1

    first = (sides, live, jnp.int32(0))
    most = jnp.minimum(job.max_steps, _PLAIN_PIVOTS)
    return lax.while_loop(lambda s: lanes.some(s[1] & (s[2] < most)), step, first)[0]


def propose(job: Job, last: Candidate, live: Array) -> Candidate:
    """Pivot until no row is wrong."""
    State = tuple[Point, Memory, Array]
    memory = last.memory
    fresh = last.memory.pivots == 0
    sides = first_sides(job)
    if job.factors.gram is not None:
        sides = _swapped_in_the_dual(job, sides, live & fresh)
    memory = memory._replace(following=jnp.where(fresh, sides, memory.following))

    def can_go_on(point: Point, memory: Memory) -> Array:
        # A pivot that only refines is no step.
        has_steps = memory.pivots - memory.candidates - (memory.changes == 0) <= job.max_steps
        return lanes.every(jnp.isfinite(point.x)) & (memory.pivots < MOST_PIVOTS) & has_steps

    def step(state: State) -> State:
        point, memory = lanes.choose(state[2], pivot(job, *state[:2]), state[:2])
        # A row that is wrong by rounding alone would go in and out for ever. The check forgives it.
        wrong = memory.changes > (memory.candidates > 0)
        return point, memory, state[2] & wrong & can_go_on(point, memory)

    point, memory, _ = lax.while_loop(lambda s: lanes.some(s[2]), step, (last.point, memory, live))
    memory = memory._replace(candidates=memory.candidates + (memory.changes == 0))
    can_continue = can_go_on(point, memory) & (memory.candidates < _MOST_CANDIDATES)
    return candidate_of(job, point, memory, can_continue)
