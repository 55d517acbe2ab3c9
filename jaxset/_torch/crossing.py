"""Call a JAX function on tensors, under any of PyTorch's transforms.

One operator runs every such function. Its derivative and its batching rule run the same operator
on a derived program, so they nest to any order.
"""

import functools
import os
import uuid
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import torch
from torch import Tensor

from jaxset._batch import notices
from jaxset._batch import program as programs
from jaxset._batch.program import Places, Program, flattened
from jaxset._batch.settings import MOST_KEPT, Precision, compiled
from jaxset._torch.devices import through_jax

_BY_KEY = weakref.WeakValueDictionary[str, Program]()  # an operator takes strings, not functions
_IN_GRAPHS: set[Program] = set()  # `torch.compile` keeps its graphs, which hold only the keys
_flattened = functools.lru_cache(MOST_KEPT)(flattened)


def _key_of(program: Program) -> str:
    """It is unique, since PyTorch keeps compiled graphs on disk, by their arguments."""
    if "key" not in program.cache:
        _BY_KEY[program.cache.setdefault("key", uuid.uuid4().hex)] = program
    return program.cache["key"]


@functools.cache
def _first_process() -> int:
    return os.getpid()


def _precision(tensors: Sequence[Tensor]) -> Any:
    if _first_process() != os.getpid():
        raise RuntimeError(
            "JAX would hang in a process that was forked after it had run. Start workers by "
            'spawning, as with DataLoader(..., multiprocessing_context="spawn").'
        )
    return Precision(any(a.dtype == torch.float64 for a in tensors)).in_use()


# A CUDA graph records PyTorch's stream alone, so it would replay the call without JAX's work.
@torch.library.custom_op("jaxset::run", mutates_args=(), tags=(torch.Tag.cudagraph_unsafe,))
def _run(key: str, tensors: list[Tensor]) -> list[Tensor]:
    with _precision(tensors), notices.as_warnings():
        return through_jax(_BY_KEY[key], tensors)


@_run.register_fake
def _shapes(key: str, tensors: list[Tensor]) -> list[Tensor]:
    _IN_GRAPHS.add(_BY_KEY[key])
    results = programs.shapes_of(_BY_KEY[key].function, np.array(True), *tensors)
    return [tensors[0].new_empty(a.shape, dtype=getattr(torch, a.dtype.name)) for a in results]


def _spread(places: Places, items: Sequence[Tensor], count: int) -> tuple[Tensor | None, ...]:
    return tuple(map(dict(zip(places, items, strict=True)).get, range(count)))


class _Run(torch.autograd.Function):
    @staticmethod
    def forward(program: Program, *tensors: Tensor) -> tuple[Tensor, ...]:
        return tuple(_run(_key_of(program), list(tensors)))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Sequence[Tensor]) -> None:
        ctx.program, saved, count = inputs[0].for_derivatives(inputs[1:], output)
        ctx.real = tuple(i for i in range(count) if output[i].is_floating_point())
        ctx.count = len(output)
        ctx.mark_non_differentiable(*output[count:])
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*saved)
        ctx.save_for_forward(*saved)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        needs = ctx.needs_input_grad[1:]
        outputs = tuple(i for i in ctx.real if cotangents[i] is not None)
        inputs = tuple(i for i, is_needed in enumerate(needs) if is_needed and outputs)
        if not inputs:
            return (None,) * (1 + len(needs))
        given = [cotangents[i] for i in outputs]
        found = _Run.apply(ctx.program.backward(inputs, outputs), *ctx.saved_tensors, *given)
        return None, *_spread(inputs, found, len(needs))

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        inputs = tuple(i for i, a in enumerate(tangents) if a is not None)
        given = [tangents[i] for i in inputs]
        found = _Run.apply(ctx.program.forward(inputs, ctx.real), *ctx.saved_tensors, *given)
        return _spread(ctx.real, found, ctx.count)

    @staticmethod
    def vmap(_: Any, axes: Any, program: Program, *tensors: Tensor) -> tuple[Any, int]:
        moved = (
            a.movedim(axis, 0) if axis else a for a, axis in zip(tensors, axes[1:], strict=True)
        )
        return _Run.apply(program.mapped(tuple(axis is not None for axis in axes[1:])), *moved), 0


def one_step(function: Callable[..., Any]) -> Callable[..., Any]:
    """Keep `torch.compile` from reading a function's Python, even after its graph has broken.

    The arguments must be tensors, numbers and strings, in lists and dictionaries.
    """
    unread = torch.compiler.disable(function)
    return torch.compiler.allow_in_graph(lambda *arguments: unread(*arguments))


def call(solve: Callable[..., Any], arguments: tuple[Any, ...], ranks: list[int]) -> Any:
    """Run a function that `flattened` describes, on JAX's pytrees with tensors for leaves."""
    return programs.call(_Run.apply, _flattened, solve, arguments, ranks)


@functools.lru_cache(MOST_KEPT)
def _plain(function: Callable[..., Any], structure: Any) -> Program:
    def flat(_: Any, *arrays: Any) -> list[Any]:
        return jax.tree.leaves(function(structure.unflatten(arrays)))

    count = structure.num_leaves
    return Program(compiled(flat), (False,) * count, count, (), lambda _: [np.array(False)])


def call_whole(function: Callable[[Any], Any], argument: Any) -> tuple[Tensor, ...]:
    """The leaves of a function that has no search, and so needs no chunks."""
    tensors, structure = jax.tree.flatten(argument)
    return _Run.apply(_plain(function, structure), *tensors)
