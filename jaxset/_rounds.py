"""Play rounds on one tile until every problem has a status. Nearly all pass in the first."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxset import _lanes as lanes
from jaxset import _round as round_
from jaxset._affine.setup import Setup
from jaxset._check import Point
from jaxset._diagnosis import OPEN
from jaxset._problem import Limits, Problem
from jaxset._round import Between, Opening, Start, Tile
from jaxset._rows import stack
from jaxset._search import greedy
from jaxset._solution import Status
from jaxset._tuning import platform


class Outcome(NamedTuple):
    point: Point
    status: Array
    steps: Array
    certificate: Array
    ray: Array


def _nested(tile: Tile, first: Between, cold: bool) -> Between:
    """A loop of rounds, each with a loop of steps."""

    def play(state: Between) -> Between:
        if cold:
            opening = lax.cond(
                state[1].rounds[0] == 0,
                lambda: round_.open_cold(tile, *state),
                lambda: round_.open_from(tile, *state),
            )
        else:
            opening = round_.open_from(tile, *state)
        walk = greedy.search(tile.rows, tile.setup.metric, *opening[2:5])
        return round_.close(tile, state[0], opening._replace(walk=walk))

    return lax.while_loop(lambda state: lanes.some(state[1].status == OPEN), play, first)


def _flat(tile: Tile, first: Between, cold: bool) -> Between:
    """The same in one loop, for an accelerator. Each trip opens a round, strides, or closes one."""
    State = tuple[Array, Point, Opening]
    open_, stride, close, stop = range(4)

    def walking(point: Point, opening: Opening) -> State:
        busy = lanes.some(greedy.is_walking(opening.course, opening.walk))
        return jnp.where(busy, jnp.int32(stride), close), point, opening

    def started(point: Point, opening: Opening) -> State:
        walk = greedy.choose_row(tile.rows, *opening[2:5])
        return walking(point, opening._replace(walk=walk))

    def strode(point: Point, opening: Opening) -> State:
        walk = greedy.stride(tile.rows, tile.setup.metric, opening.course, opening.walk)
        return walking(point, opening._replace(walk=walk))

    def closed(point: Point, opening: Opening) -> State:
        point, progress, history = round_.close(tile, point, opening)
        phase = jnp.where(lanes.some(progress.status == OPEN), jnp.int32(open_), stop)
        return phase, point, opening._replace(progress=progress, history=history)

    phases = [
        lambda point, last: started(point, round_.open_from(tile, point, *last[:2])),
        strode,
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
    play = _nested if platform().is_cpu else _flat
    point, progress, history = play(
        tile, round_.begin(tile, start), start is None and setup.base is None
    )
    ray = jnp.where(progress.status == Status.UNBOUNDED, history.ray, 0)
    return Outcome(point, progress.status, progress.steps, history.certificate, ray)
