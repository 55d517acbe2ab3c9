"""Every tolerance of the solver, as a function of the dtype."""

from typing import Any

import jax.numpy as jnp
from jax import Array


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


def near_underflow(dtype: Any) -> float:
    """The size below which the rounding error of a number's products can underflow."""
    return float(jnp.finfo(dtype).tiny) / eps(dtype) ** 2


def underflow_floor(dtype: Any) -> float:
    """What any sum may miss by in balanced units. An x that decays has to end in zeros."""
    return 64 * near_underflow(dtype)


def resolution(largest_x: Array, length: Array | float = 1.0) -> Array:
    """The least size that a coordinate of x counts as having, where rounding has to be forgiven.

    Times the default tolerance, it is at least one rounding of the largest coordinate.
    """
    share = max(2.0**-8, eps(largest_x.dtype) / default_tol(largest_x.dtype))
    return jnp.maximum(share * largest_x, 2.0**-12 * jnp.minimum(length, 1))


def ordinary_size(dtype: Any) -> float:
    """The most that a variable counts for in a conflict that no tight row links it to."""
    return eps(dtype) ** -0.25
