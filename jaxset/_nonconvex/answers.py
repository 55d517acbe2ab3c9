"""What the searches over a solid find, and how the best few are chosen."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxset._batch.algebra import size
from jaxset._batch.staging import shaped
from jaxset._problem.tolerances import eps
from jaxset._solution import Active, Duals, Solution, Stats, Status, has_point


class Answer(NamedTuple):
    x: Array
    value: Array
    status: Array
    face: Array
    ray: Array
    stats: Stats


def answers_like(x: Array, count: int) -> Answer:
    """The shapes and dtypes of so many answers."""
    x, whole = shaped(x.dtype, count, len(x)), shaped(jnp.int32, count)
    return Answer(x, shaped(x.dtype, count), whole, whole, x, Stats(whole, whole, whole))


def as_solution(answer: Answer) -> Solution:
    x, value, status, face, ray, stats = answer
    exists, none = has_point(status), x[..., :0]
    return Solution(
        x=jnp.where(exists[..., None], x, jnp.nan),
        value=jnp.where(exists, value, jnp.nan),
        status=status.astype(jnp.int32),
        duals=Duals(none, none, none, none),
        active=Active(none > 0, none > 0, none > 0),
        certificate=Duals(none, none, none, none),
        ray=jnp.where((status == Status.UNBOUNDED)[..., None], ray, 0),
        stats=jax.tree.map(lambda a: jnp.broadcast_to(a, status.shape).astype(jnp.int32), stats),
        face=jnp.where(exists, face, -1).astype(jnp.int32),
    )


def is_fatal(status: Array) -> Array:
    """Whether this status on a part of the region is that of the whole problem."""
    return (status == Status.INVALID_INPUT) | (status == Status.NONCONVEX)


def coincide(x: Array, y: Array, length: Array) -> Array:
    """Whether two minimisers differ by no more than their accuracy, in a region of this size."""
    return size(x - y) <= eps(x.dtype) ** 0.5 * length + 64 * eps(x.dtype) * size(y)


def best_distinct(values: Array, points: Array, length: Array, count: int) -> Array:
    """The places of the least values whose points differ, best first, and then -1."""

    def pick(values: Array, _: None) -> tuple[Array, Array]:
        best = jnp.argmin(values)
        same = coincide(points, points[best], length) | (jnp.arange(len(values)) == best)
        return jnp.where(same, jnp.inf, values), jnp.where(values[best] < jnp.inf, best, -1)

    return lax.scan(pick, values, length=count)[1]
