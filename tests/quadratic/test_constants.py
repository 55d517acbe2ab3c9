"""Matrices that are concrete under `jit` are factored while tracing."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxset
from jaxset._problem.constants import Constants
from jaxset._quadratic import pipeline
from problems import planted

pytestmark = pytest.mark.every_jax


def test_the_program_has_no_factorisation_of_them(rng):
    n, batch = 14, 8
    P, A, x = planted.curvature(rng, n)[0], rng.normal(size=(2, n)), rng.normal(size=(batch, n))
    pushes = (x < 0) * (np.arange(n) < 8)
    q, lb = pushes - x @ P, np.where(pushes, x, x - 1)
    skew = np.triu(P, 1) - np.tril(P, -1)

    def loss(q, P):
        solution = jaxset.solve_qp(P, q, jaxset.Polyhedron(A=A, b=x @ A.T, lb=lb))
        return solution.x[:, -1].sum(), solution.x

    both = jax.grad(loss, has_aux=True)
    lowered = jax.jit(lambda q: both(q, P + skew)).lower(q)
    assert "syevd" in jax.jit(both).lower(q, P).as_text() and "syevd" not in lowered.as_text()
    gradient, found = lowered.compile()(q)
    assert_allclose(found, x, atol=1e-11)
    for got, held in zip(gradient, pushes, strict=True):
        C = np.r_[A, np.eye(n)[held]]
        system = np.block([[P, C.T], [C, np.zeros((len(C), len(C)))]])
        assert_allclose(got, -np.linalg.inv(system)[n - 1, :n], atol=1e-11)


def test_only_a_compiled_program_keeps_them(monkeypatch):
    kept, solve = [], pipeline.solve
    monkeypatch.setattr(pipeline, "solve", lambda job, _: kept.append(job.factors) or solve(job, _))
    for scale in (1, 1, 2):
        jax.eval_shape(lambda q, s=scale: jaxset.solve_qp(s * np.eye(2), q).x, np.ones(2))
    assert isinstance(kept[0], Constants) and kept[0] == kept[1] != kept[2]
    assert_allclose(jax.vmap(lambda q: jaxset.solve_qp(np.eye(2), q).x)(np.eye(2)), -np.eye(2))
    assert kept[3] is None
