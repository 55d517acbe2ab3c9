"""Which search and tiles suit a batch, from its shapes and the platform.

`python -m bench.crossovers` tests the choice on a CPU, and `python -m bench.estimate` for a GPU.
"""

import enum
import math
from typing import Any, NamedTuple

import jax

from jaxset._batch.tuning import LANES, LARGEST_IN_LANES, LAUNCH_ENTRIES, platform
from jaxset._problem.form import Problem
from jaxset._problem.outcome import Method
from jaxset._sparse.entries import Entries
from jaxset._sparse.pattern import bordered, stacked
from jaxset._sparse.schedule import schedule_of

MOST_VARIABLES = 1024
MOST_ENTRIES = 2**24
_LONGEST_SHORT_VECTOR = 64
_LARGEST_MADE_DENSE = 32  # variables, up to which a sparse factor gains nothing
_LARGEST_DENSE_PROJECTION = 2**16  # entries in its rows
_LARGEST_TABLEAU = 2**16  # entries. Pivots gain nothing from the cache, as a factorisation does
_LARGEST_TABLEAU_MADE_DENSE = 2**13
_LARGEST_TABLEAU_IN_LANES = 128  # a larger one fills a CPU's vectors by itself
_SMALL_SPARSE = 2**13
_ANY_BATCH = 2**14  # outside jit, every batch has the plan of one this large
USE_SPARSE = (
    "For the sparse solver, wrap the matrices in jaxset.Sparse and call project, solve_qp or "
    'solve_lp, with method="auto" or "interior" and no inner=. All else takes dense data only.'
)


class Search(enum.Enum):
    """The searches that may go before the interior one, each with its own KKT solver."""

    LAYERS = enum.auto()
    GREEDY = enum.auto()
    PIVOTING = enum.auto()
    SPLITTING = enum.auto()
    DUAL = enum.auto()
    SIMPLEX = enum.auto()


class Plan(NamedTuple):
    search: Search | None  # with None the interior search does it all
    width: int  # of the search's tiles
    interior_width: int  # 0 if there is no fallback


def too_large(found: str) -> ValueError:
    return ValueError(
        f"A dense problem may have at most {MOST_VARIABLES} variables and {MOST_ENTRIES:,} entries "
        f"in its rows, bounds included, but {found}. Only project and minimize go further, "
        f"with at most {MOST_VARIABLES} rows in G and A, and not with bounds and inner= or "
        f"smoothing=. {USE_SPARSE}"
    )


def is_sparse(problem: Problem) -> bool:
    return any(isinstance(a, Entries) for a in (problem.P, *problem.C))


def _stored(matrix: Any) -> int:
    return len(matrix.pattern) if isinstance(matrix, Entries) else math.prod(matrix.shape[-2:])


def stays_sparse(problem: Problem, method: str, is_singular: bool = False) -> bool:
    """Whether a problem with some sparse matrices should not be made dense."""
    n = problem.q.shape[-1]
    if method != "auto" or not fits_a_table(problem):
        return method in ("auto", "interior")
    if suits_the_simplex(problem, _LARGEST_TABLEAU_MADE_DENSE):
        return False
    if problem.P is None:  # the block search is several times as quick for each entry
        return n * problem.layout.general > _LARGEST_DENSE_PROJECTION
    if is_singular or problem.is_linear or _stored(problem.P) == n:
        return n > _LARGEST_MADE_DENSE
    rows = max(problem.layout.general, n)
    return n > _LARGEST_MADE_DENSE and 8 * sum(map(_stored, (problem.P, *problem.C))) < n * rows


def suits_the_simplex(problem: Problem, most: int = _LARGEST_TABLEAU) -> bool:
    """Whether this is an LP with hard rows, whose tableau is small."""
    entries = problem.q.shape[-1] * problem.layout.general
    return problem.is_linear and problem.cap is None and 0 < entries <= most


def fits_a_table(problem: Problem) -> bool:
    """Whether a problem, with any batch axes in front, is small enough for n-by-n arrays."""
    n = problem.q.shape[-1]
    return n <= MOST_VARIABLES and n * problem.layout.count <= MOST_ENTRIES


def require_a_table(problem: Problem) -> None:
    if not fits_a_table(problem) and not is_sparse(problem):
        n, rows = problem.q.shape[-1], problem.layout.count
        raise too_large(f"this one has {n} variables and {rows} rows")


def is_long(problem: Problem, method: str) -> bool:
    """Whether this is a projection with so few rows that a search in their multipliers is best."""
    n, layout = problem.q.shape[-1], problem.layout
    if problem.P is not None or layout.general > MOST_VARIABLES or is_sparse(problem):
        return False
    if problem.normals or not fits_a_table(problem):
        return True
    if n <= _LONGEST_SHORT_VECTOR or 4 * layout.general > n or method == "layers":
        return False
    # With bounds each step builds a Gram matrix, whose cost grows as the square of the rows.
    pays = method == "greedy" or (method == "auto" and 2 * layout.general**2 <= n)
    return pays or not layout.bounds


def _has_one_row(problem: Problem) -> bool:
    """Whether this is a dense projection with bounds and one row, as onto a capped simplex."""
    layout = problem.layout
    return (
        problem.P is None and layout.general == 1 and layout.bounds > 0 and not is_sparse(problem)
    )


def count_sets(n: int, rows: int) -> int:
    return sum(math.comb(rows, size) for size in range(min(n, rows) + 1))


def whole_layers_fit(n: int, rows: int) -> bool:
    """Their program grows with the variables, and their work with all the combinations."""
    return n <= 4 and rows <= 64 and count_sets(n, rows) <= (2**9 if platform().is_cpu else 2**17)


def layers_chunk(n: int, rows: int, whole: bool = True) -> int:
    """How many problems' layers are tested at once."""
    if whole and whole_layers_fit(n, rows):
        return platform().width(count_sets(n, rows) * max(rows, n * n))
    # A TPU pads each set's small matrices to 8 by 128, and all but hangs when they fill it.
    candidates = min(max(k * math.comb(rows, k) for k in range(min(n, rows) + 1)), 2**19)
    entries = max(candidates * max(rows, n * n, 8 * 128), count_sets(n, rows))
    return 1 if platform().is_cpu else platform().width(entries)


def _layers_pay(problem: Problem, batch: int) -> bool:
    """Whether whole layers' arithmetic costs less than the launches of greedy steps."""
    n, rows = problem.q.shape[-1], problem.layout.inequalities
    if platform().is_cpu or problem.cap is not None or not whole_layers_fit(n, rows):
        return False
    sets = math.comb(rows, min(n, rows // 2))  # many take long to compile, whatever the batch
    return sets <= 2**11 and batch * sets * n * (rows + 4 * n * n) <= 2**26


def _is_shared(problem: Problem, rank: int) -> bool:
    return all(math.prod(a.shape[:rank]) == 1 for a in jax.tree.leaves((problem.P, problem.C)))


def has_few_full_rows(rows: int, n: int, stored: int) -> bool:
    """Whether sparse rows beside a diagonal P are quicker to factor as a dense Gram matrix."""
    return min(rows, n) <= MOST_VARIABLES and rows * n <= 4 * stored


def _factor_entries(problem: Problem) -> int:
    """The size of one sparse problem's factor, with its fill, and of its largest update."""
    n, P = problem.q.shape[-1], problem.P
    rows = stacked(*(block.pattern for block in problem.C)) if problem.C else None
    curvature = P.pattern if isinstance(P, Entries) and len(P.pattern) > n else None
    if curvature is None and (rows is None or has_few_full_rows(*rows.shape, len(rows))):
        return n * problem.layout.general
    schedule = schedule_of(bordered(curvature, rows, n)[0], platform().is_cpu)
    return len(schedule.sources) + max(a.shape.border**2 * a.shape.width for a in schedule.stages)


def interior_width(problem: Problem, rank: int) -> int:
    n, rows = problem.q.shape[-1], problem.layout.general
    entries = n * max(n, rows)
    if is_sparse(problem):
        matrices = (a for a in (problem.P, *problem.C) if isinstance(a, Entries))
        entries = 4 * (n + rows + sum(len(a.pattern) for a in matrices))
        if platform().is_cpu:  # one vector of float64, unless a wider tile stays in the cache
            return 32 if entries <= _SMALL_SPARSE else 4
        return platform().width(max(4 * entries, _factor_entries(problem)))
    if not platform().is_cpu:
        return platform().width(4 * entries)
    if not _is_shared(problem, rank):
        return LANES if entries <= 256 else 1
    # On a CPU, lanes spare a small problem the overhead of its many short kernels.
    if entries <= 1024:
        return 64
    has_small_factor = problem.is_linear and rows <= LARGEST_IN_LANES and n <= 256
    return 16 if entries <= 2048 or has_small_factor else 1


def narrow_table_width(problem: Problem, batch: int) -> int:
    """For the few problems of a batch that are left to a table."""
    n, rows = problem.q.shape[-1], problem.layout.count
    whole = platform().table_width(n, rows)
    quick = max(LAUNCH_ENTRIES // (n * max(n, rows)), batch // 64, 1)
    return whole if platform().is_cpu else min(quick, whole)


def _block(problem: Problem, rank: int, batch: int) -> tuple[Search, int, bool]:
    """The block search and width, and whether it beats the greedy search."""
    n = problem.q.shape[-1]
    layout = problem.layout
    is_cpu = platform().is_cpu
    # With many more rows than variables, a swap takes in more rows than can be held.
    few_rows = layout.general <= 1.25 * n
    common = _is_shared(problem, rank)
    # An accelerator factors a batch of small matrices in fewer launches than the products take.
    if not (common and batch >= 8 and layout.inequalities) or (not is_cpu and n <= 24 and few_rows):
        width = 1 if is_cpu else platform().width(max(n, layout.general) ** 2)
        return Search.PIVOTING, width, few_rows and n > (24 if is_cpu else 12)
    entries = n + layout.count - layout.eq
    width = platform().width(8 * entries)
    if is_cpu:  # a tile of a few stragglers costs as much as a full one
        width = min(128 if entries <= 64 else 64, max(batch // 64 * 8, 32))
    return Search.SPLITTING, width, n > (12 if is_cpu else 20) and layout.general <= 4 * n


def fallback_width(problem: Problem, rank: int, batch: int) -> int:
    """How many of the few problems that a search leaves go to a tile."""
    width = min(interior_width(problem, rank), batch)
    if platform().is_cpu:
        return min(width, 16)
    n, rows = problem.q.shape[-1], problem.layout.count
    return min(width, max(LAUNCH_ENTRIES // (n * max(n, rows)), batch // 16, 1))


def plan_for(problem: Problem, method: Method, rank: int, batch: int, is_warm: bool) -> Plan:
    n = problem.q.shape[-1]
    layout = problem.layout
    is_cpu = platform().is_cpu
    batch = _ANY_BATCH if platform().eager and batch > 1 else batch
    wide = min(interior_width(problem, rank), batch)
    is_dual = is_long(problem, method) and (method != "interior" or problem.normals)
    if is_dual or (method == "auto" and _has_one_row(problem)):
        width = min(platform().width(n * max(layout.general, 1)), batch)
        if not is_dual:
            return Plan(Search.DUAL, width, fallback_width(problem, rank, batch))
        has_dear_steps = layout.bounds and 2 * layout.general**2 > n  # and they may be many
        return Plan(Search.DUAL, width, wide if has_dear_steps else 0)
    if method == "auto" and suits_the_simplex(problem) and not (is_sparse(problem) or is_warm):
        entries = n * layout.general
        width = 1 if is_cpu and entries > _LARGEST_TABLEAU_IN_LANES else platform().width(entries)
        return Plan(Search.SIMPLEX, min(width, batch), fallback_width(problem, rank, batch))
    if method == "interior" or is_sparse(problem) or problem.is_linear:
        return Plan(None, 0, wide)
    # A P may be singular throughout the batch. A projection seldom needs the fallback.
    fallback = fallback_width(problem, rank, batch) if problem.P is None else wide

    # A large table fills a CPU's vectors by itself.
    whole = platform().table_width(n, layout.count)
    in_lanes = is_cpu and n <= 24 and n * layout.count <= 2**17 and batch >= 64
    search, width, pays = _block(problem, rank, batch)
    # The block search's work grows with the rows faster than the greedy one's does in lanes.
    pays &= not (in_lanes and layout.general > 2 * n)
    fits = layout.general <= 2 * MOST_VARIABLES  # it has an entry for each pair of rows
    if fits and (method == "block" or (method == "auto" and pays)):
        return Plan(search, min(width, batch), wide)
    by_layers = method == "layers" or (method == "auto" and _layers_pay(problem, batch))
    if by_layers and layout.inequalities and not is_warm:  # they cannot start from a set
        return Plan(Search.LAYERS, min(layers_chunk(n, layout.inequalities), batch), fallback)
    return Plan(Search.GREEDY, min(LANES if in_lanes else whole, batch), fallback)
