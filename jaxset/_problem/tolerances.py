"""The tolerances of the solver, each with the reason for its value.

Two dtypes matter. That of the *data* says how far the caller's numbers may be from those that they
stand for, and so what an answer is allowed. That of the *arithmetic* may be wider, and says only
what is rounding noise.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

# Refinement goes on to this share of what is allowed, since x's error is a multiple of a residual.
REFINEMENT_AIM = 1 / 8
# Where it cannot get there, this share will do. The rest is for putting the point in range.
LENIENT_AIM = 1 / 2
# The roundings that the terms of Px are allowed, whatever `tol` is. More would hide a slope.
CANCELLATION_ROUNDINGS = 8
# An entry of a derivative counts as this share of the largest, so sums of zeros need not be exact.
DERIVATIVE_FLOOR = 1 / 16
# A derivative that does not converge treats a direction as null up to this, in place of giving NaN.
LOOSEST_NULL = 2.0**-10
# A bound so far beyond the problem's scale is probably there to stand for none.
LOOSE = 2.0**8
# What a float32 tableau's excesses and costs may be off by, at a scale of 1, after many pivots.
PIVOTING_TOL = 2.0**-18
# A smaller entry of such a tableau may be only that error, and would spoil the rest as a pivot.
LEAST_PIVOT = 2.0**-13


def eps(dtype: Any) -> float:
    """The spacing of numbers near 1."""
    return float(jnp.finfo(dtype).eps)


def default_tol(dtype: Any) -> float:
    """The relative residual that the check allows. Float32 has fewer digits to spare."""
    return eps(dtype) * (1024 if jnp.dtype(dtype).itemsize == 8 else 32)


def first_aim(data: Any, arithmetic: Any) -> float:
    """What proximal steps aim at. Wider arithmetic can get below the data's own rounding."""
    return REFINEMENT_AIM / (1 if data == arithmetic else 64)


def dependence(dtype: Any) -> float:
    """The sine of the angle below which a row lies in the span of others, and still passes."""
    return default_tol(dtype) / 4


def ray_tol(dtype: Any) -> float:
    """The relative error allowed in a ray, which is less well determined than a minimiser."""
    return eps(dtype) ** 0.72


def multiplier_credit(data: Any, arithmetic: Any) -> float:
    """How many times the objective's gradient the multipliers' terms may count for.

    Huge ones that cancel would excuse any x. With this limit x balances most of the digits.
    Wider arithmetic needs less, since their rounding is then small.
    """
    return eps(data) ** -0.35 / (1 if data == arithmetic else 8)


def cancellation(dtype: Any) -> float:
    """The share of an entry that a step leaves as its own error, at a condition of eps^-0.6."""
    return eps(dtype) ** 0.4


def noise_ceiling(dtype: Any) -> float:
    """The share of a vector's largest entry above which no entry is noise, at a mild condition."""
    return eps(dtype) ** 0.75


def farthest(dtype: Any) -> float:
    """How many times its forced length x may be. At eps^-0.5, rounding would be all of x'Px."""
    return eps(dtype) ** -0.4


def plain_conflict(data: Any, arithmetic: Any) -> float:
    """The share of the region's distance from the origin that no conflict may hide behind.

    Rounding alone reaches it only at an x that is hundreds of times as far.
    """
    return max(16 * default_tol(data), eps(arithmetic) ** 0.35)


def regularisation(data: Any, arithmetic: Any, factor: float) -> float:
    """The geometric mean of the primal and dual regularisations, in balanced units.

    With a `factor` of 1, their product is the rounding of the normal equations, which it has to
    outweigh. It must outweigh the square of the data's too, or it would part dependent rows.
    """
    factor = factor if jnp.dtype(arithmetic).itemsize == 8 else 1  # float32 has no digits to spare
    return max(factor * eps(arithmetic) ** 0.5, 16 * eps(data))


def null_tol(data: Any, arithmetic: Any) -> float:
    """The share of their terms that Pd and Cd may be, for a direction d that counts as null."""
    return max(CANCELLATION_ROUNDINGS * eps(data), default_tol(arithmetic))


def least_principal_pivot(dtype: Any) -> float:
    """A pivot of size d leaves errors of eps / d, which must not add up to the next such pivot."""
    return 2 * half_precision(dtype)


def last_pass(data: Any, pivots: Any) -> float:
    """The relative move that ends a tableau's passes: a rounding, or one that leaves only that."""
    return max(2 * eps(data), 16 * eps("float64") / least_principal_pivot(pivots))


def half_precision(dtype: Any) -> float:
    """Half the digits. A Newton step of this relative size leaves only rounding."""
    return eps(dtype) ** 0.5


def least_curvature(dtype: Any) -> float:
    """The fraction of |P| below which even an exact diagonal entry is treated as flat."""
    return 1e-15 if jnp.dtype(dtype).itemsize == 8 else 4e-9


def near_underflow(dtype: Any) -> float:
    """The size below which the rounding error of a number's products can underflow."""
    return float(jnp.finfo(dtype).tiny) / eps(dtype) ** 2


def underflow_floor(dtype: Any) -> float:
    """What any sum may miss by in balanced units. An x that decays has to end in zeros."""
    return 64 * near_underflow(dtype)


def near_overflow(dtype: Any) -> float:
    """A finite weight that acts as an infinite one, and whose products do not overflow."""
    return float(jnp.finfo(dtype).max) ** 0.75


def resolution(largest_x: Array, length: Array | float, dtype: Any) -> Array:
    """The least size that a coordinate of x counts as having, where rounding has to be forgiven.

    Times the default tolerance, it is at least one rounding of the largest coordinate.
    """
    share = max(2.0**-8, eps(dtype) / default_tol(dtype))
    return jnp.maximum(share * largest_x, 2.0**-12 * jnp.minimum(length, 1))


def ordinary_size(dtype: Any) -> float:
    """The most that a variable counts for in a conflict that no held row links it to."""
    return eps(dtype) ** -0.25
