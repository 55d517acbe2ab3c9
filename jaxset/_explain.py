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

from jaxset._affine.setup import prepare
from jaxset._batch.settings import standard_promotion, unchecked
from jaxset._problem.arguments import assemble, read_point
from jaxset._problem.data import Problem, with_any_row
from jaxset._problem.options import PLAIN, limits_for
from jaxset._problem.rows import Layout
from jaxset._quadratic import subsets
from jaxset._quadratic.driver import first_search
from jaxset._regions.polyhedron import Polyhedron, blocks_of
from jaxset._search import greedy, layers
from jaxset._solution import Solution, Status
from jaxset._verbs import project

_MOST_SETS = 100_000


class Test(NamedTuple):
    rows: tuple[int, ...]
    x: np.ndarray
    verdict: str


@dataclasses.dataclass(frozen=True, repr=False)
class Explanation:
    tests: tuple[Test, ...]
    solution: Solution

    def __iter__(self) -> Iterator[Test]:
        return iter(self.tests)

    def __len__(self) -> int:
        return len(self.tests)

    def __getitem__(self, index: Any) -> Any:
        return self.tests[index]

    def __repr__(self) -> str:
        names = ["{" + ", ".join(map(str, test.rows)) + "}" for test in self]
        width = max(map(len, names), default=0)
        lines = [
            f"{name:{width}}  {test.verdict:10}  {np.round(test.x, 4) + 0}"
            for name, test in zip(names, self, strict=True)
        ]
        return "\n".join([*lines, Status(int(self.solution.status)).name])


def _as_tile(problem: Problem) -> tuple[Any, ...]:
    problem = with_any_row(problem)
    problem, limits = jax.tree.map(lambda a: a[..., None], (problem, limits_for(PLAIN, problem)))
    return problem, limits, prepare(None, None, problem.A, Layout.of(problem, 0))


@jax.jit
@standard_promotion
def _survivors(given: Problem) -> tuple[Array, ...]:
    problem, limits, setup = _as_tile(given)
    black_box = subsets.black_box(problem, setup, limits.tol)
    count = Layout.of(problem, 0).inequalities
    found, last = layers.explore(black_box, given.q, count, limits.max_steps[0])
    sizes = (found.sets < count).sum(0, dtype=jnp.int32)
    each = jax.vmap(lambda rows, size: black_box(rows[:, None], size), (1, 0))(found.sets, sizes)
    return found.sets.T, *(a[..., 0] for a in each), found.end, last


def _by_layers(problem: Problem, count: int) -> Iterator[Test]:
    sets, violated, real, points, end, last = jax.device_get(_survivors(problem))
    places = {
        tuple(row for row in rows if row < count): i for i, rows in enumerate(sets[:end].tolist())
    }
    for size in range(last + 1):
        for rows in itertools.combinations(range(count), size):
            if rows in places:
                i = places[rows]
                verdict = "survives" if np.delete(violated[i], rows).any() else "optimal"
                yield (
                    Test(rows, points[i], verdict)
                    if real[i]
                    else Test(rows, points[i] * np.nan, "dependent")
                )
                continue
            # It inherits the minimiser of a surviving subset that satisfies its other rows.
            within = (
                s for k in range(size) for s in itertools.combinations(rows, k) if s in places
            )
            heirs = (
                s
                for s in within
                if real[places[s]] and not violated[places[s], list(set(rows) - set(s))].any()
            )
            heir = next(heirs, None)
            yield Test(
                rows, points[0] * np.nan if heir is None else points[places[heir]], "fails fast"
            )


@functools.partial(jax.jit, static_argnums=1)
@standard_promotion
def _iterates(given: Problem, count: int) -> tuple[Array, ...]:
    problem, limits, setup = _as_tile(given)
    rows, targets, first = first_search(problem, limits, setup)

    def step(iterate: greedy.Iterate, _: None) -> tuple[greedy.Iterate, tuple[Array, ...]]:
        seen = iterate.table.rows, iterate.x, iterate.steps, iterate.entering, iterate.blocker
        return greedy.step(rows, None, targets, iterate), tuple(a[..., 0] for a in seen)

    return lax.scan(step, first, length=count)[1]


def _by_greedy(problem: Problem, layout: Layout) -> Iterator[Test]:
    count = greedy.step_limit(len(problem.q)) + 4 * layout.ineq + 2
    slots, points, steps, entering, blockers = jax.device_get(_iterates(problem, count))
    before = -1
    for i in np.unique(steps, return_index=True)[1]:
        held = [r for r in slots[i].tolist() if r >= 0 and not layout.is_equality(r)]
        rows = tuple(sorted(r if r < layout.ineq else r - layout.eq for r in held))
        verdict = "optimal" if entering[i] < 0 else "survives" if len(rows) >= before else "drops"
        stuck = steps[i] == steps[-1] and blockers[-1] >= 0
        yield Test(rows, points[i], "blocked" if stuck else verdict)
        before = len(rows)


def _as_written(problem: Problem, test: Test) -> Test:
    """Give both sides of a two-sided row that row's number."""
    if not problem.mirrored:
        return test
    count = Layout.of(problem, -1).ineq // 2
    return test._replace(rows=tuple(sorted(row - count * (row >= count) for row in test.rows)))


@unchecked()
def explain(y: Any, region: Polyhedron | None = None, *, method: str = "auto") -> Explanation:
    """Project one point, and report each set of rows that the search tested. Call it outside `jit`.

    The result prints as a table, is a sequence of tests, and has the `.solution`. A test has:

    - `rows`, the set. The rows of `G` are numbered first, then `lb`, then `ub`.
    - `x`, its minimiser as a flat NumPy array. A set that fails fast has the one it inherits.
    - `verdict`: `"survives"` if x violates another row, and `"optimal"` if it does not. `layers`
      also gives `"fails fast"` and `"dependent"`. `greedy` gives `"drops"` where a row leaves on
      the way to the next survivor, and `"blocked"` where no step can satisfy a row.

    >>> roof = jaxset.Polyhedron(G=[[0, 1], [1, 1], [-1, 1]], h=[0.5, 1, 1])
    >>> jaxset.explain([1, 1], roof, method="layers")
    {}   survives    [1. 1.]
    {0}  survives    [1.  0.5]
    {1}  optimal     [0.5 0.5]
    {2}  fails fast  [1. 1.]
    OPTIMAL
    """
    point, blocks = read_point("y", y), blocks_of(region)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((point, blocks))):
        raise TypeError("explain needs concrete arrays: call it outside jit, vmap and grad.")
    problem = standard_promotion(assemble)(point, blocks)
    layout, n = Layout.of(problem, -1), problem.q.shape[-1]
    if problem.q.ndim > 1:
        raise ValueError(
            f"explain takes one problem, but y or the region has batch axes (y has shape "
            f"{np.shape(y)}). Pick one problem out of the batch."
        )
    by_layers = method == "layers" and layout.inequalities > 0
    if n > 64 or (by_layers and layers.count_sets(n, layout.inequalities) > _MOST_SETS):
        raise ValueError(
            f'explain takes at most 64 variables, and with method="layers" at most {_MOST_SETS:,} '
            f"sets of up to n rows, but got {layout.inequalities} rows in {n} dimensions. Use "
            'method="greedy", or read `solution.stats`.'
        )
    solution, problem = project(y, region, method=method), problem._replace(q=-problem.q)
    if solution.status == Status.INVALID_INPUT:
        return Explanation((), solution)
    tests = _by_layers(problem, layout.inequalities) if by_layers else _by_greedy(problem, layout)
    return Explanation(tuple(_as_written(problem, test) for test in tests), solution)
