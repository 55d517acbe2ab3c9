"""Express a caller's inner product in coordinates.

For a symmetric bilinear `inner` there is a matrix M with inner(u, v) = u'Mv. *Lowering* u gives Mu,
the gradient of inner(u, .), without ever forming M.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxset._batch.settings import standard_promotion
from jaxset._derivative.rule import finite
from jaxset._problem import stacked
from jaxset._problem.arguments import Argument
from jaxset._problem.data import Problem

Inner = Callable[[Any, Any], Array]


def _lower(inner: Inner, point: Argument, vectors: Array) -> Array:
    def product(u: Array, v: Array) -> Array:
        result = jnp.asarray(inner(point.unflatten(u), point.unflatten(v)))
        if result.shape != ():
            raise ValueError(
                f"inner must return a scalar for two points, but returned shape {result.shape}."
            )
        return result

    flat = vectors.reshape(-1, vectors.shape[-1])
    with jax.default_matmul_precision("highest"):
        lowered = jax.vmap(lambda u: jax.grad(product, 1)(u, jnp.zeros_like(u)))(flat)
    return lowered.reshape(vectors.shape)


def matrix_of(inner: Inner, point: Argument, like: Array) -> Array:
    return _lower(inner, point, jnp.eye(like.shape[-1], dtype=like.dtype))


def lower_rows(inner: Inner, point: Argument, problem: Problem) -> Problem:
    """The same region, with rows that act by the ordinary dot product."""
    G, A = (None if C is None else _lower(inner, point, C) for C in (problem.G, problem.A))
    return problem._replace(G=G, A=A)


@standard_promotion
def with_inner(inner: Inner, point: Argument, problem: Problem) -> Problem:
    """The projection of `problem.q` as a quadratic program, less a constant."""
    y = problem.q
    M = matrix_of(inner, point, y)
    M = M.reshape((1,) * (y.ndim - 1) + M.shape)
    clean = finite(problem)
    lowered = lower_rows(inner, point, clean)._replace(q=-stacked.apply(M, clean.q))
    # A failed problem's NaN goes in after the products, so that it stays out of M's derivative.
    marked = jax.tree.map(
        lambda a, given: jnp.where(jnp.isfinite(given), a, given), lowered, problem
    )
    return marked._replace(P=M)
