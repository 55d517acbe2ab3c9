"""The matrices that are concrete while a call is traced. They are factored then, and only once."""

import hashlib
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxset._batch.eager import is_compiling
from jaxset._batch.sharding import mesh_of
from jaxset._problem.form import Problem


@jax.tree_util.register_static
class Constants:
    """Some of P, A and G, as the caller gave them. Equal ones share a trace."""

    def __init__(self, matrices: dict[str, np.ndarray]) -> None:
        self._matrices = matrices
        self._key = tuple(
            (name, a.shape, a.dtype, hashlib.blake2b(a.tobytes()).digest())
            for name, a in matrices.items()
        )

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, Constants) and self._key == other._key

    def standing_for(self, problem: Problem) -> Problem | None:
        """In NumPy, with zeros for its vectors; or None if one of its matrices is traced."""
        rows = ("AG" if problem.layout.eq else "G")[: len(problem.C)]
        if not (names := "P" * (problem.P is not None) + rows) or set(names) - set(self._matrices):
            return None
        zeros = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), problem)
        C = tuple(a + self._matrices[name] for name, a in zip(rows, zeros.C, strict=True))
        half = self._matrices["P"] / 2 if "P" in names else None
        return zeros._replace(P=None if half is None else zeros.P + half + half.T, C=C)


def constants_of(given: dict[str, Any], problem: Problem) -> Constants | None:
    """For dense matrices without batch axes, in a program that is being traced for one device."""

    def is_traced(a: Any) -> bool:
        return isinstance(a, jax.core.Tracer)

    plain = {k: a for k, a in given.items() if isinstance(a, Array) and a.ndim == 2}
    plain = {k: a for k, a in plain.items() if not is_traced(a) and a.is_fully_addressable}
    is_dense = all(a is None or isinstance(a, Array) for a in (problem.P, *problem.C))
    if not (plain and is_dense and is_traced(problem.q) and mesh_of(problem).empty):
        return None
    # Under `grad` or `vmap` alone nothing is being compiled, and new values must not change that.
    if not is_compiling():
        return None
    with jax.transfer_guard("allow"):
        return Constants({k: np.asarray(a, problem.q.dtype) for k, a in plain.items()})
