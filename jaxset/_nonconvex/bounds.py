"""The greedy search on a mesh: solve the most promising facet until no other can do better.

A convex function lies above each of its tangent planes, so every gradient that is computed bounds
it from below on every facet. Each facet that is solved passes the final check of a convex problem,
and the bounds extend that to the whole boundary.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxset._affine.line import Sample
from jaxset._batch.algebra import dot, size
from jaxset._batch.lanes import choose
from jaxset._mesh import locate, simplex
from jaxset._mesh.mesh import Mesh
from jaxset._nonconvex.goals import Answer, Goal, is_fatal
from jaxset._problem.form import problem_of
from jaxset._problem.outcome import Outcome
from jaxset._problem.tolerances import default_tol, eps
from jaxset._solution import Stats, Status, has_point

SPACE = -1  # in place of a facet: the whole space


def solve_on(goal: Goal, mesh: Mesh, facet: Array, start: Array) -> Outcome:
    """Solve on a facet or on the whole space, with the same shapes so that it compiles once."""
    rows = simplex.as_rows(locate.corners_of(mesh, facet))
    rows = jax.tree.map(lambda a: jnp.where(facet == SPACE, 0, a), rows)
    if not mesh.negated:
        # A box well around the solid gives every function a minimiser.
        (low, high), reach = mesh.extent(), jnp.where(mesh.size() > 0, mesh.size(), 1)
        reach = jnp.where(facet == SPACE, reach, jnp.inf)
        rows |= dict(lb=low - reach, ub=high + reach)
    return goal.solve(problem_of(start, **rows), start)


def _tangent(sample: Sample, corners: Array) -> Array:
    """The least of a tangent plane on each facet."""
    rise = dot(sample.gradient[..., None, :], corners - sample.x[..., None, :]).min(-1)
    return jnp.where(jnp.isfinite(sample.value + rise), sample.value + rise, -jnp.inf)


def first_floors(goal: Goal, mesh: Mesh) -> Array:
    def at_centre(corners: Array) -> Array:
        return _tangent(goal.at(corners.mean(0)), corners)

    return lax.map(at_centre, mesh.corners, batch_size=min(1024, len(mesh.facets)))


class _State(NamedTuple):
    best: Sample
    facet: Array
    status: Array  # of the best
    floors: Array  # the objective is no less than this on each facet
    solved: Array
    next: Array
    outside: Array  # the value of the whole space's minimiser, if that is not the answer
    ray: Array
    solves: Array
    going: Array


def _ceiling(best: Sample, mesh: Mesh) -> Array:
    """A facet whose floor is at least this cannot improve on the best point beyond rounding."""
    reach = default_tol(best.x.dtype) * size(best.gradient) * jnp.maximum(size(best.x), mesh.size())
    reach += 4 * eps(best.x.dtype) * jnp.abs(best.value)
    return best.value - jnp.nan_to_num(reach, posinf=0)


def _step(goal: Goal, mesh: Mesh, state: _State) -> _State:
    corners = mesh.corners
    whole = state.next == SPACE
    start = jnp.where(whole, goal.start, corners[state.next].mean(0))
    found = solve_on(goal, mesh, state.next, start)
    new, old = goal.at(found.x), state.best
    real = has_point(found.status) & jnp.isfinite(new.value)
    # The slope between two points tells them apart after their values have become equal.
    tie = jnp.abs(new.value - old.value) <= 8 * eps(start.dtype) * jnp.abs(new.value)
    falls = ((new.gradient + old.gradient) * (new.x - old.x)).sum() < 0
    lower = jnp.where(tie, falls, new.value < old.value)
    inside = locate.contains_lazily(mesh, found.x, real & (whole | ~found.ok))
    ends = is_fatal(found.status) | (whole & (inside | (found.status == Status.UNBOUNDED)))
    takes = ends | (real & lower & ~whole & (found.ok | inside))
    best = choose(takes, new, old)

    this = jnp.arange(len(corners)) == state.next
    floors = jnp.maximum(state.floors, _tangent(new, corners))
    floors = jnp.where(this & found.ok, jnp.inf, floors)
    waiting = jnp.where(state.solved | this, jnp.inf, floors)
    return _State(
        best=best,
        facet=jnp.where(takes, state.next, state.facet),
        status=jnp.where(takes, found.status, state.status),
        floors=jnp.where(ends, jnp.inf, floors),
        solved=state.solved | this,
        next=jnp.argmin(waiting).astype(jnp.int32),
        outside=jnp.where(whole & ~found.ok & ~ends, new.value, state.outside),
        ray=jnp.where(takes, found.ray, state.ray),
        solves=state.solves + 1,
        going=~ends & (waiting.min() < _ceiling(best, mesh)),
    )


def search(goal: Goal, mesh: Mesh, floors: Array) -> Answer:
    x = goal.start
    zero, endless = jnp.zeros_like(x[0], jnp.int32), jnp.full_like(x[0], jnp.inf)
    nothing = Sample(x, endless, jnp.zeros_like(x))
    status, solved, whole = zero + Status.INACCURATE, jnp.zeros_like(floors, bool), zero + SPACE
    first = _State(nothing, whole, status, floors, solved, whole, -endless, x, zero, zero == 0)
    step = functools.partial(_step, goal, mesh)
    last = lax.while_loop(lambda state: state.going, step, first)
    # A point outside that is as good as the boundary's best shows that none inside is better.
    proven = (last.outside <= last.best.value) | (not mesh.closed)
    proven &= last.floors.min() >= _ceiling(last.best, mesh)
    status = jnp.where((last.status == Status.OPTIMAL) & ~proven, Status.INACCURATE, last.status)
    stats = Stats(last.solves - 1, last.solves, 1 + len(mesh.lattice.owners) - last.solves)
    return Answer(last.best.x, last.best.value, status, last.facet, last.ray, stats)
