"""The code for GPUs and TPUs lowers at full precision, and is right when a CPU runs it."""

import re

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxset
from jaxset import Polyhedron, Solid
from problems import planted, shapes

slow = pytest.mark.slow


def softplus_terms(x, W):
    return jax.nn.softplus(W @ x).sum() + x @ x


def minimize(y, W, region, **options):
    return jax.vmap(
        lambda y: jaxset.minimize(softplus_terms, y, region, (W + y[None],), **options)
    )(y)


def pyramid(G):
    solid = Solid.from_mesh(*shapes.star_pyramid())
    return solid.with_vertices(solid.vertices + G[:12, :3])


def rows(G, n):
    return Polyhedron(G=G[:, :n], h=1)


CALLS = {
    "greedy": lambda y, G: jaxset.project(y[:, :40], rows(G, 40), method="greedy"),
    "block": lambda y, G: jaxset.project(y[:, :40], rows(G, 40), method="block"),
    "layers": lambda y, G: jaxset.project(y[:, :4], rows(G, 4), method="layers"),
    "solve_qp": lambda y, G: jaxset.solve_qp(
        G[0, :1600].reshape(40, 40), y[:, :40], rows(G, 40), smoothing=0.1
    ),
    "inner": lambda y, G: jaxset.project(y, Polyhedron(G=G, h=1), inner=lambda u, v: u @ v),
    "minimize": lambda y, G: minimize(y[:, :4], G[:, 4:8], rows(G, 4)),
    "newton layers": lambda y, G: minimize(y[:, :3], G[:, 4:7], rows(G, 3), method="layers"),
    "lbfgs": lambda y, G: minimize(y, G, Polyhedron(G=G, h=1)),
    "mesh": lambda y, G: jaxset.project(y[:, :3], pyramid(G)),
    "mesh layers": lambda y, G: minimize(y[:, :3], G[:, 4:7], pyramid(G), method="layers"),
    "union": lambda y, G: jaxset.project(y[:, :3], Solid.union([rows(G, 3), rows(-G, 3)])),
}


def lowered(function, platforms=("cuda", "tpu")):
    with planted.without_x64():
        arguments = (jax.ShapeDtypeStruct(shape, "float32") for shape in ((100, 5000), (30, 5000)))
        return jax.export.export(jax.jit(function), platforms=platforms)(*arguments).mlir_module()


HEAVY = ("newton layers", "lbfgs", "mesh layers", "union")


@pytest.mark.parametrize("name", [pytest.param(k, marks=slow if k in HEAVY else ()) for k in CALLS])
@pytest.mark.every_jax
def test_lowers_with_its_gradient_at_full_precision(name):
    text = lowered(jax.value_and_grad(lambda y, G: CALLS[name](y, G).x.sum(), (0, 1)))
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert (products or name == "mesh") and all("HIGHEST" in line for line in products)
    assert "f64" not in text and "callback" not in text


def test_the_greedy_search_has_one_loop_that_depends_on_the_data():
    text = lowered(lambda y, G: CALLS["greedy"](y, G).x, ["cuda"])
    tests = re.findall(r"cond \{\n(.*?)\n\s*\} do \{", text, re.DOTALL)
    counted = [
        test for test in tests if re.search(r"compare +LT, %iterArg\w*, %c", test, re.DOTALL)
    ]
    assert len(tests) - len(counted) == 1


@pytest.mark.usefixtures("as_accelerator")
@pytest.mark.parametrize(
    ("method", "dtype", "m"),
    [
        ("greedy", "float32", 0),
        pytest.param("greedy", "float64", 2, marks=slow),
        pytest.param("layers", "float32", 0, marks=slow),
    ],
)
def test_every_status_on_planted_problems(rng, method, dtype, m):
    problem = planted.stack([planted.draw(rng, 3, 7, m, dtype) for _ in range(150)], dtype)
    solution = planted.solve(problem, method=method)
    assert not (planted.false_statuses(problem, solution) | planted.undecided(solution)).any()


@slow
def test_layers_and_derivatives_are_those_of_the_cpu(rng, request):
    y, G = 10 * planted.sphere(rng, 9, 4), planted.sphere(rng, 14, 4)

    def run():
        def loss(G):
            solution = jaxset.project(y, Polyhedron(G=G, h=1), method="layers")
            return jnp.sin(solution.x).sum(), (solution.x, solution.stats)

        return jax.device_get(jax.jit(jax.grad(loss, has_aux=True))(G))

    wanted = run()
    request.getfixturevalue("as_accelerator")
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-10), run(), wanted)


@slow
@pytest.mark.usefixtures("as_accelerator")
def test_minimize(rng):
    c, simplex = rng.normal(size=(20, 4)), Polyhedron(A=np.ones(4), b=1, lb=0)
    solve = jax.vmap(lambda c: jaxset.minimize(lambda x: x @ (jnp.log(x) - c), np.ones(4), simplex))
    assert_allclose(solve(c).raise_on_failure().x, jax.nn.softmax(c), atol=1e-12)
