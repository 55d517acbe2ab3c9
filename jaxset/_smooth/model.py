"""The step that minimises a quadratic model of the objective over the region."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxset._affine.metric import Metric, factor_definite
from jaxset._batch import lanes
from jaxset._batch.lanes import diagonal_of
from jaxset._batch.staging import shaped, staged
from jaxset._batch.tiles import batch_size, map_tiles, update_where
from jaxset._batch.tuning import platform
from jaxset._problem import stacked
from jaxset._problem.arguments import Argument
from jaxset._problem.conditions import Point
from jaxset._problem.crossovers import block_pays
from jaxset._problem.data import Limits, Problem
from jaxset._problem.options import PLAIN, Warm
from jaxset._problem.rows import Layout
from jaxset._problem.tolerances import eps
from jaxset._quadratic import few_rows
from jaxset._quadratic.block import route as block
from jaxset._quadratic.round import one_round
from jaxset._solution import Active


class Model(NamedTuple):
    """A program in the step. Its P is the Hessian, or `None`, and `damping` joins the diagonal."""

    problem: Problem
    damping: Array  # for each coordinate; all equal without a Hessian
    margin: Array  # the excess that each row may keep
    guess: Point  # its x is zero
    limits: Limits


class Proposal(NamedTuple):
    point: Point  # its x is the step
    solved: Array
    suspect: Array  # the Hessian may have negative curvature


def _factor(H: Array, damping: Array) -> tuple[Metric, Array]:
    """The metric of the damped Hessian, made definite if it is not."""
    n, diagonal = len(H), diagonal_of(H)
    added = jnp.abs(diagonal) + damping - diagonal
    damped = jnp.where(jnp.eye(n, dtype=bool)[:, :, None], (diagonal + added)[None], H)
    metric = factor_definite(damped, 4 * (n + 4) * eps(H.dtype))
    suspect = metric.singular | ~lanes.every(diagonal >= 0)
    return metric._replace(singular=suspect & False, convex=suspect | True), suspect


def _solve_tile(model: Model) -> Proposal:
    problem, damping, margin, guess, limits = lanes.stored(model)
    width = max(a.shape[-1] for a in (problem.q, damping, *guess[:3]))
    metric, suspect = None, jnp.zeros_like(damping[0], bool)
    if problem.P is not None:
        metric, suspect = _factor(*lanes.widen((problem.P, damping), width))
    problem = problem._replace(q=lanes.widen(problem.q, width))
    return Proposal(*one_round(problem, limits, metric, lanes.widen(guess, width), margin), suspect)


def _in_tiles(model: Model, rank: int) -> Proposal:
    problem, guess, n = model.problem, model.guess, model.damping.shape[-1]
    layout, batch = Layout.of(problem, -1), batch_size(model, rank)
    if problem.P is None or not block_pays(problem, rank, batch):
        return map_tiles(_solve_tile, model, rank, platform().table_width(n, sum(layout)))
    damped = problem._replace(
        P=problem.P + model.damping[..., None] * jnp.eye(n, dtype=problem.P.dtype)
    )
    held = stacked.split(layout, guess.active)
    saturated = (
        held.ineq & False if guess.saturated is None else guess.saturated[..., : layout.ineq]
    )
    warm = Warm(Active(held.ineq, held.lb, held.ub), saturated)
    found, reached = block.run(damped, model.limits, warm, rank)
    point = Point(
        found.x, stacked.join(found.duals), stacked.join_active(layout, found.active), None
    )
    if guess.saturated is not None:
        rest = jnp.zeros_like(point.active[..., layout.ineq :])
        point = point._replace(saturated=stacked.join([reached.saturated, rest]))
    concave = (jnp.diagonal(problem.P, axis1=-2, axis2=-1) < 0).any(-1) & found.ok
    proposal = Proposal(point, found.ok, concave)
    width = platform().straggler_width(n, sum(layout), batch)
    return update_where(lambda tile: _solve_tile(tile[0]), model, ~found.ok, proposal, width)


def _by_table(model: Model) -> Proposal:
    return staged(_in_tiles, model, 0, Proposal(model.guess, shaped(bool), shaped(bool)))


def _by_multipliers(model: Model) -> Proposal:
    problem = model.problem
    found = few_rows.project(problem, None, PLAIN, Argument(problem.q, "x0", True))
    multipliers = stacked.join(found.duals)
    active = stacked.join_active(Layout.of(problem, -1), found.active)
    saturated = None
    if problem.penalty is not None:
        saturated = (multipliers >= stacked.penalties(problem)) & (
            stacked.excess(problem, found.x) > 0
        )
    return Proposal(
        Point(found.x_or(0), multipliers, active, saturated), found.ok, found.ok & False
    )


def propose(model: Model) -> Proposal:
    problem, guess = model.problem, model.guess
    if problem.P is not None:
        return _by_table(model)
    # With equal damping the step is a projection.
    unit = model.damping[0]
    penalty = None if problem.penalty is None else problem.penalty / unit
    model = model._replace(
        problem=problem._replace(q=problem.q / unit, penalty=penalty),
        guess=guess._replace(multipliers=guess.multipliers / unit),
    )
    long = few_rows.suits(problem, PLAIN, has_inner=False)
    point, solved, suspect = (_by_multipliers if long else _by_table)(model)
    multipliers = point.multipliers * unit
    if point.saturated is not None:
        multipliers = jnp.where(point.saturated, stacked.penalties(problem), multipliers)
    return Proposal(point._replace(multipliers=multipliers), solved, suspect)
