"""The paper's Algorithm 1: test every set of inequalities, one layer of codimension at a time.

Each layer is one batch, for every problem of a tile, and nothing loops. Where layers are too large
to be held whole, `survivors` finds the same sets.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxset._batch import lanes
from jaxset._solution import Stats

BlackBox = Callable[[Any], Array]  # the minimiser with these rows as equalities; NaN if dependent
Satisfies = Callable[[Array, Any], Array]  # whether a point satisfies a row; never for NaN


class Layer(NamedTuple):
    sets: np.ndarray  # each is a row of ascending indices
    x: Array  # the minimiser subject to each set alone
    survives: Array
    passes: Array


def layers(black_box: BlackBox, satisfies: Satisfies, rows: int, depth: int) -> Iterator[Layer]:
    """Each layer in turn, from the whole space to the sets of `depth` rows."""
    every_row = np.arange(rows, dtype=np.int32)
    last = jnp.zeros(0)
    places: dict[tuple[int, ...], int] = {}
    for size in range(depth + 1):
        combinations = list(itertools.combinations(range(rows), size))
        sets = np.array(combinations, np.int32).reshape(len(combinations), size)
        x = jax.vmap(black_box)(sets)
        survives = jnp.ones_like(x[:, 0], bool)

        # A set fails fast if a parent's minimiser satisfies the missing row, and inherits it.
        for k in range(size):
            parents = last[np.array([places[s[:k] + s[k + 1 :]] for s in combinations])]
            fails_fast = jax.vmap(satisfies)(parents, sets[:, k])
            x = jnp.where(fails_fast[:, None], parents, x)
            survives = survives & ~fails_fast

        # A survivor passes if its minimiser satisfies all the other rows too.
        met = jax.vmap(jax.vmap(satisfies, (0, None)), (None, 0))(x, every_row)
        own = (sets[None] == every_row[:, None, None]).any(-1)[..., None]
        passes = survives & jnp.isfinite(x[:, 0]) & (met | own).all(0)

        yield Layer(sets, x, survives, passes)
        places = {s: place for place, s in enumerate(combinations)}
        last = x


class Verdict(NamedTuple):
    members: Array  # a mask of the set that passed; empty if none did
    stats: Stats


def search(tested: Iterator[Layer], rows: int, last_layer: Array) -> Verdict:
    """Stop in each lane at the first layer in which a set passes, or at `last_layer`."""
    zero = jnp.zeros_like(last_layer)
    members = jnp.zeros((rows, 1), bool)
    stats = Stats(zero, zero, zero)
    going = zero == 0
    for size, (sets, _, survives, passes) in enumerate(tested):
        winner = lanes.last_true(passes & going, jnp.int32)
        for column in sets.T:
            row = jnp.where(winner < 0, -1, jnp.asarray(column)[winner])
            members |= jnp.arange(rows, dtype=jnp.int32)[:, None] == row
        solves = lanes.total(survives.astype(jnp.int32))
        reached = Stats(zero + size, stats.solves + solves, stats.fast_fails + len(sets) - solves)
        stats = lanes.choose(going, reached, stats)
        going &= (winner < 0) & (size < last_layer)
    return Verdict(members, stats)
