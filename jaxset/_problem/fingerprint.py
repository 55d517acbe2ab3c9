"""A value that two traces share only if they compute the same thing, derivatives included."""

import dataclasses
import weakref
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

# A trace has the gradient, so these reach the third derivatives of a solution.
_ORDERS = 3
_known: weakref.WeakKeyDictionary[Any, dict[int, Hashable]] = weakref.WeakKeyDictionary()


@dataclasses.dataclass(frozen=True)
class _Itself:
    """Equal only for the same object, which it keeps alive so that no other can take its id."""

    id: int
    item: Any = dataclasses.field(compare=False)


def _constant(value: Any) -> Hashable:
    if isinstance(value, jax.core.Tracer) or jnp.size(value) > 2**16:
        return _Itself(id(value), value)
    if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return np.asarray(value).tobytes()


def _custom(line: Any) -> tuple[str, Any]:
    """The kind of custom rule that a line has, and the trace that the rule belongs to."""
    if line.primitive.name.startswith(("custom_jvp", "custom_vjp")):
        return line.primitive.name, line.params["call_jaxpr"]
    held = line.params.get("_prim")  # where newer releases keep one
    if type(held).__name__.startswith(("CustomJVP", "CustomVJP")):
        return f"custom_{type(held).__name__[6:9].lower()}", held.traced.jaxpr
    return "", None


def _rule(line: Any, orders: int) -> Hashable:
    """A custom derivative rule is a new closure each time, so it is told apart by its own trace."""
    names = [
        jax.typeof(atom.val) if isinstance(atom, core.Literal) else atom.aval
        for atom in line.invars
    ]
    moving = [i for i, name in enumerate(names) if jnp.issubdtype(name.dtype, jnp.inexact)]
    moving = [i for i in moving if i >= line.params.get("num_consts", 0)]

    def derivative(*operands: Any) -> Any:
        def call(moved: dict[int, Any]) -> Any:
            given = [moved.get(i, operand) for i, operand in enumerate(operands)]
            return _evaluate(line, given)

        point = {i: operands[i] for i in moving}
        if "custom_jvp" in _custom(line)[0]:
            return jax.jvp(call, (point,), (point,))
        results, backward = jax.vjp(call, point)
        return backward(results)

    try:
        return fingerprint(jax.make_jaxpr(derivative)(*names), orders - 1)
    except Exception as error:  # a rule may refuse, and must do so only if it is ever needed
        return repr(error)[:200]


def _evaluate(line: Any, operands: list[Any]) -> list[Any]:
    """The floating results of one line of a trace."""
    names = [core.Var(atom.aval) for atom in line.invars]
    results: list[Any] = [core.Var(atom.aval) for atom in line.outvars]
    floating = [result for result in results if jnp.issubdtype(result.aval.dtype, jnp.inexact)]
    body = getattr(_custom(line)[1], "jaxpr", _custom(line)[1])
    lines = [line.replace(invars=names, outvars=results)]
    alone = body.replace(constvars=[], invars=names, outvars=floating, eqns=lines)
    return jax.core.eval_jaxpr(alone, [], *operands)


def _of_jaxpr(jaxpr: Any, orders: int) -> Hashable:
    names: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return atom.aval, names.setdefault(atom, len(names))

    lines: list[Hashable] = [tuple(map(name, (*jaxpr.constvars, *jaxpr.invars)))]
    for line in jaxpr.eqns:
        settings, rule = line.params, None
        if (body := _custom(line)[1]) is not None:
            settings = {"call": body}
            rule = orders and _rule(line, orders)
        atoms = tuple(map(name, (*line.invars, *line.outvars)))
        lines.append((line.primitive, atoms, rule, fingerprint(sorted(settings.items()), orders)))
    return tuple(lines), tuple(map(name, jaxpr.outvars))


def fingerprint(item: Any, orders: int = _ORDERS) -> Hashable:
    if isinstance(item, core.Jaxpr | core.ClosedJaxpr):
        # The trace of a jitted function, such as softplus, is the same object each time.
        jaxpr = getattr(item, "jaxpr", item)
        known = _known.setdefault(jaxpr, {})
        if orders not in known:
            known[orders] = _of_jaxpr(jaxpr, orders)
        return known[orders], tuple(map(_constant, getattr(item, "consts", ())))
    if isinstance(item, tuple | list):
        return tuple(fingerprint(part, orders) for part in item)
    return (type(item), item) if isinstance(item, Hashable) else _Itself(id(item), item)
