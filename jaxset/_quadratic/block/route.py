"""Choose the block order's driver, and read its trials as solutions."""

import jax.numpy as jnp
from jax import Array

from jaxset._batch import lanes
from jaxset._batch.tiles import batch_size, map_tiles
from jaxset._batch.tuning import platform
from jaxset._problem import stacked
from jaxset._problem.conditions import Point
from jaxset._problem.crossovers import shares_matrices
from jaxset._problem.data import Limits, Problem
from jaxset._problem.options import Warm
from jaxset._problem.ranges import ranges_of
from jaxset._problem.rows import Layout
from jaxset._quadratic.block import pivoting, splitting
from jaxset._quadratic.block.trial import (
    Trial,
    as_point,
    first_trial,
)
from jaxset._solution import Solution


def run(problem: Problem, limits: Limits, warm: Warm | None, rank: int) -> tuple[Solution, Warm]:
    """The solutions, with an open status where the order has failed, and the sets it reached."""
    inputs, n, layout = (problem, limits, warm), problem.q.shape[-1], Layout.of(problem, -1)
    if shares_matrices(problem, rank, batch_size(inputs, rank)):
        trial = splitting.solve(problem, limits, warm, rank)
    else:
        trial = map_tiles(
            pivoting.solve_tile, inputs, rank, platform().factor_width(n, layout.ineq + layout.eq)
        )

    def read(tile: tuple[Problem, Limits, Warm | None, Trial]) -> tuple[Point, Array, Array]:
        problem, limits, warm, (x, weights, sides, _, passed) = tile
        ranges = ranges_of(problem)
        start = first_trial(ranges, x, warm).sides
        steps = lanes.total(((sides != start) & (ranges.low != ranges.high)).astype(jnp.int32))
        within = steps <= limits.max_steps
        point = as_point(ranges, x, weights, jnp.where(within, sides, start))
        return point, jnp.where(within, steps, 0), passed & within

    width = platform().product_width(sum(layout), batch_size(inputs, rank))
    point, steps, passed = map_tiles(read, (*inputs, trial), rank, width)
    solution = stacked.as_solution(layout, *point[:3], steps, passed)
    saturated = solution.active.ineq & False if point.saturated is None else point.saturated
    return solution, Warm(solution.active, saturated[..., : layout.ineq])
