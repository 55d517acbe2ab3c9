"""Run rounds on one tile until every problem has a status. Nearly all pass in the first."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxset._affine.setup import Setup
from jaxset._batch import lanes
from jaxset._batch.tuning import platform
from jaxset._problem.data import Limits, Problem
from jaxset._problem.rows import stack
from jaxset._quadratic import round as round_
from jaxset._quadratic.check import Point
from jaxset._quadratic.round import Between, Round, Start, Tile
from jaxset._search import greedy
from jaxset._solution import OPEN, Status


class Outcome(NamedTuple):
    point: Point
    status: Array
    steps: Array
    certificate: Array
    ray: Array


def _nested_loops(tile: Tile, first: Between, cold: bool) -> Between:
    """A loop of rounds, each with a loop of steps."""

    def run(state: Between) -> Between:
        if cold:
            current = lax.cond(
                state[1].rounds[0] == 0,
                lambda: round_.open_cold(tile, *state),
                lambda: round_.open_from(tile, *state),
            )
        else:
            current = round_.open_from(tile, *state)
        iterate = greedy.search(tile.rows, tile.setup.metric, *current[2:5])
        return round_.close(tile, state[0], current._replace(iterate=iterate))

    return lax.while_loop(lambda state: lanes.some(state[1].status == OPEN), run, first)


def _single_loop(tile: Tile, first: Between, cold: bool) -> Between:
    """The same in one loop, for an accelerator. Each trip opens, advances or closes a round."""
    State = tuple[Array, Point, Round]
    open_, advance, close, stop = range(4)

    def running(point: Point, current: Round) -> State:
        busy = lanes.some(greedy.is_running(current.targets, current.iterate))
        return jnp.where(busy, jnp.int32(advance), close), point, current

    def started(point: Point, current: Round) -> State:
        iterate = greedy.choose_row(tile.rows, *current[2:5])
        return running(point, current._replace(iterate=iterate))

    def advanced(point: Point, current: Round) -> State:
        iterate = greedy.advance(tile.rows, tile.setup.metric, current.targets, current.iterate)
        return running(point, current._replace(iterate=iterate))

    def closed(point: Point, current: Round) -> State:
        point, progress, history = round_.close(tile, point, current)
        phase = jnp.where(lanes.some(progress.status == OPEN), jnp.int32(open_), stop)
        return phase, point, current._replace(progress=progress, history=history)

    phases = [
        lambda point, last: started(point, round_.open_from(tile, point, *last[:2])),
        advanced,
        closed,
    ]
    state = started(first[0], round_.open_cold(tile, *first))
    state = state if cold else (jnp.int32(open_), *state[1:])
    _, point, last = lax.while_loop(
        lambda s: s[0] != stop, lambda s: lax.switch(s[0], phases, *s[1:]), state
    )
    return point, last.progress, last.history


def solve_tile(problem: Problem, limits: Limits, setup: Setup, start: Start | None) -> Outcome:
    """Solve a tile whose `q` has a lane for each problem."""
    tile = Tile(problem, limits, setup, stack(problem))
    run = _nested_loops if platform().is_cpu else _single_loop
    point, progress, history = run(
        tile, round_.begin(tile, start), start is None and setup.base is None
    )
    ray = jnp.where(progress.status == Status.UNBOUNDED, history.ray, 0)
    return Outcome(point, progress.status, progress.steps, history.certificate, ray)
