"""The general route: an n-by-n table for each problem, then the derivative rule."""

import dataclasses

from jax import lax

from jaxset import _quadratic as quadratic
from jaxset import _stacked as stacked
from jaxset._derivative import attach
from jaxset._options import Options, limits_for, warm_for
from jaxset._problem import MOST_ENTRIES, MOST_VARIABLES, Problem, fits_a_table
from jaxset._regions.blocks import Argument
from jaxset._rows import Layout
from jaxset._solution import Solution


def check_size(problem: Problem) -> None:
    if not fits_a_table(problem):
        raise ValueError(
            f"A problem may have at most {MOST_VARIABLES} variables and {MOST_ENTRIES:,} entries "
            f"in its rows, bounds included, but this one has {problem.q.shape[-1]} variables and "
            f"{sum(Layout.of(problem, -1))} rows. Only project and minimize go further, with at "
            f"most {MOST_VARIABLES} rows in G and A, and not with bounds and inner= or smoothing=. "
            "For other large problems use a sparse solver, such as OSQP or Clarabel."
        )


def solve_dense(problem: Problem, options: Options, point: Argument) -> Solution:
    check_size(problem)
    if problem.P is not None:
        problem = problem._replace(P=problem.P / 2 + problem.P.mT / 2)
    data = lax.stop_gradient(problem)
    solution = quadratic.solve(
        data, limits_for(options, data), warm_for(options, data, point), options.method
    )
    value = stacked.objective(data, solution.x) + stacked.penalty_paid(
        data, solution.x, solution.active
    )
    return attach(problem, dataclasses.replace(solution, value=value), options.smoothing)
