"""What smoothing adds to the Lagrangian: a dual for each bound of a row, with a log barrier on it.

The duals have shape (2, rows), with the high bounds first. They follow the rows' own multipliers in
y, of which only the equalities' are then in use.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxset._batch import lanes, tiles
from jaxset._batch.staging import shaped, staged
from jaxset._batch.tuning import platform
from jaxset._derivative import system as kkt
from jaxset._kkt import balance, regularised, setup
from jaxset._problem import masks
from jaxset._problem.form import Point, Problem
from jaxset._problem.objective import Objective, entries_read, hessian
from jaxset._problem.plan import interior_width
from jaxset._problem.precision import cast, widened, with_float64
from jaxset._problem.tolerances import eps
from jaxset._search import centre, path


class Barrier(NamedTuple):
    weight: Array  # zero for a failed problem, or for a traced smoothing of 0
    present: Array  # the terms in log(dual), stacked on those in log(penalty - dual)

    def _gaps(self, problem: Problem, duals: Array) -> Array:
        """How far the duals are from the two ends of their range; 1 where there is no end."""
        unpaid = duals if problem.cap is None else problem.cap[None] - duals
        return jnp.where(self.present, jnp.stack([duals, unpaid]), 1)

    def terms(self, problem: Problem, activity: Array, duals: Array) -> Array:
        excess = jnp.stack([activity - problem.high, problem.low - activity])
        terms = duals * jnp.where(self.present[0], excess, -duals / 2)
        return terms.sum() + self.weight * jnp.log(self._gaps(problem, duals)).sum()

    def solve(
        self, system: kkt.System, f: Objective | None, x: Array, duals: Array, bottoms: Array
    ) -> tuple[Array, Array, Array]:
        """The changes in x, the rows' multipliers and the duals. A row's two bounds are merged."""
        present = self.present[0]
        gaps = self._gaps(system.problem, duals)
        D = jnp.where(self.present, self.weight / gaps / gaps, 0).sum(0)
        D = jnp.where(present, jnp.maximum(D, jnp.finfo(D.dtype).tiny / eps(D.dtype)), jnp.inf)
        has_barrier = (D != jnp.inf).any(0)
        merged = 1 / (1 / D).sum(0)
        # Under `shard_map`, jax 0.12 cannot lower a linear solve that holds a constant array.
        shares = jnp.where(has_barrier[None], jnp.stack([merged, -merged]) / D, 0)
        system = system._replace(
            D=jnp.where(has_barrier, merged, 0),
            bottom=jnp.where(has_barrier, (shares * bottoms).sum(0), system.bottom),
        )
        dx, dy = kkt.solve(system, f, x)
        squeeze = bottoms.sum(0) / D.sum(0)
        return dx, dy, jnp.where(present, shares * dy[None] - squeeze[None], -bottoms)


class _Inputs(NamedTuple):
    problem: Problem
    f: Objective | None
    point: Point
    weight: Array
    factors: Any = None


@tiles.lane_by_lane
def _expansion(inputs: tuple[Objective, Array]) -> tuple[Array, Array]:
    f, x = inputs
    P = hessian(f, x)
    return P, f(x)[1] - lanes.matmul(P, x)


def _on_tile(tile: tuple[_Inputs, None]) -> tuple[Array, Array, Array, Array]:
    """The central x, the equalities' multipliers, the duals, and which bounds have them."""
    given, f, point, weight, matrices = tile[0]
    width = lanes.width_of(tile)
    dtype, given = given.q.dtype, widened(given)
    point, weight = cast((lanes.widen(point, width), weight), given.q.dtype)
    given = given._replace(q=lanes.widen(given.q, width)).measured()
    given = masks.fixed_by_infinities(given)[0]

    def expansion(x: Array) -> tuple[Array, Array]:
        return cast(_expansion((f, x.astype(dtype))), x.dtype)

    if f is not None:
        given = given._replace(P=expansion(point.x)[0])
        matrices = regularised.prepare(given)._replace(is_diagonal=None)
    matrices = matrices or regularised.prepare(given)
    cost, units = matrices.cost_unit, matrices.units
    by_row = matrices.by_row * cost
    problem = balance.balanced(given, matrices, jnp.ones_like(cost), cost)
    problem = problem.without(problem.norm == 0)

    def model(x: Array) -> Problem:
        if f is None:
            return problem
        P, q = expansion(x * units)
        return problem._replace(P=P * units[None] * units[:, None] / cost, q=q * units / cost)

    start = Point(point.x / units, point.multipliers / by_row, point.sides)
    found, has_settled = centre.centred(model, matrices, start, weight / cost)
    y = jnp.where(given.is_equality, path.point_of(model(found.x), found).multipliers, 0)
    own, unpaid = path.halves(given, found.duals)
    own, unpaid = (path.by_side(given.layout, a) for a in jnp.broadcast_arrays(own, unpaid))
    parts = found.x * units, y * by_row, own * by_row[None]
    x, y, duals = (jnp.where(has_settled, a, jnp.nan).astype(dtype) for a in parts)
    return x, y, duals, jnp.stack([own > 0, unpaid > 0])


def _stages(inputs: _Inputs, rank: int) -> tuple[Array, Array, Array, Array]:
    width = interior_width(inputs.problem, rank)
    with with_float64():
        if inputs.f is None:
            factors = setup.shared_factors(regularised.prepare, inputs, True, rank, width)
            inputs = inputs._replace(factors=factors)
        else:
            width = min(width, platform().width(entries_read(inputs.f, rank)))
        return tiles.map_tiles(_on_tile, (inputs, None), rank, width, inputs.weight > 0)


def central_point(
    problem: Problem, f: Objective | None, point: Point, weight: Array
) -> tuple[Array, Array, Barrier]:
    """The x and y of the barrier's minimiser for one problem, from its exact answer."""
    dtype, rows = point.x.dtype, problem.layout.count
    like = point.x, point.multipliers, shaped(dtype, 2, rows), shaped(bool, 2, 2, rows)
    x, y, duals, present = staged(_stages, _Inputs(problem, f, point, weight), 0, like)
    present &= weight > 0
    y = jnp.where(weight > 0, y, point.multipliers)  # without a barrier, the held rows keep theirs
    if problem.cap is not None:
        duals = jnp.minimum(duals, problem.cap[None] * (1 - 2 * eps(dtype)))
    y = jnp.concatenate([y, jnp.where(present[0], duals, 0).ravel()])
    return x, y, Barrier(weight, present)
