"""Take out of the costs what an equality makes irrelevant.

On the simplex, adding a constant to every score changes only the multiplier. If that constant is
large, as in a row that is wholly masked, its rounding would drown the differences that matter.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxset._batch import lanes
from jaxset._problem.form import Problem

_LARGE = 64  # a common cost above this takes six bits from a score of ordinary size


def _is_offset(problem: Problem, A: Array, b: Array) -> Array:
    """Which rows are plain sums whose costs are all large, or stand out on one side."""
    q, signs, sizes = problem.q, jnp.sign(A), jnp.abs(A)
    count, entry = lanes.total(jnp.abs(signs), 1), lanes.largest(A, 1)
    # An offset no larger than the force at x's own scale does no harm.
    curvature = 1 if problem.P is None else lanes.least(lanes.diagonal_of(problem.P))
    harmless = curvature * lanes.least(jnp.where(entry > 0, b / entry, jnp.inf))
    standing = jnp.where(jnp.abs(q) > harmless, jnp.sign(q), 0)
    one_sided = jnp.abs(lanes.matvec(signs, standing)) == count
    large = lanes.matvec(jnp.abs(signs), (jnp.abs(q) > _LARGE).astype(q.dtype)) == count
    # With unequal entries the subtraction would only round the costs.
    return (one_sided | large) & (lanes.largest(jnp.where(sizes < entry[:, None], A, 0), 1) == 0)


def without_offsets(problem: Problem) -> tuple[Array, Array]:
    """A tile's costs `q - A'w`, and w.

    As in the Hungarian method, each row in turn takes away its least cost. So no cost more than
    doubles, and with entries of 1 the difference of two like costs is exact.
    """
    count = problem.layout.eq
    A = (problem.normals or problem.C)[0][:count]
    common = _is_offset(problem, A, jnp.abs(problem.high[:count]))

    def reduce(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (q, taken), row = state, A[i]
        ratios = jnp.where(row != 0, q / row, jnp.inf)
        above, below = (lanes.least(jnp.where(a >= 0, a, jnp.inf)) for a in (ratios, -ratios))
        share = jnp.where(above <= below, above, -below)
        usable = common[i] & lanes.every(jnp.isfinite(q - share * row))
        return jnp.where(usable, q - share * row, q), taken.at[i].set(jnp.where(usable, share, 0))

    rows = jnp.where(lanes.some(common), count, 0).astype(jnp.int32)
    return lax.fori_loop(jnp.int32(0), rows, reduce, (problem.q, jnp.zeros_like(common, A.dtype)))
