"""What a search over a solid is given for one problem, and what it finds."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxset._affine.descent import minimiser
from jaxset._affine.line import Sample
from jaxset._affine.space import Space
from jaxset._batch.algebra import apply, size
from jaxset._batch.staging import shaped
from jaxset._problem.form import Problem
from jaxset._problem.options import Options, job_of
from jaxset._problem.outcome import Outcome
from jaxset._problem.tolerances import eps
from jaxset._quadratic import pipeline
from jaxset._smooth import route as smooth
from jaxset._smooth.task import Task
from jaxset._solution import Active, Duals, Solution, Stats, Status, has_point


class Goal(NamedTuple):
    """The task's function, or else (x - start)'P(x - start) / 2 + q'x."""

    start: Array
    P: Array | None = None  # symmetric; None for the identity
    q: Array | None = None
    task: Task | None = None
    options: Options = Options()  # of the convex problems that a search poses

    @property
    def is_distance(self) -> bool:
        return self.P is None and self.task is None

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """The value and the gradient."""
        if self.task is not None:
            return self.task.f(x)
        bend = x - self.start if self.P is None else apply(self.P, x - self.start)
        value = ((x - self.start) * bend).sum() / 2
        return (value, bend) if self.q is None else (value + (self.q * x).sum(), bend + self.q)

    def at(self, x: Array) -> Sample:
        return Sample(x, *self(x))

    def solve(self, rows: Problem, start: Array) -> Outcome:
        if self.task is None:
            q = self(jnp.zeros_like(start))[1]
            q = jnp.where(jnp.isfinite(q), q, jnp.nan)  # a solid takes no infinite mask
            return pipeline.search(job_of(rows._replace(P=self.P, q=q), self.options))
        start = jnp.where(self.at(start).usable, start, self.start)
        return smooth.search(self.task, rows._replace(q=start), self.options)[0]

    def on(self, space: Space, start: Array, within: Callable[[Array], Array]) -> Array:
        """The black box."""
        if self.is_distance:
            return space.nearest(self.start)
        name, own = (self.task.black_box, self.task.own) if self.task else ("newton", None)
        return minimiser(name, own, self.at, space, start, within).x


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
