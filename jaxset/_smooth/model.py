"""The step that minimises a quadratic model of the objective over the region."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxset._batch.staging import one_of, shaped, staged
from jaxset._problem.outcome import Job
from jaxset._problem.plan import is_long
from jaxset._quadratic import pipeline, step
from jaxset._quadratic.step import Step


def _solve(job: Job, margin: Array) -> Step:
    if is_long(job.problem, job.method):
        return step.step_of(pipeline.search(job._replace(start=None)))
    like = Step(one_of(job.start, 0), shaped(bool), shaped(bool), shaped(jnp.int32))
    return staged(step.solve, (job, margin), 0, like)


def propose(job: Job, damping: Array, margin: Array) -> Step:
    """For a program in the step, whose P is the Hessian or `None`, and which starts from a guess.

    `damping` joins the diagonal, and each row may keep an excess of `margin`.
    """
    problem, guess = job.problem, job.start
    assert guess is not None
    if problem.P is not None:
        diagonal = jnp.diagonal(problem.P)
        damped = (jnp.abs(diagonal) + damping)[None]
        P = jnp.where(jnp.eye(len(damping), dtype=bool), damped, problem.P)
        found = _solve(job._replace(problem=problem._replace(P=P)), margin)
        return found._replace(suspect=found.suspect | ~(diagonal >= 0).all())
    # Without a Hessian the damping is the same for all, and the step is a projection.
    unit = damping[0]
    q, cap, weights = jax.tree.map(lambda a: a / unit, (problem.q, problem.cap, guess.multipliers))
    scaled, guess = problem._replace(q=q, cap=cap), guess._replace(multipliers=weights)
    found = _solve(job._replace(problem=scaled, start=guess), margin)
    point = found.point
    multipliers = jnp.where(point.paying, problem.paid(point.sides), point.multipliers * unit)
    return found._replace(point=point._replace(multipliers=multipliers))
