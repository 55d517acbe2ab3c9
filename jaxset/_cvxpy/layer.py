"""A CVXPY problem as a JAX function from its parameters to its variables."""

import dataclasses
import math
import uuid
from collections.abc import Sequence
from typing import Any

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxset._batch.algebra import join
from jaxset._batch.settings import compiled, unchecked
from jaxset._cvxpy import reduction
from jaxset._cvxpy.structure import Structure, job_of, row_duals, structure_of
from jaxset._problem.arguments import broadcast_batches, working_dtype
from jaxset._problem.arrays import as_array, check_trailing, is_typed
from jaxset._problem.options import Options, read_options
from jaxset._problem.outcome import Job
from jaxset._quadratic import pipeline
from jaxset._regions.sparse import Sparse
from jaxset._solution import Solution, has_point, per_problem
from jaxset._sparse.entries import table


def _times(part: Any, values: Array) -> Array:
    """A SciPy matrix times each of a batch of vectors."""
    part = part.tocoo()
    terms = values[..., table(part.col)] * table(part.data.astype(values.dtype))
    if np.array_equal(part.row, np.arange(part.shape[0])):
        return terms
    zeros = jnp.zeros_like(terms, shape=(*terms.shape[:-1], part.shape[0]))
    return zeros.at[..., table(part.row)].add(terms, indices_are_sorted=True)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Model:
    """All that a layer keeps of its problem. Copies are equal, and share their compiled code."""

    key: str
    names: list[str] = dataclasses.field(compare=False)  # of the parameters
    shapes: list[tuple[int, ...]] = dataclasses.field(compare=False)
    structure: Structure = dataclasses.field(compare=False)
    places: list[np.ndarray] = dataclasses.field(compare=False)  # of the variables' entries
    sign: int = dataclasses.field(compare=False)  # of the objective: -1 for a maximum

    def require_one_each(self, values: Sequence[Any]) -> None:
        if len(values) != len(self.names):
            raise ValueError(
                f"The layer needs one value for each of {self.names}, but got {len(values)}."
            )

    def _evaluate(self, values: Sequence[Array]) -> dict[str, Any]:
        """Each array has the batch axes of the parameters that touch it, and q has them all."""
        flat, dtype = [], working_dtype(values)
        for name, shape, value in zip(self.names, self.shapes, values, strict=True):
            check_trailing(name, value, shape, "as in the CVXPY problem")
            flat.append(value.reshape(*value.shape[: value.ndim - len(shape)], math.prod(shape)))
        batches = {f"{i}: {self.names[i]}": a.shape[:-1] for i, a in enumerate(flat)}
        batch, data = broadcast_batches(batches), {}
        ends = np.cumsum([0, *(a.shape[-1] for a in flat)])
        for name, whole in self.structure.maps.items():
            with np.errstate(over="ignore"):
                total = table(whole[:, [-1]].toarray()[:, 0].astype(dtype))
            for start, end, value in zip(ends, ends[1:], flat, strict=False):
                if (part := whole[:, start:end]).nnz:
                    total = total + _times(part, value.astype(dtype))
            data[name] = total
        if not any(a.shape[:-1] == batch for name, a in data.items() if name != "offset"):
            data["q"] = jnp.broadcast_to(data["q"], batch + data["q"].shape[-1:])
        matrices = self.structure.patterns.items()
        return data | {k: Sparse.tree_unflatten(pattern, [data[k]]) for k, pattern in matrices}

    def job(self, values: Sequence[Array], options: Options) -> Job:
        return job_of(self._evaluate(values), options)

    def answer(self, values: Sequence[Array], solution: Solution) -> tuple[Any, Solution]:
        duals = row_duals(solution.duals)[..., table(self.structure.places)]
        entries = join([jnp.zeros_like(solution.x[..., :1]), solution.x, duals])
        entries = jnp.where(per_problem(solution.ok, entries), entries, jnp.nan)
        offset = jnp.where(has_point(solution.status), self._evaluate(values)["offset"][..., 0], 0)
        offset = jnp.where(solution.ok, offset, jax.lax.stop_gradient(offset))
        solution = dataclasses.replace(solution, value=self.sign * (solution.value + offset))
        return tuple(entries[..., table(at)] for at in self.places), solution


def _require_a_qp(problem: Any, parameters: Sequence[Any]) -> None:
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
        raise ValueError("The problem has integer variables, and jaxset solves only QPs and LPs.")
    if not problem.is_dcp():
        raise ValueError("The problem is not DCP: CVXPY cannot see that it is convex.")


def model_for(problem: Any, parameters: Sequence[Any], variables: Sequence[Any]) -> Model:
    parameters, variables = list(parameters), list(variables)
    _require_a_qp(problem, parameters)
    try:
        qp, inputs, places = reduction.traced(problem, parameters)
    except cvxpy.error.DPPError:
        raise ValueError(
            "The problem is not DPP: its data are not affine in its parameters. Make a product or "
            "a function of parameters one new parameter, and compute it before the call."
        ) from None
    except cvxpy.SolverError:
        raise ValueError(
            "The problem needs a cone, and jaxset solves only QPs and LPs. A quadratic term may "
            "stand only in the objective, and a norm must be the 1-norm or the infinity norm."
        ) from None
    for variable in variables:
        if not isinstance(variable, cvxpy.Variable) or variable.id not in places:
            raise ValueError(
                f"variables has {variable!r}, which is not a variable of the problem, nor the "
                "dual variable of one of its constraints."
            )
    structure = structure_of(qp)
    structure = structure._replace(maps={k: a @ inputs for k, a in structure.maps.items()})
    names, shapes = [p.name() for p in parameters], [p.shape for p in parameters]
    sign = -1 if isinstance(problem.objective, cvxpy.Maximize) else 1
    return Model(
        uuid.uuid4().hex, names, shapes, structure, [places[v.id] for v in variables], sign
    )


_job, _answer = compiled(Model.job), compiled(Model.answer)


class CvxpyLayer:
    """A problem that CVXPY reduces to a QP or an LP, as a function for `jit`, `vmap` and `grad`.

    Call it with an array for each of `parameters`; their leading axes are a batch, and broadcast.
    It returns a tuple with an array for each of `variables`, which may include a constraint's
    `dual_variables[0]`. They are NaN for a problem that is not `OPTIMAL`, and `solve` says why.

    >>> x, y = cvxpy.Variable(2), cvxpy.Parameter(2)
    >>> problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(x - y) + cvxpy.norm1(x)))
    >>> shrink = jaxset.cvxpy.CvxpyLayer(problem, [y], [x])
    >>> print(shrink(jnp.array([2.0, 0.25]))[0].round(3) + 0)
    [1.5 0. ]
    """

    def __init__(self, problem: Any, parameters: Sequence[Any], variables: Sequence[Any]) -> None:
        self._model = model_for(problem, parameters, variables)

    @unchecked()
    def solve(
        self,
        *values: Any,
        method: str = "auto",
        tol: float | Array | None = None,
        max_steps: int | Array | None = None,
        warm_start: Solution | None = None,
        smoothing: float | Array = 0,
    ) -> tuple[tuple[Array, ...], Solution]:
        """The variables, and a `Solution` with each problem's status and objective value.

        Its other fields are those of the reduced QP. The options are those of `jaxset.project`.
        """
        options = read_options(method, tol, max_steps, warm_start, smoothing)
        self._model.require_one_each(values)
        arrays = [as_array(*pair) for pair in zip(self._model.names, values, strict=True)]
        dtype = working_dtype(a for a, given in zip(arrays, values, strict=True) if is_typed(given))
        arrays = [a.astype(dtype) for a in arrays]
        solution = pipeline.solve(_job(self._model, arrays, options), options.smoothing)
        return _answer(self._model, arrays, solution)

    def __call__(self, *values: Any, **options: Any) -> tuple[Array, ...]:
        return self.solve(*values, **options)[0]
