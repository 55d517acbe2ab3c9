"""A CVXPY problem as a PyTorch module."""

import copy
import gc
import pickle
import weakref

import numpy as np
import pytest

torch, cp = pytest.importorskip("torch"), pytest.importorskip("cvxpy")

from jaxset import Status  # noqa: E402
from jaxset.torch import CvxpyLayer  # noqa: E402
from problems import cvxpy_models, planted  # noqa: E402

pytestmark = pytest.mark.bridge


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_values_and_gradients(rng):
    problem, parameters, variables, values = cvxpy_models.lasso(rng, 2, rows=6, n=4)
    layer = CvxpyLayer(problem, parameters, variables)
    tensors = [torch.tensor(a, requires_grad=True) for a in values]
    with planted.enable_x64(False):
        (x,) = layer(*tensors)
        assert torch.autograd.gradcheck(copy.deepcopy(layer), tensors, check_forward_ad=True)
        compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
        torch.testing.assert_close(compiled(*tensors)[0], x)
    for i in range(2):
        (wanted,), _ = cvxpy_models.by_clarabel(problem, parameters, variables, values, i)
        np.testing.assert_allclose(x[i].detach(), wanted, atol=1e-7)


def test_statuses():
    x, top = cp.Variable(), cp.Parameter()
    layer = CvxpyLayer(cp.Problem(cp.Maximize(x + 1), [x >= 0, x <= top]), [top], [x])
    tops = torch.tensor([2, -1, np.inf], requires_grad=True)
    (found,), solution = pickle.loads(pickle.dumps(layer)).solve(tops)
    assert solution.status.tolist() == [Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED]
    assert found[0] == 2 and found[1:].isnan().all() and solution.value[0] == 3
    assert torch.autograd.grad(found.square().sum(), tops)[0].tolist() == [4, 0, 0]


def test_a_layer_that_is_made_at_each_step_compiles_once_and_is_freed(compilations):
    counts, kept = [], []
    for scale in (2.0, 2.0, 4.0):
        x, y = cp.Variable(2), cp.Parameter(2)
        problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [scale * x >= y])
        layer = copy.deepcopy(CvxpyLayer(problem, [y], [x], verbose=False))
        floor = torch.tensor([1.0, -1.0], requires_grad=True)
        (found,) = layer(floor, solver_args=dict(eps=1e-8), warm_start=False)
        kept.append(weakref.ref(layer._model))
        del layer
        gc.collect()
        found.sum().backward()
        wanted = torch.tensor([1 / scale, 0])
        torch.testing.assert_close((found, floor.grad), (wanted, wanted))
        counts.append(compilations())
    assert len(set(counts)) == 1 and all(reference() is None for reference in kept)


def test_a_layer_with_an_entropy_and_its_conflicts(rng):
    problem, parameters, variables, _ = cvxpy_models.capped_softmax(rng, 1, 4)
    layer = CvxpyLayer(problem, parameters, variables)
    scores = torch.tensor(rng.normal(size=(3, 4)), requires_grad=True)
    (x,), solution = layer.solve(scores, torch.tensor([[1.0], [1.0], [0.1]]).expand(3, 4))
    found = [
        (a, *torch.autograd.grad(a[:, 0].sum(), scores)) for a in (x[:2], scores[:2].softmax(1))
    ]
    torch.testing.assert_close(*found)
    assert [text[:14] for text in layer.conflicts(solution[2])[:2]] == [
        "constraints[0]",
        "constraints[1]",
    ]
