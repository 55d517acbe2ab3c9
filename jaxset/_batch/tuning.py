"""What differs between a CPU and an accelerator."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import NamedTuple

# LLVM unrolls a short loop over fewer lanes than about this, instead of vectorising it.
_LANES = 40
_CPU_ENTRIES = 2**20  # in the largest array of a tile
_ACCELERATOR_ENTRIES = 2**26
_LAUNCH_ENTRIES = 2**17  # a kernel on arrays of this size takes about as long as its launch


class Platform(NamedTuple):
    """A CPU wants tiles that stay in cache and seldom wait long for their slowest problem.

    An accelerator wants them as wide as bounded memory allows, and waits for the host at each test
    of a loop that depends on the data.
    """

    is_cpu: bool
    one_lane: bool = False  # in a CPU's tile of one problem, where nothing vectorises across lanes

    def width(self, entries: int) -> int:
        """How many problems to a tile, if the largest array has this many entries for each."""
        if self.is_cpu:
            return min(max(_CPU_ENTRIES // entries, 1), _LANES)
        return max(_ACCELERATOR_ENTRIES // entries, 1)

    def table_width(self, n: int, rows: int) -> int:
        """The same for the greedy order's tables. A large one fills a CPU's vectors by itself."""
        if self.is_cpu:
            return _LANES if n <= 12 and n * rows <= 4096 else 1
        return self.width(n * max(n, rows))

    def first_pass_width(self, n: int, rows: int) -> int:
        """The same for the first pass, which keeps so little that lanes pay at larger sizes."""
        if self.is_cpu:
            return _LANES if n <= 24 and n * rows <= 2**17 else 1
        return self.table_width(n, rows)

    def product_width(self, entries: int, batch: int) -> int:
        """The same for matrix products across the lanes, on vectors with this many entries."""
        if not self.is_cpu:
            return min(batch, self.width(8 * entries))
        # A tile of a few stragglers costs as much as a full one, so a small batch has narrow ones.
        return min(batch, 128 if entries <= 64 else 64, max(batch // 64 * 8, 32))

    def factor_width(self, n: int, rows: int) -> int:
        """The same for library factorisations, which a CPU does one at a time."""
        return 1 if self.is_cpu else self.width(max(n, rows) ** 2)

    def vector_width(self, entries: int) -> int:
        """The same for a search on long vectors, which builds no table."""
        return 1 if self.is_cpu else self.width(entries)

    def straggler_width(self, n: int, rows: int, batch: int) -> int:
        """The width of `table_width` for the few problems that another search has left."""
        if self.is_cpu:
            return min(self.table_width(n, rows), batch)
        quick = max(_LAUNCH_ENTRIES // (n * max(n, rows)), batch // 64, 1)
        return min(quick, self.table_width(n, rows), batch)

    def packets(self, points: int) -> tuple[int, int | None]:
        """How many points walk a hierarchy together, and how many such packets walk at once."""
        return (_LANES, None) if self.is_cpu or points <= 8 else (8, min(2**15, -(-points // 8)))

    @property
    def steps_per_test(self) -> int:
        return 1 if self.is_cpu else 4


CPU, ACCELERATOR = Platform(True), Platform(False)
_current = contextvars.ContextVar("platform", default=CPU)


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
