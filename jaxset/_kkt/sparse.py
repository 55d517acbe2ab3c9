"""The regularised solver for sparse matrices, which factors its whole system as it stands.

With rho and delta that system is quasi-definite. So any order of pivots will do (Vanderbei, 1995),
and the sign of each is known.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxset._batch import lanes
from jaxset._batch.tuning import platform
from jaxset._problem.form import Problem
from jaxset._problem.tolerances import near_overflow
from jaxset._sparse import entries, factor
from jaxset._sparse.entries import Entries
from jaxset._sparse.pattern import Pattern, bordered
from jaxset._sparse.schedule import schedule_of


def _parts(problem: Problem) -> tuple[list[Entries], Pattern, np.ndarray]:
    P = problem.P if problem.has_a_matrix else None
    C = problem.C[0] if problem.C else None
    whole = bordered(P and P.pattern, C and C.pattern, len(problem.q))
    return [a for a in (P, C) if a], *whole


def placed(problem: Problem) -> Array:
    """The part of the system that no weight changes."""
    parts, pattern, sources = _parts(problem)
    values = lanes.concatenate([a.values for a in parts])
    values = values.at[entries.table(sources)].get(
        mode="fill", fill_value=0, wrap_negative_indices=False
    )
    return factor.placed(schedule_of(pattern, platform().is_cpu), values)


def is_convex(P: Entries, rounding: Array) -> Array:
    """Whether P has a factor once some multiple of its `rounding` is on its diagonal."""
    schedule = schedule_of(P.pattern, platform().is_cpu)
    # Rounding grows with the length of the factor's sums, and not with the number of variables.
    terms = min(len(P), max(64, *(a.shape.pivots + a.shape.border for a in schedule.stages)))
    shift = jnp.where(rounding == 0, 1, (terms + 2) * rounding)
    shift = jnp.broadcast_to(shift, (len(P), len(shift)))
    found = factor.factored(schedule, factor.placed(schedule, P.values), shift, 0 * shift)
    return lanes.every(lanes.in_bounds(found, entries.table(schedule.diagonal)) > 0)


def solver(
    problem: Problem, system: Array, extra: Array, D: Array, least: tuple[Array, Array]
) -> Callable[[Array, Array], tuple[Array, Array]]:
    """`least` has the least size of a variable's pivot, and of a row's."""
    schedule = schedule_of(_parts(problem)[1], platform().is_cpu)
    n = len(problem.q)
    own = extra if problem.has_a_matrix else extra + problem.P_diagonal
    most = near_overflow(extra.dtype)
    added = jnp.clip(lanes.concatenate([own, -D]), -most, most)
    signed = lanes.concatenate([least[0] * jnp.ones_like(own), -least[1] * jnp.ones_like(D)])
    found = factor.factored(schedule, system, added, signed)

    def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
        both = factor.solved(schedule, found, lanes.concatenate([top, bottom]))
        return jnp.where(extra < jnp.inf, both[:n], 0), jnp.where(D < jnp.inf, both[n:], 0)

    return solve
