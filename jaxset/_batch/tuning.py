"""What differs between a CPU and an accelerator."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any, NamedTuple

# LLVM unrolls a short loop over fewer lanes than about this, instead of vectorising it.
LANES = 40
LARGEST_IN_LANES = 40  # LAPACK spends most of so small a factorisation on the call's overhead
_CPU_ENTRIES = 2**20  # in the largest array of a tile
_ACCELERATOR_ENTRIES = 2**26
LAUNCH_ENTRIES = 2**17  # a kernel on arrays of this size takes about as long as its launch
_CHUNK_ENTRIES = 2**18  # a small batch pays for a pass or two over these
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
    has_float64: bool = True  # a TPU only emulates it, slowly and without its range
    is_chunk: bool = False  # outside jit, where some of the batch is only padding
    has_fallback: bool = True  # a chunk's first run leaves its failures to a second

    def chunk(self, entries: int, shared: int, count: int) -> int:
        """How many of `count` problems to a compiled call outside jit, given their entries.

        It must repay its dispatch, and the factorisation of what they share. A CPU skips the tiles
        that only pad a chunk. An accelerator's chunk is one tile, so it has a few sizes.
        """
        if self.is_cpu:
            size = min(max(_CHUNK_ENTRIES, 4 * shared) // entries, 4096)
            return max(size, 4) if size < LANES else -(-size // LANES) * LANES
        size = _CHUNK_RATIO
        while size < count:
            size *= _CHUNK_RATIO
        return min(size, max(32 * LAUNCH_ENTRIES // entries, 2))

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


def for_device(device: Any) -> Platform:
    return dict(cpu=CPU, gpu=GPU).get(device.platform, TPU)


def in_a_chunk(has_fallback: bool) -> contextlib.AbstractContextManager[None]:
    return lowering_for(_ANY._replace(is_chunk=True, has_fallback=has_fallback))


def with_one_lane(one: bool) -> contextlib.AbstractContextManager[None]:
    return lowering_for(platform()._replace(one_lane=one and platform().is_cpu))
