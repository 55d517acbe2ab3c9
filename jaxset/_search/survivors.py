"""Algorithm 1 for layers that are too large to be held whole, or a black box that is costly.

Only survivors are stored, each with a bit mask of the rows that its minimiser violates. Two facts
make that enough. Every survivor is a surviving parent plus a row that the parent violates, so those
are the only candidates. And the minimiser that a parent inherits by failing fast is that of one of
its surviving subsets, so a candidate fails fast exactly when some surviving subset violates none of
the candidate's rows. The black box sees only what is left.

A layer is worked through in chunks, whose lanes are sets. A set is a column of ascending row
indices, padded with the number of rows.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxset._batch import lanes
from jaxset._batch.tuning import platform
from jaxset._problem.plan import count_sets
from jaxset._search import bits
from jaxset._search.layers import Verdict
from jaxset._solution import Stats

MOST_SETS = 20_000_000
MOST_ROWS = 1024
_CPU_CHUNK = 256
_SUBSETS_AT_ONCE = 16
_NOT_A_SURVIVOR = np.uint32(0xFFFFFFFF)

# Takes a chunk of sets and their size. Gives the rows that each minimiser violates, and the
# minimisers. That of dependent rows, which name no new affine space, is NaN.
BlackBox = Callable[[Array, Array], tuple[Array, Array]]


class _Lattice(NamedTuple):
    rows: int
    depth: int
    chunk: int  # candidates screened at once
    solves: int  # survivors solved at once
    capacity: int
    binomials: Array  # C(i, k + 1) at [k, i], and 0 for the padding
    offsets: Array  # how many sets are smaller than each size


class _Survivors(NamedTuple):
    """Every survivor so far, layer after layer."""

    sets: Array
    violated: Array  # 32 rows to a word
    by_rank: Array  # the same masks, filed under each set's rank among all sets
    end: Array  # how many there are
    winner: Array  # the place of one whose minimiser is feasible, or -1
    x: Array  # that minimiser


def check_size(n: int, rows: int) -> None:
    if rows > MOST_ROWS or count_sets(n, rows) > MOST_SETS:
        raise ValueError(
            f'method="layers" takes at most {MOST_ROWS} inequalities and bounds, which form at '
            f"most {MOST_SETS:,} sets of up to n rows (50 rows in 6 dimensions, say), but "
            f'got {rows} in {n} dimensions. Use method="greedy".'
        )


def capacity(sets: int) -> int:
    """How many survivors there is room for."""
    return min(sets, max(sets // 16, 2**15), 2**18)


def _lattice(n: int, rows: int, cpu_chunk: int) -> _Lattice:
    depth, sets = min(n, rows), count_sets(n, rows)
    binomials = [[math.comb(i, k + 1) for i in range(rows)] + [0] for k in range(depth)]
    offsets = np.cumsum([0] + [math.comb(rows, size) for size in range(depth + 1)])
    tables = (jnp.asarray(table, jnp.int32) for table in (binomials, offsets))
    chunk = solves = min(max(math.isqrt(sets) // 16 * 8, 8), cpu_chunk)
    if not platform().is_cpu:  # an accelerator takes a whole layer at once, if it fits
        layers = [math.comb(rows, size) for size in range(depth + 1)]
        fitting = platform().width(max(rows, n * n))
        chunk = min(max(size * count for size, count in enumerate(layers)), fitting, 2**19)
        solves = min(max(layers), fitting, max(capacity(sets) // 4, 2**15))
    return _Lattice(rows, depth, chunk, solves, capacity(sets), *tables)


def members_of(sets: Array, rows: int) -> Array:
    return (sets[:, None] == jnp.arange(rows, dtype=jnp.int32)[None, :, None]).any(0)


def _fails_fast(lattice: _Lattice, by_rank: Array, sets: Array, size: Array, added: Array) -> Array:
    """Whether each candidate fails fast, or is left to another of its surviving parents."""
    depth = lattice.depth
    members = bits.of_sets(sets, lattice.rows)
    terms = lanes.unfused(lattice.binomials[:, sets].reshape(depth * depth, -1))  # of the ranks
    at_once = min(2**depth, _SUBSETS_AT_ONCE)
    places = jnp.arange(depth, dtype=jnp.int32)
    whole = (1 << size) - 1
    added_at = lanes.total((sets < added[None]).astype(jnp.int32))

    def test(block: Array, failed: Array) -> Array:
        subsets = block * at_once + jnp.arange(at_once, dtype=jnp.int32)
        kept = (subsets[:, None] >> places[None]) & 1 == 1
        order = bits.ones(subsets[:, None] & ((1 << places[None]) - 1))
        picks = (kept[:, None] & (order[:, None] == places[None, :, None])).reshape(at_once, -1)
        # Ranks are below 2**24, so float32 adds them exactly.
        rank = lanes.matmul(picks.astype(jnp.float32), terms.astype(jnp.float32))
        rank = rank.astype(jnp.int32) + lattice.offsets[bits.ones(subsets)][:, None]
        violated = by_rank.at[:, rank].get(mode="clip", wrap_negative_indices=False)
        satisfies = (violated & members[:, None] == 0).all(0)
        # All surviving parents of a survivor propose it. The one that lacks the last row prevails.
        lacks = (whole - subsets)[:, None]
        rival = (bits.ones(lacks) == 1) & (lacks > (1 << added_at)[None])
        rival &= (violated != _NOT_A_SURVIVOR).any(0)
        return failed | ~lanes.every(~((subsets < whole)[:, None] & (satisfies | rival)))

    return lax.fori_loop(jnp.int32(0), whole // at_once + 1, test, jnp.zeros_like(added, bool))


def _screen(lattice: _Lattice, found: _Survivors, first: Array, size: Array) -> _Survivors:
    """Append the children of the survivors from `first` on that do not fail fast."""
    lane = jnp.arange(lattice.chunk, dtype=jnp.int32)

    def chunk(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        first, skip, stored, count = state
        violated = lax.dynamic_slice_in_dim(found.violated, first, lattice.chunk, 1)
        children = jnp.where(first + lane < found.end, lanes.total(bits.ones(violated)), 0)
        ends = jnp.cumsum(children, dtype=jnp.int32)
        starts, child = ends - children, skip + lane
        parent = jnp.searchsorted(ends, child, side="right", method="scan_unrolled")
        parent = lanes.unfused(parent.astype(jnp.int32))
        added = lanes.unfused(bits.nth(violated[:, parent], child - starts[parent]))
        old = lanes.unfused(stored[:, first + parent])
        below = jnp.concatenate([jnp.zeros_like(old[:1]), old[:-1]])
        sets = lanes.unfused(jnp.minimum(old, jnp.maximum(added[None], below)))

        survives = (child < ends[-1]) & ~_fails_fast(lattice, found.by_rank, sets, size, added)
        place = count + jnp.cumsum(survives, dtype=jnp.int32)
        stored = stored.at[:, jnp.where(survives, place - 1, stored.shape[1])].set(
            sets, mode="drop"
        )
        taken = jnp.minimum(skip + lattice.chunk, ends[-1])
        finished = ends <= taken
        skip = taken - jnp.where(finished, children, 0).sum(dtype=jnp.int32)
        return first + finished.sum(dtype=jnp.int32), skip, stored, place[-1]

    _, _, stored, count = lax.while_loop(
        lambda state: (state[0] < found.end) & (state[3] <= lattice.capacity),
        chunk,
        (first, jnp.zeros_like(first), found.sets, found.end),
    )
    return found._replace(sets=stored, end=count)


def _solve(
    lattice: _Lattice, black_box: BlackBox, found: _Survivors, first: Array, size: Array
) -> _Survivors:
    """Call the black box on the survivors from `first` on, and record what they violate."""
    lane = jnp.arange(lattice.solves, dtype=jnp.int32)

    def chunk(state: tuple[Array, _Survivors]) -> tuple[Array, _Survivors]:
        first, found = state
        sets = lax.dynamic_slice_in_dim(found.sets, first, lattice.solves, 1)
        violated, x = black_box(sets, size)
        real = lanes.every(jnp.isfinite(x)) & (first + lane < found.end)
        violated = jnp.where(
            real[None], bits.pack(violated) & ~bits.of_sets(sets, lattice.rows), np.uint32(0)
        )
        feasible = real & (violated == 0).all(0)
        winner = jnp.where(feasible, first + lane, -1).max()
        rank = lattice.offsets[size] + lanes.total(jnp.take_along_axis(lattice.binomials, sets, 1))
        rank = jnp.where(real, rank, found.by_rank.shape[1])  # the last layer's fall off too
        return first + lattice.solves, found._replace(
            violated=lax.dynamic_update_slice_in_dim(found.violated, violated, first, 1),
            by_rank=found.by_rank.at[:, rank].set(violated, mode="drop"),
            winner=jnp.maximum(found.winner, winner),
            x=jnp.where(winner >= 0, x[:, winner - first], found.x),
        )

    return lax.while_loop(lambda state: state[0] < state[1].end, chunk, (first, found))[1]


def search(
    black_box: BlackBox, like: Array, rows: int, last_layer: Array, cpu_chunk: int = _CPU_CHUNK
) -> tuple[Verdict, Array]:
    """Find the set of `rows` inequalities that passes, and its minimiser, shaped `like` this.

    None is found if the polyhedron is empty, if the survivors outgrow their room, or if the set
    lies beyond `last_layer`.
    """
    lattice = _lattice(len(like), rows, cpu_chunk)
    words = -(-rows // 32)
    room = lattice.capacity + lattice.chunk
    State = tuple[_Survivors, Array, Array, Array]

    def layer(state: State) -> State:
        found, first, size, _ = state
        found = _solve(lattice, black_box, found, first, size)
        deeper = (found.winner < 0) & (size < jnp.minimum(lattice.depth, last_layer))
        grown = _screen(lattice, found, jnp.where(deeper, first, found.end), size + 1)
        fits = grown.end <= lattice.capacity
        grown = grown._replace(end=jnp.where(fits, grown.end, found.end))
        return grown, found.end, size + (deeper & fits), grown.end > found.end

    zero = jnp.zeros_like(last_layer, jnp.int32)
    whole_space = _Survivors(
        sets=jnp.full((lattice.depth, room), rows, jnp.int32),
        violated=jnp.zeros((words, room), jnp.uint32),
        by_rank=jnp.full((words, count_sets(lattice.depth - 1, rows)), _NOT_A_SURVIVOR),
        end=zero + 1,
        winner=zero - 1,
        x=jnp.full_like(like, jnp.nan),
    )
    found, _, size, _ = lax.while_loop(
        lambda state: state[3], layer, (whole_space, zero, zero, zero == 0)
    )
    members = members_of(found.sets[:, jnp.maximum(found.winner, 0), None], rows)[:, 0]
    stats = Stats(size, found.end, jnp.maximum(lattice.offsets[size + 1] - found.end, 0))
    return Verdict(members, stats), found.x
