"""Every tolerance of the solver, as a function of the dtype."""

from typing import Any

import jax.numpy as jnp
from jax import Array

# No coordinate of x counts as known to better than these fractions of, respectively, the largest
# coordinate and the problem's own length. Without them nothing could pass at the apex of a cone.
_OF_LARGEST = 2.0**-8
_OF_LENGTH = 2.0**-12


def eps(dtype: Any) -> float:
    return float(jnp.finfo(dtype).eps)


def default_tol(dtype: Any) -> float:
    """The relative residual that the final check allows."""
    return eps(dtype) * (1024 if jnp.dtype(dtype).itemsize == 8 else 32)


def dependence(dtype: Any) -> float:
    """The sine of the angle below which a row lies in the span of others."""
    return default_tol(dtype) / 4


def ray_tol(dtype: Any) -> float:
    """The relative error allowed in a ray, which is less well determined than a minimiser."""
    return eps(dtype) ** 0.72


def least_curvature(dtype: Any) -> float:
    """The fraction of |P| below which even an exact diagonal entry is treated as flat."""
    return 1e-15 if jnp.dtype(dtype).itemsize == 8 else 4e-9


def row_scale(terms: Array, norm: Array, largest_x: Array, length: Array | float = 1.0) -> Array:
    """What a row's excess is measured against, given `terms` = |h| + |g|.|x| and `norm` = |g|."""
    resolution = jnp.maximum(_OF_LARGEST * largest_x, _OF_LENGTH * jnp.minimum(length, 1))
    return terms + jnp.where(norm > 0, norm * resolution, 1)
