"""How wide the tiles are on each platform."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

from jax import lax

from jaxset._problem import Problem
from jaxset._rows import Layout

Out = TypeVar("Out")

_ACCELERATOR_ENTRIES = 2**26  # in the largest array of a tile
_PACKET = 40


class Widths(NamedTuple):
    problems: int  # in a tile
    sets: int  # in a chunk of a layer


def cpu_widths(n: int, rows: int) -> Widths:
    """Tiles that stay in cache and seldom wait long for their slowest problem.

    LLVM unrolls a short loop over fewer than about 40 lanes instead of vectorising it. A large
    problem fills the vectors by itself.
    """
    return Widths(40 if n <= 12 and n * rows <= 4096 else 1, 256)


def accelerator_widths(n: int, rows: int) -> Widths:
    """Tiles as wide as bounded memory allows."""
    return Widths(max(_ACCELERATOR_ENTRIES // (n * max(n, rows)), 1), 2**14)


def on_platform(run: Callable[[Widths], Out], problem: Problem, batch: int | None = None) -> Out:
    """Run with the widths of whichever platform the program is lowered for.

    If `run` uses only the width of a tile, give `batch`: one that fits in a tile is traced once.
    """
    size = problem.q.shape[-1], sum(Layout.of(problem, -1))
    cpu, other = cpu_widths(*size), accelerator_widths(*size)
    if batch is not None and batch <= min(cpu.problems, other.problems):
        return run(cpu)
    return lax.platform_dependent(cpu=lambda: run(cpu), default=lambda: run(other))


def width_on_platform(run: Callable[[int], Out], entries: int, batch: int) -> Out:
    """Run with a width of tile that suits problems whose largest array has this many entries."""
    cpu, other = min(max(2**20 // entries, 1), 40), max(_ACCELERATOR_ENTRIES // entries, 1)
    if batch <= cpu:
        return run(cpu)
    return lax.platform_dependent(cpu=lambda: run(cpu), default=lambda: run(other))


def cpu_packets(points: int) -> tuple[int, int | None]:
    """How many points walk a hierarchy together, and how many such packets walk at once."""
    return _PACKET, None


def accelerator_packets(points: int) -> tuple[int, int | None]:
    return 8, min(2**15, -(-points // 8))


def packets_on_platform(run: Callable[[int, int | None], Out], points: int) -> Out:
    cpu, other = cpu_packets(points), accelerator_packets(points)
    if points <= cpu[0]:
        return run(*cpu)
    return lax.platform_dependent(cpu=lambda: run(*cpu), default=lambda: run(*other))
