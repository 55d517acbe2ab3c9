"""Write the files that a user of the installed release could have stored.

    python tests/stored/write.py tests/stored/format_N

Run it once for each new stored format, on the oldest supported jax. A folder is never rewritten:
`format_1` is from commit 026822c.
"""

import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxset
from jaxset import Polyhedron, Solid
from jaxset._cli.main import main

ELL = [[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]]


def region():
    return Polyhedron(G=[[1, 1, 0]], h=1, A=[0, 1, -1], b=0, lb=0, ub=[2, 2, 2], penalty=jnp.inf)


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
    )


def by_key_path(tree):
    return {jax.tree_util.keystr(path): a for path, a in jax.tree.leaves_with_path(tree)}


def write(folder):
    folder.mkdir()
    for name, item in objects().items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(item))
        if name in ("polyhedron", "polygon", "union", "solution", "state"):
            np.savez_compressed(folder / f"{name}.npz", **by_key_path(item))
            (folder / f"{name}.structure").write_bytes(pickle.dumps(jax.tree.structure(item)))
    rows = dict(G=[[1, 1, 0]], h=[[1], [-1]], A=[[0, 1, -1]], b=[0], lb=0, ub=2, penalty=np.inf)
    np.savez(folder / "input.npz", P=np.eye(3), q=[-2, -1, -1], offset=3, objective=0, **rows)
    main([str(folder / "input.npz"), "-o", str(folder / "output.npz")])


if __name__ == "__main__":
    write(Path(sys.argv[1]))
