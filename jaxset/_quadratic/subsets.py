"""The black box for `layers` on a quadratic: one problem, with many sets of its rows as lanes."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxset._affine import table as tables
from jaxset._affine.metric import from_distance, to_distance
from jaxset._affine.setup import Setup, objective_scale
from jaxset._batch import lanes
from jaxset._problem.data import Problem
from jaxset._problem.rows import Rows
from jaxset._problem.tolerances import dependence, eps
from jaxset._search.greedy import rounding_of
from jaxset._search.layers import BlackBox


def inequality_rows(rows: Rows) -> np.ndarray:
    everything = np.arange(sum(rows.layout))
    return everything[(everything < rows.layout.ineq) | (everything >= sum(rows.layout[:2]))]


def quadratic_black_box(problem: Problem, setup: Setup, rows: Rows, tol: Array) -> BlackBox:
    """Solve each set's KKT system by Gram-Schmidt, within the space of the equalities."""
    metric, base = setup.metric, setup.table(problem.q)
    down, _ = tables.descend(base, metric, objective_scale(problem, metric, 1.0) * problem.q)
    back, _ = tables.restore(base, tables.gather(base, -rows.h * rows.weight))
    origin = from_distance(metric, down + back)

    chosen = inequality_rows(rows)
    unit = rows.unit[chosen]
    excess = lanes.matvec(unit, origin) - (rows.h * rows.weight)[chosen]
    excess = jnp.where((rows.norm[chosen] == 0) & (excess <= tol), 0, excess)
    normals = to_distance(metric, unit[:, :, 0].T)
    least = dependence(origin.dtype) * jnp.sqrt(lanes.dot(normals, normals))[:, None]
    if setup.base is not None:
        normals = jnp.where(base.free, lanes.matvec(base.slots, normals), 0)
    normals = normals.T[:, :, None]
    noise = 4 * eps(origin.dtype) * lanes.largest(origin)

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

        u = lanes.widen(jnp.zeros_like(origin), sets.shape[-1])
        basis = jnp.broadcast_to(u, (len(sets), *u.shape))
        _, u, independent = lax.fori_loop(jnp.int32(0), size, add, (basis, u, u[0] == 0))
        margin = noise + rounding_of(metric, lanes.largest(u))
        step = u if setup.base is None else lanes.vecmat(u, base.slots)
        x = origin + from_distance(metric, step)
        return excess + lanes.matvec(normals, u) > margin, independent, x

    return solve
