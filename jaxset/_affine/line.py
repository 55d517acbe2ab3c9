"""A line search that relies on slopes, which stay informative after values stop changing."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxset._batch.algebra import size
from jaxset._batch.lanes import choose
from jaxset._problem.tolerances import eps

_MOST_TRIALS = 40
_LONGEST = 16.0


class Sample(NamedTuple):
    x: Array
    value: Array
    gradient: Array

    @property
    def usable(self) -> Array:
        return jnp.isfinite(self.value) & jnp.isfinite(self.gradient).all()


Evaluate = Callable[[Array], Sample]


class Line(NamedTuple):
    end: Array  # the point at t = 1
    direction: Array
    residual: Array  # the gradient at t = 0, less what the held rows take of it
    longest: Array | float = jnp.inf  # the largest t allowed
    forced: Array | bool = False  # take any usable point, as when the start is infeasible

    @property
    def fall(self) -> Array:
        """Minus the slope at t = 0."""
        return -(self.residual * self.direction).sum()


class Secant(NamedTuple):
    """A move, and the change in the gradient across it."""

    move: Array
    change: Array

    @classmethod
    def between(cls, old: Sample, new: Sample) -> "Secant":
        return cls(new.x - old.x, new.gradient - old.gradient)

    def dips(self, doubt: Array) -> Array:
        """Whether the slope falls, as no convex function's does, by more than `doubt` explains."""
        return (self.change * self.move).sum(-1) < -(jnp.abs(self.move) * doubt).sum(-1)


class Step(NamedTuple):
    sample: Sample
    t: Array
    bend: Array  # how much the slope rose
    at_edge: Array  # whether a trial fell outside the domain


def search(evaluate: Evaluate, here: Sample, line: Line) -> Step:
    """Go along the line, from t = 1 backwards, or forwards while the slope stays steep."""
    rounding, d, fall = 4 * eps(here.x.dtype), line.direction, line.fall
    noise = rounding * jnp.abs(here.gradient * d).sum()
    longest = jnp.minimum(line.longest, _LONGEST)

    def trial(state: tuple[Step, Array, Array, Array]) -> tuple[Step, Array, Array, Array]:
        best, t, count, _ = state
        new = evaluate(jnp.where(t == 1, line.end, here.x + t * d))
        bend = ((new.gradient - here.gradient) * d).sum()
        lower = new.value < here.value - t * jnp.abs(fall) / 10 - rounding * jnp.abs(here.value)
        good = line.forced | lower | (bend <= 1.1 * fall + noise)
        # A longer step helps the flat coordinates, but must not throw the stiff ones back.
        left, before = (
            size(line.residual + s.gradient - here.gradient) for s in (new, best.sample)
        )
        good = new.usable & jnp.where(best.t > 0, (bend <= fall) & (left <= before), good)
        steep = good & ((count == 0) | (t > 1))
        steep &= (bend < 0.75 * fall - noise) & (t < longest) & ~jnp.asarray(line.forced)
        again = here.usable & ~good & (best.t == 0) & ((fall > 0) | ~new.usable)
        again &= count < _MOST_TRIALS
        # The edge of the domain is often a bound, and the answer may lie very near it.
        retreat = jnp.where(count == 0, 0.99, 0.25)
        shrink = jnp.where(new.usable, jnp.clip(fall / bend, 0.1, 0.5), retreat)
        best = choose(good, Step(new, t, bend, best.at_edge), best)
        best = best._replace(at_edge=best.at_edge | ~new.usable & (t <= 1))
        t = jnp.where(steep, jnp.minimum(2 * t, longest), t * shrink)
        return best, t, count + 1, steep | again

    zero = jnp.zeros_like(here.value * fall)
    nowhere = Step(here, zero, zero, zero > 0)
    first = nowhere, zero + jnp.minimum(longest, 1), zero.astype(jnp.int32), zero == 0
    return lax.while_loop(lambda state: state[3], trial, first)[0]


def next_radius(radius: Array, step: Step, length: Array) -> Array:
    """How long the next step may be, after one of this length."""
    cut_short = (step.t < 0.9) & (length > 0)
    radius = jnp.where(step.t > 0, jnp.maximum(radius, 8 * length), radius / 16)
    return jnp.where(cut_short, 2 * length, radius)
