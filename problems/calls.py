"""A spread of the public calls, for checks that only compile. Each returns a whole result."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxset
from jaxset import Polyhedron, Solid
from problems import shapes

# Every call cuts its data out of these two arrays, y and G.
ARGUMENTS = (
    jax.ShapeDtypeStruct((300, 5000), "float32"),
    jax.ShapeDtypeStruct((40, 5000), "float32"),
)


def _region(G, n, blocks="Gh", rows=30):
    """`blocks` has a letter for each argument: l and u are the bounds, and w is `h_lower`."""
    sides, bounds = 1 + G[:rows, 0] ** 2, 1 + G[0, :n] ** 2
    given = dict(G=("G", G[:rows, :n]), h=("h", sides), w=("h_lower", -sides), p=("penalty", sides))
    given |= dict(A=("A", G[-1:, :n]), b=("b", G[-1:, 0]), l=("lb", -bounds), u=("ub", bounds))
    return Polyhedron(**dict(given[letter] for letter in blocks))


def _points(y, n, batched):
    return y[:, :n] if batched else y[0, :n]


def _project(y, G, n, blocks, batched=True, rows=30, **options):
    return jaxset.project(_points(y, n, batched), _region(G, n, blocks, rows), **options)


def _solve_qp(y, G, n, blocks, batched=True, each=False, **options):
    factor = y[:, : n * n].reshape(-1, n, n) if each else G[:n, :n]
    P = jnp.matmul(factor, factor.mT, precision="highest")
    return jaxset.solve_qp(P, _points(y, n, batched), _region(G, n, blocks, 8), **options)


def _softplus_terms(x, W):
    return jax.nn.softplus(W @ x).sum() + x @ x


def _own_black_box(A, b, mask, x, W):
    return jnp.linalg.solve(A.T @ A + jnp.eye(len(x)), A.T @ b + x)


def _minimize(y, G, n, region, batched=True, verb=jaxset.minimize, **options):
    region = _region(G, n, region) if isinstance(region, str) else region(G)

    def solve(y):
        return verb(_softplus_terms, y, region, (G[:, :n] + y[None],), **options)

    return jax.vmap(solve)(y[:, :n]) if batched else solve(y[0, :n])


def _pyramid(G):
    solid = Solid.from_mesh(*shapes.star_pyramid())
    return solid.with_vertices(solid.vertices + G[:12, :3])


def _union(G):
    return Solid.union([_region(G, 3), _region(-G, 3)])


def _keep_feasible(y, G):
    params = {"weights": y[:20, :30], "bias": y[0, :30]}
    rows = jax.tree.map(lambda a: G[:1, : a.size].reshape(1, *a.shape), params)
    optimiser = optax.chain(optax.sgd(1.0), jaxset.keep_feasible(Polyhedron(G=rows, h=1, lb=0)))
    return optimiser.update(params, optimiser.init(params), params)


def _sparse(y, G, n, verb, **options):
    """A chain of differences, with a budget. Only `solve_qp` has a P, which is tridiagonal."""
    at = np.arange(n - 1)
    places = np.r_[at, at], np.r_[at, at + 1]
    steps = jaxset.Sparse.from_entries(jnp.tile(G[0, : n - 1], 2), *places, (n - 1, n))
    region = Polyhedron(G=steps, h=1, h_lower=-1, A=G[1, :n], b=1, lb=-2, ub=2)
    P = [jaxset.Sparse.from_entries(steps.values, *places, (n, n))] * (verb is jaxset.solve_qp)
    return verb(*P, y[:, :n], region, **options)


def _warm(y, G):
    return _project(2 * y, G, 40, "Ghl", warm_start=_project(y, G, 40, "Ghl"))


def _call(function, *arguments, **options):
    return lambda y, G: function(y, G, *arguments, **options)


# Between them these have each route, method and black box.
SPREAD = {
    "project": _call(_project, 6, "Gh"),
    "project-alone": _call(_project, 2, "Ghl", False, 1),
    "project-greedy": _call(_project, 40, "Gh", method="greedy"),
    "project-block": _call(_project, 40, "GhAb", method="block"),
    "project-layers-few": _call(_project, 2, "Ghl", rows=6, method="layers"),
    "project-layers": _call(_project, 4, "Gh", method="layers"),
    "project-deep-layers": _call(_project, 6, "Gh", rows=12, method="layers"),
    "project-long": _call(_project, 5000, "Ablu"),
    "project-inner": _call(_project, 5000, "Gh", inner=lambda u, v: u @ v),
    "project-gram": lambda y, G: jaxset.project_gram(G[:, :40], y[:, :40]),
    "project-warm": _warm,
    "qp-each": _call(_solve_qp, 30, "GwAbl", each=True),
    "qp-smoothed": _call(_solve_qp, 40, "Ghp", smoothing=0.1),
    "qp-interior": _call(_solve_qp, 30, "GhwpAblu", each=True, method="interior"),
    "lp": lambda y, G: jaxset.solve_lp(y[:, :40], _region(G, 40, "GhAbl")),
    "lp-smoothed": lambda y, G: jaxset.solve_lp(y[:, :40], _region(G, 40, "Ablu"), smoothing=0.1),
    "lp-alone": lambda y, G: jaxset.solve_lp(y[0, :20], _region(G, 20, "lu")),
    "sparse-project": _call(_sparse, 5000, jaxset.project),
    "sparse-qp": _call(_sparse, 2000, jaxset.solve_qp),
    "sparse-lp-smoothed": _call(_sparse, 2000, jaxset.solve_lp, smoothing=0.1),
    "newton": _call(_minimize, 4, "Gh"),
    "newton-block": _call(_minimize, 40, "Abl", False),
    "newton-interior": _call(_minimize, 8, "Ghl", method="interior", smoothing=0.1),
    "newton-layers": _call(_minimize, 3, "Gh", method="layers"),
    "lbfgs": _call(_minimize, 5000, "Gh"),
    "lbfgs-alone": _call(_minimize, 8, "u", False, black_box="lbfgs"),
    "own-black-box": _call(_minimize, 4, "GhAb", black_box=_own_black_box),
    "mesh": lambda y, G: jaxset.project(y[:, :3], _pyramid(G)),
    "mesh-alone": lambda y, G: jaxset.solve_qp(G[:3, :3], y[0, :3], _pyramid(G)),
    "mesh-layers": _call(_minimize, 3, _pyramid, method="layers"),
    "mesh-minima": _call(_minimize, 3, _pyramid, False, jaxset.local_minima, count=2),
    "union": lambda y, G: jaxset.project(y[:, :3], _union(G)),
    "union-minimize": _call(_minimize, 3, _union, False),
    "keep-feasible": _keep_feasible,
}
# Each block by itself, none and all, for a batch and for one problem.
CALLS = SPREAD | {
    f"{verb.__name__[1:]}-{blocks or 'none'}-{'batch' if batched else 'alone'}": functools.partial(
        verb, n=5, batched=batched, **{"region" if verb is _minimize else "blocks": blocks}
    )
    for verb, blocks, batched in itertools.product(
        (_project, _solve_qp, _minimize), ("", "Gh", "Ab", "l", "u", "GhwpAblu"), (True, False)
    )
}


def with_gradient(name):
    """The call's whole result, and the gradient of its point in all the data."""

    def loss(y, G):
        result = CALLS[name](y, G)
        point = result.x if isinstance(result, jaxset.Solution) else result[0]
        return sum(jnp.sin(a).sum() for a in jax.tree.leaves(point)), result

    return jax.grad(loss, (0, 1), has_aux=True)
