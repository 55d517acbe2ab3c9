"""Write the files that a user of the installed release could have stored.

    python tests/stored/write.py tests/stored/format_N

Run it once for each new stored format, on the oldest supported jax, with the extras `torch` and
`cvxpy`. A folder is never rewritten: `format_1` is from commit 026822c, `format_2` from fef63a5,
and `format_3` from 512bca3.
"""

import gzip
import pickle
import sys
from pathlib import Path

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse

import jaxset
from jaxset import Polyhedron, Solid, Sparse
from jaxset._cli.main import main

ELL = [[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]]


def region():
    return Polyhedron(G=[[1, 1, 0]], h=1, A=[0, 1, -1], b=0, lb=0, ub=[2, 2, 2], penalty=jnp.inf)


def slab():
    return Polyhedron(G=[[1, 1, 0], [0, 0, 1]], h=1, h_lower=[0, -1])


SLAB_POINTS = np.float32([[2, 1, -3], [-1, -1, 0]])


def steps():
    return Sparse.from_entries(np.float32([1, -1, 1, -1]), [0, 0, 1, 1], [0, 1, 1, 2], (2, 3))


def rising():
    return Polyhedron(G=steps(), h=0)


def trade():
    """A layer's arguments: a maximum with a signed and a symmetric parameter, and a dual."""
    import cvxpy as cp

    x, gains = cp.Variable(2, nonneg=True), cp.Parameter(2)
    risk, fee = cp.Parameter((2, 2), PSD=True), cp.Parameter(nonneg=True)
    total = cp.sum(x) <= 1
    profit = 3 + gains @ x - cp.quad_form(x, risk) / 2 - fee * cp.abs(x[0])
    problem = cp.Problem(cp.Maximize(profit), [total, x[0] - x[1] <= 2, x[0] - x[1] >= -2])
    return problem, [gains, risk, fee], [x, total.dual_variables[0]]


def bridged():
    import torch

    import jaxset.cvxpy
    import jaxset.torch

    simplex = jaxset.torch.Polyhedron(A=torch.ones(2), b=1, lb=0)
    return dict(
        cvxpy_layer=jaxset.cvxpy.CvxpyLayer(*trade()),
        torch_layer=jaxset.torch.CvxpyLayer(*trade()),
        torch_polyhedron=simplex,
        torch_solution=jaxset.torch.project(torch.tensor([2.0, 0.5]), simplex),
    )


def exported(y, region, others):
    """It takes or returns each of the library's pytrees."""
    return jaxset.project(y, region), others


def budget():
    return Polyhedron(G={"u": jnp.ones((1, 2)), "v": jnp.ones((1, 1))}, h=1, lb=0)


def optimiser():
    return optax.chain(optax.sgd(1.0), jaxset.keep_feasible(budget()))


def parameters():
    return {"u": jnp.zeros(2), "v": jnp.zeros(1)}


def gradients():
    return {"u": jnp.array([-1.0, -0.5]), "v": jnp.array([1.0])}


def objects():
    boxes = [Polyhedron(lb=[0, 0], ub=[1, 1]), Polyhedron(lb=[2, 0], ub=[3, 1])]
    solution = jaxset.project(jnp.array([[2.0, 1.0, 1.0], [jnp.nan, 0.0, 0.0]]), region())
    state = optimiser().update(gradients(), optimiser().init(parameters()), parameters())[1]
    return dict(
        polyhedron=region(),
        pytree_polyhedron=budget(),
        polygon=Solid.from_polygon(ELL),
        union=Solid.union(boxes),
        complement=Solid.union(boxes).complement(),
        solution=solution,
        solid_solution=jaxset.project([1.75, 1.5], Solid.from_polygon(ELL)),
        status=jaxset.Status.INFEASIBLE,
        explanation=jaxset.explain([1.0, 1.0], Polyhedron(G=[[1, 1]], h=1)),
        state=state,
        slab=slab(),
        slab_solution=jaxset.project(SLAB_POINTS, slab()),
        sparse=steps(),
        rising=rising(),
    )


def by_key_path(tree):
    return {jax.tree_util.keystr(path): a for path, a in jax.tree.leaves_with_path(tree)}


def write(folder):
    folder.mkdir()
    items = objects() | bridged()
    for name, item in items.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(item))
        if name in (
            "polyhedron",
            "polygon",
            "union",
            "solution",
            "state",
            "slab",
            "sparse",
            "rising",
        ):
            np.savez_compressed(folder / f"{name}.npz", **by_key_path(item))
            (folder / f"{name}.structure").write_bytes(pickle.dumps(jax.tree.structure(item)))
    others = items["polygon"], items["union"], items["state"][-1], items["rising"]
    export = jax.export.export(jax.jit(exported))(SLAB_POINTS, slab(), others)
    (folder / "export.gz").write_bytes(gzip.compress(export.serialize()))
    rows = dict(
        G=[[1, 1, 0]], h=[[1], [-1]], h_lower=-5, A=[[0, 1, -1]], b=[0], lb=0, ub=2, penalty=np.inf
    )
    np.savez(folder / "input.npz", P=np.eye(3), q=[-2, -1, -1], offset=3, objective=0, **rows)
    parts = dict(G_data=[1, -1], G_row=[0, 0], G_col=[0, 1], G_shape=[1, 2])
    P = scipy.sparse.csc_array([[2.0, 1], [1, 2]])
    np.savez(folder / "sparse_input.npz", P=P, q=[-4, 0], h=[1], A=None, b=None, **parts)
    for kind in ("", "sparse_"):
        main([str(folder / f"{kind}input.npz"), "-o", str(folder / f"{kind}output.npz")])


if __name__ == "__main__":
    jax.config.update("jax_traceback_in_locations_limit", 0)  # or an export names local files
    write(Path(sys.argv[1]))
