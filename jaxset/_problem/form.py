"""The one form of a problem, from reading to the derivative.

    min x'Px / 2 + q'x    subject to    low <= Cx <= high

The rows of C are those of A, then those of G, and then one for each variable if there are bounds.
An equality has equal ends. Each row has one multiplier: positive at `high`, negative at `low`, and
no larger in size than the row's `cap`, which is its penalty.

A set gives each row a *side*: 0 if it is slack, 1 or -1 if it is held at its high or low end, and 2
or -2 if it is a soft row that pays its whole penalty beyond that end.
"""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxset._batch import algebra, lanes
from jaxset._batch.sharding import pieces
from jaxset._problem.tolerances import resolution
from jaxset._sparse import entries
from jaxset._sparse.entries import Entries, Matrix


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """How many rows of each kind there are, and which of their ends the caller gave."""

    eq: int
    ineq: int
    bounds: int
    ends: frozenset[str]  # among h, h_lower, lb and ub

    @property
    def general(self) -> int:
        return self.eq + self.ineq

    @property
    def count(self) -> int:
        return self.general + self.bounds

    @property
    def has_low_ends(self) -> bool:
        return bool(self.eq or self.ends & {"h_lower", "lb"})

    def split(self, by_row: Array) -> Sequence[Array]:
        """The entries of the equalities, of G and of the bounds, along the last axis."""
        return pieces(by_row, (self.eq, self.ineq, self.bounds))

    def half_spaces(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the side of each inequality, in the order h, h_lower, lb, ub."""
        rows, bounds = range(self.eq, self.general), range(self.general, self.count)
        kinds = dict(h=(rows, 1), h_lower=(rows, -1), lb=(bounds, -1), ub=(bounds, 1))
        pairs = [(i, side) for k, (block, side) in kinds.items() if k in self.ends for i in block]
        rows_and_sides = np.array(pairs, np.int32).reshape(-1, 2)
        return rows_and_sides[:, 0], rows_and_sides[:, 1]

    def sides_of(self, members: Array) -> Array:
        """The set that holds the marked half-spaces."""
        rows, sides = self.half_spaces()
        return jnp.zeros_like(members, jnp.int32, shape=self.count).at[rows].add(sides * members)

    @property
    def inequalities(self) -> int:
        return sum(self.ineq if end.startswith("h") else self.bounds for end in self.ends)


class Point(NamedTuple):
    """A candidate answer. Its multipliers are zero where its sides are."""

    x: Array
    multipliers: Array
    sides: Array

    @property
    def held(self) -> Array:
        return jnp.abs(self.sides) == 1

    @property
    def paying(self) -> Array:
        return jnp.abs(self.sides) == 2


class Diagonal(NamedTuple):
    """A P that has no other entries. A linear program's is zero."""

    entries: Array


def _times(matrix: Matrix, x: Array) -> Array:
    if isinstance(matrix, Entries):
        return entries.product(matrix, x)
    return algebra.apply(matrix, x) if x.ndim == 1 else lanes.matvec(matrix, x)


def _sum_of_rows(weights: Array, matrix: Matrix) -> Array:
    if isinstance(matrix, Entries):
        return entries.product(matrix, weights, axis=0)
    return (lanes.matmul if weights.ndim == 1 else lanes.sum_of_rows)(weights, matrix)


def _norms(matrix: Matrix, is_tile: bool) -> Array:
    if isinstance(matrix, Entries):
        return entries.norms(matrix)
    return lanes.norm(matrix, 1) if is_tile else algebra.norm(matrix)


class Problem(NamedTuple):
    """The methods are for one problem, or for a tile, whose arrays have lanes as their last axis.

    A batch has equally many leading axes on every array, of length 1 where that is shared.
    """

    q: Array
    P: Any  # a symmetric matrix or a `Diagonal`; None for a projection of -q
    C: tuple[Matrix, ...]  # in blocks, which a batch may share or not; the bounds' are implied
    low: Array
    high: Array
    cap: Array | None  # None if all rows are hard
    layout: Layout
    constant: Array | None = None  # in the objective
    normals: tuple[Array, ...] = ()  # under an inner product, where the rows push x in place of C'
    centre: Array | None = None  # if given, the objective is half the squared distance from it by P
    norm: Any = None  # of each row, once `measured`

    def measured(self) -> "Problem":
        """With the rows' norms. In a tile the blocks become one."""
        ones = jnp.ones((self.layout.bounds, 1)[: self.q.ndim], self.q.dtype)
        C, normals, is_tile = self.C, self.normals, self.q.ndim > 1
        if is_tile:
            C, normals = ((entries.stacked(a),) if a else () for a in (C, normals))
        norm = lanes.concatenate([*(_norms(block, is_tile) for block in C), ones])
        return self._replace(C=C, normals=normals, norm=norm)

    @property
    def weight(self) -> Array:
        """What gives each row length 1."""
        return 1 / jnp.where(self.norm > 0, self.norm, 1)

    def matrix(self) -> Array:
        """Every row written out."""
        identity = jnp.eye(self.layout.bounds, len(self.q), dtype=self.q.dtype)
        if self.q.ndim == 1:
            return jnp.concatenate([*self.C, identity])
        return lanes.concatenate([*self.C, identity[..., None]])

    def unit_rows(self) -> Array:
        return self.matrix() * self.weight[:, None]

    def rows(self, start: int, stop: int) -> "Problem":
        """A `measured` problem without its equalities, or without its bounds."""
        layout, part = self.layout, slice(start, stop)
        C = tuple(block[part] for block in self.C if start < layout.general)
        by_row = dict(low=self.low, high=self.high, cap=self.cap, norm=self.norm)
        layout = dataclasses.replace(layout, eq=layout.eq - start, bounds=stop - layout.general)
        return self._replace(C=C, layout=layout, **jax.tree.map(lambda a: a[part], by_row))

    def curved(self, x: Array) -> Array:
        if isinstance(self.P, Diagonal):
            return self.P.entries * x
        return x if self.P is None else _times(self.P, x)

    def curved_terms(self, x: Array) -> Array:
        """The size of the terms of `curved`."""
        return self._replace(P=jax.tree.map(jnp.abs, self.P)).curved(jnp.abs(x))

    @property
    def curvature(self) -> Array:
        """The diagonal of a tile's P."""
        if isinstance(self.P, Diagonal):
            return self.P.entries
        return jnp.ones_like(self.q[:, :1]) if self.P is None else entries.diagonal_of(self.P)

    @property
    def has_a_matrix(self) -> bool:
        """Whether P may have entries off its diagonal."""
        return isinstance(self.P, Array | Entries)

    def linear(self) -> "Problem":
        """The linear program whose costs are q. Any batch axes are in front."""
        shape = (1,) * (self.q.ndim - 1) + self.q.shape[-1:]
        return self._replace(P=Diagonal(jnp.zeros(shape, self.q.dtype)))

    def written_out(self) -> "Problem":
        """With a matrix in place of a `Diagonal`. Any batch axes are in front."""
        if not isinstance(self.P, Diagonal):
            return self
        xp = self.P.entries.__array_namespace__()
        identity = xp.eye(self.q.shape[-1], dtype=bool)[(None,) * (self.q.ndim - 1)]
        return self._replace(P=xp.where(identity, self.P.entries[..., None], 0))

    def times(self, x: Array) -> Array:
        general = [_times(block, x) for block in self.C]
        return lanes.concatenate([*general, x[: self.layout.bounds]])

    def force(self, weights: Array) -> Array:
        """The rows' sum under these weights, as it enters the gradient of the Lagrangian."""
        blocks = self.normals or self.C
        starts = itertools.accumulate(map(len, blocks), initial=0)
        by_block = zip(blocks, starts, strict=False)
        parts = [_sum_of_rows(weights[i : i + len(a)], a) for a, i in by_block]
        bounds = [weights[self.layout.general :]] if self.layout.bounds else []
        return functools.reduce(jnp.add, parts + bounds)

    def terms(self, x: Array) -> Array:
        """The size of the terms of `times`."""
        return self._replace(C=jax.tree.map(jnp.abs, self.C)).times(jnp.abs(x))

    def force_terms(self, weights: Array) -> Array:
        sizes = jax.tree.map(jnp.abs, self.normals or self.C)
        return self._replace(normals=sizes).force(jnp.abs(weights))

    def on_bounds(self, by_variable: Array) -> Array:
        """An array over the rows that is zero but for the bounds."""
        gaps = [(self.layout.general, 0), (0, 0)][: by_variable.ndim]
        return jnp.pad(by_variable[: self.layout.bounds], gaps)

    def bounds(self) -> tuple[Array, Array]:
        """Of the variables."""
        if not self.layout.bounds:
            return jnp.full_like(self.q, -jnp.inf), jnp.full_like(self.q, jnp.inf)
        return self.low[self.layout.general :], self.high[self.layout.general :]

    def clip(self, x: Array) -> Array:
        return jnp.clip(x, *self.bounds()) if self.layout.bounds else x

    def onto_bounds(self, x: Array, sides: Array) -> Array:
        """Meet the bounds exactly: the held ones as equalities."""
        if not self.layout.bounds:
            return x
        general = self.layout.general
        return jnp.where(sides[general:] != 0, self.ends(sides)[general:], self.clip(x))

    @property
    def is_hard(self) -> Array:
        return jnp.ones_like(self.low, bool) if self.cap is None else self.cap == jnp.inf

    @property
    def is_equality(self) -> Array:
        """The hard rows whose ends meet. Their multipliers may have either sign."""
        return (self.low == self.high) & self.is_hard

    def ends(self, sides: Array) -> Array:
        """The end on each row's side. A slack row has its high one."""
        return jnp.where(sides < 0, self.low, self.high) if self.layout.has_low_ends else self.high

    def facing(self, height: Array, sides: Array | None = None) -> Array:
        """1 or -1: each row's side, or for a slack one that of the end that `height` is nearer."""
        if not self.layout.has_low_ends:
            return jnp.ones_like(height)
        below = self.low - height > height - self.high
        below = below if sides is None else jnp.where(sides == 0, below, sides < 0)
        return jnp.where(below, -1, 1).astype(height.dtype)

    def beyond(self, height: Array) -> Array:
        """How far each row is outside its range."""
        return jnp.maximum(height - self.high, self.low - height)

    def approach(self, x: Array, direction: Array, sides: Array) -> tuple[Array, Array, Array]:
        """The side of the end that each row would cross, how fast it nears that, and the gap."""
        rise, paying = self.times(direction), jnp.abs(sides) == 2
        side = jnp.where(paying, jnp.sign(sides), jnp.where(rise < 0, -1, 1)).astype(x.dtype)
        outward, ends = jnp.where(paying, -side, side), jnp.where(side < 0, self.low, self.high)
        return side, outward * rise, outward * (ends - self.times(x))

    def paid(self, sides: Array) -> Array:
        """The multipliers that a set fixes, with zeros for those of its held rows."""
        cap = 0 if self.cap is None else self.cap
        return jnp.where(jnp.abs(sides) == 2, jnp.sign(sides) * cap, 0).astype(self.q.dtype)

    def usable(self, sides: Array) -> Array:
        """The part of another problem's set that this one can have."""
        sides = jnp.where(jnp.isfinite(self.ends(sides)), sides, 0).astype(self.q.dtype)
        sides = sides if self.layout.has_low_ends else jnp.maximum(sides, 0)
        return jnp.where(self.is_hard, jnp.sign(sides), sides)

    def scales(self, x: Array) -> Array:
        """What each row's excess is measured against, for one `measured` problem and any x."""
        ends, least = self.ends(self.facing(self.times(x))), resolution(algebra.size(x))
        return jnp.abs(ends) + self.terms(x) + jnp.where(self.norm > 0, self.norm * least, 1)

    def objective(self, x: Array) -> Array:
        """For one problem, without penalties. A projection's is half the squared distance."""
        if self.P is not None and self.centre is None:
            return algebra.dot(x, self.q + self.curved(x) / 2)
        gap = x + self.q if self.centre is None else x - self.centre
        return algebra.dot(gap, self.curved(gap) / 2)

    def penalties(self, x: Array, held: Array | bool = False) -> Array | float:
        """What one problem's soft rows add to the objective. The `held` ones are tight."""
        if self.cap is None:
            return 0.0
        beyond = self.beyond(self.times(x))
        paying = (beyond > 0) & ~(self.is_hard | held)
        constant = 0 if self.constant is None else self.constant
        return jnp.where(paying, self.cap * beyond, 0).sum() + constant

    def value(self, point: Point) -> Array:
        objective = self.objective(point.x)
        if self.normals:  # x - y is -N'w, and the inner product makes that -C'w
            lowered = self._replace(normals=()).force(point.multipliers)
            objective = -((point.x + self.q) * lowered).sum() / 2
        return objective + self.penalties(point.x, point.held)

    def one_sided(self) -> "Problem":
        """One problem with a row for each of `layout.half_spaces`, after its equalities."""
        layout, (rows, sides) = self.layout, self.layout.half_spaces()
        identity = jnp.eye(layout.bounds, len(self.q), dtype=self.q.dtype)

        def blocks(C: tuple[Array, ...]) -> tuple[Array, ...]:
            G = C[-1][len(C[-1]) - layout.ineq :] if C else identity
            kinds = dict(h=G, h_lower=-G, lb=-identity, ub=identity)
            equalities = [C[0][: layout.eq]] if layout.eq else []
            return *equalities, *(block for k, block in kinds.items() if k in layout.ends)

        b, ends = self.high[: layout.eq], jnp.where(sides < 0, -self.low[rows], self.high[rows])
        return self._replace(
            C=blocks(self.C),
            normals=self.normals and blocks(self.normals),
            low=jnp.concatenate([b, jnp.full_like(ends, -jnp.inf)]),
            high=jnp.concatenate([b, ends]),
            cap=None if self.cap is None else self.cap[np.r_[: layout.eq, rows]],
            layout=Layout(layout.eq, len(rows), 0, frozenset({"h"})),
        )


def problem_of(q: Array, P: Any = None, **blocks: Array) -> Problem:
    """From the arguments of a `Polyhedron`, with the same batch rank as q and no scalars."""
    n, ones = q.shape[-1], (1,) * (q.ndim - 1)
    ends = frozenset(blocks) & {"h", "h_lower", "lb", "ub"}
    if not blocks:  # one row that always holds spares every search a case for the whole space
        blocks = dict(G=jnp.zeros((*ones, 1, n), q.dtype), h=jnp.ones((*ones, 1), q.dtype))
    eq, ineq = (blocks[k].shape[-2] if k in blocks else 0 for k in "AG")
    layout = Layout(eq, ineq, n if ends & {"lb", "ub"} else 0, ends)

    def joined(names: tuple[str, ...], absent: float) -> Array:
        return algebra.join(
            blocks[name] if name in blocks else jnp.full((*ones, length), absent, q.dtype)
            for name, length in zip(names, (eq, ineq, layout.bounds), strict=True)
        )

    low, high = joined(("b", "h_lower", "lb"), -jnp.inf), joined(("b", "h", "ub"), jnp.inf)
    cap, constant = joined(("", "penalty", ""), jnp.inf) if "penalty" in blocks else None, None
    if cap is not None and ends >= {"h", "h_lower"}:
        # A soft row with crossed ends pays for the gap, and then as if they were in order.
        crossed = (low > high) & (cap < jnp.inf) & jnp.isfinite(low) & jnp.isfinite(high)
        price, top, bottom = (jnp.where(crossed, a, 0) for a in (cap, low, high))
        constant = (price * (top - bottom)).sum(-1)
        low, high = jnp.where(crossed, high, low), jnp.where(crossed, low, high)
    C = tuple(blocks[k] for k in "AG" if k in blocks)
    return Problem(q, P, C, low, high, cap, layout, constant)
