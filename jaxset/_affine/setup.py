"""What depends on the matrices alone, computed once for all the problems that share them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxset._affine import table as tables
from jaxset._affine.metric import Metric, factor
from jaxset._affine.table import Table
from jaxset._batch import lanes
from jaxset._problem.data import Problem
from jaxset._problem.rows import Layout, stack
from jaxset._problem.units import variable_units


class Setup(NamedTuple):
    metric: Metric | None
    base: Table | None  # the table that holds the equalities
    units: Array | None = None  # of the variables; the factors are in them

    def table(self, like: Array) -> Table:
        base = tables.empty(like, self.metric) if self.base is None else self.base
        return lanes.widen(base, like.shape[-1])


def with_equalities(metric: Metric | None, A: Array | None, layout: Layout) -> Setup:
    if A is None:
        return Setup(metric, None)
    like = lanes.widen(jnp.zeros_like(A[0]), lanes.width_of((A, metric)))
    unit = stack(Problem(like, A=A, b=A[:, 0])).unit
    everything = jnp.ones_like(A[:, 0], bool)
    base = tables.load(tables.empty(like, metric), metric, unit, everything, len(A))
    return Setup(metric, base._replace(rows=jnp.where(base.free, -1, base.rows + layout.ineq)))


def prepare(P: Array | None, G: Array | None, A: Array | None, layout: Layout) -> Setup:
    """A projection keeps the caller's units, since they define its distance."""
    if P is None:
        return with_equalities(None, A, layout)
    C = None if G is None and A is None else lanes.concatenate([G, A])
    units = variable_units(lanes.diagonal_of(P), C)
    metric = factor(P * units[None] * units[:, None])
    A = None if A is None else A * units[None]
    return with_equalities(metric, A, layout)._replace(units=units)


def objective_scale(
    problem: Problem, metric: Metric | None, length: Array | float
) -> Array | float:
    """The factor on the objective that makes it the metric's own.

    A linear objective has no length of its own, and gets one well beyond `length`, so that its
    proximal step usually ends at the answer.
    """
    if metric is None:
        return 1.0
    slope = lanes.largest(problem.q)
    return jnp.where(
        metric.size > 0, 1 / metric.size, 256 * length / jnp.where(slope > 0, slope, 1)
    )
