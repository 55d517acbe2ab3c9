"""Random CVXPY models from a small grammar, and a judge of their answers by Clarabel.

The judge's problem has no attributes and no infinities: each is written out as a plain constraint.
"""

import warnings
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np


class Row(NamedTuple):
    """A constraint, as `excess <= 0` or `excess == 0` on the entries whose side is finite."""

    excess: Any
    is_finite: np.ndarray
    is_equality: bool = False

    def plain(self) -> list:
        excess = cp.vec(self.excess, order="C")[np.flatnonzero(self.is_finite)]
        return [excess == 0 if self.is_equality else excess <= 0] if self.is_finite.any() else []


class Answer(NamedTuple):
    status: str
    value: float
    points: list  # for each variable
    duals: list  # for each constraint


_TIGHT = dict(tol_gap_abs=1e-10, tol_gap_rel=1e-10)
_LINEAR_ATOMS = (
    cp.norm1,
    cp.norm_inf,
    cp.max,
    lambda a: -cp.min(a),
    lambda a: cp.sum(cp.abs(a)),
    lambda a: cp.sum(cp.pos(1 - a)) / a.size,
    lambda a: cp.sum(cp.neg(a)),
    lambda a: cp.sum(cp.maximum(a, -0.3 * a, 0.2)),
    lambda a: -cp.sum(cp.minimum(a, 1)),
    lambda a: cp.sum(cp.scalene(a, 0.9, 0.1)),
    lambda a: cp.sum(0.5 * cp.abs(a) + 0.3 * a),
    lambda a: cp.sum(cp.pos(cp.abs(a) - 0.5)),
    lambda a: cp.sum_largest(a, min(2, a.size)),
    lambda a: cp.max(a) - cp.min(a),
    lambda a: cp.maximum(cp.norm1(a), 2 * cp.norm_inf(a - 1)),
    lambda a: cp.tv(cp.hstack([a, np.zeros(1)])),
)
_QUADRATIC_ATOMS = (
    cp.sum_squares,
    lambda a: cp.sum(cp.square(a)),
    lambda a: cp.sum(cp.huber(a, 0.7)),
    lambda a: cp.sum_squares(cp.pos(1 - a)),
    lambda a: cp.quad_over_lin(a, 3),
    lambda a: cp.square(cp.norm1(a)),
    lambda a: cp.quad_form(a, np.eye(a.size) + 0.5),
)
POWERS = (0.5, -1.0, 1.5, 3.0, 4.0)
# Each takes two arguments that are positive near the origin, and may leave the second unused.
_SMOOTH_ATOMS = (
    lambda a, _: -cp.entr(a),
    cp.kl_div,
    cp.rel_entr,
    lambda a, _: -cp.log(a),
    lambda a, _: -cp.log1p(a - 1),
    lambda a, _: cp.exp(a),
    lambda a, _: cp.logistic(4 * a - 3),
    lambda a, _: cp.log_sum_exp(4 * a),
    lambda a, _: -cp.sqrt(a),
    lambda a, _: cp.inv_pos(a),
    lambda a, _: cp.power(a, 1.5),
    lambda a, _: cp.power(a, 3),
    lambda a, _: cp.power(a - 1, 4),
    lambda a, _: cp.norm(cp.hstack([a - 1, np.zeros(1)])),
    lambda a, _: cp.exp(cp.abs(a - 1)),
    lambda a, b: -cp.log(cp.minimum(a, b)),
)


class Model:
    """`problem` is DPP once each `quad_form` has a plain argument. Its parameters have values.

    One that `is_smooth` has terms that are not quadratic too, and is strictly convex.
    """

    def __init__(self, seed: int, is_smooth: bool = False) -> None:
        self.rng = rng = np.random.default_rng(seed)
        self.domain: list[Row] = []  # what the attributes say
        self.rows: list[Row] = []  # one for each of the problem's constraints
        self.constraints: list = []
        self.is_impossible = False  # whether a side is the infinity that nothing meets
        self.variables = [self._variable() for _ in range(rng.integers(1, 3))]
        self.x = cp.hstack([cp.vec(v, order="C") for v in self.variables])

        self.is_strict = rng.random() < 0.3 or is_smooth
        self.smooth = [self._smooth_atom() for _ in range(is_smooth and rng.integers(1, 4))]
        cost = self._numbers(self.x.size) @ self.x * rng.choice([0, 0.1, 1]) + self._data(())
        cost += sum(self._term() for _ in range(rng.integers(4)))
        for atom in self.smooth:
            weights = np.asarray(rng.uniform(0.1, 2, atom.shape))
            cost += cp.sum(cp.multiply(self._given(weights, nonneg=True), atom))
        self.cost = cost + cp.sum_squares(self.x) / 2 if self.is_strict else cost
        for _ in range(rng.integers(5)):
            self._constrain()
        self.sign = rng.choice([1, -1])
        objective = cp.Minimize(self.cost) if self.sign > 0 else cp.Maximize(-self.cost)
        self.problem = cp.Problem(objective, self.constraints)

    def _pick(self, *choices: Any) -> Any:
        return choices[self.rng.integers(len(choices))]

    def _numbers(self, *shape: int) -> np.ndarray:
        """With the zeros that break an inference of bounds."""
        return self.rng.normal(size=shape) * (self.rng.random(shape) < 0.8)

    def _given(self, value: np.ndarray, **attributes: bool) -> Any:
        if self.rng.random() < 0.6:
            return value
        return cp.Parameter(np.shape(value), value=value, **attributes)

    def _data(self, shape: tuple) -> Any:
        return self._given(self._numbers(*shape))

    def _side(self, expression: Any, sign: int, rows: list[Row], is_bound: bool = False) -> Any:
        """An upper side for a sign of 1, and a lower for -1. It is added to the judge's rows."""
        shape = self._pick((), expression.shape)
        side = self.rng.uniform(0.05 if is_bound else -0.3, 2, shape)
        side = np.where(self.rng.random(shape) < self._pick(0, 0, 0.5), np.inf, side)
        if not is_bound and self.rng.random() < 0.01:
            side, self.is_impossible = np.full(shape, -np.inf), True
        is_finite = np.broadcast_to(np.isfinite(side), expression.shape)
        rows.append(Row(sign * expression - np.where(np.isfinite(side), side, 0), is_finite))
        return self._given(sign * side)

    def _variable(self) -> Any:
        shape = self._pick((), (1,), (2,), (3,), (4,), (2, 2), (2, 3))
        kind = self._pick(None, None, "nonneg", "nonpos")
        if shape == (2, 2) and (structure := self._pick("symmetric", "diag", None)):
            return cp.Variable(shape, **{structure: True})
        attributes, stand_in, rows = {kind: True} if kind else {}, cp.Variable(shape), list[Row]()
        if self.rng.random() < 0.4:
            attributes["bounds"] = [self._side(stand_in, s, rows, True) for s in (-1, 1)]
        if kind:
            rows.append(Row(stand_in if kind == "nonpos" else -stand_in, np.ones(shape, bool)))
        variable = cp.Variable(shape, **attributes)
        for excess, *rest in rows:
            self.domain.append(Row(excess.tree_copy({id(stand_in): variable}), *rest))
        return variable

    def _affine(self, has_parameters: bool = True) -> Any:
        data = self._data if has_parameters else lambda shape: self._numbers(*shape)
        x, rows = self.x, self.rng.integers(1, 5)
        # To CVXPY, a variable whose bounds have parameters cannot be multiplied by another.
        factor = (lambda shape: self._numbers(*shape)) if x.parameters() else data
        linear = self._pick(
            lambda: x,
            lambda: x[self.rng.integers(x.size) :],
            lambda: cp.diff(cp.hstack([x, np.zeros(1)])),
            lambda: cp.multiply(factor(x.shape), x),
            lambda: factor((rows, x.size)) @ x,
            lambda: cp.multiply(self._numbers(rows), factor((rows, x.size)) @ x - 1),
        )()
        scaled = self._pick(1, 1, -1, 0.1, -10) * linear
        return scaled - data(linear.shape) if self.rng.random() < 0.7 else scaled

    def _term(self) -> Any:
        atom = self._pick(*self._pick(_LINEAR_ATOMS, _QUADRATIC_ATOMS))
        weight, form = self._pick(0.01, 1.0, 1.0, 30.0), self.rng.random()
        if form < 0.2 and not self.x.parameters():
            return cp.Parameter(nonneg=True, value=weight) * atom(self._affine(False))
        if form < 0.3:
            argument = self._affine()
            root = self._numbers(argument.size, argument.size)
            P = root @ root.T + np.eye(len(root)) / 10
            return cp.quad_form(argument, cp.Parameter(P.shape, PSD=True, value=P))
        return weight * atom(self._affine())

    def _smooth_atom(self) -> Any:
        shift = self.rng.uniform(0.2, 1.5, self.x.size)
        first = self._pick(
            lambda: self.x + self._given(shift),
            lambda: self._given(shift) - self.x / 2,
            lambda: self._affine() / 4 + 1,
        )()
        second = self._pick(self._given(np.ones(first.shape)), 1 + cp.sum(self.x) / 4)
        return self._pick(*_SMOOTH_ATOMS)(first, second)

    def _constrain(self) -> None:
        form = self.rng.random()
        if form < 0.15:
            excess = self._affine()[:1]
            self.constraints.append(excess == 0)
            return self.rows.append(Row(excess, np.ones(1, bool), True))
        if form < 0.35:
            expression, signs = self._pick(*_LINEAR_ATOMS)(self._affine() / 4), [1]
        else:
            expression = self._pick(*self.variables) if form < 0.7 else self._affine()
            signs = self._pick([1], [-1], [1, -1])
        for sign in signs:
            side = self._side(expression, sign, self.rows)
            self.constraints.append(expression <= side if sign > 0 else expression >= side)


def _by_clarabel(cost: Any, rows: list[Row], *more: Any) -> Any:
    problem = cp.Problem(cp.Minimize(cost), [c for row in rows for c in row.plain()] + list(more))
    with warnings.catch_warnings(action="ignore"):
        problem.solve(cp.CLARABEL, ignore_dpp=True, canon_backend="SCIPY", **_TIGHT)
    return problem


def dense(value: Any) -> np.ndarray:
    return value.toarray() if hasattr(value, "toarray") else np.asarray(value)


def _value_on_the_domain(node: Any) -> Any:
    """An expression's value, where rounding may have put an argument just beyond its domain."""
    if not node.args or node.is_pwl():
        return node.value
    values = list(map(_value_on_the_domain, node.args))
    if len(node.domain) > sum(len(a.domain) for a in node.args) and not node.is_quadratic():
        least = -1 if isinstance(node, cp.log1p) else 0
        values = [np.maximum(a, least) for a in values]
    return node.numeric(values)


class Judge:
    def __init__(self, model: Model) -> None:
        self.model, rows = model, model.domain + model.rows
        # An empty region may also have a direction of descent, and Clarabel may report either.
        self.domain = domain = [c for atom in model.smooth for c in atom.domain]
        is_empty = model.is_impossible or "infeasible" in _by_clarabel(0, rows, *domain).status
        solved = None if is_empty else _by_clarabel(model.cost, rows, *domain)
        self.status = cp.INFEASIBLE if is_empty else solved.status.removesuffix("_inaccurate")
        if self.status == cp.OPTIMAL:
            self.value, self.x = solved.solution.opt_val, model.x.value
        norms = (a for a in model.smooth if isinstance(a, cp.Pnorm))
        self.is_at_a_kink = self.status == cp.OPTIMAL and any(a.value < 1e-6 for a in norms)

    def fault(self, answer: Answer) -> str | None:
        """What is wrong with an answer, if anything is."""
        if self.is_at_a_kink and answer.status in ("INACCURATE", "MAX_STEPS"):
            return None
        if answer.status != self.status:
            return f"{answer.status}, not {self.status}"
        if self.status != cp.OPTIMAL:
            return None
        model, allowed = self.model, 1e-6 * (1 + abs(self.value))
        for variable, point in zip(model.variables, answer.points, strict=True):
            variable.save_value(dense(point).reshape(variable.shape))
        for value in model.sign * answer.value, _value_on_the_domain(model.cost):
            if not abs(value - self.value) <= allowed:
                return f"a value of {value}, not {self.value}"
        violations = [c.violation() for row in model.domain + model.rows for c in row.plain()]
        violations += [np.ravel(c.violation()) for c in self.domain]
        if not np.hstack([0, *violations]).max() <= 1e-8:
            return f"a violation of {np.hstack(violations).max()}"
        if model.is_strict and not np.abs(model.x.value - self.x).max() <= 1e-3:
            return f"x is {model.x.value}, not {self.x}"
        return self._fault_in_duals(answer.duals, allowed)

    def _fault_in_duals(self, duals: list, allowed: float) -> str | None:
        """They need not be unique. They are right if the Lagrangian's least value is optimal."""
        model, lagrangian = self.model, self.model.cost
        for row, dual in zip(model.rows, duals, strict=True):
            dual = np.reshape(dual, row.is_finite.shape)
            if dual[~row.is_finite].any() or (dual.min() < 0 and not row.is_equality):
                return f"a dual of {dual}"
            lagrangian += cp.sum(cp.multiply(dual, row.excess))
        # By convexity a box around x decides it, and rounding cannot make that unbounded.
        box = cp.abs(model.x - model.x.value) <= 1
        least = _by_clarabel(lagrangian, model.domain, box, *self.domain).solution.opt_val
        return (
            None if abs(least - self.value) <= allowed else f"a duality gap of {self.value - least}"
        )
