"""Outside `jit`: run a kernel on chunks of fixed sizes, so that few batch sizes compile it again.

Here the host knows which problems need a kernel, and one that none needs is never compiled. On a
CPU the chunks are cut and joined in NumPy, which compiles nothing, and run side by side.
"""

import functools
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxset._batch import notices
from jaxset._batch.settings import Precision, on_the_host, standard_promotion
from jaxset._batch.tuning import Platform, lowering_for, platform


@standard_promotion
def _chunk(
    loop: Callable[..., Any], kernel: Any, target: Platform, width: int, inputs: Any, count: Array
) -> Any:
    notices.compiling()
    with lowering_for(target):
        return loop(functools.partial(*kernel), inputs, 1, width, count)


@functools.cache
def _program(is_cpu: bool) -> Any:
    """LLVM's last efforts take a quarter of the first call, and gain these kernels little."""
    has_level = "xla_backend_optimization_level" in os.environ.get("XLA_FLAGS", "")
    quick = dict(xla_backend_optimization_level=1, xla_llvm_disable_expensive_passes=True)
    options = quick if is_cpu and not has_level else None
    return jax.jit(_chunk, static_argnums=(0, 1, 2, 3), compiler_options=options)


def _on_every_core(start: Callable[[np.ndarray], Any], chunks: list[np.ndarray]) -> list[Any]:
    """Each chunk's outputs. An interrupt cancels those that have not begun."""
    precision, device = Precision(), jax.default_device.value

    def finish(chunk: np.ndarray) -> Any:  # JAX keeps its settings for each thread
        with precision.in_use(), on_the_host(device):
            return standard_promotion(lambda: jax.device_get(start(chunk)))()

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return list(pool.map(finish, chunks))


def run(
    loop: Callable[..., Any], kernel: Any, inputs: Any, batch: Any, places: np.ndarray, width: int
) -> Any:
    """The kernel's outputs for these places in the flattened batch, along one leading axis.

    `loop` runs the tiles of a chunk. The kernel is a `functools.partial` of hashable arguments.
    """
    rank, target = len(batch), platform()._replace(eager=False)
    own = [a for a in jax.tree.leaves(inputs) if math.prod(a.shape[:rank]) > 1]
    entries = sum(math.prod(a.shape[rank:]) for a in own)
    size = target.chunk(entries, width, len(places)) if own else 1

    def cut(at: np.ndarray, leaf: Array) -> Array:
        flat = leaf.reshape(math.prod(leaf.shape[:rank]), *leaf.shape[rank:])
        if len(flat) > 1 and leaf.shape[:rank] != batch:
            at = np.ravel_multi_index(np.unravel_index(at, batch), leaf.shape[:rank], mode="clip")
        return flat if len(flat) == 1 else flat.take(at, 0)

    def start(at: np.ndarray) -> Any:
        filled = np.append(at, np.full(size - len(at), at[-1]))
        chunk, count = jax.tree.map(functools.partial(cut, filled), inputs), np.int32(len(at))
        stage = loop, (kernel.func, *kernel.args), target, min(width, size)
        return _program(target.is_cpu)(*stage, chunk, count)

    chunks = [places[i : i + size] for i in range(0, len(places), size)]
    parts = _on_every_core(start, chunks) if target.is_cpu and chunks[1:] else map(start, chunks)
    xp = platform().arrays
    return jax.tree.map(lambda *a: xp.concatenate(list(map(xp.asarray, a)))[: len(places)], *parts)


def put(whole: Any, places: np.ndarray, part: Any) -> Any:
    """An array with the entries at these places of its flattened batch replaced."""
    flat = whole.reshape(math.prod(whole.shape[: whole.ndim + 1 - part.ndim]), *part.shape[1:])
    if isinstance(flat, Array):
        return flat.at[places].set(part).reshape(whole.shape)
    flat = flat.copy()
    flat[places] = part
    return flat.reshape(whole.shape)


def is_on_host(tree: Any) -> bool:
    """Whether all of these arrays are concrete, and on a CPU."""
    return all(
        not isinstance(a, jax.core.Tracer) and {d.platform for d in a.devices()} == {"cpu"}
        for a in jax.tree.leaves(tree)
    )
