"""Run a program on concrete arrays, in chunks of a fixed size.

The host sees each chunk's results. So a chunk first runs without the fallback, which is most of
the program, and that is compiled only when a problem needs it. On a CPU the chunks are cut and
joined in NumPy, which compiles nothing, and run side by side.
"""

import contextvars
import functools
import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxset._batch import tuning
from jaxset._batch.program import Kept, Program
from jaxset._batch.settings import Precision, on_the_host
from jaxset._solution import per_problem

_POOL = ThreadPoolExecutor(os.cpu_count())  # a new thread takes milliseconds to get its own core


def _compiled(program: Program) -> Any:
    """A chunk's outputs, and the problems that need the fallback. A sum needs it for all."""
    if "chunk" in program.cache:
        return program.cache["chunk"]
    function, needs_fallback, summed = program.function, program.needs_fallback, program.summed

    def chunk(has_fallback: bool, wanted: Array, *arrays: Array) -> tuple[Sequence[Array], Array]:
        del has_fallback  # it only parts the two programs, whose searches read it when lowered
        outputs = function(wanted, *arrays)
        rank = 0 if summed else wanted.ndim
        masks = (a.any(tuple(range(rank, a.ndim))) for a in needs_fallback(outputs))
        return outputs, wanted & functools.reduce(jnp.logical_or, masks)

    return program.cache.setdefault("chunk", jax.jit(chunk, static_argnums=0))


def _solved(program: Program, xp: Any, wanted: np.ndarray, arrays: Sequence[Any]) -> list[Any]:
    """One chunk's outputs."""

    def attempt(program: Program, has_fallback: bool, *inputs: Any) -> tuple[list[Any], Any]:
        with tuning.in_a_chunk(has_fallback):
            outputs, left = _compiled(program)(has_fallback, *inputs)
        return outputs, np.asarray(left)

    outputs, left = attempt(program, False, wanted, *arrays)
    if not left.any():
        return outputs
    kept = outputs[-len(Kept._fields) :] if program.finish else []
    mended = attempt(program.finish or program, True, left, *arrays, *kept)[0]
    if program.summed or not left.ndim:
        return mended
    return [xp.where(per_problem(left, a), a, b) for a, b in zip(mended, outputs, strict=True)]


def _on_every_core(solve: Callable[[int], Any], starts: Sequence[int]) -> list[Any]:
    """Each chunk's outputs. An interrupt cancels those that have not begun."""
    context = contextvars.copy_context()
    return list(_POOL.map(lambda start: context.copy().run(solve, start), starts))


def _size(program: Program, arrays: Sequence[Any], target: tuning.Platform) -> int:
    pairs = list(zip(arrays, program.own, strict=True))
    own = sum(math.prod(a.shape[1:]) for a, is_own in pairs if is_own)
    shared = sum(a.size for a, is_own in pairs if not is_own)
    # A derivative's outputs are like its inputs, and it is slow to trace.
    outputs = sum(a.size for a in program.outputs_like(arrays)) // 2 if program.replay else own
    return target.chunk(own + outputs + 1, shared, len(arrays[program.own.index(True)]))


def device_of(arrays: Sequence[Any]) -> tuple[Any, bool]:
    """The device that a call on these arrays runs on, and whether they are committed to it."""
    given = [a for a in arrays if isinstance(a, Array)] or [jnp.asarray(arrays[0])]
    placed = next((a for a in given if a.committed), given[0])
    return min(placed.sharding.device_set, key=str), placed.committed


def run(program: Program, arrays: Sequence[Any], device: Any) -> list[Any]:
    """The program's outputs. Those of a batch on a CPU are new NumPy arrays."""
    target = tuning.for_device(device)
    xp = np if target.is_cpu else jnp
    precision = Precision.of(arrays)
    count = len(arrays[program.own.index(True)]) if any(program.own) else 0
    with precision.in_use(), on_the_host(device):
        if not count:
            return _solved(program, xp, np.array(True), arrays)
        size = _size(program, arrays, target)
        arrays = [xp.asarray(a) if own else a for a, own in zip(arrays, program.own, strict=True)]

    def solve(start: int) -> list[Any]:
        places = np.arange(start, start + size)
        is_full = start + size <= count
        at = slice(start, start + size) if is_full else np.minimum(places, count - 1)
        with precision.in_use(), on_the_host(device):  # JAX keeps its settings for each thread
            chunk = [a[at] if own else a for a, own in zip(arrays, program.own, strict=True)]
            return list(map(xp.asarray, _solved(program, xp, places < count, chunk)))

    starts = range(0, count, size)
    parts = _on_every_core(solve, starts) if target.is_cpu and starts[1:] else map(solve, starts)
    *whole, last = parts
    outputs = []
    with precision.in_use(), on_the_host(device):
        for i, end in enumerate(last):
            before = [part[i] for part in whole]
            if i in program.summed:
                outputs.append(xp.array(sum(before, end)))
            else:
                outputs.append(xp.concatenate([*before, end[: count - starts[-1]]]))
    return outputs
