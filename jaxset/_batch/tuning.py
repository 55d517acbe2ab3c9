"""What differs between a CPU and an accelerator."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

# LLVM unrolls a short loop over fewer lanes than about this, instead of vectorising it.
LANES = 40
LARGEST_IN_LANES = 40  # LAPACK spends most of so small a factorisation on the call's overhead
_CPU_ENTRIES = 2**20  # in the largest array of a tile
_ACCELERATOR_ENTRIES = 2**26
LAUNCH_ENTRIES = 2**17  # a kernel on arrays of this size takes about as long as its launch
_CHUNK_RATIO = 16  # four sizes, and so four programs, then serve every batch


class Platform(NamedTuple):
    """A CPU wants tiles that stay in cache and seldom wait long for their slowest problem.

    An accelerator wants them as wide as bounded memory allows, and waits for the host at each test
    of a loop that depends on the data.
    """

    is_cpu: bool
    # Of products. An accelerator rounds float32 ones by default. A CPU never does, and if asked for
    # "highest" it may take ten times as long over a matrix and a vector.
    precision: str = "highest"
    one_lane: bool = False  # in a CPU's tile of one problem, where nothing vectorises across lanes
    eager: bool = False  # outside jit, where the host cuts the batch and knows each status
    has_float64: bool = True  # a TPU only emulates it, slowly and without its range

    @property
    def arrays(self) -> Any:
        """The module for arrays over a whole batch."""
        return np if self.eager and self.is_cpu else jnp

    def chunk(self, entries: int, width: int, count: int) -> int:
        """How many of `count` problems to a compiled call outside jit, to repay its dispatch.

        A CPU skips the tiles that only pad a chunk. An accelerator's chunk is one tile, which it
        solves whole, so it has a few sizes.
        """
        if self.is_cpu:
            return -(-min(2**18 // entries + 1, 4096) // width) * width
        size = _CHUNK_RATIO
        while size < count:
            size *= _CHUNK_RATIO
        return min(size, max(32 * LAUNCH_ENTRIES // entries, 1), width)

    def width(self, entries: int) -> int:
        """How many problems to a tile, if the largest array has this many entries for each."""
        if self.is_cpu:
            return min(max(_CPU_ENTRIES // entries, 1), LANES)
        return max(_ACCELERATOR_ENTRIES // entries, 1)

    def table_width(self, n: int, rows: int) -> int:
        """The same for the greedy search's tables. A large one fills a CPU's vectors by itself."""
        if self.is_cpu:
            return LANES if n <= 12 and n * rows <= 4096 else 1
        return self.width(n * max(n, rows))

    def packets(self, points: int) -> tuple[int, int | None]:
        """How many points walk a hierarchy together, and how many such packets walk at once."""
        return (LANES, None) if self.is_cpu or points <= 8 else (8, min(2**15, -(-points // 8)))


CPU = Platform(True, "default")
GPU = Platform(False)
TPU = Platform(False, has_float64=False)  # and any other accelerator
_ANY = Platform(True)  # outside a staged call
_current = contextvars.ContextVar("platform", default=_ANY)


def platform() -> Platform:
    """The platform that the enclosing `staged` call is being lowered for."""
    return _current.get()


@contextlib.contextmanager
def lowering_for(target: Platform) -> Iterator[None]:
    token = _current.set(target)
    try:
        yield
    finally:
        _current.reset(token)


def with_one_lane(one: bool) -> contextlib.AbstractContextManager[None]:
    return lowering_for(platform()._replace(one_lane=one and platform().is_cpu))
