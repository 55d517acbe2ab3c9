"""Broadcasting and vmap give the same answers, copy nothing shared, and lower for accelerators."""

import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxset
from jaxset import Polyhedron, _tuning
from tests import planted
from tests.planted import sphere


def solve(P, q, G, h, **options):
    return jaxset.solve_qp(P, q, Polyhedron(G=G, h=h, A=np.ones(q.shape[-1]), b=0), **options)


def test_partly_shared_arrays_by_broadcasting_and_nested_vmap(rng):
    P = np.stack([planted.curvature(rng, 3)[0] for _ in range(7)])
    q, G, h = 10 * sphere(rng, 7, 13, 3), sphere(rng, 13, 8, 3), np.ones(8)
    broadcast = solve(P[:, None], q, G, h)
    problem = dict(P=P[:, None], q=q, G=G, h=h, A=np.ones((1, 3)), b=np.zeros(1))
    assert broadcast.ok.all() and not planted.unjustified(problem, broadcast).any()
    mapped = jax.vmap(jax.vmap(solve, (None, 1, 0, None), 0), (0, 0, None, None))(P, q.mT, G, h)
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-12), mapped, broadcast)


@pytest.mark.parametrize("how", ["broadcast", "vmap", "grad"])
def test_shared_arrays_are_never_copied_per_problem(how):
    P, q, G, h = np.eye(7), np.ones((5003, 7)), np.ones((11, 7)), np.ones(11)
    call = solve if how == "broadcast" else jax.vmap(solve, (None, 0, None, None))
    if how == "grad":
        call = jax.grad(lambda *data, inner=call: inner(*data).x.sum(), (0, 1, 2, 3))
    text = jax.jit(call).lower(P, q, G, h).as_text()
    shapes = {tuple(map(int, s.split("x"))) for s in re.findall(r"tensor<([\dx]+)x[fi]\d+>", text)}
    assert max(np.prod(shape) for shape in shapes) <= 5003 * (7 + 12)  # x and the multipliers


@pytest.mark.parametrize("method", ["greedy", "layers"])
def test_the_accelerators_widths_give_the_same_answers(rng, monkeypatch, method):
    monkeypatch.setattr(_tuning, "cpu_widths", _tuning.accelerator_widths)
    problem = planted.stack([planted.draw(rng, 3, 7, 0, "float32") for _ in range(150)], "float32")
    solution = planted.solve(problem, method=method)
    assert not (planted.false_statuses(problem, solution) | planted.undecided(solution)).any()


def _products(text):
    return [line for line in text.splitlines() if "stablehlo.dot_general" in line]


LOWERED = {
    "layers": lambda y, G: jaxset.project(y[:, :4], Polyhedron(G=G[:, :4], h=1), method="layers"),
    "solve_qp": lambda y, G: jaxset.solve_qp(
        G[0, :1600].reshape(40, 40), y[:, :40], Polyhedron(G=G[:, :40], h=1), smoothing=0.1
    ),
    "inner": lambda y, G: jaxset.project(y, Polyhedron(G=G, h=1), inner=lambda u, v: u @ v),
}


@pytest.mark.parametrize("name", LOWERED)
def test_lowers_for_accelerators_at_full_precision(name):
    gradient = jax.value_and_grad(lambda y, G: LOWERED[name](y, G).x.sum(), (0, 1))
    with planted.without_x64():
        shapes = (jax.ShapeDtypeStruct(shape, "float32") for shape in ((100, 5000), (30, 5000)))
        text = jax.export.export(jax.jit(gradient), platforms=["cuda", "tpu"])(
            *shapes
        ).mlir_module()
    assert _products(text) and all("HIGHEST" in line for line in _products(text))
    assert "f64" not in text and "callback" not in text
