"""`Sparse` as a value: how it is made, refused, multiplied and stored."""

import pickle

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse
from numpy.testing import assert_allclose, assert_array_equal

import jaxset
from jaxset import Polyhedron, Solid, Sparse

M = np.array([[0, 2.0, 0, 1], [0, 0, 0, 0], [3, 0, -1, 0]])
FORMATS = "bsr", "coo", "csc", "csr", "dia", "dok", "lil"
KINDS = [
    getattr(scipy.sparse, f"{name}_{kind}") for name in FORMATS for kind in ("array", "matrix")
]
KINDS += [np.array, jnp.array, np.ndarray.tolist, Sparse, sparse.BCSR.fromdense]
KINDS += [lambda M: sparse.BCOO.fromdense(M, nse=7)]


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_matrix_is_read(kind):
    matrix = Sparse(kind(M))
    assert matrix.shape == (3, 4)
    assert_array_equal(matrix.todense(), M)
    assert_array_equal(matrix.values, M[matrix.rows, matrix.columns])


@pytest.mark.parametrize("kind", [np.array, lambda M: sparse.BCOO.fromdense(M, n_batch=1)])
def test_a_batch_has_the_union_of_its_patterns(kind):
    assert_array_equal(Sparse(kind(np.stack([M, M[::-1]]))).todense(), [M, M[::-1]])


def test_repeats_are_summed_and_stored_zeros_stay():
    def make(values):
        return Sparse.from_entries(values, [1, 0, 1, 0], [0, 2, 0, 1], (2, 3))

    matrix = jax.jit(make)(np.array([[1.0, 0, 2, 5], [0, 1, 1, 0]]))
    assert_array_equal([matrix.rows, matrix.columns], [[0, 0, 1], [1, 2, 0]])
    assert_array_equal(matrix.values, [[5, 0, 3], [0, 1, 1]])
    assert len(Sparse(scipy.sparse.csr_array(([0.0, 1], ([0, 1], [0, 1])))).values) == 2


def test_products_are_those_of_the_dense_form(rng):
    matrix = Sparse(M).with_values(rng.standard_normal((2, 4)))
    dense = np.asarray(matrix.todense())
    for shape in (4,), (4, 5), (2, 4, 5):
        x = rng.standard_normal(shape)
        assert_allclose(matrix @ x, dense @ x)
    for x in rng.standard_normal(3), jnp.ones((5, 3)):
        assert_allclose(x @ matrix, np.asarray(x) @ dense)
    slope = jax.grad(lambda matrix: (matrix @ np.arange(4.0)).sum())(Sparse(M))
    assert_array_equal(slope.todense(), (M != 0) * np.arange(4))


def test_equal_patterns_share_a_program():
    traces = []
    double = jax.jit(lambda matrix: traces.append(1) or 2 * matrix.values)
    for matrix in M, scipy.sparse.csc_array(3 * M), M[::-1]:
        double(Sparse(matrix))
    assert len(traces) == 2


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Sparse.from_entries([1], [2], [0], (2, 2)), "rows has the index 2.*out of range"),
        (lambda: Sparse.from_entries([1], [0], [-1], (2, 2)), "index -1.*out of range"),
        (lambda: Sparse.from_entries([1], [0.5], [0], (2, 2)), "vector of integers"),
        (lambda: Sparse.from_entries([1], [0, 1], [0], (2, 2)), "2 indices in rows"),
        (lambda: Sparse.from_entries([1, 2], [0], [0], (2, 2)), "values has shape"),
        (lambda: Sparse.from_entries([1], [0], [0], (2,)), "shape must be"),
        (lambda: jax.jit(lambda i: Sparse.from_entries([1], i, i, (2, 2)))([0]), "rows is traced"),
        (lambda: jax.jit(Sparse)(M), "is traced"),
        (lambda: jax.jit(Sparse)(sparse.BCOO.fromdense(M)), "is traced"),
        (lambda: Sparse(M) @ np.ones(3), "cannot multiply"),
        (lambda: Polyhedron(G=Sparse(M), h=[1, 2]), "3 rows of G"),
        (lambda: jaxset.project(np.ones(3), Polyhedron(G=Sparse(M), h=1)), "G has shape"),
        (lambda: jaxset.solve_qp(Sparse(M), np.ones(4)), "P has shape"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_integers_have_no_say_in_the_dtype():
    for matrix, dtype in (M.astype(int), "float32"), (M, "float64"):
        region = Polyhedron(G=Sparse(matrix), h=1)
        assert region.violation(np.ones(4, "float32")).dtype == dtype


@pytest.mark.parametrize(
    "call",
    [
        lambda y, region: jaxset.project(y, region, method="layers"),
        lambda y, region: jaxset.project(y, region, inner=jnp.dot),
        lambda y, region: jaxset.project(y, Solid.union([region])),
        lambda y, region: jaxset.minimize(jax.nn.logsumexp, y, region),
        lambda y, region: jaxset.explain(y, region),
        lambda y, region: jaxset.solve_qp(scipy.sparse.eye(len(y)), y, region, method="block"),
    ],
)
def test_what_takes_dense_data_only_says_so(call):
    with pytest.raises(ValueError, match="jaxset.Sparse.*dense data only"):
        call(np.ones(5000), Polyhedron(G=Sparse(scipy.sparse.eye(5000)), h=1))


@pytest.mark.slow
def test_what_takes_dense_data_only_takes_a_small_one():
    region, y = Polyhedron(G=Sparse(np.eye(2)), h=1, lb=0), np.array([2.0, 0.5])
    found = jaxset.explain(y, region, method="layers").solution
    near = jaxset.minimize(lambda x: ((x - y) ** 2).sum(), y, region)
    for solution in found, near, jaxset.solve_qp(region.G, -y, Solid.union([region])):
        assert_allclose(solution.x, [1, 0.5])
    assert jaxset.optimal_set(found, region.G, region).contains([1, 0.5])


@pytest.mark.every_jax
def test_it_is_pickled_and_exported():
    region = Polyhedron(G=Sparse(M), h=1)
    loaded = pickle.loads(pickle.dumps(region))
    assert jax.tree.structure(loaded) == jax.tree.structure(region)
    stored = jax.export.export(jax.jit(lambda region: region.violation(np.ones(4))))(region)
    assert jax.export.deserialize(stored.serialize()).call(loaded) == 2
