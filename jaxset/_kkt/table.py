"""The KKT solver for few variables: a table that follows an affine space as rows come and go.

The table has n slots, each a vector in the variables u of the metric. With N the rows now held as
equalities, a held slot is the matching row of N's pseudo-inverse, and the free slots are an
orthonormal basis of N's null space. Adding or dropping a row is one update of rank two at most.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxset._batch import lanes
from jaxset._kkt import metric as metrics
from jaxset._kkt.metric import Metric, from_distance, to_distance
from jaxset._kkt.refinement import Pair, Solve
from jaxset._problem import check
from jaxset._problem.form import Problem
from jaxset._problem.tolerances import dependence


class Table(NamedTuple):
    slots: Array  # (n, n, lanes)
    rows: Array  # the row that each slot holds, or -1
    sizes: Array | None  # a bound on each held row's length in u; without a metric they are all 1

    @property
    def free(self) -> Array:
        return self.rows < 0


class Probe(NamedTuple):
    """A row, split into a combination of the held rows and a remainder normal to them."""

    coordinates: Array  # the combination in held slots, the remainder's coordinates in free ones
    remainder: Array
    remainder2: Array  # its squared length
    rounding: Array  # the error to expect in that length
    size: Array | None

    @property
    def independent(self) -> Array:
        return self.remainder2 > self.rounding**2


class Pivot(NamedTuple):
    """The slot that an update fills or frees."""

    here: Array  # a mask over the slots; empty in lanes that do not change
    vector: Array
    overlaps: Array  # its inner product with every slot
    length2: Array


def empty(like: Array, metric: Metric | None) -> Table:
    """The table of the whole space, for points shaped like `like`."""
    slots = jnp.eye(like.shape[0], dtype=like.dtype)[:, :, None] + jnp.zeros_like(like)[None]
    rows = jnp.full_like(like, -1, lanes.index_dtype(like))
    return Table(slots, rows, None if metric is None else jnp.zeros_like(like))


def probe(table: Table, metric: Metric | None, unit_row: Array) -> Probe:
    coordinates = lanes.matvec(table.slots, to_distance(metric, unit_row))
    outside = jnp.where(table.free, coordinates, 0)
    inside = jnp.where(table.free, 0, coordinates)
    if metric is None or table.sizes is None:
        size = None
        spread2 = 1 + lanes.dot(inside, inside)
    else:
        size = lanes.dot(metric.stretch, jnp.abs(unit_row))
        spread2 = size**2 + lanes.total((inside * table.sizes) ** 2)
    rounding = dependence(unit_row.dtype) * jnp.sqrt(spread2)
    remainder = lanes.vecmat(outside, table.slots)
    return Probe(coordinates, remainder, lanes.dot(outside, outside), rounding, size)


def pivot(table: Table, slot: Array) -> Pivot:
    """Read a slot; -1 for none."""
    here = lanes.positions(table.rows) == slot
    if slot.shape[-1] == 1:
        vector = lanes.take(table.slots, slot)
    else:
        vector = lanes.total(jnp.where(here[:, None], table.slots, 0))
    return Pivot(here, vector, lanes.matvec(table.slots, vector), lanes.dot(vector, vector))


def _add_weights(table: Table, at: Pivot, entering: Probe) -> tuple[Array, Array]:
    """What each slot gains of the remainder and of the pivot's vector, when the pivot is filled.

    A Householder reflection turns the free slots so that the pivot alone meets the new row.
    """
    own = lanes.total(jnp.where(at.here, entering.coordinates, 0))
    length = jnp.where(own < 0, -1, 1) * jnp.sqrt(entering.remainder2)
    turn = 1 / (length * (length + own))
    inverse = 1 / jnp.where(entering.remainder2 > 0, entering.remainder2, 1)
    of_remainder = -entering.coordinates * jnp.where(table.free, turn, inverse)
    of_pivot = jnp.where(table.free & ~at.here, of_remainder * length, 0)
    return jnp.where(at.here, inverse, of_remainder), of_pivot


def _drop_weights(table: Table, at: Pivot) -> Array:
    """What each slot gains of the pivot's vector, when that becomes a free direction."""
    scale = lax.rsqrt(at.length2)
    return jnp.where(at.here, scale, jnp.where(table.free, 0, -at.overlaps * (scale * scale)))


def exchange(
    table: Table, at: Pivot, entering: Probe, row: Array, add: Array, drop: Array | None = None
) -> Table:
    """Put `row` in the pivot's slot where `add` holds, and free that slot where `drop` does."""
    of_new, of_pivot = (jnp.where(add, w, 0) for w in _add_weights(table, at, entering))
    new = entering.remainder
    if drop is not None:
        of_new, new = lanes.choose(drop, (_drop_weights(table, at), at.vector), (of_new, new))
    of_pivot, of_new, new = lanes.unfused((jnp.where(at.here, -1, of_pivot), of_new, new))
    slots = table.slots + of_pivot[:, None] * at.vector[None] + of_new[:, None] * new[None]
    rows = jnp.where(at.here, jnp.where(add, row, -1), table.rows)
    return Table(slots, rows, lanes.choose(at.here, entering.size, table.sizes))


def release(table: Table, at: Pivot) -> Table:
    """Free the pivot's slot."""
    weights = lanes.unfused(jnp.where(at.length2 > 0, _drop_weights(table, at), 0))
    slots = jnp.where(at.here[:, None], 0, table.slots) + weights[:, None] * at.vector[None]
    return Table(slots, jnp.where(at.here, -1, table.rows), table.sizes)


def load(table: Table, metric: Metric | None, unit_rows: Array, wanted: Array, most: int) -> Table:
    """Add the `wanted` rows, passing over any that depend on those already held.

    Past `most` rows, some may be left out. Each row takes the slot on which it is largest, as
    Powell and Reid (1969) advise. The errors in a small column then stay small, so rows may be told
    apart by entries far below the others' rounding.
    """
    dtype = table.rows.dtype
    held = wanted | (scatter(table, jnp.ones_like(table.rows), len(wanted)) > 0)
    columns = lanes.largest(jnp.where(held[:, None], unit_rows, 0))
    columns = columns if metric is None else lanes.matvec(jnp.abs(metric.W), columns)
    columns *= 16 / lanes.largest(columns)

    def add_next(state: tuple[Table, Array]) -> tuple[Table, Array]:
        table, row = state
        entering = probe(table, metric, lanes.take(unit_rows, row))
        share = lanes.largest(jnp.where(table.free, lanes.matvec(jnp.abs(table.slots), columns), 0))
        rounding = entering.rounding * jnp.clip(share, dependence(share.dtype), 1)
        add = (row >= 0) & (entering.remainder2 > rounding**2)
        slot = lanes.best(jnp.where(table.free, jnp.abs(entering.coordinates), 0))
        at = pivot(table, jnp.where(add, slot, -1))
        is_later = lanes.positions(wanted).astype(dtype) < row
        return exchange(table, at, entering, row, add), lanes.last_true(wanted & is_later, dtype)

    first = lanes.last_true(wanted, dtype)
    state = lanes.widen((table, first), max(first.shape[-1], table.rows.shape[-1]))
    return lanes.repeat(lambda state: state[1] >= 0, add_next, state, min(most, len(wanted)))[0]


def gather(table: Table, per_row: Array) -> Array:
    """Each slot's entry of an array over the rows; 0 in free slots."""
    width = max(table.rows.shape[-1], per_row.shape[-1])
    return jnp.where(table.free, 0, lanes.take(per_row, lanes.widen(table.rows, width)))


def scatter(table: Table, per_slot: Array, count: int) -> Array:
    """Each row's entry of an array over the slots; 0 for rows not held."""
    rows = lax.broadcasted_iota(table.rows.dtype, (1, count, 1), 1)
    entries = jnp.where(table.rows[:, None] == rows, lanes.unfused(per_slot)[:, None], 0)
    return lanes.unfused(lanes.total(entries))


def descend(table: Table, metric: Metric | None, gradient: Array) -> tuple[Array, Array]:
    """The step in u that minimises along the affine space, and the multipliers' change."""
    coordinates = lanes.matvec(table.slots, to_distance(metric, gradient))
    step = -lanes.vecmat(jnp.where(table.free, coordinates, 0), table.slots)
    return step, jnp.where(table.free, 0, -coordinates)


def restore(table: Table, excess: Array) -> tuple[Array, Array]:
    """The shortest step in u that cancels the held rows' excess, and the multipliers' change."""
    back = lanes.vecmat(excess, table.slots)
    return -back, jnp.where(table.free, 0, lanes.matvec(table.slots, back))


def tighten(
    table: Table, metric: Metric | None, problem: Problem, sides: Array, x: Array, longest: Array
) -> tuple[Array, Array, Array]:
    """Move x to meet the held rows. Also gives their multipliers' change, and the longest step."""

    def once(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, held, longest = state
        excess = check.primal(problem, x, 0, sides)
        off = excess.significant * excess.facing * problem.weight
        back, change = restore(table, gather(table, off))
        longest = jnp.maximum(longest, lanes.largest(back))
        return x + from_distance(metric, back), held + change, longest

    # Twice, because the table is an explicit inverse and leaves its condition number in a residual.
    return lanes.counted(2, once, (x, jnp.zeros_like(x), longest))


class Prepared(NamedTuple):
    metric: Metric | None
    base: Table | None  # the table that holds the equalities

    @property
    def definite(self) -> Array:
        return jnp.ones(1, bool) if self.metric is None else ~self.metric.singular

    def table(self, like: Array) -> Table:
        base = empty(like, self.metric) if self.base is None else self.base
        return lanes.widen(base, like.shape[-1])


def prepare(problem: Problem) -> Prepared:
    """Factor a definite P, and load the equalities. It does not read G."""
    metric = None if problem.P is None else metrics.factor(problem.P)
    if not problem.layout.eq:
        return Prepared(metric, None)
    A = problem.C[0][: problem.layout.eq]
    like = lanes.widen(jnp.zeros_like(A[0]), lanes.width_of((A, metric)))
    norm = lanes.norm(A, 1)
    unit = A * (1 / jnp.where(norm > 0, norm, 1))[:, None]
    everything = jnp.ones_like(norm, bool)
    return Prepared(metric, load(empty(like, metric), metric, unit, everything, len(A)))


def holding(problem: Problem, prepared: Prepared, wanted: Array) -> Table:
    """The table of the equalities and of the `wanted` rows, less any that depend on others."""
    is_equality = lanes.positions(problem.high) < problem.layout.eq
    wanted = wanted | is_equality if prepared.base is None else wanted & ~is_equality
    most = len(problem.q) + (problem.layout.eq if prepared.base is None else 0)
    return load(prepared.table(problem.q), prepared.metric, problem.unit_rows(), wanted, most)


def factor(problem: Problem, prepared: Prepared, held: Array) -> Solve:
    """The solve on a set. It gives NaN if some rows depend on others.

    Leaving those out would suit some right sides, but the solve must be one linear map for all.
    """
    table = holding(problem, prepared, held)
    count = lanes.total((held & (problem.norm > 0)).astype(jnp.int32))
    is_whole = lanes.total((~table.free).astype(jnp.int32)) == count

    def solve(top: Array, bottom: Array) -> Pair:
        down, change = descend(table, prepared.metric, -top)
        back, pull = restore(table, gather(table, -bottom * problem.weight))
        y = scatter(table, change + pull, len(held)) * problem.weight
        return jnp.where(is_whole, from_distance(prepared.metric, down + back), jnp.nan), y

    return solve
