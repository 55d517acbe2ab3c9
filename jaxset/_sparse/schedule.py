"""Pack the fronts of an elimination into a few loops, and tabulate where each entry goes.

A *stage* is a loop whose steps each eliminate `width` fronts, padded to one number of pivots and
one length of border. A larger front takes several steps. There are at most `_MOST_STAGES` stages,
so the compiled program does not grow with the pattern.

The factor is one array. Each step has a stretch of it, of shape (pivots, pivots + border, width),
and a stretch of shape (pivots, width) among the *slots* that stand for the unknowns.
"""

import itertools
from typing import NamedTuple

import numpy as np

from jaxset._sparse.ordering import MOST_ENTRIES, MOST_PIVOTS, Round, rounds_of, too_full
from jaxset._sparse.pattern import Pattern, ranks, remembered

_MOST_STAGES = 6
_PIVOTS = (1, 2, 3, 4, 8, 16, 32, MOST_PIVOTS)
WRITTEN_OUT = 4  # so many pivots are eliminated without a loop or a matrix product
_SHORT = 40  # a border
_WIDTHS = np.unique(np.round(2 ** np.arange(0, 20, 0.5))).astype(np.int64)


class Shape(NamedTuple):
    pivots: int
    border: int
    width: int


class Stage(NamedTuple):
    shape: Shape
    start: int  # in the factor
    first_slot: int
    borders: np.ndarray  # the slots, by step, place in the border and front; padded out of range
    offsets: np.ndarray  # of each step's targets. Its padding adds zeros to those that follow
    targets: np.ndarray  # in the factor, by pair of the border and front


class Schedule(NamedTuple):
    stages: list[Stage]
    slots: np.ndarray  # of the unknowns
    unknowns: np.ndarray  # in the slots. A spare slot, which touches no other, repeats one
    sources: np.ndarray  # of the factor's entries: the pattern's, then one for 0 and one for 1
    diagonal: np.ndarray  # where in the factor each unknown's pivot is


class _Fronts(NamedTuple):
    """Independent ones. Each has a run of `members`: the pivots that are left, then its border."""

    members: np.ndarray
    starts: np.ndarray
    pivots: np.ndarray
    lengths: np.ndarray

    def panels(self, size: int) -> list["_Fronts"]:
        """In turns of at most so many pivots."""
        turns = []
        for done in range(0, self.pivots.max(), size):
            left = self.pivots > done
            runs = self.starts + done, np.minimum(self.pivots - done, size), self.lengths - done
            turns.append(_Fronts(self.members, *(a[left] for a in runs)))
        return turns


def _fronts(found: Round) -> _Fronts:
    found.pivots.sort_indices()
    pivots, border = (np.diff(a.indptr) for a in found)
    fronts = np.concatenate([np.repeat(np.arange(len(a)), a) for a in (pivots, border)])
    members = np.concatenate([a.indices for a in found])[np.argsort(fronts, kind="stable")]
    return _Fronts(members, np.cumsum(pivots + border) - pivots - border, pivots, pivots + border)


def pairs_of(border: int) -> tuple[np.ndarray, np.ndarray]:
    """The earlier and the later place of each pair: along the factor's rows, if there are few.

    Those of a long border begin with all the pairs of any shorter one, which spares its table
    the padding.
    """
    early, late = np.triu_indices(border) if border <= _SHORT else np.tril_indices(border)[::-1]
    return early, late


def _lengths(borders: np.ndarray, longest: int) -> np.ndarray:
    """Of the steps' tables."""
    borders = np.maximum(borders, longest * (longest <= _SHORT))
    return borders * (borders + 1) // 2


def _costs(shapes: np.ndarray, fronts: _Fronts, is_cpu: bool) -> np.ndarray:
    """Roughly the nanoseconds that a factor and three solves spend on a round, in each shape."""
    (p, r, width), steps, needed = shapes.T, np.zeros(len(shapes)), np.zeros(len(shapes))
    for size in _PIVOTS:
        turns = np.cumsum(np.bincount((fronts.pivots - 1) // size)[::-1])
        steps[p == size] = (-(-turns // width[p == size, None])).sum(1)
        needed[p == size] = (fronts.lengths - np.minimum(fronts.pivots, size)).max()
    pairs, panel = r * (r + 1) / 2, p * (p + r)
    update = np.where(p <= WRITTEN_OUT, pairs * (0.4 + 0.15 * p), pairs * (1 + 0.06 * p) + 2000)
    work = width * (update + panel * (2 + 0.25 * (p - 1)) + 2.5 * r)
    most_entries, launch = (2**12, 1) if is_cpu else (2**20, 128)
    fits = (needed <= r) & ((width == 1) | (width * (pairs + panel) <= most_entries))
    return np.where(fits, steps * (work + (150 + 20 * p) * launch), np.inf)


def _shapes(rounds: list[_Fronts], is_cpu: bool) -> list[Shape]:
    """The shape for each round that makes the whole cheapest, by dynamic programming."""
    borders = {(p, (a.lengths - np.minimum(a.pivots, p)).max()) for a in rounds for p in _PIVOTS}
    widths = _WIDTHS[_WIDTHS < 1.5 * max(len(a.starts) for a in rounds)]
    shapes = np.array([(p, max(r, 1), width) for p, r in sorted(borders) for width in widths])
    costs = [_costs(shapes, fronts, is_cpu) for fronts in rounds]
    compiling = sum(a.min() for a in costs) / 32  # what a stage has to save
    best, switches = np.zeros((_MOST_STAGES, len(shapes))), []
    for cost in costs:
        fresh = np.r_[np.inf, best[:-1].min(1) + compiling][:, None]
        switches.append((fresh < best, best.argmin(1)))
        best = np.minimum(best, fresh) + cost
    stage, shape = np.unravel_index(best.argmin(), best.shape)
    chosen = []
    for is_fresh, earlier in reversed(switches):
        chosen.append(Shape(*shapes[shape].tolist()))
        if is_fresh[stage, shape]:
            stage, shape = stage - 1, earlier[stage - 1]
    return chosen[::-1]


def _padded(shape: Shape, rounds: list[_Fronts], nobody: int) -> np.ndarray:
    """A stage's unknowns by step, front, and place among the pivots and the border."""
    (p, r, width), steps = shape, []
    for members, starts, pivots, lengths in (a for fronts in rounds for a in fronts.panels(p)):
        grid = np.full((-(-len(starts) // width) * width, p + r), nobody, np.int32)
        front, place = np.repeat(np.arange(len(starts)), lengths), ranks(lengths)
        shift = np.where(place < pivots[front], 0, p - pivots[front])
        grid[front, place + shift] = members[starts[front] + place]
        steps.append(grid.reshape(-1, width, p + r))
    return np.concatenate(steps)


@remembered
def schedule_of(pattern: Pattern, is_cpu: bool) -> Schedule:
    """For a symmetric pattern with its diagonal."""
    n, found = pattern.shape[0], rounds_of(pattern, 2**10 if is_cpu else 2**16)
    rounds = [part for a in found for part in _fronts(a).panels(MOST_PIVOTS)]
    groups = itertools.groupby(zip(_shapes(rounds, is_cpu), rounds, strict=True), lambda a: a[0])
    grids = [(shape, _padded(shape, [a for _, a in group], n)) for shape, group in groups]
    sizes = [grid.size * p for (p, _, _), grid in grids]
    size, starts = sum(sizes), np.cumsum([0, *sizes])
    pairs = (w * _lengths((a[..., p:] < n).sum(2).max(1), r).sum() for (p, r, w), a in grids)
    if (need := size + sum(pairs)) > MOST_ENTRIES:
        raise too_full(need)

    by_stage = [grid[..., :p].mT.ravel() for (p, _, _), grid in grids]
    unknowns, firsts = np.concatenate(by_stage), np.cumsum([0, *map(len, by_stage)])
    count, slots = len(unknowns), np.zeros(n + 1, np.int64)
    slots[unknowns], slots[n] = np.arange(count), count
    # Each slot's row of the factor, as the sorted keys of its entries and where those are kept.
    keys, places, fronts = [], [], []
    for ((p, _, width), grid), start, first in zip(grids, starts, firsts, strict=False):
        front = np.concatenate([slots[grid[..., :p]], np.sort(slots[grid[..., p:]])], -1).mT
        at = start + np.arange(grid.size * p).reshape(len(grid), p, -1, width)
        own = first + np.arange(len(grid) * p * width).reshape(-1, p, 1, width)
        used = (front[:, None] < count) & (front[:, :p, None] < count)
        keys.append((own * count + front[:, None]).mT[used.mT])
        places.append(at.mT[used.mT])
        fronts.append(front)
    known, kept_at = np.concatenate(keys), np.concatenate(places).astype(np.int32)

    def place_of(early: np.ndarray, late: np.ndarray) -> np.ndarray:
        at = np.searchsorted(known, early * count + late)
        return np.where(late < count, kept_at[np.minimum(at, len(known) - 1)], np.int32(size))

    stages = []
    for (shape, _), front, start, first in zip(grids, fronts, starts, firsts, strict=False):
        border, (early, late) = front[:, shape.pivots :], pairs_of(shape.border)
        lengths = _lengths((border < count).sum(1).max(1), shape.border)
        tables = [place_of(a[early[:k]], a[late[:k]]) for a, k in zip(border, lengths, strict=True)]
        targets = np.concatenate([*tables, np.full((len(late), shape.width), size, np.int32)])
        border, offsets = (a.astype(np.int32) for a in (border, np.cumsum(lengths) - lengths))
        stages.append(Stage(shape, int(start), int(first), border, offsets, targets))
    sources = np.full(size, len(pattern), np.int32)
    for ((p, r, width), grid), start, end in zip(grids, starts, starts[1:], strict=False):
        panels = sources[start:end].reshape(-1, p, p + r, width)
        panels[:, range(p), range(p)] += grid[..., :p].mT == n
    rows, columns = slots[pattern.rows], slots[pattern.columns]
    upper = np.flatnonzero(rows <= columns)
    sources[place_of(rows[upper], columns[upper])] = upper
    diagonal = place_of(slots[:n], slots[:n])
    return Schedule(stages, slots[:n].astype(np.int32), unknowns % n, sources, diagonal)
