"""Outside `jit`: a primitive that runs a program in chunks, under any of JAX's transforms.

Its derivatives and its batching rule bind the same primitive to a derived program, so they nest to
any order, and none compiles again for another batch size.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxset._batch import chunks
from jaxset._batch import program as programs
from jaxset._batch.program import Program, flattened
from jaxset._batch.settings import Precision, on_the_host

_chunks_p = core.Primitive("jaxset_chunks")
_chunks_p.multiple_results = True
_flattened = functools.lru_cache(1024)(flattened)
_as_arrays = jax.jit(lambda arrays: arrays)  # several times as quick as `device_put`


def is_compiling() -> bool:
    """Whether a program is being traced. Under `grad` or `vmap` alone none is."""
    return isinstance(lax.iota(np.int32, 1), jax.core.Tracer)


def _bind(program: Program, *arrays: Any) -> Any:
    return _chunks_p.bind(*arrays, program=program)


def call(solve: Callable[..., Any], arguments: tuple[Any, ...], ranks: list[int]) -> Any:
    """Run a function that `flattened` describes. `ranks` counts each leaf's batch axes."""
    return programs.call(_bind, _flattened, solve, arguments, ranks)


@_chunks_p.def_impl
def _run(*arrays: Any, program: Program) -> Any:
    device, is_committed = chunks.device_of(arrays)
    outputs = chunks.run(program, arrays, device)
    if all(isinstance(a, Array) for a in outputs):
        return outputs
    with Precision.of(arrays).in_use(), on_the_host(device):
        return jax.device_put(outputs, device) if is_committed else _as_arrays(outputs)


@_chunks_p.def_abstract_eval
def _shapes(*arrays: Any, program: Program) -> list[Any]:
    batch = next((a.shape[:1] for a, own in zip(arrays, program.own, strict=True) if own), ())
    outputs = program.outputs_like(arrays)
    shapes = (
        batch + a.shape[1:] if program.has_batch_axis(i) else a.shape for i, a in enumerate(outputs)
    )
    return [jax.core.ShapedArray(shape, a.dtype) for shape, a in zip(shapes, outputs, strict=True)]


def _push_forward(primals: Any, tangents: Any, program: Program) -> tuple[Any, list[Any]]:
    results = _chunks_p.bind(*primals, program=program)
    program, given, count = program.for_derivatives(primals, results)
    inputs = tuple(i for i, a in enumerate(tangents) if not isinstance(a, ad.Zero))
    outputs = tuple(i for i in range(count) if jnp.issubdtype(results[i].dtype, jnp.floating))
    moving = [tangents[i] for i in inputs]
    found = _chunks_p.bind(*given, *moving, program=program.forward(inputs, outputs))
    changes = [ad.Zero(jax.typeof(a).to_tangent_aval()) for a in results]
    for i, change in zip(outputs, found, strict=True):
        changes[i] = change
    return results, changes


def _transpose(cotangents: Any, *arrays: Any, program: Program) -> list[Any]:
    """The program is linear in the undefined inputs, so zeros can stand for them."""
    inputs = tuple(i for i, a in enumerate(arrays) if ad.is_undefined_primal(a))
    outputs = tuple(i for i, a in enumerate(cotangents) if not isinstance(a, ad.Zero))
    if not outputs:
        return [None] * len(arrays)
    given = [
        np.zeros(a.aval.shape, a.aval.dtype) if i in inputs else a for i, a in enumerate(arrays)
    ]
    given += [cotangents[i] for i in outputs]
    with Precision.of(given).in_use():
        found = _chunks_p.bind(*given, program=program.backward(inputs, outputs))
    return list(map(dict(zip(inputs, found, strict=True)).get, range(len(arrays))))


def _add_axis(_: Any, arrays: Sequence[Any], axes: Any, program: Program) -> tuple[Any, list[Any]]:
    if not any(mapped := tuple(axis is not None for axis in axes)):
        outputs = _chunks_p.bind(*arrays, program=program)
        return outputs, [None] * len(outputs)
    arrays = [jnp.moveaxis(a, axis, 0) if axis else a for a, axis in zip(arrays, axes, strict=True)]
    outputs = _chunks_p.bind(*arrays, program=program.mapped(mapped))
    return outputs, [0] * len(outputs)


# A derivative that was begun outside `jit` may be finished inside it.
mlir.register_lowering(
    _chunks_p, mlir.lower_fun(lambda *arrays, program: program.function(True, *arrays))
)
ad.primitive_jvps[_chunks_p] = _push_forward
ad.primitive_transposes[_chunks_p] = _transpose
batching.fancy_primitive_batchers[_chunks_p] = _add_axis
