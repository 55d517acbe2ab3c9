"""Arguments as people write them are read one way, or refused with the reason."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import jaxset
from jaxset import Polyhedron, project, solve_qp
from jaxset._problem.arguments import assemble, read_point
from jaxset._regions.polyhedron import blocks_of

pytestmark = pytest.mark.every_jax
EYE, ONES = np.eye(3), np.ones(3)


def as_dense(G, P=None):
    """A call that has no sparse route."""
    q, region = np.zeros(G.shape[1], "f4"), Polyhedron(G=G, h=1)
    if P is None:
        return project(q, region, method="greedy")
    return solve_qp(P, q, region, method="greedy")


def as_read(y, **blocks):
    return assemble(read_point("y", y), blocks_of(Polyhedron(**blocks)))


@pytest.mark.parametrize(
    "blocks",
    [
        dict(G=[1, 1], h=1),
        dict(G=((1, 1),), h=[1]),
        dict(G=np.array([[1, 1]]), h=np.int32(1)),
        dict(G=jnp.ones(2, bool), h=jnp.ones(1, jnp.float32)),
        dict(G=[1, 1], h=1, A=[], b=[], lb=[], ub=None),
        dict(G=[1, 1], h=1, A=np.zeros((0, 2)), b=np.zeros((0, 1))),
        dict(G=[1, 1], h=1, A=[[]]),
        dict(G=[1, 1], h=1, A=np.zeros((0, 0)), b=0),
        dict(G=[1, 1], h=1, b=[]),
    ],
)
def test_spellings_of_one_half_plane(blocks):
    solution = project(np.array([2.0, 1.0]), Polyhedron(**blocks))
    assert_allclose(solution.x, [1, 0], atol=1e-15)
    assert [block.shape for block in solution.duals] == [(1,), (0,), (0,), (0,)]


@pytest.mark.parametrize(
    ("y", "G", "dtype"),
    [
        (ONES.astype("f4"), EYE.tolist(), "float32"),
        (ONES.astype("f4"), EYE.astype(int), "float32"),
        (ONES.astype("f2"), jnp.eye(3, dtype=jnp.bfloat16), "float32"),
        ([1, 2, 3], EYE.astype("f4"), "float32"),
        (ONES.astype("f4"), EYE, "float64"),
        ([1, 2, 3], EYE.astype(int), "float64"),
    ],
)
def test_dtype(y, G, dtype):
    assert {a.dtype.name for a in jax.tree.leaves(as_read(y, G=G, h=1.0, lb=[0, 0, 0]))} == {dtype}


def test_lists_of_numbers_stay_float32_through_jit():
    assert (
        jax.eval_shape(project, ONES.astype("f4"), Polyhedron(G=[1, 1, 1], h=[1.0])).x.dtype
        == "float32"
    )


def test_no_region_and_the_symmetric_part():
    solution = solve_qp([[2, 2], [0, 2]], [-3, -3])
    assert_allclose(solution.x, [1, 1])
    assert_allclose(solution.value, -3)


def test_an_empty_batch():
    solution = project(np.zeros((0, 3)), Polyhedron(G=np.zeros((0, 5, 3)), h=np.zeros((0, 5))))
    assert solution.x.shape == (0, 3) and solution.duals.ineq.shape == (0, 5)
    assert solution.raise_on_failure() is solution


def test_a_batch_of_scalars_is_not_a_vector():
    regions = jax.vmap(lambda top: Polyhedron(ub=top))(jnp.arange(3.0))
    assert_array_equal(project([5.0, 5.0, 5.0], regions).x, np.arange(3.0)[:, None] * ONES)


def test_a_region_is_an_immutable_pytree():
    region = Polyhedron(G=EYE, h=1, lb=-ONES)
    with pytest.raises(AttributeError, match="immutable"):
        region.h = 2
    copy = pickle.loads(pickle.dumps(jax.jit(lambda r: jax.tree.map(lambda a: 2 * a, r))(region)))
    assert_array_equal(copy.G, 2 * EYE)
    assert copy.A is None and "lb=" in repr(copy)
    with pytest.raises(TypeError):
        Polyhedron(EYE, ONES)


def test_violation_and_contains():
    region = Polyhedron(G=[[1, 0], [0, 1]], h=[1, np.inf], A=[0, 2], b=2, lb=[-1, -np.inf])
    x = np.array([[0, 1], [1.5, 1], [0, 0], [-4, 1], [1 + 1e-15, 1], [1 + 1e-9, 1], [np.nan, 1]])
    assert_allclose(region.violation(x), [0, 0.5, 2, 3, 0, 1e-9, np.nan], atol=1e-14)
    assert_array_equal(region.contains(x), [1, 0, 0, 0, 1, 0, 0])
    assert_array_equal(region.contains(x, tol=0.6), [1, 1, 0, 0, 1, 1, 0])
    assert_array_equal(Polyhedron().contains(x[:2]), [1, 1])


def test_strict_promotion():
    def loss(y):
        return project(y, Polyhedron(G=[1, 1], h=1, lb=0), smoothing=0.1).x.sum()

    with jax.numpy_dtype_promotion("strict"):
        assert jax.eval_shape(jax.vmap(jax.grad(loss)), np.ones((3, 2), "f4")).dtype == "float32"


BOX = Polyhedron(G=EYE, h=ONES)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: Polyhedron(G=EYE), ValueError, "h is missing"),
        (lambda: Polyhedron(b=1), ValueError, "A has no rows"),
        (lambda: Polyhedron(G=[], h=[1]), ValueError, "G has no rows"),
        (lambda: Polyhedron(G=1, h=1), ValueError, "G is a scalar"),
        (lambda: Polyhedron(G=EYE, h=ONES[:, None]), ValueError, "h has shape .3, 1.*column"),
        (lambda: Polyhedron(G=EYE, h=[1]), ValueError, "does not broadcast"),
        (lambda: Polyhedron(G=EYE, h=1, penalty=[1, 2]), ValueError, "penalty has shape"),
        (lambda: Polyhedron(G=[[1, 2], [3]], h=1), ValueError, "G is ragged"),
        (lambda: as_dense(scipy.sparse.eye(10**6)), ValueError, "at most 1024.*G has"),
        (lambda: as_dense(scipy.sparse.eye(900, 10**7)), ValueError, "its dense form"),
        (lambda: Polyhedron(G=EYE, h=[jnp.ones(())] * 3), TypeError, "jnp.stack"),
        (lambda: Polyhedron(lb="zero"), TypeError, "lb must hold real"),
        (lambda: project(ONES[:, None], BOX), ValueError, "y has shape .3, 1.*column"),
        (lambda: project(ONES, Polyhedron(lb=ONES[:, None])), ValueError, "lb has shape.*column"),
        (lambda: project(np.ones(4), BOX), ValueError, r"G has shape \(3, 3\).*3, 4"),
        (lambda: project(1.0, BOX), ValueError, r"y has shape \(\)"),
        (lambda: project(ONES * 1j, BOX), TypeError, "y must hold real"),
        (lambda: project(ONES, Polyhedron(G=list(EYE), h=1)), ValueError, "jnp.stack"),
        (
            lambda: project(np.ones((2, 3)), Polyhedron(lb=np.ones((4, 3)))),
            ValueError,
            r"y \(2,\), lb \(4,\)",
        ),
        (lambda: project({"w": ONES}, Polyhedron(G={"v": EYE}, h=1)), ValueError, "structure"),
        (
            lambda: project({"w": ONES}, Polyhedron(G={"w": np.eye(2)}, h=1)),
            ValueError,
            r"G\['w'\]",
        ),
        (lambda: project({"w": ONES}, Polyhedron(G={"w": EYE}, h=EYE)), ValueError, "only by vmap"),
        (lambda: project(ONES, (EYE, ONES)), TypeError, "region must be"),
        (lambda: project(ONES, BOX, method="fast"), ValueError, "method must be"),
        (lambda: project(ONES, BOX, tol=0), ValueError, "tol must be"),
        (lambda: project(ONES, BOX, tol="small"), TypeError, "tol must be"),
        (lambda: project(ONES, BOX, max_steps=2.5), TypeError, "max_steps must be"),
        (lambda: project(ONES, BOX, max_steps=-1), ValueError, "max_steps must be"),
        (lambda: project(ONES, BOX, smoothing=-1), ValueError, "smoothing must be"),
        (lambda: project(ONES, BOX, warm_start=ONES), TypeError, "earlier Solution"),
        (
            lambda: project(ONES, BOX, warm_start=project(np.ones(2), Polyhedron(G=[1, 1], h=1))),
            ValueError,
            "same shape",
        ),
        (lambda: project(ONES, BOX, inner=EYE), TypeError, "inner must be a function"),
        (lambda: project(ONES, BOX, inner=jnp.multiply), ValueError, "inner must return a scalar"),
        (lambda: solve_qp(EYE, ONES[:, None]), ValueError, "q has shape.*column"),
        (lambda: solve_qp(ONES, ONES), ValueError, "P has shape"),
        (lambda: solve_qp(EYE, {"w": ONES}), TypeError, "q must be one array"),
        (
            lambda: as_dense(np.ones((1, 2000)), scipy.sparse.eye(2000)),
            ValueError,
            "at most 1024.*P has",
        ),
        (lambda: solve_qp(np.eye(1025), np.ones(1025)), ValueError, "at most 1024.*sparse solver"),
        (lambda: project(np.ones(5000), Polyhedron(lb=0), smoothing=1), ValueError, "smoothing="),
        (lambda: jaxset.project_gram(EYE, np.ones(2)), ValueError, "excess has shape.*gram"),
        (lambda: jaxset.projection_polyhedron(ONES, (EYE, ONES)), ValueError, "four items"),
    ],
)
def test_refusals(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize(
    "y, blocks, message",
    [
        ([10**30, 1], {}, "y has an integer that is too large"),
        ([1.0, 2.0], dict(lb=-(10**400)), "lb has an integer that is too large"),
        ([1.0, None], {}, "y has None"),
        (np.array([1.0, None]), {}, "y has None"),
        ([1.0, 2.0], dict(ub=[1, None]), "ub has None"),
        ([1.0, 2.0], dict(G=[[1, None]], h=1), "G has None"),
        ([1.0, 2.0], dict(G=np.eye(2), h=(1, None)), "h has None"),
    ],
)
def test_an_entry_that_is_no_number_is_named(y, blocks, message):
    with pytest.raises(TypeError, match=message):
        jaxset.project(y, jaxset.Polyhedron(**blocks))


def test_none_may_stand_in_a_pytree_and_a_large_integer_in_an_option():
    def solve():
        region = jaxset.Polyhedron(ub=[1.0, None])
        return jaxset.project([np.ones(2), None], region, tol=10**30, smoothing=2**70).x

    x = jax.eval_shape(solve)
    assert x[0].shape == (2,) and x[1] is None
