"""Restate a CVXPY problem as a QP that CVXPY can reduce, or say which part of it needs a cone.

Each term that is not quadratic gives way to a variable, whose cost is then the term's weight. Its
arguments get variables too, which constraints tie to them.
"""

import math
import operator
import textwrap
from typing import Any, NamedTuple

import cvxpy
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.constraints import Equality, Inequality, NonNeg, NonPos, Zero

from jaxset._cvxpy.terms import Term

_LEAST = dict(entr=0.0, kl_div=0.0, rel_entr=0.0, log1p=-1.0, log=0.0, power=0.0)
_ATOMS = (*_LEAST, "exp", "logistic", "log_sum_exp", "pnorm")


class StandIn(NamedTuple):
    term: Term
    value: Any  # the variable in the term's place
    arguments: list[Any]  # the variables for its arguments


def shown(part: Any) -> str:
    return textwrap.shorten(str(part), 100, placeholder=" ...")


def _term_of(node: Any) -> Term | None:
    """None for an atom that is not taken, or that CVXPY reduces to a QP by itself."""
    names = [kind.__name__.lower() for kind in type(node).__mro__]
    atom = next((name for name in _ATOMS if name in names), None)
    if atom is None or not node.variables() or not all(a.is_pwl() for a in node.args):
        return None
    term = Term(atom, tuple(a.shape for a in node.args), _LEAST.get(atom))
    if atom == "power":
        if node.p.parameters() or (p := float(node.p.value)) in (0, 1, 2):
            return None
        takes_any_sign = p > 2 and math.log2(p).is_integer()  # as CVXPY defines it
        return term._replace(least=None if takes_any_sign else 0.0, exponent=p)
    if atom == "pnorm" and node.p != 2:
        return None
    return term._replace(axis=getattr(node, "axis", None))


def _is_a_sum(node: Any) -> bool:
    """Whether a node only weights and adds. A cumulative sum would add constraints."""
    return isinstance(node, AffAtom | cvxpy.Minimize | cvxpy.Maximize) and not isinstance(
        node, cvxpy.cumsum
    )


def _rebuilt(node: Any, args: list[Any]) -> Any:
    return node if all(map(operator.is_, args, node.args)) else node.copy(args)


def _tied(argument: Any, links: list[Any]) -> Any:
    """A variable for an argument. If that is not affine, DCP has its atom push the right way."""
    variable = cvxpy.Variable(argument.shape)
    if argument.is_affine():
        links.append(variable == argument)
    else:
        links.append(variable >= argument if argument.is_convex() else variable <= argument)
    return variable


def _without_terms(node: Any, stand_ins: list[StandIn], links: list[Any]) -> Any:
    if term := _term_of(node):
        arguments = [_tied(argument, links) for argument in node.args]
        stand_ins.append(StandIn(term, cvxpy.Variable(node.shape), arguments))
        return stand_ins[-1].value
    if not _is_a_sum(node):
        return node
    return _rebuilt(node, [_without_terms(a, stand_ins, links) for a in node.args])


def _with_plain_quadratic_forms(node: Any, links: list[Any]) -> Any:
    """Give a variable to each argument of `quad_form` that is an expression, as `x - goal` is.

    CVXPY's reduction does the same, but its test of DPP comes first and refuses any parameter.
    """
    args = [_with_plain_quadratic_forms(a, links) for a in node.args]
    if isinstance(node, QuadForm) and args[0].is_affine():
        if args[0].args or args[0].parameters():
            args[0] = _tied(args[0], links)
    return _rebuilt(node, args)


def as_a_qp(problem: Any) -> tuple[Any, list[StandIn]]:
    """A new problem, since the caller's has a cache. It has the caller's constraints first."""
    stand_ins: list[StandIn] = []
    links: list[Any] = []
    objective = _without_terms(problem.objective, stand_ins, links)
    objective = _with_plain_quadratic_forms(objective, links)
    return cvxpy.Problem(objective, problem.constraints + links), stand_ins


def _conic_terms(node: Any) -> list[Any]:
    if _is_a_sum(node):
        return [term for a in node.args for term in _conic_terms(a)]
    return [] if node.is_qpwa() or _term_of(node) else [node]


def needs_a_cone(problem: Any) -> ValueError:
    for i, constraint in enumerate(problem.constraints):
        is_plain = isinstance(constraint, Equality | Inequality | NonNeg | NonPos | Zero)
        if not (is_plain and all(a.is_pwl() for a in constraint.args)):
            return ValueError(
                f"constraints[{i}], {shown(constraint)}, needs a cone, and jaxset takes only "
                "constraints that CVXPY can make linear. Move it into the objective with a weight, "
                "or limit the 1-norm, the infinity norm or a polygon in place of a 2-norm. "
                "cvxpylayers takes cones."
            )
    culprit = next(iter(_conic_terms(problem.objective)), problem.objective)
    return ValueError(
        f"The objective's term {shown(culprit)} needs a cone. jaxset takes a weighted sum of "
        "quadratic and piecewise-linear terms, and of entr, kl_div, rel_entr, log, log1p, exp, "
        "logistic, log_sum_exp, power, sqrt, inv_pos and the 2-norm of affine expressions. Write "
        "any other convex function in JAX for jaxset.minimize, or use cvxpylayers."
    )
