"""Call a JAX function on tensors, under any of PyTorch's transforms.

One operator runs every such function. Its derivative and its batching rule run the same operator
on the function that JAX derives, so they nest to any order.
"""

import functools
import os
import uuid
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import torch
from jax import Array
from torch import Tensor

from jaxset._batch.settings import Precision, compiled, unchecked

Flat = Callable[..., Sequence[Array]]
Places = tuple[int, ...]

_PROGRAMS: dict[str, Any] = {}  # an operator can be given a string, but not a function
_STRUCTURES: dict[str, Any] = {}  # of their results


def _register(function: Flat) -> str:
    key = uuid.uuid4().hex  # PyTorch keeps compiled graphs on disk, by their arguments
    _PROGRAMS[key] = compiled(function)
    return key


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


@torch.library.custom_op("jaxset::run", mutates_args=())
def _run(key: str, tensors: list[Tensor]) -> list[Tensor]:
    with _precision(tensors), unchecked():
        arrays = [jax.dlpack.from_dlpack(a.detach().contiguous()) for a in tensors]
        results = jax.block_until_ready(_PROGRAMS[key](*arrays))
    # JAX's results may share memory with each other, or with the arguments.
    return [torch.from_dlpack(a).clone(memory_format=torch.contiguous_format) for a in results]


@_run.register_fake
def _shapes(key: str, tensors: list[Tensor]) -> list[Tensor]:
    def like(a: Tensor) -> Any:  # reading a size makes PyTorch compile for that size
        return jax.ShapeDtypeStruct(tuple(map(int, a.shape)), np.dtype(str(a.dtype)[6:]))

    with _precision(tensors):
        results = _PROGRAMS[key].eval_shape(*map(like, tensors))
    return [tensors[0].new_empty(a.shape, dtype=getattr(torch, a.dtype.name)) for a in results]


def _between(key: str, arrays: Sequence[Array], inputs: Places, outputs: Places) -> Flat:
    """A program as a function of some inputs, to some outputs."""

    def function(*moving: Array) -> list[Array]:
        moved = dict(zip(inputs, moving, strict=True))
        results = _PROGRAMS[key](*(moved.get(i, a) for i, a in enumerate(arrays)))
        return [results[i] for i in outputs]

    return function


@functools.cache
def _backward(key: str, inputs: Places, outputs: Places) -> str:
    def function(*arrays: Array) -> Sequence[Array]:
        given, cotangents = arrays[: -len(outputs)], list(arrays[-len(outputs) :])
        moving = [given[i] for i in inputs]
        return jax.vjp(_between(key, given, inputs, outputs), *moving)[1](cotangents)

    return _register(function)


@functools.cache
def _forward(key: str, inputs: Places, outputs: Places) -> str:
    def function(*arrays: Array) -> Sequence[Array]:
        given, tangents = arrays[: -len(inputs)], list(arrays[-len(inputs) :])
        moving = [given[i] for i in inputs]
        return jax.jvp(_between(key, given, inputs, outputs), moving, tangents)[1]

    return _register(function)


@functools.cache
def _batched(key: str, axes: tuple[int | None, ...]) -> str:
    return _register(jax.vmap(_PROGRAMS[key], axes))


def _present(items: Sequence[Any]) -> tuple[Places, list[Any]]:
    places = tuple(i for i, item in enumerate(items) if item is not None)
    return places, [items[i] for i in places]


def _spread(places: Places, items: Sequence[Tensor], count: int) -> tuple[Tensor | None, ...]:
    return tuple(map(dict(zip(places, items, strict=True)).get, range(count)))


class _Run(torch.autograd.Function):
    @staticmethod
    def forward(key: str, *tensors: Tensor) -> tuple[Tensor, ...]:
        return tuple(_run(key, list(tensors)))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Sequence[Tensor]) -> None:
        ctx.key, ctx.count = inputs[0], len(output)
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
        found = _Run.apply(_backward(ctx.key, inputs, outputs), *saved, *given) if inputs else ()
        return None, *_spread(inputs, found, len(saved))

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        inputs, given = _present(tangents)
        found = _Run.apply(_forward(ctx.key, inputs, ctx.real), *ctx.saved_tensors, *given)
        return _spread(ctx.real, found, ctx.count)

    @staticmethod
    def vmap(_: Any, axes: Any, key: str, *tensors: Tensor) -> tuple[Any, int]:
        return _Run.apply(_batched(key, tuple(axes[1:])), *tensors), 0


@functools.cache
def _flattened(function: Callable[..., Any], structure: Any) -> str:
    def flat(*arrays: Array) -> list[Array]:
        leaves, _STRUCTURES[key] = jax.tree.flatten(function(*structure.unflatten(arrays)))
        return leaves

    key = _register(flat)
    return key


def one_step(function: Callable[..., Any]) -> Callable[..., Any]:
    """Keep `torch.compile` from reading a function's Python, even after its graph has broken.

    The arguments must be tensors, numbers and strings, in lists and dictionaries.
    """
    unread = torch.compiler.disable(function)
    return torch.compiler.allow_in_graph(lambda *arguments: unread(*arguments))


def call(function: Callable[..., Any], *arguments: Any) -> Any:
    """The arguments and the result are JAX's pytrees, with tensors of one device for leaves."""
    tensors, structure = jax.tree.flatten(arguments)
    key = _flattened(function, structure)
    results = _Run.apply(key, *tensors)
    return _STRUCTURES[key].unflatten(results)
