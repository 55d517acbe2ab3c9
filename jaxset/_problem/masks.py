"""Take out of the costs the huge numbers whose rounding would drown the rest.

If a variable sits on a limit of its own under some cost, the answer is the same under any higher
cost: only that limit's multiplier grows. So a search can cap such a *mask*, and add the difference
afterwards. An *offset* is what all the costs of an equality share, as in a simplex that is wholly
masked. It changes only that equality's multiplier.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxset._batch import lanes
from jaxset._problem.check import Residual
from jaxset._problem.form import Point, Problem
from jaxset._sparse import entries
from jaxset._sparse.entries import Entries, Matrix, each

_GAP = 256  # a cost is a mask if it is this many times those below it
_CAP = 4
_MOST_TURNS = 16  # of sparse rows at taking out their offsets
_LARGE = 64  # a common cost above this takes six bits from a score of ordinary size


def distance(problem: Problem) -> Array:
    """How far from the origin some row puts every point of the region."""
    far = problem.beyond(jnp.zeros_like(problem.low)) * problem.weight
    return lanes.largest(jnp.where((far > 0) & (far < jnp.inf), far, 0))


def capped(q: Array, limited: Array, ordinary: Array, is_bold: Array | bool = False) -> Array:
    """The costs, with those of `limited` variables capped if they stand far above the rest.

    No cost up to `ordinary` is a mask. Nor is one that lesser ones lead up to, unless `is_bold`.
    """
    size = lanes.unfused(jnp.abs(q))
    level = jnp.maximum(ordinary, lanes.largest(jnp.where(limited, 0, size)))
    # With nothing else to go by, the least cost is ordinary, unless its multipliers might overflow.
    least = lanes.least(jnp.where(size > 0, size, jnp.inf))
    level = jnp.where(level > 0, level, jnp.minimum(least, jnp.finfo(q.dtype).max ** 0.25))

    def widened(level: Array) -> Array:
        return jnp.maximum(level, lanes.largest(jnp.where(size <= _GAP * level, size, 0)))

    level = jnp.where(is_bold, level, lanes.counted(3, widened, level))
    return jnp.where((size > _GAP * level) & (size < jnp.inf), jnp.sign(q) * _CAP * level, q)


def capped_at_bounds(problem: Problem) -> Array:
    """The costs for an order whose failures the rescue will mend. It looks only at bounds."""
    q, curvature = problem.q, problem.curvature
    ordinary = distance(problem) * lanes.largest(curvature)
    # A mask is also far above the force that takes its variable to its bound.
    reach = jnp.abs(jnp.where(q > 0, *problem.bounds())) * curvature
    limited = jnp.abs(q) > _GAP * reach
    return capped(q, limited, jnp.maximum(ordinary, lanes.largest(jnp.where(limited, reach, 0))))


class Caps(NamedTuple):
    """For the rescue, which finds limits among the rows of G too, and raises caps that fail."""

    ordinary: Array  # costs up to this are not capped
    q: Array  # the capped costs
    rows: Array  # for each variable, a tight row among its limits, or -1


def limits(problem: Problem, unit_rows: Array) -> Array:
    """The side of each row that alone stops each variable from following its cost, or 0."""
    single = lanes.total((unit_rows != 0).astype(unit_rows.dtype), 1) == 1
    sides = -jnp.sign(unit_rows) * jnp.sign(problem.q)[None]
    ends = jnp.where(sides < 0, problem.low[:, None], problem.high[:, None])
    return jnp.where((single & problem.is_hard)[:, None] & jnp.isfinite(ends), sides, 0)


def apply(problem: Problem, limits: Array, ordinary: Array, excess: Residual) -> Caps:
    q, dtype = problem.q, lanes.index_dtype(problem.q)
    tight = (excess.value + excess.allowed >= 0) & (excess.allowed < jnp.inf)
    on_it = (limits == excess.facing[:, None]) | ((limits != 0) & problem.is_equality[:, None])
    limited = lanes.last_true(limits != 0, dtype) >= 0
    rows = lanes.last_true(on_it & tight[:, None], dtype)
    return Caps(ordinary, capped(q, limited, ordinary), rows)


def raised(caps: Caps, q: Array, left: Array, gently: Array) -> Caps:
    """Let the next caps be higher, in the lanes where some variables have `left` their limits."""
    cost = lanes.least(jnp.where(left, q, jnp.inf))
    level = jnp.where(gently, jnp.minimum(cost, 16 * lanes.largest(caps.q)), cost)
    return caps._replace(ordinary=jnp.where(cost < jnp.inf, level, caps.ordinary))


def taken_by_rows(caps: Caps, problem: Problem, unit_rows: Array) -> Array:
    """What each row's multiplier gains under the true costs."""
    rows = jnp.where(problem.q == caps.q, -1, caps.rows)
    takes = lanes.positions(problem.high)[:, None] == rows[None]
    shares = jnp.where(takes, (caps.q - problem.q)[None] * unit_rows, 0)
    return lanes.total(shares, 1) * problem.weight


def undone(point: Point, extra: Array) -> Point:
    """The point under the true costs, which add `extra` to the multipliers of some tight rows."""
    multipliers = point.multipliers + extra
    sides = jnp.where(extra != 0, jnp.sign(multipliers).astype(point.sides.dtype), point.sides)
    return Point(point.x, multipliers, sides)


def _is_offset(problem: Problem, A: Matrix, b: Array) -> Array:
    """Which rows are plain sums whose costs are all large, or stand out on one side."""
    q, signs, count, entry = problem.q, each(jnp.sign, A), entries.counts(A), entries.largest(A, 1)
    # An offset no larger than the force at x's own scale does no harm.
    curvature = 1 if problem.P is None else lanes.least(problem.curvature)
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
    ranks, entry = (places >> 8).astype(q.dtype) + 1, entries.largest(A, 1)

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
        less = q - entries.vecmat(share, A)
        new = lanes.choose(lanes.every(jnp.isfinite(less)), (less, taken + share), (q, taken))
        return *new, left & ~goes, turns + 1

    def going(state: tuple[Array, ...]) -> Array:
        return lanes.some(state[2]) & (state[3] < _MOST_TURNS)

    first: Any = q, jnp.zeros_like(common, q.dtype), common, jnp.int32(0)
    return lax.while_loop(going, turn, first)[:2]


def without_offsets(problem: Problem) -> tuple[Array, Array]:
    """A tile's costs `q - A'w`, and w.

    As in the Hungarian method, each row in turn takes away its least cost. So no cost more than
    doubles, and with entries of 1 the difference of two like costs is exact.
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
        usable = common[i] & lanes.every(jnp.isfinite(q - share * row))
        return jnp.where(usable, q - share * row, q), taken.at[i].set(jnp.where(usable, share, 0))

    rows = jnp.where(lanes.some(common), count, 0).astype(jnp.int32)
    return lax.fori_loop(jnp.int32(0), rows, reduce, (problem.q, jnp.zeros_like(common, A.dtype)))
