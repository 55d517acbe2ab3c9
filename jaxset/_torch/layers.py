"""Layers that are called as qpth's and cvxpylayers' are."""

import uuid
import warnings
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from jaxset._problem.options import layer_start
from jaxset._solution import raise_on_failure
from jaxset._torch import tensors
from jaxset._torch.crossing import one_step
from jaxset._torch.tensors import Kind, solution_of
from jaxset._torch.verbs import Polyhedron, Solution, in_numpy, settings_of, solve_qp

# A step of a compiled graph can be given a string, but not an object.
_MODELS = weakref.WeakValueDictionary[str, Any]()


def QPFunction(
    eps: float = 1e-12,
    verbose: int = 0,
    notImprovedLim: int = 3,
    maxIter: int = 20,
    solver: Any = None,
    check_Q_spd: bool = True,
) -> Callable[..., Tensor]:
    """qpth's layer: `QPFunction()(Q, p, G, h, A, b)` is x, with a batch axis.

    An empty tensor is an absent block. A problem that fails has NaN for its x and zero gradients,
    and gives a warning unless `verbose` is negative. The other arguments tune qpth's own iteration,
    and are ignored.

    >>> Q, p, none = torch.eye(2), torch.tensor([-2.0, -0.5]), torch.Tensor()
    >>> print(jaxset.torch.QPFunction()(Q, p, torch.eye(2), torch.ones(2), none, none))
    tensor([[1.0000, 0.5000]])
    """

    def layer(Q: Tensor, p: Tensor, G: Tensor, h: Tensor, A: Tensor, b: Tensor) -> Tensor:
        def used(a: Tensor | None) -> Tensor | None:  # an empty one has no say in the dtype
            return None if a is None or a.shape[-1:] == (0,) or a.shape[1:2] == (0,) else a

        solution = solve_qp(Q, p, Polyhedron(G=used(G), h=used(h), A=used(A), b=used(b)))
        if verbose >= 0 and not torch.compiler.is_compiling():
            try:
                solution.raise_on_failure()
            except RuntimeError as error:
                warnings.warn(str(error), RuntimeWarning, stacklevel=2)
        return torch.atleast_2d(solution.x_or(torch.nan))

    return layer


@one_step
def _solve(key: str, values: list[Any], *settings: Any) -> list[Tensor]:
    from jaxset._cvxpy import evaluation

    model, kind = _MODELS[key], Kind.of(values)
    values = [kind.dense(*pair) for pair in model.named(values)]
    model.check_shapes(values)
    form, coefficients = model.parts
    call = evaluation.Call(form, kind.dense("The problem", coefficients), values)
    return tensors.solve(evaluation.solve, call, model.ranks(values), kind, *settings)


class CvxpyLayer(torch.nn.Module):
    """`jaxset.cvxpy.CvxpyLayer` as a module on tensors. It needs the `cvxpy` extra too."""

    def __init__(
        self,
        problem: Any,
        parameters: Sequence[Any],
        variables: Sequence[Any],
        solver: Any = None,
        gp: bool = False,
        verbose: bool = False,
        canon_backend: str | None = None,
        solver_args: Mapping[str, Any] | None = None,
    ) -> None:
        from jaxset._cvxpy.layer import model_for

        super().__init__()
        self._model = model_for(problem, parameters, variables, gp)
        self._register()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._register()

    def _register(self) -> None:
        self._key = uuid.uuid4().hex
        _MODELS[self._key] = self._model

    def solve(
        self,
        *values: Any,
        method: str = "auto",
        tol: float | Tensor | None = None,
        max_steps: int | Tensor | None = None,
        warm_start: Solution | bool | None = None,
        smoothing: float | Tensor = 0,
        **others: Any,
    ) -> tuple[tuple[Tensor, ...], Solution]:
        """The variables, and a `Solution` with each problem's status and objective value."""
        settings = settings_of(method, tol, max_steps, layer_start(warm_start, others), smoothing)
        results = _solve(self._key, list(values), *settings)
        count = len(results) - tensors.FIELD_COUNT
        return tuple(results[:count]), solution_of(Solution, results[count:])

    def conflicts(self, solution: Solution) -> list[str]:
        """For one infeasible problem, the caller's constraints that cannot all hold."""
        return self._model.conflicts(in_numpy(solution))

    def raise_on_failure(self, solution: Solution) -> None:
        """As the solution's own, but in terms of the caller's constraints."""
        raise_on_failure(in_numpy(solution), self._model.conflicts)

    def forward(self, *values: Any, **options: Any) -> tuple[Tensor, ...]:
        return self.solve(*values, **options)[0]
