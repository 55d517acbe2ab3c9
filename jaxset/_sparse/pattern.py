"""Where a sparse matrix has entries, and the tables of indices that follow from that. All NumPy."""

import functools
import hashlib
from typing import Any, NamedTuple

import numpy as np

remembered = functools.lru_cache(maxsize=64)
_OVERFLOW = 3  # a row's second piece costs about as much as this many more terms


class Pattern:
    """Distinct places, row by row. Two patterns are compared by a digest that is taken once."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> None:
        places = np.array([rows, columns], np.int32)
        places.setflags(write=False)
        (self.rows, self.columns), self.shape = places, (int(shape[0]), int(shape[1]))
        self._key = self.shape, hashlib.blake2b(places.data).digest()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, Pattern) and self._key == other._key

    def __reduce__(self) -> tuple[Any, ...]:
        return Pattern, (self.rows, self.columns, self.shape)

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        return f"Pattern({len(self)} entries in {self.shape}, {self._key[1][:4].hex()})"


def pattern_of(rows: Any, columns: Any, shape: tuple[int, int]) -> tuple[Pattern, np.ndarray]:
    """From places in any order, with repeats. Also gives the entry that each belongs to."""
    width = max(shape[1], 1)
    keys, entries = np.unique(np.asarray(rows, np.int64) * width + columns, return_inverse=True)
    return Pattern(keys // width, keys % width, shape), entries.astype(np.int32)


def ranks(counts: np.ndarray) -> np.ndarray:
    """0, 1, ... within each of some runs of these lengths."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


@remembered
def full(shape: tuple[int, int]) -> Pattern:
    return Pattern(*np.divmod(np.arange(shape[0] * shape[1]), shape[1]), shape)


@remembered
def stacked(*patterns: Pattern) -> Pattern:
    starts = np.cumsum([0, *(p.shape[0] for p in patterns)])
    rows = np.concatenate([p.rows + start for p, start in zip(patterns, starts, strict=False)])
    shape = starts[-1], patterns[0].shape[1]
    return Pattern(rows, np.concatenate([p.columns for p in patterns]), shape)


@remembered
def first_rows(pattern: Pattern, count: int) -> Pattern:
    kept = pattern.rows < count
    return Pattern(pattern.rows[kept], pattern.columns[kept], (count, pattern.shape[1]))


@remembered
def symmetric(pattern: Pattern) -> tuple[Pattern, np.ndarray]:
    """With its transpose and the whole diagonal. Also where its entries go, and their mirrors."""
    rows, columns, each = pattern.rows, pattern.columns, np.arange(pattern.shape[0])
    both, entries = pattern_of(
        np.r_[rows, columns, each], np.r_[columns, rows, each], pattern.shape
    )
    return both, entries[: 2 * len(pattern)].reshape(2, len(pattern))


@remembered
def diagonal(pattern: Pattern) -> np.ndarray:
    return np.flatnonzero(pattern.rows == pattern.columns).astype(np.int32)


class Terms(NamedTuple):
    """The first few terms of some sums, side by side."""

    sums: np.ndarray  # which they are, among those of the piece before
    entries: np.ndarray  # by term and sum, or -1 where a sum has no more
    partners: np.ndarray  # the entries' places along the axis that is summed


@remembered
def terms(pattern: Pattern, axis: int) -> list[Terms]:
    """The sums along an axis, in at most four pieces. Each piece is for the sums that go on."""
    lines, partners = (pattern.rows, pattern.columns)[:: 1 if axis else -1]
    order, left = (
        np.argsort(lines, kind="stable"),
        np.bincount(lines, None, pattern.shape[1 - axis]),
    )
    starts, sums, pieces = np.cumsum(left) - left, np.arange(len(left)), list[Terms]()
    while len(left):
        # As long as is cheapest, if the rest took one more piece or else no padding at all.
        lengths, counts = np.unique(np.maximum(left, 1), return_counts=True)
        longer, beyond = (a.sum() - np.cumsum(a) for a in (counts, counts * lengths))
        rest = longer * (lengths[-1] - lengths)
        rest = np.minimum(rest, 2 * (beyond - longer * lengths)) if len(pieces) < 2 else rest
        costs = lengths * len(left) + rest + _OVERFLOW * longer + len(left) * (longer > 0)
        length = lengths[np.argmin(costs) if len(pieces) < 3 else -1]
        steps = np.arange(length)[:, None]
        at = order[np.minimum(starts + np.minimum(steps, np.maximum(left - 1, 0)), len(order) - 1)]
        tables = sums, np.where(steps < left, at, -1), partners[at]
        pieces.append(Terms(*(a.astype(np.int32) for a in tables)))
        sums = np.flatnonzero(left > length)
        starts, left = starts[sums] + length, left[sums] - length
    return pieces


@remembered
def bordered(P: Pattern | None, C: Pattern | None, n: int) -> tuple[Pattern, np.ndarray]:
    """[P C'; C 0] with its diagonal, and which of P's and C's entries each is, or -1."""
    parts = [(P.rows, P.columns)] if P else []
    parts += [(C.rows + n, C.columns), (C.columns, C.rows + n)] if C else []
    each = np.arange(n + (C.shape[0] if C else 0))
    rows, columns = map(np.concatenate, zip(*parts, (each, each), strict=True))
    whole, at = pattern_of(rows, columns, (len(each), len(each)))
    sources, own = np.full(len(whole), -1, np.int32), np.arange(len(P or ()) + len(C or ()))
    sources[at[: -len(each)]] = np.r_[own, own[len(P or ()) :]]
    return whole, sources
