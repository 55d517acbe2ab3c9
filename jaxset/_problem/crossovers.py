"""Which order of search suits a shape.

`python -m bench.crossovers` tests the choice on a CPU, and `python -m bench.estimate` for a GPU.
"""

import math

import jax

from jaxset._batch.tuning import platform
from jaxset._problem.data import MOST_VARIABLES, Problem
from jaxset._problem.rows import Layout

LONGEST_SHORT_VECTOR = 64


def shares_matrices(problem: Problem, rank: int, batch: int) -> bool:
    """Whether so many problems have all their matrices in common that products serve them best.

    An accelerator factors a batch of small matrices in fewer launches than the products take.
    """
    if not platform().is_cpu and problem.q.shape[-1] <= 24 and _has_few_rows(problem):
        return False
    matrices = jax.tree.leaves((problem.P, problem.G, problem.A))
    common = all(math.prod(matrix.shape[:rank]) == 1 for matrix in matrices)
    return common and batch >= 8 and Layout.of(problem, -1).inequalities > 0


def _general_rows(problem: Problem) -> int:
    layout = Layout.of(problem, -1)
    return layout.ineq // (2 if problem.mirrored else 1) + layout.eq


def _has_few_rows(problem: Problem) -> bool:
    """With many more rows than variables, a swap takes in more rows than can be held."""
    return _general_rows(problem) <= 1.25 * problem.q.shape[-1]


def _block_fits(problem: Problem) -> bool:
    """The block order builds matrices with an entry for each pair of rows."""
    return _general_rows(problem) <= 2 * MOST_VARIABLES


def block_pays(problem: Problem, rank: int, batch: int) -> bool:
    n, rows = problem.q.shape[-1], _general_rows(problem)
    if shares_matrices(problem, rank, batch):
        return n > (12 if platform().is_cpu else 20) and rows <= 4 * n and _block_fits(problem)
    return n > (24 if platform().is_cpu else 12) and _has_few_rows(problem)


def dual_pays(problem: Problem) -> bool:
    """Whether a projection with bounds has so few rows that a search in their multipliers is best.

    Each of its steps builds a Gram matrix, whose cost grows as the square of the rows.
    """
    n, layout = problem.q.shape[-1], Layout.of(problem, -1)
    has_bounds = layout.lb + layout.ub > 0
    return has_bounds and n > LONGEST_SHORT_VECTOR and 2 * (layout.ineq + layout.eq) ** 2 <= n


def first_pass_pays(problem: Problem, batch: int) -> bool:
    """Whether a lean pass of the greedy order repays its compilation.

    It does so sooner where the rounds would take one problem at a time.
    """
    n, rows = problem.q.shape[-1], sum(Layout.of(problem, -1))
    in_lanes = platform().first_pass_width(n, rows) > 1 and (platform().is_cpu or n <= 20)
    least = 256 if platform().table_width(n, rows) > 1 else 64
    return in_lanes and batch >= least and problem.penalty is None


def whole_layers_fit(problem: Problem) -> bool:
    """Their program grows with the variables and the rows, and their work with the combinations."""
    n, rows = problem.q.shape[-1], Layout.of(problem, -1).inequalities
    small = n <= 4 and 0 < rows <= 64 and math.comb(rows, n) <= 2**17
    return small and problem.penalty is None and not platform().is_cpu


def _whole_layers_pay(problem: Problem, batch: int) -> bool:
    """Whether their arithmetic costs less than the launches of the greedy order's steps."""
    n, rows = problem.q.shape[-1], Layout.of(problem, -1).inequalities
    if not whole_layers_fit(problem):
        return False
    sets = math.comb(rows, min(n, rows // 2))  # many take long to compile, whatever the batch
    return sets <= 2**11 and batch * sets * n * (rows + 4 * n * n) <= 2**29


def chosen(method: str, problem: Problem, rank: int, batch: int, is_warm: bool) -> str:
    """The order that runs when this one is asked for. The layers cannot start from a set."""
    if method == "auto" and block_pays(problem, rank, batch):
        # The block order's work grows with the rows faster than the first pass's does.
        many_rows = _general_rows(problem) > 2 * problem.q.shape[-1]
        in_lanes = many_rows and not is_warm and first_pass_pays(problem, batch)
        return "greedy" if in_lanes else "block"
    if method == "block":
        return "block" if _block_fits(problem) else "greedy"
    by_layers = method == "layers" or (method == "auto" and _whole_layers_pay(problem, batch))
    possible = not is_warm and Layout.of(problem, -1).inequalities > 0
    return "layers" if by_layers and possible else "greedy"
