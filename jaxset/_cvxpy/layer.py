"""A CVXPY problem as a JAX function from its parameters to its variables."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxset._batch import eager
from jaxset._batch.settings import compiled, unchecked
from jaxset._batch.sharding import mesh_of
from jaxset._cvxpy import evaluation, model
from jaxset._cvxpy.evaluation import Call, Form, selection
from jaxset._cvxpy.structure import Structure, row_duals
from jaxset._cvxpy.terms import Term
from jaxset._problem.arguments import broadcast_batches, working_dtype
from jaxset._problem.arrays import as_array, check_trailing, is_typed
from jaxset._problem.options import layer_start, read_options
from jaxset._solution import Solution, Status, raise_on_failure


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """All that a layer keeps of its problem. Its fields are a stored format."""

    names: list[str]  # of the parameters
    shapes: list[tuple[int, ...]]
    structure: Structure
    places: list[np.ndarray]  # of the variables' entries
    sign: int  # of the objective: -1 for a maximum
    ranges: Sequence[tuple[float, float]] = ()  # that the parameters' signs allow; not in format 3
    terms: tuple[Term, ...] = ()  # nor this
    culprits: Sequence[tuple[str, np.ndarray]] = ()  # each constraint's duals' places; nor this

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @functools.cached_property
    def parts(self) -> tuple[Form, np.ndarray]:
        """Its form and its coefficients."""
        sums, coefficients = evaluation.sums_of(self.structure, self.shapes)
        form = Form(
            shapes=tuple(self.shapes),
            ranges=tuple(self.ranges or [(-math.inf, math.inf)] * len(self.shapes)),
            sums=sums,
            patterns=tuple(self.structure.patterns.items()),
            duals=selection(self.structure.places),
            variables=tuple((selection(a), a.shape) for a in self.places),
            sign=self.sign,
            terms=self.terms,
        )
        return form, coefficients

    def named(self, values: Sequence[Any]) -> list[tuple[str, Any]]:
        if len(values) != len(self.names):
            raise ValueError(
                f"The layer needs one value for each of {self.names}, but got {len(values)}."
            )
        return list(zip(self.names, values, strict=True))

    def ranks(self, values: Sequence[Any]) -> list[int]:
        """How many batch axes each leaf of a `Call` has."""
        return [0, *(a.ndim - len(shape) for a, shape in zip(values, self.shapes, strict=True))]

    def conflicts(self, solution: Solution) -> list[str]:
        if np.ndim(solution.status):
            raise ValueError("conflicts takes one problem. Index the batch, as in solution[i].")
        weights = jax.device_get(solution.certificate)
        # One two-sided row can conflict with itself.
        is_crossed = sum(map(np.count_nonzero, weights)) == 1
        weights = row_duals(weights, is_crossed)[self.structure.places]
        weights = np.r_[np.zeros(1 + len(solution.x)), weights]
        found = [name for name, places in self.culprits if weights[places].any()]
        has_domain = any(term.least is not None for term in self.terms)
        is_empty = bool(solution.status == Status.INFEASIBLE)
        return found + ["perhaps the domain of the objective"] * (has_domain and is_empty)

    def check_shapes(self, values: Sequence[Any]) -> None:
        batches = {}
        for i, (name, value) in enumerate(self.named(values)):
            check_trailing(name, value, self.shapes[i], "as in the CVXPY problem")
            batches[f"{i}: {name}"] = tuple(value.shape[: value.ndim - len(self.shapes[i])])
        broadcast_batches(batches)


def _require_convex(problem: Any, parameters: Sequence[Any]) -> None:
    if not isinstance(problem, cvxpy.Problem):
        raise TypeError(f"problem must be a cvxpy.Problem, but got {type(problem).__name__}.")
    own = problem.parameters()
    if sorted(map(id, parameters)) != sorted(map(id, own)):
        raise ValueError(
            f"parameters must list each of the problem's once, {own}, but got {parameters}."
        )
    if not problem.variables() or any(a.is_complex() for a in (*own, *problem.variables())):
        raise ValueError("The problem must have variables, and they and its parameters be real.")
    if problem.is_mixed_integer():
        raise ValueError("The problem has integer variables, and jaxset solves only convex ones.")
    if not problem.is_dcp():
        raise ValueError("The problem is not DCP: CVXPY cannot see that it is convex.")


def _range_of(parameter: Any) -> tuple[float, float]:
    return 0 if parameter.is_nonneg() else -math.inf, 0 if parameter.is_nonpos() else math.inf


def model_for(problem: Any, parameters: Sequence[Any], variables: Sequence[Any], gp: bool) -> Model:
    if gp:
        raise ValueError(
            "gp=True makes the problem a geometric program, which needs cones. "
            "If it has only monomials, write it as an LP in the logarithms of its variables."
        )
    parameters, variables = list(parameters), list(variables)
    _require_convex(problem, parameters)
    structure, places, terms = model.reduced(problem, parameters)
    for variable in variables:
        if not isinstance(variable, cvxpy.Variable) or variable.id not in places:
            raise ValueError(
                f"variables has {variable!r}, which is not a variable of the problem, nor the "
                "dual variable of one of its constraints."
            )
    names, shapes = [p.name() for p in parameters], [p.shape for p in parameters]
    sign = -1 if isinstance(problem.objective, cvxpy.Maximize) else 1
    ranges = list(map(_range_of, parameters))
    culprits = [(key, a) for key, a in places.items() if isinstance(key, str)]
    wanted = [places[v.id] for v in variables]
    return Model(names, shapes, structure, wanted, sign, ranges, terms, culprits)


_solve = compiled(evaluation.solve)


class CvxpyLayer:
    """A CVXPY problem with linear constraints, as a function for `jit`, `vmap` and `grad`.

    Call it with an array for each of `parameters`; their leading axes are a batch, and broadcast.
    It returns a tuple with an array for each of `variables`, which may include a constraint's
    `dual_variables[0]`. They are NaN for a problem that is not `OPTIMAL`, and `solve` says why.

    The other arguments are those of cvxpylayers. `gp=True` is refused. The rest choose and tune its
    solvers, and are ignored, as are `solver_args` and a boolean `warm_start` in a call.

    >>> x, y = cvxpy.Variable(2), cvxpy.Parameter(2)
    >>> problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(x - y) + cvxpy.norm1(x)))
    >>> shrink = jaxset.cvxpy.CvxpyLayer(problem, [y], [x])
    >>> print(shrink(jnp.array([2.0, 0.25]))[0].round(3) + 0)
    [1.5 0. ]
    """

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
        self._model = model_for(problem, parameters, variables, gp)

    @unchecked()
    def solve(
        self,
        *values: Any,
        method: str = "auto",
        tol: float | Array | None = None,
        max_steps: int | Array | None = None,
        warm_start: Solution | bool | None = None,
        smoothing: float | Array = 0,
        **others: Any,
    ) -> tuple[tuple[Array, ...], Solution]:
        """The variables, and a `Solution` with each problem's status and objective value.

        Its other fields are those of the reduced QP. The options are those of `jaxset.project`.
        """
        options = read_options(method, tol, max_steps, layer_start(warm_start, others), smoothing)
        arrays = [as_array(*pair) for pair in self._model.named(values)]
        self._model.check_shapes(arrays)
        dtype = working_dtype(a for a, given in zip(arrays, values, strict=True) if is_typed(given))
        form, coefficients = self._model.parts
        with np.errstate(over="ignore"):
            call = Call(form, coefficients.astype(dtype), [a.astype(dtype) for a in arrays])
        if eager.is_compiling() or not mesh_of(arrays).empty:
            return _solve(None, None, call, options)[0]
        arguments = call, jax.tree.map(jnp.asarray, options)
        return eager.call(evaluation.solve, arguments, self._model.ranks(arrays) + options.ranks())

    def conflicts(self, solution: Solution) -> list[str]:
        """For one infeasible problem, the caller's constraints that cannot all hold."""
        return self._model.conflicts(solution)

    def raise_on_failure(self, solution: Solution) -> None:
        """As the solution's own, but in terms of the caller's constraints."""
        raise_on_failure(solution, self._model.conflicts)

    def __call__(self, *values: Any, **options: Any) -> tuple[Array, ...]:
        return self.solve(*values, **options)[0]
