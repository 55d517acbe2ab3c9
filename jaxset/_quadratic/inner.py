"""Express a caller's inner product in coordinates.

For a symmetric bilinear `inner` there is a matrix M with inner(u, v) = u'Mv. *Lowering* u gives Mu,
the gradient of inner(u, .), without ever forming M.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxset._batch import algebra
from jaxset._derivative.rule import finite
from jaxset._problem.arguments import Argument
from jaxset._problem.form import Problem

Inner = Callable[[Any, Any], Array]


def lowered(inner: Inner, point: Argument, vectors: Array) -> Array:
    def product(u: Array, v: Array) -> Array:
        result = jnp.asarray(inner(point.unflatten(u), point.unflatten(v)))
        if result.shape != ():
            raise ValueError(
                f"inner must return a scalar for two points, but returned shape {result.shape}."
            )
        return result

    flat = vectors.reshape(-1, vectors.shape[-1])
    with jax.default_matmul_precision("highest"):
        flat = jax.vmap(lambda u: jax.grad(product, 1)(u, jnp.zeros_like(u)))(flat)
    return flat.reshape(vectors.shape)


def matrix_of(inner: Inner, point: Argument, like: Array) -> Array:
    return lowered(inner, point, jnp.eye(like.shape[-1], dtype=like.dtype))


def with_inner(inner: Inner, point: Argument, problem: Problem) -> Problem:
    """A projection as a quadratic program."""
    M = matrix_of(inner, point, problem.q)
    M = (M / 2 + M.T / 2).reshape((1,) * (problem.q.ndim - 1) + M.shape)
    # A failed problem's NaN goes in after the products, so that it stays out of M's derivative.
    rows = tuple(jnp.where(jnp.isfinite(a), lowered(inner, point, finite(a)), a) for a in problem.C)
    q = jax.lax.stop_gradient(algebra.apply(M, problem.q))
    return problem._replace(P=M, q=q, C=rows, centre=-problem.q)
