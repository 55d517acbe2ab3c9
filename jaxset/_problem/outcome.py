"""What goes into a search and what comes out, and how that is written as a `Solution`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxset._batch.program import Kept
from jaxset._batch.sharding import pieces
from jaxset._batch.staging import shaped
from jaxset._batch.tiles import filled
from jaxset._problem.form import Layout, Point, Problem
from jaxset._solution import Active, Duals, Solution, Stats, Status

CROSSED = 3  # the side of a row whose own bounds prove that the region is empty


@jax.tree_util.register_static
class Method(str):
    """The caller's choice of search, as a static part of a pytree."""


class Job(NamedTuple):
    """A batch to solve, or one tile of it."""

    problem: Problem
    tol: Array
    max_steps: Array
    method: Method
    start: Point | None = None
    factors: Any = None  # the KKT solver's; until it has them, any `Constants`
    unit: Array | None = None  # the caller's unit of length, if the tile is in another
    seeks_feasibility: Array | None = None  # whether any feasible point will do
    wanted: Array | None = None  # in a chunk, the problems that are not padding

    def cold_where(self, marked: Array) -> "Job":
        """Without its start in the marked lanes of a tile, which an x of NaN shows."""
        start = self.start and self.start._replace(x=jnp.where(marked, jnp.nan, self.start.x))
        return self._replace(start=start)


class Candidate(NamedTuple):
    """What a search returns. It has no status: only the check gives one."""

    point: Point
    stats: Stats
    memory: Any = None  # what the search keeps for its next candidate
    can_continue: Any = False  # whether it has a next one
    certificate: Any = None  # weights on the rows that may prove the region empty
    ray: Array | None = None  # a direction along which the objective may fall for ever
    has_ties: Any = None  # of an LP: whether its set leaves x free to move
    share: Any = None  # of their tolerance that its rows may use, if it asks to be held to less


class Outcome(NamedTuple):
    point: Point  # its x is NaN unless the status has a point; its sides are int8
    status: Array
    stats: Stats
    certificate: Any  # by row, and signed as multipliers are
    ray: Any
    memory: Any = None  # between a search's passes: its own, and whether it can continue
    has_ties: Any = None  # within the fallback, as in a `Candidate`

    @property
    def x(self) -> Array:
        return self.point.x

    @property
    def ok(self) -> Array:
        return self.status == int(Status.OPTIMAL)


def outcome_like(problem: Problem, axis: int = -1) -> Outcome:
    """The shapes and dtypes of one problem's outcome. `axis` is that of q's entries."""
    count = shaped(jnp.int32)
    x = shaped(problem.q.dtype, problem.q.shape[axis])
    by_row = shaped(problem.q.dtype, problem.layout.count)
    point = Point(x, by_row, shaped(jnp.int8, problem.layout.count))
    return Outcome(point, count, Stats(count, count, count), by_row, x)


def kept_of(outcome: Outcome) -> Kept:
    return Kept(*outcome.point, jnp.stack(outcome.stats, -1), outcome.status)


def restored(kept: Kept, problem: Problem) -> Outcome:
    """The outcome that was kept, without its certificate or ray."""
    blank = filled(outcome_like(problem), kept.status.shape)
    stats = Stats(*jnp.unstack(kept.stats, axis=-1))
    return blank._replace(point=Point(*kept[:3]), status=kept.status, stats=stats)


def after(steps: Array) -> Stats:
    """The work of a search that solves on the whole space, and once more for each step."""
    return Stats(steps, 1 + steps, jnp.zeros_like(steps))


def then(before: Stats, steps: Array, solves: Array) -> Stats:
    """The work of one search, and of the steps of another that went on from its set."""
    fast_fails = jnp.maximum(before.fast_fails - solves, 0)
    return Stats(before.steps + steps, before.solves + solves, fast_fails)


def by_block(layout: Layout, by_row: Array, at_lb: Array, at_ub: Array) -> Duals:
    """An array over the rows in the caller's blocks. The other two give the bounds' entries."""
    eq, ineq, _ = layout.split(by_row)
    lb = layout.split(at_lb)[2]
    ub = layout.split(at_ub)[2]
    none = pieces(by_row, (0, layout.count))[0]
    ineq = ineq if layout.given & {"h", "h_lower"} else none
    return Duals(
        ineq, eq, lb if "lb" in layout.given else none, ub if "ub" in layout.given else none
    )


def duals_of(layout: Layout, multipliers: Array, sides: Array) -> Duals:
    at_lb = jnp.where(sides < 0, -multipliers, 0)
    at_ub = jnp.where(sides > 0, multipliers, 0)
    return by_block(layout, multipliers, at_lb, at_ub)


def as_solution(layout: Layout, outcome: Outcome, value: Array) -> Solution:
    (x, multipliers, sides), weights = outcome.point, outcome.certificate
    active = by_block(layout, abs(sides) == 1, sides == -1, sides == 1)
    at_lb = jnp.where(sides == CROSSED, weights, jnp.maximum(-weights, 0))
    return Solution(
        x=x,
        value=value,
        status=outcome.status,
        duals=duals_of(layout, multipliers, sides),
        active=Active(active.ineq, active.lb, active.ub),
        certificate=by_block(layout, weights, at_lb, jnp.maximum(weights, 0)),
        ray=outcome.ray,
        stats=outcome.stats,
    )
