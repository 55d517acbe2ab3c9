"""Give every problem of a tile a status by the interior search, in float64."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxset._batch import lanes
from jaxset._kkt import regularised
from jaxset._problem import check
from jaxset._problem.outcome import Job, Outcome
from jaxset._problem.precision import cast, widened
from jaxset._problem.presolve import Presolved, with_presolve
from jaxset._problem.tolerances import LOOSE
from jaxset._quadratic import driver, scaling, vertex
from jaxset._quadratic.scaling import Hints
from jaxset._search import interior
from jaxset._solution import OPEN, Stats, Status

_GENTLE_ROUNDS = 4  # in which a cap rises by a fixed factor, and not straight to the true cost
_GENTLE_RISE = 16
_MOST_ROUNDS = 32


class _State(NamedTuple):
    found: Outcome
    hints: Hints
    rounds: Array


def _blank(job: Job) -> Outcome:
    blank = driver.blank_tile(driver.INTERIOR, job.problem, job.problem.q.shape[-1])
    return blank._replace(has_ties=blank.status < 0 if job.problem.is_linear else None)


def _round(job: Job, done: Presolved, state: _State) -> _State:
    """Scale, search and scale back. A cap that was too low, or a first failure, leaves it open."""
    last = state.found
    hints = state.hints
    live = state.found.status == OPEN
    tile = scaling.scaled(job.cold_where(state.rounds > 0), hints)
    first = _blank(job)._replace(stats=last.stats, memory=(interior.first_memory(tile.job), live))
    found = driver.checked(driver.INTERIOR, tile.job, done._replace(status=last.status), first)
    found, is_loose = scaling.unscaled(tile, found)

    is_too_low = ~lanes.every(~is_loose)
    gentle = _GENTLE_RISE * lanes.largest(tile.capped)
    level = lanes.least(jnp.where(is_loose, tile.true, jnp.inf))
    level = jnp.where(state.rounds < _GENTLE_ROUNDS, jnp.minimum(level, gentle), level)
    # The x of a failure shows the unit of length and the masks better than the data did.
    x = scaling.hint(tile, found.x)
    # A length that came from the data's noise may be so small that one failure does not correct it.
    is_outgrown = (tile.length < 1 / LOOSE) & (lanes.largest(x) > LOOSE * tile.length)
    retries = (found.status == Status.INACCURATE) & (lanes.every(hints.x == 0) | is_outgrown)
    retries &= (lanes.largest(x) > 0) & (lanes.largest(x) < jnp.inf)
    hints = Hints(jnp.where(is_too_low, level, hints.ordinary), jnp.where(retries, x, hints.x))
    again = jnp.where(state.rounds < _MOST_ROUNDS, OPEN, Status.INACCURATE).astype(jnp.int32)
    found = found._replace(status=jnp.where(is_too_low | retries, again, found.status))
    return _State(lanes.choose(live, found, last), hints, state.rounds + 1)


def _in_rounds(done: Presolved, job: Job, status: Array, stats: Stats) -> Outcome:
    first = driver.unsolved(_blank(job), status, stats)
    state = _State(first, Hints.none(job.problem), jnp.zeros(1, jnp.int32))
    one_round = functools.partial(_round, job, done)
    return lax.while_loop(lambda s: lanes.some(s.found.status == OPEN), one_round, state).found


def _decided(_: None, job: Job, done: Presolved, last: Outcome | None) -> Outcome:
    """Go on from an earlier search's point, whose steps count towards `max_steps`."""
    job = job._replace(factors=job.factors or regularised.prepare(job.problem))
    blank = _blank(job)
    stats = blank.stats
    if last is not None:
        stats = last.stats._replace(steps=jnp.minimum(last.stats.steps, job.max_steps))
        point = last.point._replace(sides=last.point.sides.astype(last.x.dtype))
        has_point = lanes.every(jnp.isfinite(point.x)) & (last.stats.steps <= job.max_steps)
        none = point._replace(x=jnp.full_like(point.x, jnp.nan))
        job = job._replace(start=lanes.choose(has_point, point, job.start or none))
    is_concave = ~job.factors.definite | check.has_negative_diagonal(job.problem)
    is_concave &= done.status != Status.INVALID_INPUT
    first = driver.unsolved(blank, jnp.where(is_concave, Status.NONCONVEX, done.status), stats)
    solve = functools.partial(
        driver.confirmed, functools.partial(_in_rounds, done), in_even_units=scaling.in_even_units
    )
    found = vertex.on_a_vertex(solve, job, first) if job.problem.is_linear else solve(job, first)
    return found._replace(ray=blank.x if found.ray is None else found.ray)


def on_tile(inputs: tuple[Job, Outcome | None]) -> Outcome:
    """The outcomes of a tile in the caller's dtype, given any from an earlier search."""
    job, dtype = inputs[0], inputs[0].problem.q.dtype
    problem = widened(job.problem)
    tol, start, last = cast((job.tol, job.start, inputs[1]), problem.q.dtype)
    job = job._replace(problem=problem, tol=tol, start=start)
    found = cast(with_presolve(_decided, None, True, (job, last)), dtype)
    overflows = found.ok & ~(lanes.largest_of(found.x, found.point.multipliers) < jnp.inf)
    return found._replace(status=jnp.where(overflows, Status.INACCURATE, found.status))
