"""Arrays as other libraries hold them are read as the NumPy arrays that they stand for."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental import sparse
from numpy.testing import assert_allclose

import jaxset
from jaxset import Polyhedron, Solid, Status

Y, G = np.float32([1, 1]), np.float32([[1, 1], [0, -1]])


class Tensor:
    """Like PyTorch's, whose dtype is not NumPy's."""

    dtype = object()

    def __init__(self, a):
        self.a = a

    def __array__(self, dtype=None, copy=None):
        return self.a


@jax.tree_util.register_pytree_node_class
class Variable:
    """Like Flax's, which is a pytree too."""

    def __init__(self, a):
        self.a = a

    def __jax_array__(self):
        return jnp.asarray(self.a)

    def tree_flatten(self):
        return [self.a], None

    @classmethod
    def tree_unflatten(cls, _, children):
        return cls(*children)


def nullable(a):
    return (pd.Series if a.ndim == 1 else pd.DataFrame)(a).astype("Float32")


KINDS = [Tensor, Variable, nullable, scipy.sparse.coo_array, sparse.BCOO.fromdense]


@pytest.mark.parametrize("kind", KINDS)
def test_every_argument_keeps_its_values_and_its_dtype(kind):
    region = Polyhedron(G=kind(G), h=kind(np.float32([1, 0])), lb=kind(-Y))
    solution = jaxset.project(kind(Y), region)
    assert solution.x.dtype == np.float32
    assert_allclose(solution.x, 0.5, atol=1e-6)
    assert not region.contains(kind(Y))


@pytest.mark.parametrize("kind", [scipy.sparse.csc_matrix, sparse.BCSR.fromdense])
def test_a_sparse_objective_and_sparse_rows_in_a_pytree(kind):
    solution = jaxset.solve_qp(kind(np.diag(Y + [0, 2])), -Y, Polyhedron(G=kind(G), h=[1, 0]))
    assert_allclose(solution.x, [0.75, 0.25], atol=1e-6)
    assert Polyhedron(G={"w": kind(G)}, h=1).violation({"w": Y}) == 1


def test_a_missing_entry_fails_its_own_problem():
    points = pd.DataFrame({"a": [1, None], "b": [1, 1]}).convert_dtypes()
    solution = jaxset.project(points, Polyhedron(G=G, h=[1, 0]))
    assert solution.status.tolist() == [Status.OPTIMAL, Status.INVALID_INPUT]
    with pytest.raises(TypeError, match="real numbers"):
        jaxset.project(pd.DataFrame({"a": ["one"], "b": [1.0]}))


def test_a_mesh_from_nullable_frames():
    corners, edges = (
        pd.DataFrame([[0, 0], [4.5, 0], [0, 4]]),
        pd.DataFrame([[0, 1], [1, 2], [2, 0]]),
    )
    solid = Solid.from_mesh(corners.convert_dtypes(), edges.convert_dtypes())
    assert_allclose(solid.vertices, corners)


def test_gradients_reach_a_variable_and_a_sparse_matrix():
    def first(h, G):
        return jaxset.project(Y, Polyhedron(G=G, h=h), tol=Variable(np.float32(1e-5))).x[0]

    matrix = sparse.BCOO.fromdense(G)
    in_h, in_G = sparse.grad(first, (0, 1))(Variable(np.float32([1, 0])), matrix)
    assert_allclose(in_h.a, [0.5, 0], atol=1e-6)
    assert_allclose(in_G.todense(), [[-0.5, 0], [0, 0]], atol=1e-6)


def test_a_numpy_integer_in_args_is_static():
    def f(x, count, flag):
        return jnp.sum(x[:count] ** 2) if flag else 0.0

    arguments = np.int64(1), np.True_
    assert jax.eval_shape(lambda x: jaxset.minimize(f, x, None, arguments), Y).x.shape == (2,)


@pytest.mark.parametrize("read", [lambda c: c, lambda c: c.to_numpy(float)])
def test_a_series_in_args_is_an_array_unless_f_uses_its_methods(read):
    def solve(x):
        return jaxset.minimize(lambda x, c: jnp.sum((x - read(c)) ** 2), x, None, (nullable(Y),))

    assert jax.eval_shape(solve, Y).x.shape == (2,)


@pytest.mark.parametrize("dtype", ["float32", "int32"])
def test_a_masked_entry_is_missing(dtype):
    points = np.ma.masked_equal(np.array([[2, 7], [2, 0]], dtype), 7)
    solution = jaxset.project(points, jaxset.Polyhedron(ub=1))
    assert solution.status.tolist() == [jaxset.Status.INVALID_INPUT, jaxset.Status.OPTIMAL]
