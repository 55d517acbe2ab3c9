"""The constraints of a tile, stacked as the rows of one matrix: G, A, lb and ub."""

from typing import Any, NamedTuple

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
        return Duals(*jnp.split(stacked[: sum(self)], np.cumsum(self)[:-1]))

    def stack_active(self, active: Active) -> Array:
        width = active.ineq.shape[-1]
        gap = jnp.zeros((self.eq, width), bool)
        spare = jnp.zeros((0 if sum(self) else 1, width), bool)
        return jnp.concatenate([active.ineq, gap, active.lb, active.ub, spare])

    def is_equality(self, index: Any) -> Any:
        return (index >= self.ineq) & (index < self.ineq + self.eq)


class Rows(NamedTuple):
    """Row i means C[i] x <= h[i], or = h[i] in the block of equalities."""

    layout: Layout
    C: Array  # the caller's own numbers
    h: Array
    norm: Array
    weight: Array  # 1 / norm, and 1 for a zero row
    unit: Array  # C * weight
    penalty: Array | None  # the largest multiplier; infinite for a hard row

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


def _concatenate(blocks: list[Array]) -> Array:
    return jnp.concatenate(lanes.widen(blocks, max(block.shape[-1] for block in blocks)))


def stack(problem: Problem) -> Rows:
    n, dtype = problem.q.shape[0], problem.q.dtype
    identity = jnp.eye(n, dtype=dtype)[:, :, None]
    lower = None if problem.lb is None else -problem.lb
    blocks = [(problem.G, problem.h), (problem.A, problem.b)]
    blocks += [(-identity, lower), (identity, problem.ub)]
    present = [(C, h) for C, h in blocks if C is not None and h is not None]
    # One row that always holds spares the searches a case for the whole space.
    present = present or [(jnp.zeros((1, n, 1), dtype), jnp.ones((1, 1), dtype))]
    C, h = _concatenate([C for C, _ in present]), _concatenate([h for _, h in present])
    norm = lanes.norm(C, 1)
    weight = 1 / jnp.where(norm > 0, norm, 1)
    penalty = problem.penalty
    if penalty is not None:
        hard = jnp.full((h.shape[0] - penalty.shape[0], 1), jnp.inf, dtype)
        penalty = _concatenate([penalty, hard])
    return Rows(Layout.of(problem, 0), C, h, norm, weight, C * weight[:, None], penalty)
