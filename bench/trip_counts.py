"""How often each loop and branch of the accelerator's code runs, found by running it on the CPU.

Every `while` and `cond` gets a label, which XLA keeps in the compiled program's metadata.
"""

import collections
import functools
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.extend import core

from jaxset._batch import staging, tuning

LABEL = "counted_"
Counts = collections.Counter  # of (label, outcome): a branch's index, or whether a loop went on


def _as_jit(function: Callable, name: str, line):
    """A line of a trace that calls this function in the place of another line."""
    named = functools.partial(function)
    named.__name__ = name
    trace = jax.make_jaxpr(jax.jit(named))(*(atom.aval for atom in line.invars))
    (call,) = trace.jaxpr.eqns
    return call.replace(invars=line.invars, outvars=line.outvars)


class _Labeller:
    def __init__(self, counts: Counts | None):
        self.counts, self.labels = counts, itertools.count()

    def noted(self, label: int, outcome: jax.Array) -> jax.Array:
        def note(outcome):
            # Under vmap a loop goes on while any lane does, and its body repeats the test.
            self.counts[label, int(outcome.max())] += 0.5 if outcome.ndim and outcome.any() else 1
            return outcome

        return outcome if self.counts is None else jax.pure_callback(note, outcome, outcome)

    def line(self, line):
        name, settings = line.primitive.name, line.params
        if name == "jaxset_search":
            search = functools.partial(staging.expand, tuning.GPU, **settings)
            line = _as_jit(search, "search", line)
        line = line.replace(params={key: self.within(a) for key, a in line.params.items()})
        if name not in ("while", "cond"):
            return line
        label, settings = next(self.labels), dict(line.params)
        if name == "while":
            test = settings["cond_jaxpr"]
            settings["cond_jaxpr"] = jax.make_jaxpr(
                lambda *state: self.noted(label, *core.jaxpr_as_fun(test)(*state))
            )(*test.in_avals)

        def run(first, *rest):
            first = self.noted(label, jnp.asarray(first)) if name == "cond" else first
            return line.primitive.bind(first, *rest, **settings)

        return _as_jit(run, f"{LABEL}{label}", line)

    def within(self, item):
        if type(item) in (tuple, list):
            return type(item)(map(self.within, item))
        if not isinstance(item, core.Jaxpr | core.ClosedJaxpr):
            return item
        jaxpr = getattr(item, "jaxpr", item)
        labelled = jaxpr.replace(eqns=[self.line(line) for line in jaxpr.eqns])
        return labelled if jaxpr is item else item.replace(jaxpr=labelled)


def labelled(function: Callable, *arguments) -> tuple[Callable, Callable]:
    """The function with labels, and a call that runs it to give its result and the counts."""
    jax.clear_caches()
    trace, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)

    def version(counts: Counts | None) -> Callable:
        flat = core.jaxpr_as_fun(_Labeller(counts).within(trace))
        return lambda *given: jax.tree.structure(shapes).unflatten(flat(*jax.tree.leaves(given)))

    def run():
        counts = Counts()
        quickly = {"xla_backend_optimization_level": 1}
        return jax.device_get(
            jax.jit(version(counts), compiler_options=quickly)(*arguments)
        ), counts

    return version(None), run
