"""Division by a tile's matrices, in a CPU's lanes and by the library, against NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxset._batch.settings import compiled
from jaxset._batch.tuning import LARGEST_IN_LANES
from jaxset._kkt import triangular
from problems import planted


@compiled
def _divided(S, v):
    divide, diagonal = triangular.inverse_of(S)
    return divide(v), diagonal


@pytest.mark.parametrize(
    ("size", "dtype"),
    [(1, "f8"), (7, "f4"), (LARGEST_IN_LANES, "f8"), (LARGEST_IN_LANES + 1, "f4")],
)
def test_each_lane_is_divided_and_an_indefinite_one_disturbs_no_other(rng, size, dtype):
    S = np.stack([planted.curvature(rng, size)[0] for _ in range(5)]).astype(dtype)
    S[0, -1, -1] = -1
    v = rng.normal(size=(5, size)).astype(dtype)
    x, diagonal = (np.asarray(a).T for a in _divided(S.transpose(1, 2, 0), v.T))
    assert x.dtype == dtype and np.isnan(x[0]).any() and np.isnan(diagonal[0]).any()
    S, tolerance = S[1:].astype(float), 100 * np.finfo(dtype).eps
    exact = np.linalg.solve(S, v[1:, :, None])[..., 0]
    assert_allclose(x[1:], exact, atol=tolerance * np.abs(exact).max(), rtol=0)
    assert_allclose(diagonal[1:], np.diagonal(np.linalg.cholesky(S), 0, 1, 2), rtol=tolerance)
