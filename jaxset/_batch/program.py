"""A function of flat arrays for use outside `jit`, with the programs that JAX derives from it.

A program takes `wanted` and then its arrays. Those that are the batch's *own* have it as their
first axis, and the rest are shared. `chunks` pads that axis to a fixed length, and `wanted` marks
the problems that are real. So every batch size runs the same compiled code.
"""

import dataclasses
import functools
import math
import types
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxset._batch.settings import Precision, compiled, standard_promotion
from jaxset._solution import OPEN, Status, per_problem

Flat = Callable[..., Sequence[Array]]
Flags = tuple[bool, ...]
Places = tuple[int, ...]


class Kept(NamedTuple):
    """What a derivative or the fallback needs of a search."""

    x: Array
    multipliers: Array
    sides: Array
    stats: Array  # stacked, since each output of a small call costs time
    status: Array


class Unfinished(Kept):
    """From a search that has left some problems to the fallback."""


def _has_nan(outputs: Sequence[Array]) -> list[Array]:
    return [jnp.isnan(a) for a in outputs]


def _is_open(outputs: Sequence[Array]) -> list[Array]:
    return [outputs[-1] == OPEN]


def _between(function: Flat, arrays: Sequence[Array], inputs: Places, outputs: Places) -> Flat:
    """The function from some of its inputs to some of its outputs."""

    def restricted(*moving: Array) -> list[Array]:
        moved = dict(zip(inputs, moving, strict=True))
        results = function(*(moved.get(i, a) for i, a in enumerate(arrays)))
        return [results[i] for i in outputs]

    return restricted


def _made_once(derive: Callable[..., "Program"]) -> Callable[..., "Program"]:
    """Keep a derived program with its parent, so that their compiled code is freed together."""

    @functools.wraps(derive)
    def cached(self: "Program", *settings: Any) -> "Program":
        if (derive, settings) not in self.cache:
            self.cache.setdefault((derive, settings), derive(self, *settings))
        return self.cache[derive, settings]

    return cached


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    function: Flat
    own: Flags  # by input
    data_count: int  # of the first inputs, which describe the problems. Tangents follow them
    summed: Places = ()  # the outputs that are sums over the batch
    needs_fallback: Callable[[Sequence[Array]], list[Any]] = _has_nan  # masks, from the outputs
    # For derivatives: the same results without a search, from the inputs and the last outputs.
    replay: "Program | None" = None
    # For failures: the fallback alone, from the same. With None, the whole function runs again.
    finish: "Program | None" = None
    cache: dict[Any, Any] = dataclasses.field(default_factory=dict, init=False)

    def __repr__(self) -> str:
        return "Program"

    def has_batch_axis(self, output: int) -> bool:
        return any(self.own) and output not in self.summed

    def outputs_like(self, arrays: Sequence[Any]) -> Sequence[Any]:
        """The outputs' shapes and dtypes for a batch of two. A new batch size traces nothing."""
        pairs = zip(arrays, self.own, strict=True)
        kinds = tuple(((2,) * own + a.shape[own:], a.dtype) for a, own in pairs)
        if kinds not in self.cache:
            likes = (jax.ShapeDtypeStruct(*kind) for kind in kinds)
            self.cache[kinds] = shapes_of(self.function, np.array(True), *likes)
        return self.cache[kinds]

    def for_derivatives(
        self, inputs: Sequence[Any], outputs: Sequence[Any]
    ) -> tuple["Program", list[Any], int]:
        """The program to differentiate, its inputs, and how many of the outputs it gives."""
        program = self.replay or self
        count = len(outputs) - (len(program.own) - len(inputs))
        return program, [*inputs, *outputs[count:]], count

    @_made_once
    def backward(self, inputs: Places, outputs: Places) -> "Program":
        """From the inputs and some outputs' cotangents, to the cotangents of some inputs."""
        function, count = self.function, len(self.own)

        def pulled_back(wanted: Array, *arrays: Array) -> Sequence[Array]:
            part = _between(functools.partial(function, wanted), arrays[:count], inputs, outputs)
            return jax.vjp(part, *(arrays[i] for i in inputs))[1](list(arrays[count:]))

        own = self.own + tuple(map(self.has_batch_axis, outputs))
        summed = tuple(k for k, i in enumerate(inputs) if not self.own[i])
        return Program(compiled(pulled_back), own, self.data_count, summed)

    @_made_once
    def forward(self, inputs: Places, outputs: Places) -> "Program":
        """From the inputs and the tangents of some of them, to some outputs' tangents."""
        function, count = self.function, len(self.own)

        def pushed_forward(wanted: Array, *arrays: Array) -> Sequence[Array]:
            part = _between(functools.partial(function, wanted), arrays[:count], inputs, outputs)
            return jax.jvp(part, [arrays[i] for i in inputs], list(arrays[count:]))[1]

        own = self.own + tuple(self.own[i] for i in inputs)
        summed = tuple(k for k, i in enumerate(outputs) if i in self.summed)
        return Program(compiled(pushed_forward), own, self.data_count, summed)

    @_made_once
    def mapped(self, axes: Flags) -> "Program":
        """Over a new first axis of the marked inputs, which takes the place of the batch's.

        A Jacobian maps only tangents. They go in one piece, and share the work on the problems.
        """
        is_a_batch = any(axes[: self.data_count])
        in_axes = [0 if is_mapped else None for is_mapped in (is_a_batch, *axes)]
        function = jax.vmap(self.function, in_axes)

        def over_axis(wanted: Array, *arrays: Array) -> Sequence[Array]:
            size = len(arrays[axes.index(True)])
            return function(jnp.broadcast_to(wanted, size) if is_a_batch else wanted, *arrays)

        own = axes if is_a_batch else (False,) * len(axes)
        with_kept = axes + (True,) * len(Kept._fields)
        later = (a and a.mapped(with_kept) for a in (self.replay, self.finish))
        return Program(compiled(over_axis), own, self.data_count, (), self.needs_fallback, *later)


def flattened(
    solve: Callable[..., Any], structure: Any, own: Flags
) -> tuple[Program, Callable[[Sequence[Any]], Any]]:
    """A function of pytrees as a program, and a call that makes its result from the outputs.

    `solve(wanted, kept, *arguments)` gives its result and a `Kept`. It searches if `kept` is None,
    and goes on to the fallback if that is `Unfinished`.
    """
    traced = types.SimpleNamespace()

    def first(wanted: Array, *arrays: Array) -> list[Array]:
        result, kept = solve(wanted, None, *structure.unflatten(arrays))
        leaves, traced.result = jax.tree.flatten(result)
        return [*leaves, *kept]

    def again(wanted: Array, *arrays: Array) -> list[Array]:
        kept = Kept(*arrays[len(own) :])
        # Padding counts as a failure, which has no part in any derivative.
        status = jnp.where(per_problem(wanted, kept.status), kept.status, Status.INVALID_INPUT)
        arguments = structure.unflatten(arrays[: len(own)])
        return jax.tree.leaves(solve(wanted, kept._replace(status=status), *arguments)[0])

    def finished(wanted: Array, *arrays: Array) -> list[Array]:
        kept = Unfinished(*arrays[len(own) :])
        return jax.tree.leaves(solve(wanted, kept, *structure.unflatten(arrays[: len(own)])))

    def result_of(outputs: Sequence[Any]) -> Any:
        return traced.result.unflatten(outputs[: traced.result.num_leaves])

    with_kept = own + (any(own),) * len(Kept._fields)
    replay = Program(compiled(again), with_kept, len(with_kept))
    finish = Program(compiled(finished), with_kept, len(with_kept), (), _is_open)
    return Program(compiled(first), own, len(own), (), _is_open, replay, finish), result_of


def shapes_of(function: Callable[..., Any], *arguments: Any) -> Any:
    """Trace a function on the shapes of pytrees of arrays or tensors."""

    def like(a: Any) -> Any:  # reading a size makes PyTorch compile for that size
        dtype = np.dtype(str(a.dtype).removeprefix("torch."))
        return jax.ShapeDtypeStruct(tuple(map(int, a.shape)), dtype)

    likes = jax.tree.map(like, arguments)
    with Precision.of(jax.tree.leaves(likes)).in_use():
        return jax.eval_shape(standard_promotion(function), *likes)


def call(
    run: Callable[..., Any],
    flatten: Any,
    solve: Callable[..., Any],
    arguments: Any,
    ranks: list[int],
) -> Any:
    """Solve by `run(program, *arrays)`. `flatten` is a cache of `flattened`.

    `ranks` counts the batch axes of each leaf of the arguments.
    """
    arrays, structure = jax.tree.flatten(arguments)
    try:
        arrays, own, batch = _with_one_axis(arrays, ranks)
        program, result_of = flatten(solve, structure, own)
        outputs = run(program, *arrays)
    except (TypeError, ValueError) as error:
        in_a_chunk = error
    else:
        if len(batch) > 1:
            outputs = [a.reshape(*batch, *a.shape[1:]) for a in outputs]
        return result_of(outputs)
    shapes_of(solve, np.array(True), None, *arguments)  # this names the caller's own shapes
    raise in_a_chunk


def _with_one_axis(arrays: Sequence[Any], ranks: Sequence[int]) -> tuple[list[Any], Flags, Any]:
    """Merge the leading batch axes, as far as each array has all of them or none.

    `ranks` counts each array's batch axes. Also gives the flags `own`, and the merged shape.
    """
    rank = max(ranks)
    batches = [
        (1,) * (rank - count) + tuple(map(int, a.shape[:count]))
        for a, count in zip(arrays, ranks, strict=True)
    ]
    whole = np.broadcast_shapes(*set(batches))
    while any(batch[:rank] not in (whole[:rank], (1,) * rank) for batch in batches):
        rank -= 1
    merged, own = [], []
    for a, batch, count in zip(arrays, batches, ranks, strict=True):
        shape = (math.prod(batch[:rank]), *batch[rank:], *a.shape[count:])
        merged.append(a.reshape(shape) if count and len(whole) > 1 else a)
        own.append(count > 0 and batch[:rank] == whole[:rank])
    return merged, tuple(own), whole[:rank]
