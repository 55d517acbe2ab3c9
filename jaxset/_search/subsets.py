"""Algorithm 1 as a search for a quadratic, which its metric makes a projection."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxset._batch import lanes
from jaxset._batch.tiles import lane_by_lane
from jaxset._batch.tuning import platform
from jaxset._kkt import table as tables
from jaxset._kkt.metric import Metric, from_distance
from jaxset._problem import check
from jaxset._problem.form import Point
from jaxset._problem.outcome import Candidate, Job
from jaxset._problem.plan import whole_layers_fit
from jaxset._problem.tolerances import dependence, eps
from jaxset._search import greedy, layers, survivors


class Projection(NamedTuple):
    """Find the least u with `excess + normals u <= 0`, within the space of the equalities."""

    normals: Array  # of the half-spaces
    excess: Array
    least: Array  # a row depends on others if its remainder is no longer than this
    origin: Array  # the x at which u is 0
    metric: Metric | None

    def black_box(self, rows: Array, size: Array | None = None) -> Array:
        """Meet the first `size` rows by Gram-Schmidt. Each lane may have rows of its own."""
        rows, count = rows[:, None] if rows.ndim == 1 else rows, len(rows)

        def add(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            basis, u = state
            remainder = normal = lanes.take(self.normals, rows[k])
            for _ in range(2):  # the second pass restores orthogonality lost to rounding
                remainder -= lanes.vecmat(lanes.matvec(basis, remainder), basis)
            length = jnp.sqrt(lanes.dot(remainder, remainder))
            length = jnp.where(length > lanes.take(self.least, rows[k]), length, jnp.nan)
            direction = remainder / length
            u -= direction * ((lanes.take(self.excess, rows[k]) + lanes.dot(normal, u)) / length)
            return jnp.where(lanes.positions(basis) == k, direction, basis), u

        u = lanes.widen(jnp.zeros_like(self.origin), lanes.width_of((self.origin, rows)))
        state = jnp.broadcast_to(u, (count, *u.shape)), u
        if size is None and not (platform().is_cpu and count > 1):  # written out, it fuses
            return lax.fori_loop(0, count, add, state, unroll=True)[1] if count else u
        return lax.fori_loop(np.int32(0), np.int32(count) if size is None else size, add, state)[1]

    def margin(self, u: Array) -> Array:
        """The excess that rounding explains."""
        own = 4 * eps(u.dtype) * lanes.largest(self.origin)
        return own + greedy.rounding_of(self.metric, lanes.largest(u))

    def satisfies(self, u: Array, row: Array) -> Array:
        return self.excess[row] + lanes.dot(self.normals[row], u) <= self.margin(u)

    def tested(self) -> Iterator[layers.Layer]:
        depth = min(self.normals.shape[:2])
        return layers.layers(self.black_box, self.satisfies, len(self.excess), depth)


def projection_of(job: Job, data: greedy.Rows) -> Projection:
    problem, base, metric = job.problem, job.factors.base, data.metric
    origin = greedy.first_iterate(job._replace(start=None), data).x
    rows, sides = problem.layout.half_spaces()
    signs = jnp.asarray(sides, origin.dtype)[:, None]
    bounds = data.high[rows]
    bounds = bounds if data.low is None else jnp.where(signs < 0, data.low[rows], bounds)
    normals = data.rows[rows] * signs[:, None]
    excess = lanes.matvec(normals, origin) - signs * bounds
    normals = normals if metric is None else lanes.times_transposed(normals, metric.W)
    least = dependence(origin.dtype) * jnp.sqrt(lanes.total(normals * normals, 1))
    if base is not None:
        normals = jnp.where(base.free[None], lanes.times_transposed(normals, base.slots), 0)
    return Projection(normals, excess, least, origin, metric)


def x_at(job: Job, projection: Projection, u: Array) -> Array:
    u = u if job.factors.base is None else lanes.vecmat(u, job.factors.base.slots)
    return projection.origin + from_distance(projection.metric, u)


def _by_survivors(inputs: tuple[Projection, Array]) -> layers.Verdict:
    """For one problem, whose sets are the lanes."""
    projection = lanes.as_tile(inputs[0])
    like = inputs[0].origin

    def black_box(sets: Array, size: Array) -> tuple[Array, Array]:
        u = projection.black_box(sets, size)
        return projection.excess + lanes.matvec(projection.normals, u) > projection.margin(u), u

    return survivors.search(black_box, like, len(projection.excess), inputs[1])[0]


def propose(job: Job, _: Candidate, live: Array) -> Candidate:
    """Find the set that passes, and solve on it. Soft rows count as hard."""
    problem, data = job.problem, greedy.rows_of(job)
    projection = projection_of(job, data)
    last_layer = jnp.where(live, job.max_steps, 0)
    if whole_layers_fit(len(problem.q), len(projection.excess)):
        verdict = layers.search(projection.tested(), len(projection.excess), last_layer)
    else:
        verdict = lane_by_lane(_by_survivors)((projection, last_layer))
    sides = jax.vmap(problem.layout.sides_of, 1, 1)(verdict.members).astype(problem.q.dtype)
    start = Point(problem.q, jnp.zeros_like(sides), sides)
    found = greedy.first_iterate(job._replace(start=start), data)
    # Nearly parallel rows leave an error in the multipliers, which one refinement takes out.
    weights = tables.scatter(found.table, found.multipliers, len(sides)) * problem.weight
    slope = check.gradient_of(problem, found.x).value + problem.C_transpose_times(weights)
    held = found.multipliers + tables.descend(found.table, data.metric, slope)[1]
    return greedy.candidate_of(job, found._replace(multipliers=held))._replace(stats=verdict.stats)
