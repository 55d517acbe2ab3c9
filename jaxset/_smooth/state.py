"""What the search for any objective carries from step to step, and what is read off that."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxset._affine.line import Sample, Secant
from jaxset._problem import check, masks
from jaxset._problem.form import Point, Problem
from jaxset._problem.tolerances import default_tol, eps
from jaxset._smooth.edges import Edges


class Record(NamedTuple):
    """Extremes over the points so far."""

    steepest: Array  # for each coordinate
    farthest: Array  # likewise
    first_value: Array
    least_error: Array
    least_value: Array
    stalls: Array  # steps since either of those fell

    def least_sizes(self) -> Array:
        """The size below which each coordinate counts as zero, which it may only ever approach."""
        return jnp.minimum(eps(self.farthest.dtype) ** 0.5 * self.farthest, 2.0**-12)

    def excess(self, problem: Problem, x: Array, sides: Array | None = None) -> check.Residual:
        """Each row's excess, where no coordinate counts as smaller than its least size."""
        tol = jnp.asarray(default_tol(x.dtype), x.dtype)
        excess = check.primal(problem, x, tol, sides)
        return excess.widened(tol * problem.C_terms(self.least_sizes()))


class State(NamedTuple):
    here: Sample  # its value includes the penalties
    point: Point  # the set and its multipliers
    radius: Array  # about how long a step may be
    curvature: Array  # along the last step
    relaxed: Array  # whether rows that are tight to the tolerance count as exactly tight
    met_edge: Array  # whether a trial has fallen outside the domain
    edges: Edges
    record: Record
    status: Array
    steps: Array
    changes: Array  # steps that changed the set
    ray: Array
    concave_step: Secant  # the last black box's
    live: Array  # under vmap a finished problem is still stepped, and must then cost little


def row_force(problem: Problem, point: Point) -> Array:
    """The force of the rows of G and A."""
    general = jnp.arange(problem.layout.count) < problem.layout.general
    return problem.C_transpose_times(jnp.where(general, point.multipliers, 0))


def on_bounds(problem: Problem, force: Array) -> Array:
    """The multipliers by which the finite bounds would take a force."""
    return problem.with_bounded_sides(problem.on_bounds(-force))


def with_force_on_bounds(problem: Problem, point: Point, force: Array, near: Array) -> Point:
    """Let the bounds take a force, where they are held or x is as `near` them as they allow."""
    extra = on_bounds(problem, force)
    gap = jnp.abs(problem.C_times(point.x) - problem.row_bounds(extra))
    return masks.undone(point, jnp.where((extra * point.sides > 0) | (gap <= near), extra, 0))


def arrived(state: State, residual: Array) -> Array:
    """The coordinates that are near their edge, and could gain no more than rounding there."""
    gap, dtype = state.edges.gap, residual.dtype
    close = gap <= default_tol(dtype) * state.record.least_sizes() / 2
    close &= gap * jnp.abs(residual) <= eps(dtype) * jnp.abs(state.here.value)
    close |= gap <= default_tol(dtype) * jnp.abs(state.here.x) / 2  # at an edge away from zero
    return (gap > 0) & (close | (gap <= 2.0**16 * jnp.finfo(dtype).tiny))
