"""Take out of the costs the huge numbers whose rounding would drown the rest.

If a variable sits on a limit of its own under some cost, the answer is the same under any higher
cost: only that limit's multiplier grows. So a search can cap such a *mask*, and add the difference
afterwards. An *offset* is what all the costs of an equality share, as in a simplex that is wholly
masked. It changes only that equality's multiplier.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxset._batch import lanes
from jaxset._problem.check import distance
from jaxset._problem.form import Point, Problem
from jaxset._sparse import entries
from jaxset._sparse.entries import Entries, Matrix, each

_GAP = 256  # a cost is a mask if it is this many times those below it
_CAP = 4
_MOST_TURNS = 16  # of sparse rows at taking out their offsets
_LARGE = 64  # a common cost above this takes six bits from a score of ordinary size


def capped(
    q: Array, limited: Array, ordinary: Array, caps_all: Array | bool = False, dtype: Any = None
) -> Array:
    """The costs, with those of `limited` variables capped if they stand far above the rest.

    No cost up to `ordinary` is a mask. Nor is one that lesser ones lead up to, unless `caps_all`.
    `dtype` is that of the data, if q has been widened.
    """
    size = lanes.unfused(jnp.abs(q))
    level = jnp.maximum(ordinary, lanes.largest(jnp.where(limited, 0, size)))
    # With nothing else to go by, the least cost is ordinary, unless its multipliers might overflow.
    least = lanes.least(jnp.where(size > 0, size, jnp.inf))
    level = jnp.where(
        level > 0, level, jnp.minimum(least, float(jnp.finfo(dtype or q.dtype).max) ** 0.25)
    )

    def widened(level: Array) -> Array:
        return jnp.maximum(level, lanes.largest(jnp.where(size <= _GAP * level, size, 0)))

    level = jnp.where(caps_all, level, lanes.counted(3, widened, level))
    return jnp.where((size > _GAP * level) & (size < jnp.inf), jnp.sign(q) * _CAP * level, q)


def outweighs(cost: Array, reach: Array) -> Array:
    """Whether a cost may be a mask, given the `reach` that just takes its variable to its limit."""
    return jnp.abs(cost) > _GAP * reach


def capped_at_bounds(problem: Problem) -> Array:
    """The costs for a search whose failures the fallback will mend. It looks only at bounds."""
    q, curvature = problem.q, problem.P_diagonal
    ordinary = distance(problem) * lanes.largest(curvature)
    reach = jnp.abs(jnp.where(q > 0, *problem.variable_bounds())) * curvature
    limited = outweighs(q, reach)
    ordinary = jnp.maximum(ordinary, lanes.largest(jnp.where(limited, reach, 0)))
    # An LP's least cost may be a chance near-tie, beside which all the others would be masks.
    has_no_masks = problem.is_linear and lanes.largest(q) <= _GAP
    return jnp.where(has_no_masks, q, capped(q, limited, ordinary))


def fixed_by_infinities(problem: Problem) -> tuple[Problem, Array | None]:
    """A tile in which each infinite cost fixes its variable on the bound ahead, if that is finite.

    The variable's term is then left out. Also gives the side of each row that was so fixed.
    """
    layout, q = problem.layout, problem.q
    if not layout.bounds:
        return problem, None
    lb, ub = problem.variable_bounds()
    falls = (q == jnp.inf) & jnp.isfinite(lb)
    rises = (q == -jnp.inf) & jnp.isfinite(ub)
    q = jnp.where(falls | rises, -jnp.where(falls, lb, ub) if problem.P is None else 0, q)
    sides = problem.on_bounds(rises.astype(q.dtype) - falls.astype(q.dtype))
    low = jnp.where(sides > 0, jnp.maximum(problem.low, problem.high), problem.low)
    high = jnp.where(sides < 0, jnp.minimum(problem.low, problem.high), problem.high)
    layout = dataclasses.replace(layout, may_be_equalities=True)
    return problem._replace(q=q, low=low, high=high, layout=layout), sides


def undone(point: Point, extra: Array) -> Point:
    """The point under the true costs, which add `extra` to the multipliers of some tight rows."""
    multipliers = point.multipliers + extra
    sides = jnp.where(extra != 0, jnp.sign(multipliers).astype(point.sides.dtype), point.sides)
    return Point(point.x, multipliers, sides)


def _is_offset(problem: Problem, A: Matrix, b: Array) -> Array:
    """Which rows are plain sums whose costs are all large, or stand out on one side."""
    q = problem.q
    signs = each(jnp.sign, A)
    count = entries.counts(A)
    entry = entries.largest(A, 1)
    # An offset no larger than the gradient at x's own scale does no harm.
    curvature = 1 if problem.P is None else lanes.least(problem.P_diagonal)
    harmless = curvature * lanes.least(jnp.where(entry > 0, b / entry, jnp.inf))
    standing = jnp.where(jnp.abs(q) > harmless, jnp.sign(q), 0)
    one_sided = jnp.abs(entries.matvec(signs, standing)) == count
    large = entries.matvec(each(jnp.abs, signs), (jnp.abs(q) > _LARGE).astype(q.dtype)) == count
    # With unequal entries the subtraction would only round the costs.
    lesser = each(lambda a, entry: jnp.where(jnp.abs(a) < entry, a, 0), A, entry)
    return (one_sided | large) & (entries.largest(lesser, 1) == 0)


def _in_turns(q: Array, A: Entries, common: Array) -> tuple[Array, Array]:
    """For sparse rows, of which many that share no variable take their turn together."""
    places = lax.iota(jnp.uint32, len(A))[:, None] * jnp.uint32(2654435761)  # shuffled
    ranks = (places >> 8).astype(q.dtype) + 1
    entry = entries.largest(A, 1)

    def turn(state: tuple[Array, ...]) -> tuple[Array, ...]:
        q, taken, left, turns = state
        claims = each(lambda a, rank: jnp.where(a != 0, rank, 0), A, jnp.where(left, ranks, 0))
        first = entries.largest(claims, 0)
        rivals = each(lambda a, first: jnp.where(a != 0, first, 0), A, columns=first)
        goes = left & (entries.largest(rivals, 1) <= ranks)

        def least(sign: int) -> Array:
            costs = each(
                lambda a, q: sign * q * jnp.sign(a) + jnp.where(a == 0, jnp.inf, 0), A, None, q
            )
            return entries.least(each(lambda a: jnp.where(a >= 0, a, jnp.inf), costs), 1) / entry

        above, below = least(1), least(-1)
        share = jnp.where(above <= below, above, -below)
        share = jnp.where(goes & jnp.isfinite(share), share, 0)
        own = entries.vecmat(goes.astype(q.dtype), A)
        is_least = q / own == entries.vecmat(share, each(lambda a: jnp.abs(jnp.sign(a)), A))
        less = jnp.where(is_least, 0, q - entries.vecmat(share, A))
        new = lanes.choose(lanes.every(jnp.isfinite(less)), (less, taken + share), (q, taken))
        return *new, left & ~goes, turns + 1

    def going(state: tuple[Array, ...]) -> Array:
        return lanes.some(state[2]) & (state[3] < _MOST_TURNS)

    first: Any = q, jnp.zeros_like(common, q.dtype), common, jnp.int32(0)
    return lax.while_loop(going, turn, first)[:2]


def without_offsets(problem: Problem) -> tuple[Array, Array]:
    """A tile's costs `q - A'w`, and w.

    As in the Hungarian method, each row in turn takes away its least cost. So no cost more than
    doubles, and with entries of 1 the difference of two like costs is exact. The least becomes
    exactly zero, since beside its rounding all the others would look like masks.
    """
    count = problem.layout.eq
    A = (problem.normals or problem.C)[0][:count]
    common = _is_offset(problem, A, jnp.abs(problem.high[:count]))
    if isinstance(A, Entries):
        return _in_turns(problem.q, A, common)

    def reduce(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (q, taken), row = state, A[i]
        ratios = jnp.where(row != 0, q / row, jnp.inf)
        above, below = (lanes.least(jnp.where(a >= 0, a, jnp.inf)) for a in (ratios, -ratios))
        share = jnp.where(above <= below, above, -below)
        less = jnp.where((row != 0) & (ratios == share), 0, q - share * row)
        usable = common[i] & lanes.every(jnp.isfinite(less))
        return jnp.where(usable, less, q), taken.at[i].set(jnp.where(usable, share, 0))

    rows = jnp.where(lanes.some(common), count, 0).astype(jnp.int32)
    return lax.fori_loop(jnp.int32(0), rows, reduce, (problem.q, jnp.zeros_like(common, A.dtype)))
