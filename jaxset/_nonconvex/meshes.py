"""Minimise over a mesh: choose the search, and give its answer derivatives."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxset._batch.algebra import size
from jaxset._batch.staging import several
from jaxset._batch.tiles import each_problem, lazily
from jaxset._derivative.rule import along, attach, differentiable, finite
from jaxset._mesh import locate, nearest
from jaxset._mesh.mesh import Mesh
from jaxset._nonconvex import bounds, faces, minima
from jaxset._nonconvex.answers import Answer, answer_like
from jaxset._nonconvex.bounds import SPACE
from jaxset._nonconvex.goals import Distance, Goal
from jaxset._problem.form import Point, problem_of
from jaxset._problem.options import Options
from jaxset._problem.outcome import Method, Outcome
from jaxset._problem.tolerances import eps
from jaxset._solution import Stats, Status


def _by_hierarchy(goal: Distance, mesh: Mesh, negated: bool) -> tuple[Answer, Array]:
    """The projection, and its weights in its facet."""
    y = goal.start
    at = locate.locate(mesh, y)
    inside = (at.enclosed != negated) & mesh.closed
    x = jnp.where(inside, y, nearest.point_at(locate.corners_of(mesh, at.facet), at.weights))
    value, total = goal(x)[0], 1 + len(mesh.lattice.owners)
    status = jnp.where(
        at.valid,
        jnp.where(value < jnp.inf, Status.OPTIMAL, Status.INACCURATE),
        Status.INVALID_INPUT,
    )
    solves = 1 + jnp.where(inside, 0, at.tested)
    stats = Stats(jnp.where(inside, 0, 1), solves, total - solves)
    return Answer(
        x, value, status, jnp.where(inside, SPACE, at.facet), jnp.zeros_like(x), stats
    ), at.weights


def _by_layers(goal: Goal, mesh: Mesh, negated: bool, options: Options) -> Answer:
    """Algorithm 2 names the facet. If a black box was left in doubt, the greedy order goes on."""
    known, _, stats = faces.search(goal, mesh, negated)
    winner = jnp.arange(len(mesh.facets)) == mesh.lattice.owners[jnp.argmin(known.value)]
    # Candidates whose values differ only by rounding are told apart by the greedy order's slopes.
    best = known.value.min()
    close = known.value <= best + 16 * eps(best.dtype) * jnp.abs(best)
    rivals = jnp.zeros_like(winner).at[mesh.lattice.owners].max(close)
    doubt = ~known.sure.all() | (best == jnp.inf)
    floors = lazily(
        doubt,
        lambda: bounds.first_floors(goal, mesh),
        jnp.full_like(best, jnp.inf, shape=len(winner)),
    )
    floors = jnp.where(rivals & ~doubt, jnp.finfo(best.dtype).min, floors)
    answer = bounds.search(goal, mesh, negated, options, jnp.where(winner, -jnp.inf, floors))
    solves = jnp.minimum(
        stats.solves + jnp.where(doubt, answer.stats.steps, 0), stats.solves + stats.fast_fails
    )
    return answer._replace(
        stats=Stats(stats.steps, solves, stats.solves + stats.fast_fails - solves)
    )


class _OnFacet(NamedTuple):
    """A goal in the variables z, where x = origin + z @ edges."""

    goal: Goal
    origin: Array
    edges: Array

    def place(self, z: Array) -> Array:
        return self.origin + (z[:, None] * self.edges).sum(0)

    def __call__(self, z: Array) -> tuple[Array, Array]:
        value, gradient = self.goal(self.place(z))
        return value, (self.edges * gradient).sum(1)


def _with_derivatives(goal: Goal, mesh: Mesh, answer: Answer, smoothing: Any) -> Answer:
    """By the derivative rule, in coordinates where the facet is fixed and the objective moves."""
    x, inside, ok = answer.x, answer.face == SPACE, answer.status == Status.OPTIMAL
    fixed, pull, (k, n) = *lax.stop_gradient((mesh, goal(x)[1])), mesh.corners.shape[1:]

    def weights_in(facet: Array) -> Array:
        """A weight counts as zero if dropping it moves x by no more than its rounding."""
        corners = jnp.where(ok, locate.corners_of(fixed, facet), 0)
        weights = nearest.weights_on(corners, jnp.where(ok, x, 0))
        small = weights * size(corners - x) <= locate.rounding_at(fixed, x) / 4
        return jnp.where(small & (weights < weights.max()), 0, weights)

    weights = weights_in(answer.face)
    facet, level = locate.flattest(fixed, answer.face, weights, x, pull)
    shared = mesh.facets[facet][:, None] == mesh.facets[answer.face]
    corners, weights = jnp.where(ok, locate.corners_of(mesh, facet), 0), (shared * weights).sum(1)
    off = ~level & ~inside
    edges = jnp.pad(corners[1:] - corners[0], ((0, n + 1 - k), (0, 0)))
    local = _OnFacet(
        goal, jnp.where(inside, x, corners[0]), jnp.where(inside, jnp.eye(n, dtype=x.dtype), edges)
    )
    z = jnp.where(inside, 0, jnp.pad(weights[1:], (0, n + 1 - k)))

    real = (jnp.arange(n) < k - 1) & ~inside
    simplex = problem_of(
        z,
        G=real.astype(x.dtype)[None],
        h=jnp.where(inside, jnp.inf, 1).astype(x.dtype)[None],
        lb=jnp.where(real, 0, -jnp.inf).astype(x.dtype),
    )
    off = jnp.pad(off, (0, n + 1 - k))
    slope = lax.stop_gradient(local(z)[1])
    price = jnp.where(off[:1], -jnp.where(real & ~off[1:], slope, jnp.inf).min(), 0)
    price = jnp.where(jnp.isfinite(price), price, 0)
    multipliers = jnp.concatenate([price, jnp.where(off[1:], -slope - price, 0)])
    sides = jnp.where(off, jnp.where(jnp.arange(n + 1) == 0, 1, -1), 0)
    found = Outcome(Point(z, multipliers, sides), answer.status, answer.stats, multipliers, z)
    known = attach(simplex, found, answer.value, smoothing, Method("auto"), local)
    moved = local.place(known.x)
    # The facet's rows hold only to a tolerance that grows with their distance from the origin.
    x = jnp.where(ok & ~inside, nearest.point_at(corners, weights), x)
    return answer._replace(
        x=x + jnp.where(ok, moved - lax.stop_gradient(moved), 0), value=known.value
    )


@differentiable
def _projected(known: Any, data: tuple[Distance, Array], facts: Any, ddata: Any) -> Any:
    """A projection's x and value, whose derivatives in y and the vertices have a closed form."""
    (mesh, facet, weights), (x, y) = facts, finite(lax.stop_gradient((known[0], data[0].start)))
    inside, (facet, level) = facet == SPACE, locate.flattest(mesh, facet, weights, x, y - x)

    def moved(data: tuple[Distance, Array]) -> tuple[Array, Array]:
        goal, vertices = finite(data)
        foot = nearest.foot(vertices[mesh.facets[facet]], level, goal.start)
        foot = jnp.where(inside, goal.start, foot)
        return foot, goal(x + (foot - lax.stop_gradient(foot)))[0]

    return along(moved, data, ddata)


def solve(goal: Goal, mesh: Mesh, negated: bool, options: Options, count: int | None) -> Answer:
    """The global minimum, or the `count` best local ones, along a leading axis."""
    data, inner = lax.stop_gradient(
        ((goal, mesh), options.for_a_part()._replace(method=Method("greedy")))
    )
    entries = 4 * mesh.facets.size

    def search(inputs: tuple[Goal, Mesh, Options]) -> Answer:
        goal, mesh, inner = inputs
        if count is not None:
            return minima.search(goal, mesh, negated, inner, count)
        if options.method == "layers":
            return _by_layers(goal, mesh, negated, inner)
        return bounds.search(goal, mesh, negated, inner, bounds.first_floors(goal, mesh))

    if isinstance(goal, Distance) and count is None and options.method != "layers":
        answer, weights = _by_hierarchy(lax.stop_gradient(goal), data[1], negated)
        if options.smoothing is None:
            ok, facts = answer.status == Status.OPTIMAL, (data[1], answer.face, weights)
            x, value = _projected(answer[:2], ok, (goal, mesh.vertices), facts)
            answer = answer._replace(x=x, value=value, face=_label(mesh, answer.face))
            return jax.tree.map(lambda a: a[None], answer)
    else:
        like = answer_like(goal.start)
        if count is not None or options.method == "layers":
            entries = max(mesh.facets.shape[1] * mesh.lattice.faces_of.size, 2**20)
        answer = each_problem(
            search, (*data, inner), like if count is None else several(like, count), entries
        )
    if count is None:
        answer = jax.tree.map(lambda a: a[None], answer)
    answer = answer._replace(
        status=jnp.where(jnp.isfinite(data[1].size()), answer.status, Status.INVALID_INPUT)
    )
    answer = jax.vmap(lambda answer: _with_derivatives(goal, mesh, answer, options.smoothing))(
        answer
    )
    return answer._replace(face=_label(mesh, answer.face))


def _label(mesh: Mesh, facet: Array) -> Array:
    return jnp.where(facet == SPACE, -1, mesh.labels[facet])
