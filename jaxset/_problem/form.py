"""The one form of a problem, from reading to the derivative.

    min x'Px / 2 + q'x    subject to    low <= Cx <= high

The rows of C are those of A, then those of G, and then one for each variable if those have bounds.
An equality is a row whose two bounds are equal. Each row has one multiplier: positive at `high`,
negative at `low`, and no larger in size than the row's `cap`, which is its penalty.

A row's *activity* is its entry of Cx. A set gives each row a *side*: 0 if it is slack, 1 or -1 if
it is held at its high or low bound, and 2 or -2 if it is soft and pays its whole penalty there.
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
    """How many rows of each kind there are, and which kinds of bound the caller gave."""

    eq: int
    ineq: int
    bounds: int
    given: frozenset[str]  # among h, h_lower, lb and ub
    may_be_equalities: bool = False  # whether rows with only a high bound may get an equal low one

    @property
    def general(self) -> int:
        return self.eq + self.ineq

    @property
    def count(self) -> int:
        return self.general + self.bounds

    @property
    def has_lower_bounds(self) -> bool:
        return bool(self.eq or self.may_be_equalities or self.given & {"h_lower", "lb"})

    def split(self, by_row: Array) -> Sequence[Array]:
        """The entries of the equalities, of G and of the bounds, along the last axis."""
        return pieces(by_row, (self.eq, self.ineq, self.bounds))

    def blocks(self) -> list[tuple[range, int]]:
        """The rows and the side of each block of inequalities, in the order h, h_lower, lb, ub."""
        rows = range(self.eq, self.general)
        bounds = range(self.general, self.count)
        kinds = dict(h=(rows, 1), h_lower=(rows, -1), lb=(bounds, -1), ub=(bounds, 1))
        return [block for name, block in kinds.items() if name in self.given and block[0]]

    def half_spaces(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the side of each inequality."""
        pairs = [(i, side) for rows, side in self.blocks() for i in rows]
        rows_and_sides = np.array(pairs, np.int32).reshape(-1, 2)
        return rows_and_sides[:, 0], rows_and_sides[:, 1]

    def sides_of(self, members: Array) -> Array:
        """The set that holds the marked half-spaces."""
        rows, sides = self.half_spaces()
        return jnp.zeros_like(members, jnp.int32, shape=self.count).at[rows].add(sides * members)

    @property
    def inequalities(self) -> int:
        return sum(len(rows) for rows, _ in self.blocks())


@jax.tree_util.register_static
class DataType(str):
    """The name of a dtype, as a static part of a pytree."""

    def __new__(cls, dtype: Any) -> "DataType":
        return super().__new__(cls, jnp.dtype(dtype).name)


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


class Curvatures(Diagonal):
    """The diagonal Hessian of `minimize`, in its derivative."""


def times(matrix: Matrix, x: Array) -> Array:
    """The product for one problem, or for a tile."""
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
    rounded_to: DataType | None = None  # the dtype of the data, if the arrays have been widened

    @property
    def data_dtype(self) -> Any:
        """The dtype that says how much rounding the data carry."""
        return jnp.dtype(self.rounded_to or self.q.dtype)

    def measured(self) -> "Problem":
        """With the rows' norms. In a tile the blocks become one."""
        ones = jnp.ones((self.layout.bounds, 1)[: self.q.ndim], self.q.dtype)
        is_tile = self.q.ndim > 1
        C, normals = ((entries.stacked(a),) if a and is_tile else a for a in (self.C, self.normals))
        norm = lanes.concatenate([*(_norms(block, is_tile) for block in C), ones])
        return self._replace(C=C, normals=normals, norm=norm)

    @property
    def weight(self) -> Array:
        """The factor that gives each row length 1."""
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

    def with_bounds(self) -> "Problem":
        """A tile with a row for each variable, whose bounds may be infinite."""
        if self.layout.bounds:
            return self
        gaps = (0, len(self.q)), (0, 0)
        absent = dict(low=-jnp.inf, high=jnp.inf, cap=jnp.inf, norm=1)
        parts = {name: getattr(self, name) for name in absent if getattr(self, name) is not None}
        parts = {name: jnp.pad(a, gaps, constant_values=absent[name]) for name, a in parts.items()}
        return self._replace(layout=dataclasses.replace(self.layout, bounds=len(self.q)), **parts)

    def without(self, rows: Array) -> "Problem":
        """With no bounds on the marked rows."""
        low = jnp.where(rows, -jnp.inf, self.low)
        return self._replace(low=low, high=jnp.where(rows, jnp.inf, self.high))

    def P_times(self, x: Array) -> Array:
        """Px, where a projection's P is the identity."""
        if isinstance(self.P, Diagonal):
            return self.P.entries * x
        return x if self.P is None else times(self.P, x)

    def P_terms(self, x: Array) -> Array:
        """|P| |x|, the size of the terms of Px."""
        return self._replace(P=jax.tree.map(jnp.abs, self.P)).P_times(jnp.abs(x))

    @property
    def P_diagonal(self) -> Array:
        """The diagonal of a tile's P."""
        if isinstance(self.P, Diagonal):
            return self.P.entries
        return jnp.ones_like(self.q[:, :1]) if self.P is None else entries.diagonal_of(self.P)

    @property
    def has_a_matrix(self) -> bool:
        """Whether P may have entries off its diagonal."""
        return isinstance(self.P, Array | Entries)

    @property
    def is_linear(self) -> bool:
        """Whether this is known to be an LP. Only `balanced` units give others a `Diagonal`."""
        return isinstance(self.P, Diagonal)

    def linear(self) -> "Problem":
        """The linear program whose costs are q. Any batch axes are in front."""
        shape = (1,) * (self.q.ndim - 1) + self.q.shape[-1:]
        return self._replace(P=Diagonal(jnp.zeros(shape, self.q.dtype)))

    def C_times(self, x: Array) -> Array:
        """Cx: each row's activity."""
        general = [times(block, x) for block in self.C]
        return lanes.concatenate([*general, x[: self.layout.bounds]])

    def C_transpose_times(self, weights: Array) -> Array:
        """C'w, as it enters the gradient of the Lagrangian: by the normals if there are any."""
        blocks = self.normals or self.C
        starts = itertools.accumulate(map(len, blocks), initial=0)
        by_block = zip(blocks, starts, strict=False)
        parts = [_sum_of_rows(weights[i : i + len(a)], a) for a, i in by_block]
        bounds = [weights[self.layout.general :]] if self.layout.bounds else []
        return functools.reduce(jnp.add, parts + bounds)

    def C_terms(self, x: Array) -> Array:
        """|C| |x|, the size of the terms of each activity."""
        return self._replace(C=jax.tree.map(jnp.abs, self.C)).C_times(jnp.abs(x))

    def C_transpose_terms(self, weights: Array) -> Array:
        """|C'| |w|, the size of the terms of C'w."""
        sizes = jax.tree.map(jnp.abs, self.normals or self.C)
        return self._replace(normals=sizes).C_transpose_times(jnp.abs(weights))

    def on_bounds(self, by_variable: Array) -> Array:
        """An array over the rows that is zero but for the bounds."""
        gaps = [(self.layout.general, 0), (0, 0)][: by_variable.ndim]
        return jnp.pad(by_variable[: self.layout.bounds], gaps)

    def variable_bounds(self) -> tuple[Array, Array]:
        """The variables' lower and upper bounds, infinite where there are none."""
        if not self.layout.bounds:
            return jnp.full_like(self.q, -jnp.inf), jnp.full_like(self.q, jnp.inf)
        return self.low[self.layout.general :], self.high[self.layout.general :]

    def clip(self, x: Array) -> Array:
        return jnp.clip(x, *self.variable_bounds()) if self.layout.bounds else x

    def onto_bounds(self, x: Array, sides: Array) -> Array:
        """Meet the bounds exactly: the held ones as equalities."""
        if not self.layout.bounds:
            return x
        general = self.layout.general
        return jnp.where(sides[general:] != 0, self.row_bounds(sides)[general:], self.clip(x))

    @property
    def is_hard(self) -> Array:
        return jnp.ones_like(self.low, bool) if self.cap is None else self.cap == jnp.inf

    @property
    def is_equality(self) -> Array:
        """The hard rows whose bounds meet. Their multipliers may have either sign."""
        return (self.low == self.high) & self.is_hard

    def bounds_towards(self, signs: Array) -> Array:
        """The bound of each row in the direction of a sign, which is infinite if it has none."""
        return jnp.where(signs < 0, self.low, self.high)

    def with_bounded_sides(self, weights: Array) -> Array:
        """Weights on the rows, less those that lean on a bound that is not there."""
        return jnp.where(jnp.isfinite(self.bounds_towards(weights)), weights, 0)

    def row_bounds(self, sides: Array) -> Array:
        """The bound on each row's side, which must be one that it has. A slack row's is high."""
        return self.bounds_towards(sides) if self.layout.has_lower_bounds else self.high

    def facing(self, activity: Array, sides: Array | None = None) -> Array:
        """1 or -1: each row's side, or for a slack one that of the bound nearer its activity."""
        if not self.layout.has_lower_bounds:
            return jnp.ones_like(activity)
        below = self.low - activity > activity - self.high
        below = below if sides is None else jnp.where(sides == 0, below, sides < 0)
        return jnp.where(below, -1, 1).astype(activity.dtype)

    def violation(self, activity: Array) -> Array:
        """How far each row is outside its range."""
        return jnp.maximum(activity - self.high, self.low - activity)

    def paid(self, sides: Array) -> Array:
        """The multipliers that a set fixes, with zeros for those of its held rows."""
        cap = 0 if self.cap is None else self.cap
        return jnp.where(jnp.abs(sides) == 2, jnp.sign(sides) * cap, 0).astype(self.q.dtype)

    def ranges(self, sides: Array) -> tuple[Array, Array]:
        """The limits of each held row's multiplier, and of each other row's activity."""
        low, high = self.low, self.high
        cap = jnp.inf if self.cap is None else self.cap
        least, most = (jnp.where((low == high) | (sides == s), s * cap, 0) for s in (-1, 1))
        if self.cap is not None:
            low = jnp.where(sides == 2, self.high, jnp.where(sides == -2, -jnp.inf, self.low))
            high = jnp.where(sides == -2, self.low, jnp.where(sides == 2, jnp.inf, self.high))
        held = jnp.abs(sides) == 1
        return jnp.where(held, least, low), jnp.where(held, most, high)

    def next_sides(self, sides: Array, way: Array) -> Array:
        """Each row's side once it has left its range, upwards for 1 and downwards for -1."""
        return jnp.where((jnp.abs(sides) == 1) & (self.low == self.high), 2 * way, sides + way)

    def with_equalities(self, sides: Array) -> Array:
        """A set in which no row whose bounds meet is slack."""
        return jnp.where((self.low == self.high) & (sides == 0), 1, sides)

    def usable(self, sides: Array) -> Array:
        """The part of another problem's set that this one can have."""
        sides = jnp.where(jnp.isfinite(self.row_bounds(sides)), sides, 0).astype(self.q.dtype)
        sides = sides if self.layout.has_lower_bounds else jnp.maximum(sides, 0)
        return jnp.where(self.is_hard, jnp.sign(sides), sides)

    def scales(self, x: Array) -> Array:
        """What each row's excess is measured against, for one `measured` problem and any x."""
        bounds = self.row_bounds(self.facing(self.C_times(x)))
        least = resolution(algebra.size(x), 1.0, x.dtype)
        return jnp.abs(bounds) + self.C_terms(x) + jnp.where(self.norm > 0, self.norm * least, 1)

    def objective(self, x: Array) -> Array:
        """For one problem, without penalties. A projection's is half the squared distance."""
        if self.P is not None and self.centre is None:
            return algebra.dot(x, self.q + self.P_times(x) / 2)
        gap = x + self.q if self.centre is None else x - self.centre
        return algebra.dot(gap, self.P_times(gap) / 2)

    def penalties(self, x: Array, held: Array | bool = False) -> Array | float:
        """What one problem's soft rows add to the objective. The `held` ones are tight."""
        if self.cap is None:
            return 0.0
        beyond = self.violation(self.C_times(x))
        paying = (beyond > 0) & ~(self.is_hard | held)
        constant = 0 if self.constant is None else self.constant
        return jnp.where(paying, self.cap * beyond, 0).sum() + constant

    def value(self, point: Point) -> Array:
        # An infinite mask's term is left out.
        q = jnp.where(jnp.isinf(self.q), -point.x if self.P is None else 0, self.q)
        objective = (self._replace(q=q) if self.layout.bounds else self).objective(point.x)
        if self.normals:  # x - y is -N'w, and the inner product makes that -C'w
            lowered = self._replace(normals=()).C_transpose_times(point.multipliers)
            objective = -((point.x + self.q) * lowered).sum() / 2
        return objective + self.penalties(point.x, point.held)

    def one_sided(self) -> "Problem":
        """One problem with a row for each of `layout.half_spaces`, after its equalities."""
        layout = self.layout
        rows, sides = self.layout.half_spaces()
        identity = jnp.eye(layout.bounds, len(self.q), dtype=self.q.dtype)

        def blocks(C: tuple[Array, ...]) -> tuple[Array, ...]:
            G = C[-1][len(C[-1]) - layout.ineq :] if C else identity
            kinds = dict(h=G, h_lower=-G, lb=-identity, ub=identity)
            equalities = [C[0][: layout.eq]] if layout.eq else []
            return *equalities, *(block for k, block in kinds.items() if k in layout.given)

        b = self.high[: layout.eq]
        bounds = jnp.where(sides < 0, -self.low[rows], self.high[rows])
        return self._replace(
            C=blocks(self.C),
            normals=self.normals and blocks(self.normals),
            low=jnp.concatenate([b, jnp.full_like(bounds, -jnp.inf)]),
            high=jnp.concatenate([b, bounds]),
            cap=None if self.cap is None else self.cap[np.r_[: layout.eq, rows]],
            layout=Layout(layout.eq, len(rows), 0, frozenset({"h"})),
        )


def problem_of(q: Array, P: Any = None, **blocks: Array) -> Problem:
    """From the arguments of a `Polyhedron`, with the same batch rank as q and no scalars."""
    n, ones = q.shape[-1], (1,) * (q.ndim - 1)
    given = frozenset(blocks) & {"h", "h_lower", "lb", "ub"}
    if not blocks:  # one row that always holds spares every search a case for the whole space
        blocks = dict(G=jnp.zeros((*ones, 1, n), q.dtype), h=jnp.ones((*ones, 1), q.dtype))
    eq, ineq = (blocks[k].shape[-2] if k in blocks else 0 for k in "AG")
    layout = Layout(eq, ineq, n if given & {"lb", "ub"} else 0, given)

    def joined(names: tuple[str, ...], absent: float) -> Array:
        return algebra.join(
            blocks[name] if name in blocks else jnp.full((*ones, length), absent, q.dtype)
            for name, length in zip(names, (eq, ineq, layout.bounds), strict=True)
        )

    low = joined(("b", "h_lower", "lb"), -jnp.inf)
    high = joined(("b", "h", "ub"), jnp.inf)
    cap = joined(("", "penalty", ""), jnp.inf) if "penalty" in blocks else None
    constant = None
    if cap is not None and given >= {"h", "h_lower"}:
        # A soft row with crossed bounds pays for the gap, and then as if they were in order.
        crossed = (low > high) & (cap < jnp.inf) & jnp.isfinite(low) & jnp.isfinite(high)
        price, top, bottom = (jnp.where(crossed, a, 0) for a in (cap, low, high))
        constant = (price * (top - bottom)).sum(-1)
        low, high = jnp.where(crossed, high, low), jnp.where(crossed, low, high)
    C = tuple(blocks[k] for k in "AG" if k in blocks)
    return Problem(q, P, C, low, high, cap, layout, constant)
