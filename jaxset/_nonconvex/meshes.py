"""Minimise over a mesh: choose the search, and give its answer derivatives."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxset._batch.algebra import dot, size
from jaxset._batch.lanes import choose
from jaxset._batch.tiles import each_problem, lazily
from jaxset._derivative.rule import along, attach, differentiable, finite
from jaxset._mesh import locate, nearest
from jaxset._mesh.mesh import Mesh
from jaxset._nonconvex import bounds, faces
from jaxset._nonconvex.bounds import SPACE
from jaxset._nonconvex.goals import Answer, Goal, answers_like
from jaxset._problem.form import Point, problem_of
from jaxset._problem.outcome import Method, Outcome, then
from jaxset._problem.tolerances import eps
from jaxset._solution import Stats, Status, has_point


def _by_hierarchy(goal: Goal, mesh: Mesh) -> tuple[Answer, Array]:
    """The projection, and its weights in its facet."""
    y = goal.start
    at = locate.locate(mesh, y, mesh.negated)
    inside = (at.enclosed != mesh.negated) & mesh.closed
    x = jnp.where(inside, y, nearest.point_at(locate.corners_of(mesh, at.facet), at.weights))
    value, total = goal(x)[0], 1 + len(mesh.lattice.owners)
    status = jnp.where(value < jnp.inf, Status.OPTIMAL, Status.INACCURATE)
    status = jnp.where(at.valid, status, Status.INVALID_INPUT)
    solves, facet = 1 + jnp.where(inside, 0, at.tested), jnp.where(inside, SPACE, at.facet)
    stats = Stats(jnp.where(inside, 0, 1), solves, total - solves)
    return Answer(x, value, status, facet, jnp.zeros_like(x), stats), at.weights


def _by_layers(goal: Goal, mesh: Mesh) -> Answer:
    """Algorithm 2 names the facet. If a black box was left in doubt, the greedy search goes on."""
    known, _, stats = faces.search(goal, mesh)
    winner = jnp.arange(len(mesh.facets)) == mesh.lattice.owners[jnp.argmin(known.value)]
    # Candidates whose values differ only by rounding are told apart by the greedy search's slopes.
    best = known.value.min()
    close = known.value <= best + 16 * eps(best.dtype) * jnp.abs(best)
    rivals = jnp.zeros_like(winner).at[mesh.lattice.owners].max(close)
    doubt = ~known.sure.all() | (best == jnp.inf)
    floors = jnp.where(rivals, jnp.finfo(best.dtype).min, jnp.inf).astype(best.dtype)
    floors = lazily(doubt, lambda: bounds.first_floors(goal, mesh), floors)
    answer = bounds.search(goal, mesh, jnp.where(winner, -jnp.inf, floors))
    more = jnp.minimum(jnp.where(doubt, answer.stats.steps, 0), stats.fast_fails)
    return answer._replace(stats=then(stats, 0 * more, more))


def _on_facet(goal: Goal, origin: Array, edges: Array, z: Array) -> tuple[Array, Array]:
    """A goal in the variables z, where x = origin + z @ edges."""
    value, gradient = goal(origin + dot(edges.T, z))
    return value, dot(edges, gradient)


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
    origin, edges = choose(inside, (x, jnp.eye(n, dtype=x.dtype)), (corners[0], edges))
    local = jax.tree_util.Partial(_on_facet, goal, origin, edges)
    z = jnp.where(inside, 0, jnp.pad(weights[1:], (0, n + 1 - k)))

    real = (jnp.arange(n) < k - 1) & ~inside
    h = jnp.where(inside, jnp.inf, jnp.ones_like(z[:1]))
    lb = jnp.where(real, jnp.zeros_like(z), -jnp.inf)
    simplex = problem_of(z, G=real.astype(x.dtype)[None], h=h, lb=lb)
    off = jnp.pad(off, (0, n + 1 - k))
    slope = lax.stop_gradient(local(z)[1])
    price = jnp.where(off[:1], -jnp.where(real & ~off[1:], slope, jnp.inf).min(), 0)
    price = jnp.where(jnp.isfinite(price), price, 0)
    multipliers = jnp.concatenate([price, jnp.where(off[1:], -slope - price, 0)])
    sides = jnp.where(off, jnp.where(jnp.arange(n + 1) == 0, 1, -1), 0)
    found = Outcome(Point(z, multipliers, sides), answer.status, answer.stats, multipliers, z)
    known = attach(simplex, found, answer.value, smoothing, Method("auto"), local)
    moved = origin + dot(edges.T, known.x)
    # The facet's rows hold only to a tolerance that grows with their distance from the origin.
    x = jnp.where(ok & ~inside, nearest.point_at(corners, weights), x)
    x += jnp.where(ok, moved - lax.stop_gradient(moved), 0)
    return answer._replace(x=x, value=known.value)


@differentiable
def _projected(known: Any, data: tuple[Goal, Array], facts: Any, ddata: Any) -> Any:
    """A projection's x and value, whose derivatives in y and the vertices have a closed form."""
    (mesh, facet, weights), (x, y) = facts, finite(lax.stop_gradient((known[0], data[0].start)))
    inside, (facet, level) = facet == SPACE, locate.flattest(mesh, facet, weights, x, y - x)

    def moved(data: tuple[Goal, Array]) -> tuple[Array, Array]:
        goal, vertices = finite(data)
        foot = nearest.foot(vertices[mesh.facets[facet]], level, goal.start)
        foot = jnp.where(inside, goal.start, foot)
        return foot, goal(x + (foot - lax.stop_gradient(foot)))[0]

    return along(moved, data, ddata)


def _unless_buried(goal: Goal, mesh: Mesh, answer: Answer) -> Answer:
    """The best point of all the facets answers for a complement only if it is on the boundary."""
    weights = nearest.weights_on(locate.corners_of(mesh, answer.face), answer.x)
    needed = has_point(answer.status) & (answer.face != SPACE)
    is_buried = locate.is_buried(mesh, answer.face, weights, goal(answer.x)[1], needed)
    return answer._replace(status=jnp.where(is_buried, Status.INVALID_INPUT, answer.status))


def _search(count: int | None, inputs: tuple[Goal, Mesh]) -> Answer:
    (goal, mesh), by_layers = inputs, inputs[0].options.method == "layers"
    goal = goal._replace(options=goal.options._replace(method=Method("greedy")))
    if count is not None:
        return faces.minima(goal, mesh, count)
    if by_layers:
        return _listed(_by_layers(goal, mesh))
    return _listed(bounds.search(goal, mesh, bounds.first_floors(goal, mesh)))


def _listed(answer: Answer) -> Answer:
    return jax.tree.map(lambda a: a[None], answer)


def solve(goal: Goal, mesh: Mesh, smoothing: Any, count: int | None) -> Answer:
    """The global minimum, or the `count` best local ones, along a leading axis."""
    data, entries = lax.stop_gradient((goal, mesh)), 4 * mesh.facets.size
    if by_faces := count is not None or goal.options.method == "layers":
        entries = max(mesh.facets.shape[1] * mesh.lattice.faces_of.size, 2**20)
    if goal.is_distance and not by_faces:
        answer, weights = _by_hierarchy(*data)
        ok, facts = answer.status == Status.OPTIMAL, (data[1], answer.face, weights)
        x, value = _projected(answer[:2], ok, (goal, mesh.vertices), facts)
        answer = _listed(answer._replace(x=x, value=value) if smoothing is None else answer)
    else:
        like = answers_like(goal.start, count or 1)
        answer = each_problem(functools.partial(_search, count), data, like, entries)
        if mesh.negated:
            answer = jax.vmap(functools.partial(_unless_buried, *data))(answer)
    if by_faces or not goal.is_distance or smoothing is not None:
        status = jnp.where(jnp.isfinite(data[1].size()), answer.status, Status.INVALID_INPUT)
        answer = answer._replace(status=status)
        answer = jax.vmap(lambda answer: _with_derivatives(goal, mesh, answer, smoothing))(answer)
    return answer._replace(face=jnp.where(answer.face == SPACE, -1, mesh.labels[answer.face]))
