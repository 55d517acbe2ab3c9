"""A checked problem, as the solver's inner parts see it."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

MOST_VARIABLES = 1024
MOST_ENTRIES = 2**24


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Mirrored:
    """Marks a G whose second half is the first negated: the lower sides of two-sided rows."""


class Problem(NamedTuple):
    """min x'Px/2 + q'x over a polyhedron. `P=None` is the identity; other `None`s are absent.

    All arrays have one dtype and equally many leading batch axes, of length 1 where they are
    shared. Scalars have been expanded and P is symmetric. Inside a tile the batch is the last axis.
    """

    q: Array
    P: Array | None = None
    G: Array | None = None
    h: Array | None = None
    A: Array | None = None
    b: Array | None = None
    lb: Array | None = None
    ub: Array | None = None
    penalty: Array | None = None
    mirrored: Mirrored | None = None


class Limits(NamedTuple):
    """When a search may stop, with the problem's batch axes."""

    tol: Array
    max_steps: Array


def fits_a_table(problem: Problem) -> bool:
    """Whether a problem, with its batch axes in front, is small enough for n-by-n arrays."""
    n, sides = problem.q.shape[-1], (problem.h, problem.b, problem.lb, problem.ub)
    rows = sum(side.shape[-1] for side in sides if side is not None)
    return n <= MOST_VARIABLES and n * rows <= MOST_ENTRIES


def with_a_row(problem: Problem) -> Problem:
    """Add a row that always holds to a problem that has none in G or A."""
    if problem.G is not None or problem.A is not None:
        return problem
    ones = (1,) * problem.q.ndim
    G = jnp.zeros((*ones, problem.q.shape[-1]), problem.q.dtype)
    return problem._replace(G=G, h=jnp.ones(ones, problem.q.dtype))


def with_any_row(problem: Problem) -> Problem:
    """One row that always holds spares the searches a case for the whole space."""
    return with_a_row(problem) if problem.lb is None and problem.ub is None else problem


def too_large(found: str) -> ValueError:
    return ValueError(
        f"A problem may have at most {MOST_VARIABLES} variables and {MOST_ENTRIES:,} entries in "
        f"its rows, bounds included, but {found}. Only project and minimize go further, with at "
        f"most {MOST_VARIABLES} rows in G and A, and not with bounds and inner= or smoothing=. "
        "For other large problems use a sparse solver, such as OSQP or Clarabel."
    )
