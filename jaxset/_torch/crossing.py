"""Call a JAX function on tensors, under any of PyTorch's transforms.

One operator runs every such function. Its derivative and its batching rule run the same operator
on the function that JAX derives, so they nest to any order.
"""

import functools
import os
import types
import uuid
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import torch
from jax import Array
from torch import Tensor

from jaxset._batch import notices
from jaxset._batch.settings import MOST_KEPT, Precision, compiled, unchecked
from jaxset._torch.devices import through_jax

Flat = Callable[..., Sequence[Array]]
Places = tuple[int, ...]
Shapes = tuple[tuple[int, ...], ...]


class _Program:
    """A JAX function of a list of arrays. What is compiled for it is freed with it."""

    def __init__(self, function: Flat) -> None:
        inner = self.function = compiled(function)

        def from_flat(shapes: Shapes, *flat: Array) -> Sequence[Array]:
            return inner(*(a.reshape(shape) for a, shape in zip(flat, shapes, strict=True)))

        self.from_flat = jax.jit(from_flat, static_argnums=0)
        self._derived: dict[Any, _Program] = {}
        self.key = uuid.uuid4().hex  # PyTorch keeps compiled graphs on disk, by their arguments
        _BY_KEY[self.key] = self

    def derived(self, transform: Callable[..., Flat], *settings: Any) -> "_Program":
        """The program of `transform(function, *settings)`, which is made once."""
        if (transform, settings) not in self._derived:
            self._derived[transform, settings] = _Program(transform(self.function, *settings))
        return self._derived[transform, settings]


_BY_KEY = weakref.WeakValueDictionary[str, _Program]()  # an operator takes strings, not functions
_IN_GRAPHS: set[_Program] = set()  # `torch.compile` keeps its graphs, which hold only the keys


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
    shapes = tuple(tuple(a.shape) for a in tensors)
    with _precision(tensors), unchecked(), notices.as_warnings():
        return through_jax(functools.partial(_BY_KEY[key].from_flat, shapes), tensors)


@_run.register_fake
def _shapes(key: str, tensors: list[Tensor]) -> list[Tensor]:
    def like(a: Tensor) -> Any:  # reading a size makes PyTorch compile for that size
        return jax.ShapeDtypeStruct(tuple(map(int, a.shape)), np.dtype(str(a.dtype)[6:]))

    _IN_GRAPHS.add(_BY_KEY[key])
    with _precision(tensors):
        results = jax.eval_shape(_BY_KEY[key].function, *map(like, tensors))
    return [tensors[0].new_empty(a.shape, dtype=getattr(torch, a.dtype.name)) for a in results]


def _between(function: Flat, arrays: Sequence[Array], inputs: Places, outputs: Places) -> Flat:
    """The function from some of its inputs to some of its outputs."""

    def restricted(*moving: Array) -> list[Array]:
        moved = dict(zip(inputs, moving, strict=True))
        results = function(*(moved.get(i, a) for i, a in enumerate(arrays)))
        return [results[i] for i in outputs]

    return restricted


def _backward(function: Flat, inputs: Places, outputs: Places) -> Flat:
    def pulled_back(*arrays: Array) -> Sequence[Array]:
        given, cotangents = arrays[: -len(outputs)], list(arrays[-len(outputs) :])
        moving = [given[i] for i in inputs]
        return jax.vjp(_between(function, given, inputs, outputs), *moving)[1](cotangents)

    return pulled_back


def _forward(function: Flat, inputs: Places, outputs: Places) -> Flat:
    def pushed_forward(*arrays: Array) -> Sequence[Array]:
        given, tangents = arrays[: -len(inputs)], list(arrays[-len(inputs) :])
        moving = [given[i] for i in inputs]
        return jax.jvp(_between(function, given, inputs, outputs), moving, tangents)[1]

    return pushed_forward


def _present(items: Sequence[Any]) -> tuple[Places, list[Any]]:
    places = tuple(i for i, item in enumerate(items) if item is not None)
    return places, [items[i] for i in places]


def _spread(places: Places, items: Sequence[Tensor], count: int) -> tuple[Tensor | None, ...]:
    return tuple(map(dict(zip(places, items, strict=True)).get, range(count)))


class _Run(torch.autograd.Function):
    @staticmethod
    def forward(program: _Program, *tensors: Tensor) -> tuple[Tensor, ...]:
        return tuple(_run(program.key, list(tensors)))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Sequence[Tensor]) -> None:
        ctx.program, ctx.count = inputs[0], len(output)
        ctx.real = tuple(i for i, a in enumerate(output) if a.is_floating_point())
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs[1:])
        ctx.save_for_forward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        (outputs, given), saved = _present(cotangents), ctx.saved_tensors
        given = [a for i, a in zip(outputs, given, strict=True) if i in ctx.real]
        outputs = tuple(i for i in outputs if i in ctx.real)
        inputs = tuple(i for i, needs in enumerate(ctx.needs_input_grad[1:]) if needs and outputs)
        if not inputs:
            return (None,) * (1 + len(saved))
        found = _Run.apply(ctx.program.derived(_backward, inputs, outputs), *saved, *given)
        return None, *_spread(inputs, found, len(saved))

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        inputs, given = _present(tangents)
        program = ctx.program.derived(_forward, inputs, ctx.real)
        found = _Run.apply(program, *ctx.saved_tensors, *given)
        return _spread(ctx.real, found, ctx.count)

    @staticmethod
    def vmap(_: Any, axes: Any, program: _Program, *tensors: Tensor) -> tuple[Any, int]:
        return _Run.apply(program.derived(jax.vmap, tuple(axes[1:])), *tensors), 0


@functools.lru_cache(2 * MOST_KEPT)  # a solve is two programs
def _flattened(function: Callable[..., Any], structure: Any) -> tuple[_Program, Any]:
    """A function of pytrees as a program, and where tracing it leaves its result's structure."""
    traced = types.SimpleNamespace()

    def flat(*arrays: Array) -> list[Array]:
        leaves, traced.structure = jax.tree.flatten(function(*structure.unflatten(arrays)))
        return leaves

    return _Program(flat), traced


def one_step(function: Callable[..., Any]) -> Callable[..., Any]:
    """Keep `torch.compile` from reading a function's Python, even after its graph has broken.

    The arguments must be tensors, numbers and strings, in lists and dictionaries.
    """
    unread = torch.compiler.disable(function)
    return torch.compiler.allow_in_graph(lambda *arguments: unread(*arguments))


def call(function: Callable[..., Any], *arguments: Any) -> Any:
    """The arguments and the result are JAX's pytrees, with tensors of one device for leaves."""
    tensors, structure = jax.tree.flatten(arguments)
    program, traced = _flattened(function, structure)
    results = _Run.apply(program, *tensors)
    return traced.structure.unflatten(results)
