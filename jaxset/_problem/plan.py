"""Which search and tiles suit a batch, from its shapes and the platform.

`python -m bench.crossovers` tests the choice on a CPU, and `python -m bench.estimate` for a GPU.
"""

import enum
import math
from typing import Any, NamedTuple

import jax

from jaxset._batch.tuning import LANES, LARGEST_IN_LANES, LAUNCH_ENTRIES, platform
from jaxset._problem.form import Layout, Problem
from jaxset._problem.outcome import Method
from jaxset._sparse.entries import Entries
from jaxset._sparse.pattern import bordered, stacked
from jaxset._sparse.schedule import schedule_of

MOST_VARIABLES = 1024
MOST_ENTRIES = 2**24
_LONGEST_SHORT_VECTOR = 64
_LONGEST_IN_LANES = 768  # a tile of longer vectors leaves a CPU's second cache
_FIRST_CACHE = 2**12  # entries of an array, of which a few fit there
_LARGEST_MADE_DENSE = 32  # variables, up to which a sparse factor gains nothing
_LARGEST_DENSE_PROJECTION = 2**16  # entries in its rows
_LARGEST_TABLEAU = 2**17  # entries. Pivots gain nothing from the cache, as a factorisation does
_LARGEST_TABLEAU_MADE_DENSE = 2**13
_MOST_SIMPLEX_IN_LANES = 72  # rows and variables. More fill a CPU's vectors by themselves
_MOST_TABLEAU_ROWS = 512  # of a QP's. Past that it leaves the cache, and the interior search wins
_MOST_SOFT_TABLEAU_ROWS = 192  # past these its steps cost more than a fallback that it might spare
_SMALL_SPARSE = 2**13
USE_SPARSE = (
    "For the sparse solver, wrap the matrices in jaxset.Sparse and call project, solve_qp or "
    'solve_lp, with method="auto" or "interior" and no inner=; or minimize, with a diagonal '
    "Hessian. All else takes dense data only."
)


class Search(enum.Enum):
    """The searches that may go before the interior one, each with its own KKT solver."""

    LAYERS = enum.auto()
    GREEDY = enum.auto()
    TABLEAU = enum.auto()
    SPLITTING = enum.auto()
    DUAL = enum.auto()
    SIMPLEX = enum.auto()


class Plan(NamedTuple):
    search: Search | None  # with None the interior search does it all
    width: int  # of the search's tiles
    interior_width: int  # 0 if there is no fallback

    def names(self) -> list[str]:
        first = [self.search.name.lower()] if self.search else []
        return first + ["interior"] * bool(self.interior_width)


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


def eliminates_variables(n: int, layout: Layout) -> bool:
    """Whether a QP's tableau leaves its variables out. With few, it would hardly shrink."""
    return not layout.bounds and 2 * n > layout.general


def fits_a_table(problem: Problem) -> bool:
    """Whether a problem, with any batch axes in front, is small enough for n-by-n arrays."""
    n = problem.q.shape[-1]
    return n <= MOST_VARIABLES and n * problem.layout.count <= MOST_ENTRIES


def require_a_table(problem: Problem) -> None:
    if not fits_a_table(problem) and not is_sparse(problem):
        n, rows = problem.q.shape[-1], problem.layout.count
        raise too_large(f"this one has {n} variables and {rows} rows")


def _has_few_rows(problem: Problem) -> bool:
    n = problem.q.shape[-1]
    return problem.P is None and n > _LONGEST_SHORT_VECTOR and 4 * problem.layout.general <= n


def is_long(problem: Problem, method: str) -> bool:
    """Whether this is a projection with so few rows that a search in their multipliers is best."""
    n, layout = problem.q.shape[-1], problem.layout
    if problem.P is not None or layout.general > MOST_VARIABLES or is_sparse(problem):
        return False
    if problem.normals or not fits_a_table(problem):
        return True
    if not _has_few_rows(problem) or method == "layers":
        return False
    # With bounds each step builds a Gram matrix, whose cost grows as the square of the rows.
    pays = method == "greedy" or (method == "auto" and 2 * layout.general**2 <= n)
    return pays or not layout.bounds


def suits_a_diagonal(problem: Problem) -> bool:
    """Whether `minimize` gains by keeping a diagonal Hessian as a vector, given its rows."""
    return is_sparse(problem) or is_long(problem._replace(P=None), "greedy")


def _has_one_row(problem: Problem) -> bool:
    """Whether this is a projection with bounds and one row, as onto a capped simplex."""
    return problem.P is None and problem.layout.general == 1 and problem.layout.bounds > 0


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
            wide = 8 if platform().is_chunk else 32  # a small batch pays for a whole tile
            return wide if entries <= _SMALL_SPARSE else 4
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


def _tableau_rows(problem: Problem) -> int:
    n, layout = problem.q.shape[-1], problem.layout
    return layout.general + (0 if eliminates_variables(n, layout) else n)


def _in_lanes(problem: Problem, batch: int) -> bool:
    """Whether a CPU's greedy search takes many problems at once. A large table needs no others."""
    n = problem.q.shape[-1]
    return platform().is_cpu and n <= 24 and n * problem.layout.count <= 2**17 and batch >= 64


def _for_a_qp(problem: Problem, method: Method, rank: int, batch: int) -> Search | None:
    """The search for a dense QP or projection, with `GREEDY` standing for `LAYERS` too."""
    n, layout, is_cpu = problem.q.shape[-1], problem.layout, platform().is_cpu
    is_shared = _is_shared(problem, rank) and batch >= 8 and layout.inequalities > 0
    if method not in ("auto", "block") or layout.general > 2 * MOST_VARIABLES:
        return Search.GREEDY  # the others have an entry for each pair of rows
    fits = _tableau_rows(problem) <= _MOST_TABLEAU_ROWS
    # Soft rows often come with a flat variable, or lie along bounds. Only a tableau bears both.
    is_soft = problem.cap is not None and problem.P is not None and n > 12
    if is_soft and _tableau_rows(problem) <= _MOST_SOFT_TABLEAU_ROWS:
        return Search.SPLITTING if is_shared and not layout.bounds else Search.TABLEAU
    if method == "block" and (is_shared or fits):
        return Search.SPLITTING if is_shared else Search.TABLEAU
    if is_shared:
        most = 2 * n if _in_lanes(problem, batch) else 4 * n
        pays = n > (12 if is_cpu else 20) and layout.general <= most
        return Search.SPLITTING if pays else Search.GREEDY
    if n <= (24 if is_cpu else 12) or layout.general > 1.25 * n:
        return Search.GREEDY
    if _has_few_rows(problem):
        return Search.DUAL
    return Search.TABLEAU if fits else None


def _search_for(
    problem: Problem, method: Method, rank: int, batch: int, is_warm: bool
) -> Search | None:
    if is_long(problem, method) and (method != "interior" or problem.normals):
        return Search.DUAL
    if method == "interior" or is_sparse(problem):
        return None
    if problem.is_linear:
        is_small = method == "auto" and suits_the_simplex(problem) and not is_warm
        return Search.SIMPLEX if is_small else None
    if method == "auto" and _has_one_row(problem):
        return Search.DUAL
    search = _for_a_qp(problem, method, rank, batch)
    by_layers = method == "layers" or (method == "auto" and _layers_pay(problem, batch))
    can_layer = search is Search.GREEDY and problem.layout.inequalities and not is_warm
    return Search.LAYERS if by_layers and can_layer else search


def _width(search: Search, problem: Problem, batch: int) -> int:
    n, layout, is_cpu = problem.q.shape[-1], problem.layout, platform().is_cpu
    match search:
        case Search.LAYERS:
            return layers_chunk(n, layout.inequalities)
        case Search.GREEDY:
            return LANES if _in_lanes(problem, batch) else platform().table_width(n, layout.count)
        case Search.DUAL if is_cpu and layout.general <= 1:  # no product gains from more lanes
            return 1 if n > _LONGEST_IN_LANES else min(max(_FIRST_CACHE // n, LANES), 128)
        case Search.DUAL:
            return platform().width(n * max(layout.general, 1))
        case Search.TABLEAU:
            return 1 if is_cpu else platform().width(max(n, _tableau_rows(problem)) ** 2)
        case Search.SIMPLEX:
            is_alone = is_cpu and n + layout.general > _MOST_SIMPLEX_IN_LANES
            return 1 if is_alone else platform().width(n * layout.general)
        case Search.SPLITTING:
            entries = n + layout.count - layout.eq
            # On a CPU a tile of a few stragglers costs as much as a full one.
            narrow = min(128 if entries <= 64 else 64, max(batch // 64 * 8, 32))
            narrow = 32 if platform().is_chunk else narrow
            return narrow if is_cpu else platform().width(8 * entries)


def fallback_width(problem: Problem, rank: int, batch: int) -> int:
    """How many of the few problems that a search leaves go to a tile."""
    width = min(interior_width(problem, rank), batch)
    if platform().is_cpu:
        return min(width, 16)
    n, rows = problem.q.shape[-1], problem.layout.count
    return min(width, max(LAUNCH_ENTRIES // (n * max(n, rows)), batch // 16, 1))


def plan_for(problem: Problem, method: Method, rank: int, batch: int, is_warm: bool) -> Plan:
    search = _search_for(problem, method, rank, batch, is_warm)
    wide = min(interior_width(problem, rank), batch)
    if search is None:
        return Plan(None, 0, wide)
    width = min(_width(search, problem, batch), batch)
    if is_long(problem, method):  # it needs a fallback only where its steps are dear
        layout = problem.layout
        has_dear_steps = layout.bounds and 2 * layout.general**2 > problem.q.shape[-1]
        return Plan(search, width, wide if has_dear_steps else 0)
    # A P may be singular throughout the batch, and the splitting may leave many. Others seldom do.
    leaves_many = search is Search.SPLITTING or (problem.P is not None and not problem.is_linear)
    return Plan(search, width, wide if leaves_many else fallback_width(problem, rank, batch))
