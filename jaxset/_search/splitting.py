"""The block search where matrices are shared, and every step is a product across the tile.

Douglas-Rachford splitting first finds a set that is right or nearly so. Swaps then finish it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxset._batch import lanes
from jaxset._batch.lanes import matmul
from jaxset._batch.staging import shaped
from jaxset._kkt import refinement, shared
from jaxset._problem import check
from jaxset._problem.form import Problem
from jaxset._problem.outcome import Candidate, Job, after
from jaxset._problem.tolerances import cancellation, eps
from jaxset._search import swaps

PASSES = 6
_RELAXATION = 1.8
_STEPS_PER_SIZE = 7  # splitting steps between two choices of the step size
_FIRST_SIZE = 1.5


class Factors(NamedTuple):
    """With M = axes axes' for orthogonal axes, in float32, each problem can have its own step."""

    definite: Array
    shared: shared.Factors
    axes: Array
    transposed: Array
    values: Array


def prepare(problem: Problem) -> Factors:
    factors = lanes.only_lane(shared.prepare(problem))
    root = jnp.where(jnp.isfinite(factors.root), factors.root, 0).astype(jnp.float32)
    tall = len(root) > root.shape[1]
    values, vectors = jnp.linalg.eigh(matmul(root.T, root) if tall else matmul(root, root.T))
    values = jnp.maximum(values, 0)
    axes = matmul(root, vectors) if tall else vectors * jnp.sqrt(values)
    return lanes.as_tile(Factors(factors.definite, factors, axes, axes.T, values[:, None]))


class Splitting(NamedTuple):
    """The state of the splitting, in float32."""

    v: Array  # a point within the bounds, plus its multipliers over the step size
    size: Array


class Memory(NamedTuple):
    splitting: Splitting
    passes: Array
    refinements: Array
    changes: Array  # how many rows were wrong before the last solve; -1 if a splitting led to it
    wrong: Array  # how many the splitting before got wrong; -1 once it has stopped gaining
    grew: Array  # whether the last splitting's step size did, which is a gain too


def memory_like(problem: Problem) -> Memory:
    v = shaped(jnp.float32, problem.layout.count - problem.layout.eq)
    count = shaped(jnp.int32)
    return Memory(Splitting(v, shaped(jnp.float32)), count, count, count, count, shaped(bool))


def _split(job: Job, memory: Memory, live: Array) -> tuple[Splitting, Array, Array]:
    """Go towards the w with `low <= -Mw <= high`. Gives the next state, its set, and w."""
    problem = job.problem
    M = lanes.only_lane(job.factors)
    state = memory.splitting
    scale = M.shared.scale
    rounds = 2 + 2 * jnp.minimum(memory.passes, 5)
    rest = problem.rows(problem.layout.eq, problem.layout.count)
    activity = rest.C_times(shared.on_equalities(problem, M.shared, problem.q, problem.high))
    low = jnp.where(scale > 0, (rest.low - activity) * scale, -jnp.inf)
    high = jnp.where(scale > 0, (rest.high - activity) * scale, jnp.inf)
    unit = lanes.largest(jnp.clip(jnp.zeros_like(low), low, high))
    unit = jnp.where(unit > 0, unit, 1)
    low, high = lanes.unfused(tuple((a / unit).astype(jnp.float32) for a in (low, high)))
    cap = None if rest.cap is None else (rest.cap / scale / unit).astype(jnp.float32)

    def beyond(v: Array, size: Array) -> Array:
        excess = v - jnp.minimum(jnp.maximum(v, low), high)
        return excess if cap is None else jnp.clip(excess, -cap / size, cap / size)

    def some_steps(state: Splitting) -> Splitting:
        size = state.size
        gain = lanes.unfused(1 / (M.values + 1 / state.size))

        def step(v: Array) -> Array:
            bent = matmul(M.axes, gain * matmul(M.transposed, v - 2 * beyond(v, size)))
            return v + _RELAXATION * (bent - v + beyond(v, size))

        v = lanes.counted(_STEPS_PER_SIZE, step, state.v)
        excess = beyond(v, size)
        # The best size was found to follow the root of the mean multiplier over the mean slack.
        slack = jnp.clip(jnp.minimum(v - low, high - v), 0, 4)
        parts = lanes.unfused(((excess != 0).astype(v.dtype), jnp.abs(excess), slack))
        count, multipliers, slack = lanes.unfused(tuple(map(lanes.total, parts)))
        ratio = size * multipliers * (len(v) - count) / (slack * count)
        new = jnp.where(ratio > 0, jnp.clip(1.5 * jnp.sqrt(ratio), size / 2, 4 * size), size)
        new = jnp.clip(new, 0.5, 256)
        return Splitting(v + excess * (size / new - 1), new)

    def goes_on(count: Array, state: Splitting) -> Array:
        """A large step size marks a problem that converges slowly."""
        return count + 1 <= rounds + jnp.clip(2 * jnp.log2(state.size / 2), 0, 12)

    def one_round(carry: tuple[Array, Array, Splitting]) -> tuple[Array, Array, Splitting]:
        count, live, state = carry
        state = lanes.choose(live, some_steps(state), state)
        return count + 1, live & goes_on(count + 1, state), state

    state = lax.while_loop(lambda c: lanes.some(c[1]), one_round, (jnp.int32(0), live, state))[2]
    excess = beyond(state.v, state.size)
    sides = jnp.where(state.v > high, 1, jnp.where(state.v < low, -1, 0))
    if cap is not None:
        sides = jnp.where(jnp.abs(excess) >= cap / state.size, 2 * sides, sides)
    weights = (excess * state.size).astype(unit.dtype) * unit * scale
    sides, weights = (jnp.pad(a, ((problem.layout.eq, 0), (0, 0))) for a in (sides, weights))
    return state, problem.with_equalities(problem.usable(sides)), weights


def propose(job: Job, last: Candidate, live: Array) -> Candidate:
    """One pass: take the set that swaps or the splitting give, and solve on it."""
    problem, point, memory = job.problem, last.point, last.memory
    fresh = memory.passes == 0
    v, size = memory.splitting
    nearly = 2 + len(point.sides) // 24  # a set with so few wrong rows is nearly right

    def swapped() -> tuple[Array, Array, Array, Array]:
        margin = check.primal(problem, point.x, job.tol / 2, point.sides).allowed
        sides, changes = swaps.swap(problem, point, problem.C_times(point.x), margin)
        gains = (changes < memory.wrong) | memory.grew
        wrong = jnp.where(memory.changes < 0, jnp.where(gains, changes, -1), memory.wrong)
        # Once the splitting stops gaining, guarded swaps go on, and keep their anchor in its v.
        anchor = jnp.pad(v.astype(sides.dtype), ((problem.layout.eq, 0), (0, 0)))
        anchor = jnp.where(memory.wrong < 0, anchor, check.in_range(problem, point).multipliers)
        sides, anchor = swaps.guarded(problem, point, sides, anchor, wrong < 0)
        anchor = anchor[problem.layout.eq :].astype(v.dtype)
        return sides, changes, wrong, jnp.where(wrong < 0, anchor, v)

    first = swaps.first_sides(job), 0 * memory.changes, memory.wrong + len(point.sides) + 1, v
    sides, changes, wrong, v = lanes.if_any(~fresh, swapped, first)
    memory = memory._replace(splitting=Splitting(v, jnp.where(fresh, _FIRST_SIZE, size)))
    # Plain swaps finish a set that is nearly right, so long as they get fewer.
    few = changes <= jnp.where(memory.changes <= 0, nearly, memory.changes - 1)
    splits = ~few | ~lanes.every(jnp.isfinite(point.x))
    splits = live & jnp.where(fresh, job.start is None, splits & (wrong >= 0))
    can_continue = live & ((wrong >= 0) | (changes <= 2 * nearly))

    kept = memory.splitting, sides, point.multipliers
    found = lanes.if_any(splits, lambda: _split(job, memory, splits), kept)
    state, sides, guess = lanes.choose(splits, found, kept)
    point = point._replace(sides=sides)
    refines = (changes == 0) & ~splits & ~fresh
    dtype = point.x.dtype
    reduction = jnp.where(refines, cancellation(dtype), 4 * eps(dtype)).astype(dtype)
    factors = lanes.only_lane(job.factors.shared)
    held = point.held & can_continue

    def solve(top: Array, bottom: Array, y: Array) -> refinement.Pair:
        return shared.solve(problem, factors, held, -top, bottom, guess - y, reduction)

    point = refinement.step_on_set(problem, solve, point, refines)
    grew = state.size > 1.5 * memory.splitting.size
    changes = jnp.where(splits, -1, changes)
    memory = Memory(state, memory.passes + 1, memory.refinements + refines, changes, wrong, grew)
    # A pass that only refines is no step.
    can_continue &= memory.passes - memory.refinements - (changes == 0) <= job.max_steps
    differs = (point.sides != swaps.first_sides(job)) & (problem.low != problem.high)
    stats = after(lanes.total(differs.astype(jnp.int32)))
    return Candidate(point, stats, memory, can_continue & (memory.refinements < 2))
