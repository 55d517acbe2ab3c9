"""Algorithm 1 for any objective: the black box runs, vmapped, on each layer's survivors."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxset._affine.descent import minimiser
from jaxset._affine.line import Sample
from jaxset._affine.space import space_at
from jaxset._batch.algebra import size
from jaxset._problem.form import Problem
from jaxset._problem.tolerances import default_tol, eps
from jaxset._search import survivors
from jaxset._search.layers import Verdict
from jaxset._smooth.task import Task

_CHUNK = 32  # on a CPU, each chunk waits for its slowest black box


def search(task: Task, problem: Problem, here: Sample, last_layer: Array) -> tuple[Verdict, Array]:
    """The verdict, and the minimiser of its set."""
    layout, dtype, (rows, sides) = problem.layout, here.x.dtype, problem.layout.half_spaces()
    base = space_at(problem, jnp.zeros_like(problem.high)).codimension
    # A slight pull towards the start gives every space a minimiser. The driver then removes it.
    pull = eps(dtype) ** 0.5 * size(here.gradient) / jnp.maximum(size(here.x), 1)

    def proximal(x: Array) -> Sample:
        (value, gradient), gap = task.f(x), x - here.x
        return Sample(x, value + pull * (gap * gap).sum() / 2, gradient + pull * gap)

    def solve(members: Array) -> tuple[Array, Array]:
        space = space_at(problem, layout.sides_of(members))
        x, _, suspect = minimiser(task.black_box, task.own, proximal, space, here.x)
        # The driver, which starts afresh if no set passes, is the judge of negative curvature.
        x = jnp.where(suspect | (space.codimension != base + members.sum()), jnp.nan, x)
        activity = problem.C_times(x)
        violated = problem.violation(activity) > default_tol(dtype) * problem.scales(x)
        return violated[rows] & (problem.facing(activity)[rows] == sides), x

    def black_box(sets: Array, _: Array) -> tuple[Array, Array]:
        return jax.vmap(solve, 1, -1)(survivors.members_of(sets, len(rows)))

    return survivors.search(black_box, here.x, len(rows), last_layer, _CHUNK)
