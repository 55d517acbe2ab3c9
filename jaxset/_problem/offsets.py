"""Take out of the costs what an equality makes irrelevant.

On the simplex, adding a constant to every score changes only the multiplier. If that constant is
large, as in a row that is wholly masked, its rounding would drown the differences that matter.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxset._problem import stacked
from jaxset._problem.data import Problem


def _is_offset(problem: Problem, A: Array, b: Array) -> Array:
    """Which rows are plain sums whose costs are all large, or stand out on one side."""
    q, signs, sizes = problem.q, jnp.sign(A), jnp.abs(A)
    count, entry = jnp.abs(signs).sum(-1), sizes.max(-1)
    # An offset no larger than the force at x's own scale does no harm.
    curvature = 1 if problem.P is None else jnp.diagonal(problem.P, 0, -2, -1).min(-1)
    harmless = curvature * jnp.where(entry > 0, jnp.abs(b) / entry, jnp.inf).min(-1)
    standing = jnp.where(jnp.abs(q) > harmless[..., None], jnp.sign(q), 0)
    one_sided = jnp.abs(stacked.apply(signs, standing)) == count
    large = stacked.apply(jnp.abs(signs), (jnp.abs(q) > 64).astype(q.dtype)) == count
    # With unequal entries the subtraction would only round the costs.
    return (one_sided | large) & ((sizes == entry[..., None]) | (sizes == 0)).all(-1)


def without_offsets(problem: Problem) -> tuple[Array, Array]:
    """The costs `q - A'w`, and w. The batch axes are in front.

    As in the Hungarian method, each row in turn takes away its least cost. So no cost more than
    doubles, and with entries of 1 the difference of two like costs is exact.
    """
    assert problem.A is not None and problem.b is not None
    A, common = problem.A, _is_offset(problem, problem.A, problem.b)
    q = jnp.broadcast_to(problem.q, (*common.shape[:-1], A.shape[-1]))

    def reduce(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        q, taken = state
        row = lax.dynamic_index_in_dim(A, i, A.ndim - 2, keepdims=False)
        ratios = jnp.where(row != 0, q / row, jnp.inf)
        above, below = (jnp.where(a >= 0, a, jnp.inf).min(-1) for a in (ratios, -ratios))
        share = jnp.where(above <= below, above, -below)
        reduced = q - share[..., None] * row
        usable = common[..., i] & jnp.isfinite(reduced).all(-1)
        taken = taken.at[..., i].set(jnp.where(usable, share, 0))
        return jnp.where(usable[..., None], reduced, q), taken

    rows = jnp.where(common.any(), A.shape[-2], 0).astype(jnp.int32)
    return lax.fori_loop(jnp.int32(0), rows, reduce, (q, jnp.zeros_like(common, q.dtype)))
