"""An objective, for one problem, as the searches over a solid see it."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxset._affine.descent import minimiser
from jaxset._affine.line import Sample
from jaxset._affine.space import Space
from jaxset._batch.algebra import apply
from jaxset._problem.form import Problem
from jaxset._problem.options import Options, job_of
from jaxset._problem.outcome import Outcome
from jaxset._quadratic import pipeline
from jaxset._smooth import route as smooth
from jaxset._smooth.task import Task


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
            return pipeline.search(job_of(rows._replace(P=self.P, q=q), self.options))
        start = jnp.where(self.at(start).usable, start, self.start)
        return smooth.search(self.task, rows._replace(q=start), self.options)[0]

    def on(self, space: Space, start: Array, within: Callable[[Array], Array]) -> Array:
        """The black box."""
        if self.is_distance:
            return space.nearest(self.start)
        name, own = (self.task.black_box, self.task.own) if self.task else ("newton", None)
        return minimiser(name, own, self.at, space, start, within).x
