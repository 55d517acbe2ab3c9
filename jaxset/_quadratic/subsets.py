"""Run Algorithm 1 on a quadratic, which a change of variables has made a projection."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxset._affine import table as tables
from jaxset._affine.metric import from_distance
from jaxset._affine.setup import Setup, objective_scale
from jaxset._batch import lanes
from jaxset._problem import masks
from jaxset._problem.data import Limits, Problem
from jaxset._problem.rows import Layout, stack
from jaxset._problem.tolerances import dependence, eps
from jaxset._problem.units import in_units
from jaxset._search import layers, whole_layers
from jaxset._search.greedy import rounding_of
from jaxset._search.layers import BlackBox, Verdict


class _Projection(NamedTuple):
    """Find the least u with `excess + normals u <= 0`, within the space of the equalities."""

    normals: Array  # of the inequalities
    excess: Array
    least: Array  # a row depends on others if its remainder is no longer than this
    noise: Array
    origin: Array  # the x at which u is 0


def _inequalities(layout: Layout, by_row: Array) -> Array:
    return jnp.concatenate([by_row[: layout.ineq], by_row[layout.ineq + layout.eq :]])


def _as_projection(problem: Problem, setup: Setup, tol: Array) -> _Projection:
    problem = problem if setup.units is None else in_units(problem, setup.units)
    rows = stack(problem)
    problem = masks.capped_at_bounds(problem, rows)
    metric, base = setup.metric, setup.table(problem.q)
    down, _ = tables.descend(base, metric, objective_scale(problem, metric, 1.0) * problem.q)
    back, _ = tables.restore(base, tables.gather(base, -rows.h * rows.weight))
    origin = from_distance(metric, down + back)

    unit, sides, norm = (
        _inequalities(rows.layout, a) for a in (rows.unit, rows.h * rows.weight, rows.norm)
    )
    excess = lanes.matvec(unit, origin) - sides
    excess = jnp.where((norm == 0) & (excess <= tol), 0, excess)
    normals = unit if metric is None else lanes.times_transposed(unit, metric.W)
    least = dependence(origin.dtype) * jnp.sqrt(lanes.total(normals * normals, 1))
    if setup.base is not None:
        normals = lanes.times_transposed(normals, setup.base.slots)
        normals = jnp.where(setup.base.free[None], normals, 0)
    noise = 4 * eps(origin.dtype) * lanes.largest(origin)
    return _Projection(normals, excess, least, noise, origin)


def _over_all_rows(layout: Layout, verdict: Verdict) -> Verdict:
    members = verdict.members
    equalities = jnp.zeros_like(members, shape=(layout.eq, *members.shape[1:]))
    parts = members[: layout.ineq], equalities, members[layout.ineq :]
    return verdict._replace(members=jnp.concatenate(parts))


def black_box(problem: Problem, setup: Setup, tol: Array) -> BlackBox:
    """Solve each set's KKT system by Gram-Schmidt. The sets of one problem are the lanes."""
    metric, (normals, excess, least, noise, origin) = (
        setup.metric,
        _as_projection(problem, setup, tol),
    )

    def solve(sets: Array, size: Array) -> tuple[Array, Array, Array]:
        def add(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            basis, u, independent = state
            remainder = normal = lanes.take(normals, sets[k])
            for _ in range(2):  # the second pass restores orthogonality lost to rounding
                remainder -= lanes.vecmat(lanes.matvec(basis, remainder), basis)
            length = jnp.sqrt(lanes.dot(remainder, remainder))
            direction = remainder / length
            u -= direction * ((lanes.take(excess, sets[k]) + lanes.dot(normal, u)) / length)
            return (
                basis.at[k].set(direction),
                u,
                independent & (length > lanes.take(least, sets[k])),
            )

        u = lanes.widen(jnp.zeros_like(normals[0]), sets.shape[-1])
        basis = jnp.broadcast_to(u, (len(sets), *u.shape))
        _, u, independent = lax.fori_loop(jnp.int32(0), size, add, (basis, u, u[0] == 0))
        margin = noise + rounding_of(metric, lanes.largest(u))
        x = origin + from_distance(
            metric, u if setup.base is None else lanes.vecmat(u, setup.base.slots)
        )
        return excess + lanes.matvec(normals, u) > margin, independent, x

    return solve


def by_survivors(problem: Problem, limits: Limits, setup: Setup) -> Verdict:
    """For one problem, given as a tile of one lane."""
    layout, like = Layout.of(problem, 0), problem.q[:, 0]
    solve = black_box(problem, setup, limits.tol)
    verdict = layers.search(solve, like, layout.inequalities, limits.max_steps[0])
    return _over_all_rows(layout, verdict._replace(x=like[:0]))


def by_whole_layers(problem: Problem, limits: Limits, setup: Setup) -> Verdict:
    """For a tile. A problem whose P is not definite gets the empty set."""
    problem = problem._replace(q=lanes.widen(problem.q, lanes.width_of((problem, limits, setup))))
    normals, excess, least, noise, _ = _as_projection(problem, setup, limits.tol)
    noise /= 8  # the least violated survivor wins, so this only breaks ties
    last = limits.max_steps
    last = last if setup.metric is None else jnp.where(setup.metric.singular, 0, last)
    verdict = whole_layers.search(normals, excess, least, noise, last)
    return _over_all_rows(Layout.of(problem, 0), verdict)
