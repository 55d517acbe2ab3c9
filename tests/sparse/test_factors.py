"""The ordering, the factors and the products, against NumPy and SciPy."""

import math
import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import jaxset
from jaxset._batch.settings import standard_promotion
from jaxset._sparse import entries, factor, ordering
from jaxset._sparse.pattern import pattern_of
from jaxset._sparse.schedule import schedule_of
from problems import sparse_workloads
from tests.conftest import ALL_PASSES


def _grid(side):
    chain = sparse.diags([1.0, 1, 1], [-1, 0, 1], (side, side))
    return sparse.kronsum(chain, chain)


def _arrow(n):
    return sparse.block_array([[sparse.eye(n), None], [np.ones((3, n)), np.ones((3, 3))]])


GRAPHS = {
    "random": lambda rng: sparse.random(150, 150, 0.02, random_state=rng),
    "grid": lambda rng: _grid(12),
    "arrow": lambda rng: _arrow(100),
    "cliques": lambda rng: sparse.block_diag(
        [sparse.coo_array(np.ones((k, k))) for k in (1, 2, 7, 70)]
    ),
}


def _symmetric(graph):
    graph = sparse.coo_array(abs(graph) + abs(graph.T) + sparse.eye(graph.shape[0]))
    return pattern_of(graph.row, graph.col, graph.shape)[0]


@pytest.mark.parametrize(
    ("name", "is_cpu"),
    [
        pytest.param(name, is_cpu, marks=() if name == "cliques" and is_cpu else pytest.mark.slow)
        for name in GRAPHS
        for is_cpu in (True, False)
    ],
)
def test_a_quasi_definite_system_is_solved(rng, name, is_cpu):
    pattern = _symmetric(GRAPHS[name](rng))
    n, places = pattern.shape[0], (pattern.rows, pattern.columns)
    K, signs = np.zeros((2, n, n)), rng.choice([-1.0, 1], (n, 1))
    K[:, *places] = rng.standard_normal((2, len(pattern)))
    K += K.mT
    added = signs * (1 + (np.abs(K) * (signs == signs.T)).sum(-1).T)
    schedule, right = schedule_of(pattern, is_cpu), rng.standard_normal((n, 2))

    @standard_promotion
    def solve(values, added, right):
        found = factor.factored(schedule, factor.placed(schedule, values), added, 1e-9 * added)
        return factor.solved(schedule, found, right)

    wanted = np.linalg.solve(K + added.T[:, None] * np.eye(n), right.T[..., None])[..., 0]
    assert_allclose(jax.jit(solve)(K[:, *places].T, added, right).T, wanted, atol=1e-12)


@pytest.mark.every_jax
def test_no_step_copies_the_factor():
    pattern = _symmetric(_grid(12))
    schedule, right = schedule_of(pattern, True), np.ones((pattern.shape[0], 4))

    @standard_promotion
    def solve(matrix, right):
        return factor.solved(schedule, factor.factored(schedule, matrix, right, right), right)

    lowered = jax.jit(solve).lower(np.ones((len(schedule.sources), 1)), right)
    text = lowered.compile(ALL_PASSES).as_text()
    loops, sizes = text[: text.index("ENTRY")], (len(schedule.sources), len(schedule.unknowns))
    assert " while(" in text and not re.search(r"\[({}|{}),4\]\S* copy\(".format(*sizes), loops)


def test_products_with_rows_of_every_length(rng):
    lengths = np.r_[0, rng.integers(1, 4, 200), 20, 20, 1500]
    M = (rng.permuted(np.arange(1500) < lengths[:, None], axis=1)) * rng.standard_normal(1500)
    pattern, v, w = pattern_of(*M.nonzero(), M.shape)[0], M[-1], rng.standard_normal(len(M))

    def products(values, v, w):
        matrix = entries.Entries(values, pattern)
        return entries.product(matrix, v), entries.product(matrix, w, 0), entries.norms(matrix)

    for shape in (-1,), (-1, 1):
        found = jax.jit(products)(*(a.reshape(shape) for a in (M[M != 0], v, w)))
        for got, wanted in zip(found, (M @ v, w @ M, np.linalg.norm(M, axis=1)), strict=True):
            assert_allclose(got.ravel(), wanted, atol=1e-11)


def test_dense_rows_do_not_fill_the_factor_and_a_chain_takes_few_steps():
    assert len(schedule_of(_symmetric(_arrow(20_000)), True).sources) < 6 * 20_000
    chain = schedule_of(_symmetric(sparse.eye(50_000, k=1)), False)
    assert len(chain.sources) < 10 * 50_000 and sum(len(a.borders) for a in chain.stages) < 60


@pytest.mark.slow
def test_the_program_does_not_grow_and_has_nothing_square(rng):
    def lowered(side):
        problem = sparse_workloads.soft_path(rng, 2, side)
        region = jaxset.Polyhedron(A=problem["A"], b=problem["b"], lb=0)
        both = jax.grad(lambda y, region: jaxset.project(y, region).x[0, 0], (0, 1))
        text = jax.jit(both).lower(problem["q"], region).as_text()
        shapes = set(re.findall(r"tensor<([\dx]+)x[a-z]", text))
        return text.count("\n"), max(math.prod(map(int, a.split("x"))) for a in shapes)

    (few, _), (many, largest) = lowered(30), lowered(90)
    assert many < 1.3 * few and largest < 100 * 4 * 90**2


def test_a_factor_that_is_too_full_is_refused_and_an_analysis_is_not_repeated(rng, monkeypatch):
    n = 3000
    G = sparse.random(n, n, 4 / n, random_state=rng)
    monkeypatch.setattr(ordering, "MOST_ENTRIES", 100_000)
    with pytest.raises(ValueError, match=r"may have 100,000 entries.*needs about \d"):
        jaxset.project(np.ones(n), jaxset.Polyhedron(G=jaxset.Sparse(G), h=1))
    first = schedule_of(_symmetric(_grid(9)), True)
    assert schedule_of(_symmetric(_grid(9)), True) is first


def test_a_dense_block_too_large_for_a_factor_is_refused_before_its_pattern_is_listed(monkeypatch):
    monkeypatch.delattr("jaxset._sparse.pattern.full")
    n = 12_000
    row = jaxset.Polyhedron(G=jaxset.Sparse.from_entries([1.0], [0], [0], (1, n)), h=1)
    with pytest.raises(ValueError, match="factor and the tables"):
        jax.eval_shape(jaxset.solve_qp, jax.ShapeDtypeStruct((n, n), "f4"), np.ones(n), row)
