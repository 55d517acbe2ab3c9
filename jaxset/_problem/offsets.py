"""Take out of the costs what an equality makes irrelevant.

On the simplex, adding a constant to every score changes only the multiplier. If that constant is
large, as in a row that is wholly masked, its rounding would drown the differences that matter.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxset._problem import stacked


def without_offsets(q: Array, A: Array) -> tuple[Array, Array]:
    """The costs `q - A'w`, and w. The batch axes are in front.

    As in the Hungarian method, each row in turn takes away its least cost. So no cost more than
    doubles, and with entries of 1 the difference of two like costs is exact.
    """
    signs = jnp.sign(A)
    count = jnp.abs(signs).sum(-1)
    # A row is worth the work if its costs have one sign, or are all large.
    common = jnp.abs(stacked.apply(signs, jnp.sign(q))) == count
    common |= stacked.apply(jnp.abs(signs), (jnp.abs(q) > 64).astype(q.dtype)) == count
    # With unequal entries the subtraction would only round the costs.
    sizes = jnp.abs(A)
    common &= ((sizes == sizes.max(-1, keepdims=True)) | (sizes == 0)).all(-1)
    q = jnp.broadcast_to(q, (*common.shape[:-1], q.shape[-1]))

    def reduce(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        q, taken = state
        row = lax.dynamic_index_in_dim(A, i, A.ndim - 2, keepdims=False)
        ratios = jnp.where(row != 0, q / row, jnp.inf)
        above, below = (jnp.where(a >= 0, a, jnp.inf).min(-1) for a in (ratios, -ratios))
        share = jnp.where(above <= below, above, -below)
        reduced = q - share[..., None] * row
        usable = common[..., i] & jnp.isfinite(reduced).all(-1)
        return jnp.where(usable[..., None], reduced, q), taken.at[..., i].set(
            jnp.where(usable, share, 0)
        )

    rows = jnp.where(common.any(), A.shape[-2], 0).astype(jnp.int32)
    return lax.fori_loop(jnp.int32(0), rows, reduce, (q, jnp.zeros_like(common, q.dtype)))
