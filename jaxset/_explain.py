"""Watch the searches project one point."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxset._batch import lanes
from jaxset._batch.settings import compiled, unchecked
from jaxset._kkt import principal, refinement, regularised, table
from jaxset._problem.arguments import in_one_kind, read_point
from jaxset._problem.form import Layout, Point
from jaxset._problem.options import point_of, read_options
from jaxset._problem.outcome import Job
from jaxset._problem.plan import Search, count_sets, plan_for
from jaxset._problem.precision import cast, widened, with_float64
from jaxset._problem.presolve import presolved
from jaxset._quadratic import scaling
from jaxset._quadratic.route import read
from jaxset._regions.polyhedron import Polyhedron, blocks_of
from jaxset._search import greedy, interior, parametric, path, subsets
from jaxset._solution import Solution, Status
from jaxset._verbs import project

_MOST_SETS = 100_000


class Test(NamedTuple):
    """A set of rows that a search tried, with its minimiser and the verdict on it.

    >>> jaxset.explain([3.0, 0.5], jaxset.Polyhedron(ub=1.0))[-1].verdict
    'optimal'
    """

    rows: tuple[int, ...]
    x: np.ndarray
    verdict: str


@dataclasses.dataclass(frozen=True, repr=False)
class Explanation:
    """What `explain` returns: a sequence of `tests`, the `solution`, and each row's name by number.

    >>> jaxset.explain([3.0, 0.5], jaxset.Polyhedron(ub=1.0)).names
    ('ub[0]', 'ub[1]')
    """

    tests: tuple[Test, ...]
    solution: Solution
    names: tuple[str, ...] = ()  # older pickles have none

    def __iter__(self) -> Iterator[Test]:
        return iter(self.tests)

    def __len__(self) -> int:
        return len(self.tests)

    def __getitem__(self, index: Any) -> Any:
        return self.tests[index]

    def __repr__(self) -> str:
        name_of = self.names.__getitem__ if self.names else str
        names = ["{" + ", ".join(map(name_of, test.rows)) + "}" for test in self]
        width = max(map(len, names), default=0)
        lines = [
            f"{name:{width}}  {test.verdict:10}  {np.round(test.x, 4) + 0}"
            for name, test in zip(names, self, strict=True)
        ]
        return "\n".join([*lines, Status(int(self.solution.status)).name])


def _as_tile(job: Job, prepare: Any) -> Job:
    job = presolved(lanes.as_tile(job), 1, is_last=True)[0]
    return job._replace(factors=prepare(job.problem))


def _numbers(layout: Layout, sides: np.ndarray | None = None) -> tuple[int, ...]:
    """Of all the half-spaces or of those that a set holds, as `explain` gives them."""
    rows, ends = layout.half_spaces()
    numbers = np.arange(len(rows))
    if layout.given >= {"h", "h_lower"}:  # both sides of a row have its number
        numbers -= layout.ineq * (numbers >= layout.ineq)
    numbers = numbers if sides is None else np.sort(numbers[sides[rows] == ends])
    return tuple(numbers.tolist())


def _names(layout: Layout) -> tuple[str, ...]:
    bounds = [name for name in ("lb", "ub") if name in layout.given]
    blocks = [("G", layout.ineq * bool(layout.given & {"h", "h_lower"}))]
    blocks += [(name, layout.bounds) for name in bounds]
    return tuple(f"{name}[{i}]" for name, count in blocks for i in range(count))


@compiled
def _layers(job: Job) -> list[tuple[Array, ...]]:
    job = _as_tile(job, table.prepare)
    projection = subsets.projection_of(job, greedy.rows_of(job))
    x_at = jax.vmap(functools.partial(subsets.x_at, job, projection))
    return [lanes.only_lane((x_at(a.x), a.survives, a.passes)) for a in projection.tested()]


def _by_layers(job: Job) -> Iterator[Test]:
    for size, (points, survive, passes) in enumerate(jax.device_get(_layers(job))):
        for i, members in enumerate(itertools.combinations(_numbers(job.problem.layout), size)):
            verdict = "dependent" if np.isnan(points[i, 0]) else "survives"
            verdict = "optimal" if passes[i] else verdict if survive[i] else "fails fast"
            yield Test(tuple(sorted(members)), points[i], verdict)
        if passes.any() or not (survive & np.isfinite(points[:, 0])).any():
            return


@compiled
def _iterates(job: Job) -> tuple[Any, ...]:
    job = _as_tile(job, table.prepare)
    search, live = greedy.rows_of(job), jnp.ones(1, bool)
    first = greedy.restore_dual_feasibility(search, greedy.first_iterate(job, search), live)

    def step(iterate: greedy.Iterate, _: None) -> tuple[greedy.Iterate, tuple[Any, ...]]:
        point = greedy.point_of(job.problem, iterate)
        seen = point, iterate.steps, iterate.entering, iterate.blocker
        return greedy.step(search, iterate), lanes.only_lane(seen)

    length = greedy.step_limit(job.problem) + 2
    return lax.scan(step, greedy.choose_row(search, first, live), length=length)[1]


def _by_greedy(job: Job) -> Iterator[Test]:
    (points, _, sides), steps, entering, blockers = jax.device_get(_iterates(job))
    before = -1
    for i in np.unique(steps, return_index=True)[1]:
        rows = _numbers(job.problem.layout, sides[i])
        verdict = "optimal" if entering[i] < 0 else "survives" if len(rows) >= before else "drops"
        stuck = steps[i] == steps[-1] and blockers[-1] >= 0
        yield Test(rows, points[i], "blocked" if stuck else verdict)
        before = len(rows)


@compiled
def _pivots(job: Job) -> Point:
    """The minimiser of each set on the first pass, which is taken one step further each time."""
    job = _as_tile(job, parametric.prepare)
    problem = principal.with_every_pair(job.problem, job.factors)
    first = parametric.first_state(job, problem, jnp.ones(1, bool))

    def after(steps: Array) -> Point:
        sides = parametric.one_pass(problem, job.factors, steps, first).line.sides
        point = Point(problem.q, sides, sides)
        solve = principal.factor(problem, job.factors, point.held)
        for refines in (False, True, True):
            point = refinement.step_on_set(
                problem, lambda top, bottom, _: solve(top, bottom), point, jnp.array([refines])
            )
        return lanes.only_lane(point)

    return lax.map(after, jnp.arange(parametric.step_limit(problem), dtype=jnp.int32)[:, None])


def _by_block(job: Job, solution: Solution) -> Iterator[Test]:
    points = jax.device_get(_pivots(job))
    is_new = np.r_[True, (points.sides[1:] != points.sides[:-1]).any(1)]
    *before, last = (
        Test(_numbers(job.problem.layout, sides), x, "swaps")
        for x, sides in zip(points.x[is_new], points.sides[is_new], strict=True)
    )
    yield from before
    if solution.ok and solution.stats.steps == len(before):
        yield last._replace(verdict="optimal")
    else:
        yield last
        yield from _by_interior(job, solution)


@compiled
def _path(job: Job) -> Point:
    dtype = job.problem.q.dtype
    job = _as_tile(job._replace(problem=widened(job.problem)), regularised.prepare)
    scaled = scaling.scaled(job, scaling.Hints.none(job.problem))
    problem = scaled.job.problem

    def step(now: path.Iterate, _: None) -> tuple[path.Iterate, Point]:
        now = path.step(problem, job.factors, now)[0]
        return now, lanes.only_lane(path.point_of(problem, now)._replace(x=now.x * scaled.x))

    return cast(lax.scan(step, path.first(problem), length=interior.LONGEST_RUN)[1], dtype)


def _by_interior(job: Job, solution: Solution) -> Iterator[Test]:
    with with_float64():
        layout, points = job.problem.layout, jax.device_get(_path(job))
    answer = jax.device_get(point_of(solution, job.problem, "solution", is_tree=True))
    rows = _numbers(layout, answer.sides)
    steps = int(solution.stats.steps)
    for x, sides in itertools.islice(zip(points.x, points.sides, strict=True), steps):
        yield Test(_numbers(layout, sides), x, "approaches")
        if _numbers(layout, sides) == rows:
            break
    yield Test(rows, answer.x, "optimal" if solution.ok else "blocked")


@unchecked()
def explain(y: Any, region: Polyhedron | None = None, *, method: str = "auto") -> Explanation:
    """Project one point, and report each set of rows that the search tested. Call it outside `jit`.

    The result prints as a table, is a sequence of tests, and has the `.solution`. A test has:

    - `rows`, the set. The rows of `G` are numbered first, then `lb`, then `ub`; see `names`.
    - `x`, its minimiser as a flat NumPy array. A set that fails fast has the one it inherits.
    - `verdict`: `"survives"` if x violates another row, and `"optimal"` if it does not. `layers`
      also gives `"fails fast"` and `"dependent"`. `greedy` gives `"drops"` where a row leaves on
      the way to the next survivor, and `"blocked"` where no step can satisfy a row. `block` gives
      `"swaps"` to a set that a pivot leaves, and if it fails, interior's steps follow. `interior`
      gives `"approaches"` to a point on its path, with the set that it shows.

    >>> roof = jaxset.Polyhedron(G=[[0, 1], [1, 1], [-1, 1]], h=[0.5, 1, 1])
    >>> jaxset.explain([1, 1], roof, method="layers")
    {}      survives    [1. 1.]
    {G[0]}  survives    [1.  0.5]
    {G[1]}  optimal     [0.5 0.5]
    {G[2]}  fails fast  [1. 1.]
    OPTIMAL
    """
    point, blocks = read_point("y", y), blocks_of(region)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((point, blocks))):
        raise TypeError("explain needs concrete arrays: call it outside jit, vmap and grad.")
    job = read(point, blocks, None, read_options(method, None, None, None, 0))
    job = job._replace(problem=in_one_kind(job.problem, None))
    layout, n = job.problem.layout, job.problem.q.shape[-1]
    if job.problem.q.ndim > 1:
        raise ValueError(
            f"explain takes one problem, but y or the region has batch axes (y has shape "
            f"{np.shape(y)}). Pick one problem out of the batch."
        )
    search = plan_for(job.problem, job.method, 0, 1, is_warm=False).search
    if n > 64 or (search is Search.LAYERS and count_sets(n, layout.inequalities) > _MOST_SETS):
        raise ValueError(
            f'explain takes at most 64 variables, and with method="layers" at most {_MOST_SETS:,} '
            f"sets of up to n rows, but got {layout.inequalities} rows in {n} dimensions. Use "
            'method="greedy", or read `solution.stats`.'
        )
    method = "greedy" if search is Search.DUAL else method  # Newton's steps test no sets
    solution = project(y, region, method=method)
    if solution.status == Status.INVALID_INPUT:
        return Explanation((), solution)
    if method == "interior":
        tests = _by_interior(job, solution)
    elif search is Search.TABLEAU:
        tests = _by_block(job, solution)
    else:
        tests = _by_layers(job) if search is Search.LAYERS else _by_greedy(job)
    return Explanation(tuple(tests), solution, _names(layout))
