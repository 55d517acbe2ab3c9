"""A tile's constraints as ranges, `low <= Cx <= high`: equalities, rows of G, then variables.

Here a bound and a row are one kind of thing. Each has one multiplier, positive at `high` and
negative at `low`, where `Rows` has a row and a multiplier for each side.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxset._batch import lanes
from jaxset._problem.data import Problem
from jaxset._problem.rows import Layout


class Ranges(NamedTuple):
    layout: Layout
    in_G: int  # rows of G, each with both its sides
    C: Array | None  # A, then G; the variables' own rows are implied
    low: Array
    high: Array
    cap: Array | None  # the largest magnitude of each multiplier

    @property
    def has_bounds(self) -> bool:
        return bool(self.layout.lb or self.layout.ub)

    @property
    def general(self) -> int:
        """How many ranges come before those of the variables."""
        return self.layout.eq + self.in_G

    def without_equalities(self) -> "Ranges":
        count = self.layout.eq
        C, low, high, cap = (None if a is None else a[count:] for a in self[2:])
        assert low is not None and high is not None
        return Ranges(
            self.layout._replace(eq=0), self.in_G, C if self.in_G else None, low, high, cap
        )

    def times(self, x: Array) -> Array:
        general = None if self.C is None else lanes.matvec(self.C, x)
        return lanes.concatenate([general, x if self.has_bounds else None])

    def force(self, weights: Array) -> Array:
        if self.C is None:
            return weights
        force = lanes.vecmat(weights[: self.general], self.C)
        return force + weights[self.general :] if self.has_bounds else force

    def from_rows(self, by_row: Array, absent: float | bool) -> tuple[Array, Array]:
        """An array over the stacked rows, as its entries for the lower and the upper sides."""
        return _by_side(self.layout, self.in_G, by_row, absent)

    def to_rows(self, lower: Array, upper: Array, equalities: Array) -> Array:
        """The reverse. The equalities' entries are read from an array of their own."""
        layout, rows = self.layout, slice(self.layout.eq, self.general)
        blocks = [upper[rows], lower[rows][: layout.ineq - self.in_G], equalities[: layout.eq]]
        bounds = [lower[self.general :][: layout.lb], upper[self.general :][: layout.ub]]
        return lanes.concatenate([block for block in blocks + bounds if len(block)])


def _by_side(
    layout: Layout, count: int, by_row: Array, absent: float | bool
) -> tuple[Array, Array]:
    blocks = layout.split(by_row)

    def side(eq: Array, rows: Array, bounds: Array) -> Array:
        lengths = layout.eq, count, max(layout.lb, layout.ub)
        parts = [
            block if len(block) else jnp.full((length, 1), absent, by_row.dtype)
            for block, length in zip((eq, rows, bounds), lengths, strict=True)
            if length
        ]
        return lanes.concatenate([*parts])

    return side(by_row[:0], blocks.ineq[count:], blocks.lb), side(
        blocks.eq, blocks.ineq[:count], blocks.ub
    )


def _matrix(problem: Problem) -> Array | None:
    G = problem.G
    if G is not None and problem.mirrored:
        G = G[: len(G) // 2]
    return None if G is None and problem.A is None else lanes.concatenate([problem.A, G])


def ranges_of(problem: Problem) -> Ranges:
    layout = Layout.of(problem, 0)
    count = layout.ineq // 2 if problem.mirrored else layout.ineq
    sides = [problem.h, problem.b, None if problem.lb is None else -problem.lb, problem.ub]
    low, high = _by_side(layout, count, lanes.concatenate(sides), jnp.inf)
    low, cap = lanes.concatenate([problem.b, -low[layout.eq :]]), None
    if problem.penalty is not None:
        rest = len(low) - count - layout.eq
        gaps = (layout.eq, rest), (0, 0)
        cap = jnp.pad(problem.penalty[:count], gaps, constant_values=jnp.inf)
    return Ranges(layout, count, _matrix(problem), low, high, cap)
