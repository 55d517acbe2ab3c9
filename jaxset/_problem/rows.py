"""The constraints of a tile, stacked as the rows of one matrix: G, A, lb and ub."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxset._batch import lanes
from jaxset._problem.data import Problem
from jaxset._solution import Active, Duals


class Layout(NamedTuple):
    """How many rows each block has."""

    ineq: int
    eq: int
    lb: int
    ub: int

    @classmethod
    def of(cls, problem: Problem, axis: int) -> "Layout":
        blocks = (problem.h, problem.b, problem.lb, problem.ub)
        return cls(*(0 if block is None else block.shape[axis] for block in blocks))

    @property
    def inequalities(self) -> int:
        return self.ineq + self.lb + self.ub

    def split(self, stacked: Array) -> Duals:
        return Duals(*jnp.split(stacked, np.cumsum(self)[:-1]))

    def stack_active(self, active: Active) -> Array:
        return lanes.concatenate([active.ineq, jnp.zeros((self.eq, 1), bool), *active[1:]])

    def is_equality(self, index: Any) -> Any:
        return (index >= self.ineq) & (index < self.ineq + self.eq)


class Rows(NamedTuple):
    """Row i means C[i] x <= h[i], or = h[i] in the block of equalities."""

    layout: Layout
    C: Array | None  # the rows of G and A; those of the bounds are implied
    h: Array
    norm: Array
    weight: Array  # 1 / norm, and 1 for a zero row
    penalty: Array | None  # the largest multiplier; infinite for a hard row
    dense: Array | None = None

    @property
    def unit(self) -> Array:
        """Every row written out, times its weight."""
        assert self.dense is not None
        return self.dense

    @property
    def equality(self) -> Array:
        return self.layout.is_equality(jnp.arange(self.h.shape[0])[:, None])

    def breach(self, excess: Array, saturated: Array | None) -> Array:
        """How far each row is on its wrong side.

        A soft row is *saturated* when its multiplier is its whole penalty. It belongs on the
        violated side then.
        """
        if self.layout.eq:
            excess = jnp.where(self.equality, jnp.abs(excess), excess)
        return excess if saturated is None else jnp.where(saturated, -excess, excess)

    def _times(self, C: Array | None, x: Array, below: Array) -> Array:
        general = None if C is None else lanes.matvec(C, x)
        bounds = below if self.layout.lb else None, x if self.layout.ub else None
        return lanes.concatenate([general, *bounds])

    def times(self, x: Array) -> Array:
        return self._times(self.C, x, -x)

    def terms(self, x: Array) -> Array:
        """The size of the terms of `times`."""
        return self._times(jax.tree.map(jnp.abs, self.C), jnp.abs(x), jnp.abs(x))

    def _force(self, C: Array | None, weights: Array, below: int) -> Array:
        blocks = self.layout.split(weights)
        parts = [] if C is None else [lanes.vecmat(weights[: len(C)], C)]
        parts += [block for block in (below * blocks.lb, blocks.ub) if len(block)]
        return functools.reduce(jnp.add, parts)

    def force(self, weights: Array) -> Array:
        """The rows' sum under these weights, as it enters the gradient of the Lagrangian."""
        return self._force(self.C, weights, -1)

    def force_terms(self, weights: Array) -> Array:
        return self._force(jax.tree.map(jnp.abs, self.C), jnp.abs(weights), 1)


def general_rows(problem: Problem) -> Array | None:
    absent = problem.G is None and problem.A is None
    return None if absent else lanes.concatenate([problem.G, problem.A])


def rows_of(problem: Problem) -> Rows:
    """The rows of a problem that has some, with nothing n-by-n."""
    layout, C = Layout.of(problem, 0), general_rows(problem)
    lower = None if problem.lb is None else -problem.lb
    h = lanes.concatenate([problem.h, problem.b, lower, problem.ub])
    ones = jnp.ones((layout.lb + layout.ub, 1), h.dtype)
    norm = lanes.concatenate([None if C is None else lanes.norm(C, 1), ones])
    penalty = problem.penalty
    if penalty is not None:
        penalty = lanes.concatenate(
            [penalty, jnp.full((len(h) - len(penalty), 1), jnp.inf, h.dtype)]
        )
    return Rows(layout, C, h, norm, 1 / jnp.where(norm > 0, norm, 1), penalty)


def stack(problem: Problem) -> Rows:
    """The same, with the rows written out."""
    rows, identity = rows_of(problem), jnp.eye(len(problem.q), dtype=problem.q.dtype)[:, :, None]
    bounds = -identity if rows.layout.lb else None, identity if rows.layout.ub else None
    return rows._replace(dense=lanes.concatenate([rows.C, *bounds]) * rows.weight[:, None])
