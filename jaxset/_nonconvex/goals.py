"""The three kinds of objective, each for one problem, as the searches over a solid see them.

A goal gives its value and gradient at a point, solves itself over convex rows, and is a black box.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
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
from jaxset._smooth.task import Task, flat_start

Within = Callable[[Array], Array]


class Distance(NamedTuple):
    start: Array  # the point to project

    def __call__(self, x: Array) -> tuple[Array, Array]:
        gap = x - self.start
        return (gap * gap).sum() / 2, gap

    def solve(self, rows: Problem, start: Array, options: Options) -> Outcome:
        return pipeline.search(job_of(rows._replace(q=-self.start), options))

    def on(self, space: Space, start: Array, within: Within) -> Array:
        return space.nearest(self.start)


class Quadratic(NamedTuple):
    """(x - start)'P(x - start) / 2 + q'x, for a symmetric P."""

    start: Array
    P: Array
    q: Array

    def __call__(self, x: Array) -> tuple[Array, Array]:
        bend = apply(self.P, x - self.start)
        return ((x - self.start) * bend / 2 + self.q * x).sum(), bend + self.q

    def solve(self, rows: Problem, start: Array, options: Options) -> Outcome:
        q = self.q - apply(self.P, self.start)
        return pipeline.search(job_of(rows._replace(P=self.P, q=q), options))

    def on(self, space: Space, start: Array, within: Within) -> Array:
        return minimiser("newton", None, lambda x: Sample(x, *self(x)), space, start, within).x


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Function:
    task: Task

    @property
    def start(self) -> Array:
        return flat_start(self.task)

    def __call__(self, x: Array) -> tuple[Array, Array]:
        return self.task.f(x)

    def solve(self, rows: Problem, start: Array, options: Options) -> Outcome:
        start = jnp.where(Sample(start, *self(start)).usable, start, self.start)
        return smooth.search(self.task, rows._replace(q=start), options)[0]

    def on(self, space: Space, start: Array, within: Within) -> Array:
        name, own = self.task.black_box, self.task.own
        return minimiser(name, own, lambda x: Sample(x, *self(x)), space, start, within).x


Goal = Distance | Quadratic | Function
