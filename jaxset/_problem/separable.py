"""Prove from a gradient's trace that each of its entries reads only its own coordinate.

The Hessian is then diagonal. Each array of the trace gets *sources*: for each entry, the one
coordinate of x that it depends on, `_NONE` or `_MANY`. An operation that is not known here mixes
all that it reads, so a proof may be missed but is never wrong.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

_NONE = -1
_MANY = -2
_BY_ENTRY = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt clamp convert_element_type
    copy cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 ge gt integer_pow is_finite le
    lgamma log log1p logistic lt max min mul name ne neg not or polygamma pow pvary rsqrt select_n
    sign sin sinh sqrt square stop_gradient sub tan tanh xor jaxset_retype""".split()
)
_MOVES = frozenset(
    """broadcast_in_dim concatenate pad reshape rev slice split squeeze stack transpose
    unstack""".split()
)
_CALLS = frozenset("checkpoint custom_jvp_call custom_vjp_call jit pjit remat2".split())


def _merged(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.where((a == _NONE) | (a == b), b, np.where(b == _NONE, a, _MANY))


def _step(line: Any, inputs: list[np.ndarray]) -> Sequence[Any]:
    """The sources of one operation's results, in shapes that broadcast to theirs."""
    name, shapes = line.primitive.name, [v.aval.shape for v in line.outvars]
    if all((a == _NONE).all() for a in inputs):
        return [_NONE] * len(shapes)
    if name in _CALLS:
        return _sources(line.params.get("jaxpr") or line.params["call_jaxpr"], inputs)
    has_a_scalar = any(v.aval.shape == () for v in line.invars)
    if name in _BY_ENTRY or (name == "dot_general" and has_a_scalar):
        return [functools.reduce(_merged, inputs)]
    whole = [np.broadcast_to(a, v.aval.shape) for a, v in zip(inputs, line.invars, strict=True)]
    if name in _MOVES:
        with jax.core.eval_context(), jax.transfer_guard("allow"):
            return jax.device_get(jax.tree.leaves(line.primitive.bind(*whole, **line.params)))
    if name == "reduce_sum" and whole[0].size == math.prod(shapes[0]):  # over axes of length 1
        return [whole[0].reshape(shapes[0])]
    return [_MANY] * len(shapes)


def _sources(jaxpr: Any, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def of(v: Any) -> np.ndarray:
        """An array that is the same throughout, such as a large constant, is one number."""
        return np.asarray(_NONE if isinstance(v, core.Literal) else known.get(v, _NONE), np.int32)

    for line in jaxpr.eqns:
        known.update(zip(line.outvars, _step(line, list(map(of, line.invars))), strict=True))
    return list(map(of, jaxpr.outvars))


def is_separable(jaxpr: Any) -> bool:
    """For a trace whose last input is x, and whose last output is the gradient."""
    *constants, x = jaxpr.in_avals
    own = np.arange(x.size, dtype=np.int32)
    sources = _sources(jaxpr, [*(np.array(_NONE) for _ in constants), own])[-1]
    return bool(((sources == own) | (sources == _NONE)).all())
