"""The block order where matrices are shared: passes of splitting, products and swaps."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxset._affine import shared
from jaxset._batch import lanes
from jaxset._batch.tiles import batch_shape, first_of, map_tiles, update_where
from jaxset._batch.tuning import platform
from jaxset._problem import stacked
from jaxset._problem.data import Limits, Problem
from jaxset._problem.options import Warm
from jaxset._problem.ranges import ranges_of
from jaxset._problem.rows import Layout
from jaxset._problem.tolerances import eps
from jaxset._quadratic.block.trial import (
    Task,
    Trial,
    first_trial,
    judge,
    restart,
    stepped,
    task_of,
)
from jaxset._search import block

_MOST_PASSES = 6
_ROUNDS = 2  # of the splitting, in the first pass


class _Progress(NamedTuple):
    """Of a problem whose matrices are shared."""

    trial: Trial
    splitting: block.Splitting
    splits: Array  # whether the next pass begins with the splitting
    refinements: Array
    wrong: Array  # how many ranges the last splitting got wrong; -1 once it has stopped gaining


def _pass(
    factors: shared.Factors, M: block.Spectrum, rounds: Array, task: Task, last: _Progress
) -> _Progress:
    """Take the set that the splitting finds or the last swaps gave, and solve on it."""
    ranges, trial, scale, count = task.ranges, last.trial, factors.scale, task.ranges.layout.eq

    def split() -> tuple[block.Splitting, Array, Array]:
        rest = ranges.without_equalities()
        height = rest.times(shared.on_equalities(ranges, factors, task.problem.q, ranges.high))
        low = jnp.where(scale > 0, (rest.low - height) * scale, -jnp.inf)
        high = jnp.where(scale > 0, (rest.high - height) * scale, jnp.inf)
        cap = None if rest.cap is None else rest.cap / scale
        splitting, sides, weights = block.split(
            M, low, high, cap, last.splitting, rounds, last.splits
        )
        sides = block.with_equalities(
            ranges, jnp.pad(sides.astype(low.dtype), ((count, 0), (0, 0)))
        )
        return lanes.choose(
            last.splits, (splitting, sides, jnp.pad(weights * scale, ((count, 0), (0, 0)))), kept
        )

    kept = last.splitting, trial.sides, trial.weights
    splitting, sides, guess = lax.cond(lanes.some(last.splits), split, lambda: kept)
    refines = (trial.changes == 0) & ~last.splits
    x, weights, gradient, gap = restart(task, trial._replace(sides=sides), refines)
    rounding = eps(x.dtype)
    reduction = jnp.where(refines, rounding**0.4, 4 * rounding).astype(x.dtype)
    held = block.is_held(sides)
    dx, dw = shared.solve(ranges, factors, held, gradient, gap, guess - weights, reduction)
    new = judge(task, stepped(x, dx), stepped(weights, dw), sides)
    # Swaps finish a set that is nearly right, so long as they get fewer.
    few = new.changes <= jnp.where(
        last.splits | (trial.changes <= 0), 2 + len(sides) // 24, trial.changes - 1
    )
    gains = (new.changes < last.wrong) | (splitting.size > 1.5 * last.splitting.size)
    wrong = jnp.where(last.splits, jnp.where(gains, new.changes, -1), last.wrong)
    splits = ~few | ~lanes.every(jnp.isfinite(new.x))
    return _Progress(new, splitting, splits, last.refinements + refines, wrong)


def solve(problem: Problem, limits: Limits, warm: Warm | None, rank: int) -> Trial:
    """Passes over the batch, each on the problems that the last one left."""
    one, n = first_of(problem, rank), problem.q.shape[-1]
    factors = shared.prepare(one.P, ranges_of(one), n)
    M, batch = block.spectrum(factors.root), batch_shape((problem, limits, warm), rank)
    width = platform().product_width(n + len(factors.root), math.prod(batch))

    def begin(problem: Problem, warm: Warm | None) -> _Progress:
        trial = first_trial(
            ranges_of(problem), lanes.widen(problem.q, lanes.width_of((problem, warm))), warm
        )
        v = jnp.zeros_like(trial.sides[Layout.of(problem, 0).eq :], jnp.float32)
        splitting = block.Splitting(v, v[0] + block.FIRST_SIZE)
        splits, none = jnp.full_like(trial.passed, warm is None), jnp.zeros_like(trial.changes)
        return _Progress(trial, splitting, splits, none, none + len(trial.sides) + 1)

    finite = stacked.has_numbers(problem)

    def one_pass(index: Array, progress: _Progress) -> _Progress:
        def kernel(tile: tuple[tuple[Problem, Limits], _Progress]) -> _Progress:
            task = task_of(*tile[0], lanes.width_of(tile))
            return _pass(factors, M, _ROUNDS + 2 * index, task, tile[1])

        needed = ~progress.trial.passed & factors.definite & finite & (progress.refinements < 2)
        needed &= ~progress.splits | (progress.wrong >= 0)
        return update_where(kernel, (problem, limits), needed, progress, width)

    if warm is None:  # the same for every problem
        first = jax.tree.map(lambda a: a[..., 0], begin(one, None))
    else:
        first = map_tiles(lambda tile: begin(*tile), (problem, warm), rank, width)
    own = 0 if warm is None else rank
    first = jax.tree.map(lambda a: jnp.broadcast_to(a, batch + a.shape[own:]), first)
    return lax.fori_loop(jnp.int32(0), jnp.int32(_MOST_PASSES), one_pass, first).trial
