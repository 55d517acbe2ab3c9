"""Which order of search `auto` takes for a shape. `python -m bench.crossovers` tests the choice."""

import math

import jax

from jaxset._problem.data import MOST_VARIABLES, Problem
from jaxset._problem.rows import Layout


def shares_matrices(problem: Problem, rank: int, batch: int) -> bool:
    """Whether so many problems have all their matrices in common that products serve them best."""
    matrices = jax.tree.leaves((problem.P, problem.G, problem.A))
    common = all(math.prod(matrix.shape[:rank]) == 1 for matrix in matrices)
    return common and batch >= 8 and Layout.of(problem, -1).inequalities > 0


def _general_rows(problem: Problem) -> int:
    layout = Layout.of(problem, -1)
    return layout.ineq // (2 if problem.mirrored else 1) + layout.eq


def block_fits(problem: Problem) -> bool:
    """The block order builds matrices with an entry for each pair of rows."""
    return _general_rows(problem) <= 2 * MOST_VARIABLES


def block_pays(problem: Problem, rank: int, batch: int) -> bool:
    """With many more rows than variables, a swap takes in more rows than can be held."""
    n, rows = problem.q.shape[-1], _general_rows(problem)
    if shares_matrices(problem, rank, batch):
        return n > 12 and rows <= 4 * n
    return n > 24 and rows <= 1.25 * n
